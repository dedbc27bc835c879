//! Passing each request of a client to the part of the conductor that owns its state.

use std::time::Duration;

use termline_client::control::{
    Answer, Command, Policy, QueueCommand, REVISION, Request, TopicCommand,
};
use termline_log::EndReason;

use super::names::{Lookup, Resolved};
use super::publications::PublishRequest;
use super::services::Proxy;
use super::topics::Parts;
use super::{ClientId, Conductor, Owner, Refusal, Result, addresses, parse};
use crate::protocol::LogId;
use crate::protocol::mesh::MeshCommand;

/// The limit on publications, subscriptions and the ends of queues together.
const MAX_HANDLES: usize = 16_384;

impl Conductor {
    pub(super) fn on_request(&mut self, client: ClientId, request: Request) {
        let hosts = addresses::hosts_in(&request.command);
        if hosts.is_empty() {
            return self.execute(client, request, &Resolved::default());
        }
        // The client is paused during the look-up, so that its requests stay in order.
        let id = request.id;
        match self.names.look_up(hosts, Lookup::Request(client, request)) {
            Ok(()) => self.cx.clients.pause(client, true),
            Err(Refusal(answer)) => self.cx.clients.reply(Owner { client, id }, answer, None),
        }
    }

    /// Dispatches a request whose host names have been looked up, and sends its answer.
    pub(super) fn execute(
        &mut self,
        client: ClientId,
        Request { id, command }: Request,
        names: &Resolved,
    ) {
        let owner = Owner { client, id };
        let outcome = self.dispatch(owner, command, names);
        let Some(answer) = outcome.unwrap_or_else(|Refusal(answer)| Some(answer)) else { return };
        let session = answer.as_published().and_then(|(log, ..)| self.cx.sessions.get(LogId(log)));
        self.cx.clients.reply(owner, answer, session.and_then(|it| it.log.bell().cloned()));
    }

    /// Returns `None` if the request has no answer, or is answered later.
    fn dispatch(
        &mut self,
        owner: Owner,
        command: Command,
        names: &Resolved,
    ) -> Result<Option<Answer>> {
        if creates_handle(&command) {
            self.check_room_for(owner)?;
        }
        let Self { cx, publications, subscriptions, topics, recordings, queues, ports, .. } = self;
        let handle = |id| Owner { id, ..owner };
        let mut answer = None;
        match command {
            Command::Publish { channel, stream, shared, unattended } => {
                let (channel, stream) = (&parse(&channel)?, stream.into());
                let request = PublishRequest { channel, stream, shared, unattended, names };
                answer = Some(match channel.topic() {
                    Some(_) => {
                        self.with_topics(|it, parts| it.publish(parts, owner, request, None))?
                    }
                    None => publications.publish(cx, subscriptions, owner, &request)?,
                });
            }
            Command::Topic(command) => {
                answer = self.with_topics(|it, parts| it.on_command(parts, owner, command))?
            }
            command if command == Command::REVISION => {
                cx.clients.allow_guests(owner.client);
                answer = Some(Answer::Count(REVISION.into()))
            }
            Command::Destination { handle: id, address, add } => {
                let owner = handle(id);
                answer = Some(match subscriptions.all().contains_key(&owner) {
                    true => subscriptions.change_destination(cx, owner, &address, add, names)?,
                    false => publications.change_destination(cx, owner, &address, add, names)?,
                });
            }
            Command::Destinations { publication } => {
                answer = Some(publications.destinations(cx, handle(publication))?)
            }
            Command::Subscribe { channel, stream, start } => {
                let (channel, stream, start) = (parse(&channel)?, stream.into(), start.into());
                let parts = &mut Parts { cx, publications, subscriptions };
                answer = Some(topics.subscribe_any(parts, owner, &channel, stream, start, names)?);
            }
            Command::Release { log } => subscriptions.leave_session(cx, owner, LogId(log)),
            Command::Close => self.close(owner, EndReason::Closed),
            Command::Stats if !cx.clients.is_listening(owner.client) => {}
            Command::Stats => answer = Some(self.snapshot().report()),
            Command::StartRecording { name, channel, stream } => {
                let sources = [(channel, stream.into())];
                answer = recordings.start(owner, &name, &sources, Policy::default(), names)?;
            }
            Command::StartRecordingWith { name, channel, stream, policy } => {
                let sources = [(channel, stream.into())];
                answer = recordings.start(owner, &name, &sources, policy, names)?;
            }
            Command::StartRecordingAll { name, sources, policy } => {
                let sources = Vec::from_iter(sources.into_iter().map(|(it, id)| (it, id.into())));
                answer = recordings.start(owner, &name, &sources, policy, names)?;
            }
            Command::Mirror(command) => {
                answer = recordings.on_mirror_command(cx, owner, command, names)?
            }
            Command::StopRecording { name } => answer = recordings.stop(owner, &name)?,
            Command::SyncRecording { name } => recordings.sync(owner, &name)?,
            Command::FindArchive => answer = Some(recordings.find_archive()?),
            Command::Queue(command) => {
                answer = queues.on_command(cx, publications, owner, command)?
            }
            Command::Serve { key } => answer = Some(ports.services.admit(owner.client, key)?),
            Command::ActFor { service, party } => {
                if self.has_stream(owner) {
                    self.ports.services.act_for(owner, Proxy { service, party });
                }
            }
            Command::OpenPort { name } => answer = Some(ports.open(cx, owner, name)?),
            Command::DatagramsTaken { count } => ports.on_datagrams_taken(cx, owner, count),
            Command::SendDatagram { from, node, port, payload, timeout_ms } => {
                let timeout = Duration::from_millis(timeout_ms);
                ports.send(cx, owner, handle(from), (&node, port), payload, timeout)?;
            }
            Command::FindNode => answer = Some(Answer::Node(cx.node()?.name.clone())),
            Command::Trace { node } => {
                let (token, to) = cx.node()?.await_outcome(owner, &node)?;
                cx.tell_mesh(MeshCommand::Trace { token, to });
            }
        }
        Ok(answer)
    }

    /// Whether `owner` is a publication, a subscription or an end of a queue.
    fn has_stream(&self, owner: Owner) -> bool {
        self.publications.all().contains_key(&owner)
            || self.subscriptions.all().contains_key(&owner)
            || self.queues.receivers().contains_key(&owner)
    }

    fn check_room_for(&self, owner: Owner) -> Result<()> {
        if self.has_stream(owner) || self.queues.temporary().contains_key(&owner) {
            return Err(Refusal::conflict("the request's number is in use"));
        }
        let streams = self.publications.all().len() + self.subscriptions.all().len();
        if streams + self.queues.receivers().len() >= MAX_HANDLES {
            return Err(Refusal::limit(format!(
                "the driver has its limit of {MAX_HANDLES} publications and subscriptions; close some"
            )));
        }
        Ok(())
    }

    pub(super) fn handles_of(&self, client: ClientId) -> Vec<Owner> {
        let streams = self.publications.all().keys().chain(self.subscriptions.all().keys());
        let queues = self.queues.receivers().keys().chain(self.queues.temporary().keys());
        streams.chain(queues).filter(|owner| owner.client == client).copied().collect()
    }

    fn close(&mut self, owner: Owner, reason: EndReason) {
        if let Some(&log) = self.publications.all().get(&owner) {
            self.topics.on_log_changed(log);
        }
        self.publications.close(&mut self.cx, owner, reason);
        self.with_topics(|topics, parts| topics.close_any(parts, owner));
        self.queues.close(&mut self.cx, owner);
        self.ports.close(&mut self.cx, |other| other == owner);
        self.ports.services.proxies.remove(&owner);
    }

    pub(super) fn on_client_gone(&mut self, client: ClientId) {
        self.ports.close(&mut self.cx, |owner| owner.client == client);
        for owner in self.handles_of(client) {
            self.close(owner, EndReason::PublisherDied);
        }
    }
}

/// Whether a command creates a handle that counts towards [`MAX_HANDLES`], or a queue.
fn creates_handle(command: &Command) -> bool {
    use QueueCommand::{Create, CreateLimited, Receive, ReceiveCounting, Send};
    matches!(command, Command::Publish { .. } | Command::Subscribe { .. })
        || matches!(command, Command::Topic(TopicCommand::Publish { .. }))
        || matches!(command, Command::Queue(Create { .. } | Send(_) | Receive(_)))
        || matches!(command, Command::Queue(CreateLimited { .. } | ReceiveCounting(_)))
}
