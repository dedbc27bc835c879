//! The conductor: the thread that serves clients, makes and removes logs, and tells the engines what
//! to send and receive. It is never on the path of a message.

mod addresses;
mod clients;
mod history;
mod images;
mod losses;
mod mesh;
mod names;
mod ports;
mod problems;
mod publish;
mod queues;
mod recordings;
mod report;
mod sessions;
mod sockets;
mod subscribe;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clients::{ClientId, Clients, Input};
use mio::{Events, Poll};
use names::{Lookup, Names, Resolved};
use problems::Problems;

use recordings::Recordings;
use sessions::Sessions;
use sockets::Sockets;
use subscribe::Subscriber;
use termline_client::control::{Answer, Command, Policy, Request};
use termline_client::{Channel, Reason};
use termline_log::EndReason;

use crate::counters::{Counter, Counters};
use crate::directory::{Directory, WATCH, Watch};
use crate::mailbox::{MAIL, Mailbox, Reporter};
use crate::net::{EngineHandle, Order, Report};
use crate::protocol::{Event, LogId};
use crate::{DriverError, DriverOptions, Topology};

/// The requests of one client that are served before the next has its turn.
const REQUESTS_PER_TURN: usize = 32;
/// A turn also ends after this long, as some requests cost far more than others.
const TURN: Duration = Duration::from_millis(1);

/// Mail that can be done without is not added to a mailbox that holds this much.
pub(crate) const MAX_OPTIONAL_MAIL: usize = 4096;

/// What other threads tell the conductor.
pub(crate) enum Mail {
    Net(Report),
    Resolved(Lookup, Resolved),
    Recorder(u64, crate::archive::Report),
    Topology(Topology),
    Stats(std::sync::mpsc::SyncSender<crate::stats::Stats>),
    Keys(crate::Keys),
    Stop,
}

/// Returns a reporter that drops errors while the conductor is far behind.
pub(crate) fn reporter(mailbox: &Arc<Mailbox<Mail>>) -> Reporter {
    let mailbox = Arc::clone(mailbox);
    Reporter(Arc::new(move |problem| {
        if mailbox.len() < MAX_OPTIONAL_MAIL {
            mailbox.put(Mail::Net(Report::Problem(problem)));
        }
    }))
}

/// Who has a publication or a subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Owner {
    client: ClientId,
    /// The number of the request that made it.
    id: u64,
}

/// Why a request was not carried out.
struct Refusal(Answer);

impl Refusal {
    fn new(reason: Reason, message: impl ToString) -> Self {
        Self(Answer::refused(reason, message))
    }

    fn into_message(self) -> String {
        if let Answer::Refused { message, .. } = self.0 { message } else { format!("{:?}", self.0) }
    }

    fn invalid(channel: &Channel, problem: &str) -> Self {
        Self::new(Reason::Invalid, channel.error(problem))
    }
}

pub(crate) struct Conductor {
    options: DriverOptions,
    started: Instant,
    poll: Poll,
    mailbox: Arc<Mailbox<Mail>>,
    counters: Arc<Counters>,
    problems: Problems,
    names: Names,
    sockets: Sockets,
    mesh: Option<mesh::Mesh>,
    ports: ports::Ports,
    publications: HashMap<Owner, LogId>,
    subscribers: HashMap<Owner, Subscriber>,
    queues: queues::Queues,
    // The recorders finish before the directory is freed, so that the next driver finds the archive
    // free too.
    recordings: Recordings,
    // The socket and the logs are removed before clients learn that the driver has gone, so that
    // one which starts another at once finds the directory free.
    sessions: Sessions,
    clients: Clients,
    watch: Watch,
}

impl Conductor {
    pub fn new(
        options: DriverOptions,
        mut directory: Directory,
        poll: Poll,
        mailbox: Arc<Mailbox<Mail>>,
        engines: Vec<EngineHandle>,
        counters: Arc<Counters>,
    ) -> Result<Self, DriverError> {
        let clients = Clients::new(directory.listen()?, poll.registry());
        Ok(Self {
            clients: clients.map_err(DriverError::io("set up the control socket"))?,
            watch: Watch::new(&directory, poll.registry()),
            started: Instant::now(),
            poll,
            problems: Problems::new(Arc::clone(&counters)),
            names: Names::new(Arc::clone(&mailbox)),
            sockets: Sockets::new(engines, &options),
            mesh: None,
            ports: ports::Ports::new(directory.path().into(), reporter(&mailbox)),
            publications: HashMap::new(),
            subscribers: HashMap::new(),
            queues: queues::Queues::default(),
            recordings: Recordings::new(options.archive.clone()),
            sessions: Sessions::new(directory),
            options,
            mailbox,
            counters,
        })
    }

    /// Serves until it is told to stop, or its directory is lost.
    pub fn run(mut self) -> Result<(), DriverError> {
        let mut events = Events::with_capacity(256);
        let (mut stopping, mut outcome) = (false, Ok(()));
        while !stopping {
            let timeout = [
                self.clients.patience(),
                self.sessions.patience(),
                self.names.patience(),
                self.problems.patience(),
                self.watch.patience(),
            ]
            .into_iter()
            .flatten()
            .min();
            // A signal ends the wait with an error and no events.
            if let Err(error) = self.poll.poll(&mut events, timeout)
                && error.kind() != std::io::ErrorKind::Interrupted
            {
                self.problems.note(format!("cannot wait for clients: {error}"));
            }
            for event in events.iter().filter(|event| event.token() != MAIL) {
                match event.token() {
                    WATCH => self.watch.on_event(),
                    token => self.clients.on_event(token),
                }
            }
            if let Err(error) = self.check_directory() {
                tracing::error!("the driver stops: {error}");
                (stopping, outcome) = (true, Err(error));
            }
            while let Some(mail) = self.mailbox.take() {
                match mail {
                    Mail::Net(Report::Dropped) => stopping = true,
                    Mail::Net(report) => self.on_report(report),
                    Mail::Resolved(lookup, resolved) => self.on_resolved(lookup, &resolved),
                    Mail::Recorder(id, report) => self.on_recorder(id, report),
                    Mail::Topology(topology) => self.set_topology(topology),
                    Mail::Keys(keys) => {
                        self.sockets.engines().for_each(|it| it.order(Order::Keys(keys.clone())))
                    }
                    // Whoever asked may have given up.
                    Mail::Stats(reply) => drop(reply.try_send(self.stats())),
                    Mail::Stop => stopping = true,
                }
            }
            if stopping {
                // Closes that have been sent already make for a clean end.
                self.clients.ready_all();
            }
            self.serve_clients(if stopping { Duration::MAX } else { TURN });
            self.repair_logs();
            self.look_up_silent_peers();
            self.problems.log_counts_if_due();
        }
        outcome
    }

    /// Looks at the directory, if that may have changed.
    fn check_directory(&mut self) -> Result<(), DriverError> {
        let Some(removed) = self.watch.take_changes() else { return Ok(()) };
        self.sessions.directory().check()?;
        // A log that the driver removed itself has no session any more.
        for log in removed {
            let path = self.sessions.directory().log_path(log);
            if let Some(session) = self.sessions.get_mut(log).filter(|_| !path.exists()) {
                let warning = "its log's file was removed, so no further client can open it; start \
                               its publishers again";
                self.problems.note(format!("{}: {warning}", session.channel));
                session.warning = Some(warning.into());
            }
        }
        Ok(())
    }

    fn serve_clients(&mut self, turn: Duration) {
        for client in self.clients.take_ready() {
            let started = Instant::now();
            for _ in
                (0..REQUESTS_PER_TURN).take_while(|&done| done == 0 || started.elapsed() < turn)
            {
                match self.clients.next_input(client) {
                    None => break,
                    Some(Input::Request(request)) => self.on_request(client, request),
                    Some(Input::Gone) => self.on_client_gone(client),
                    Some(Input::Garbled(problem)) => {
                        self.counters.add(Counter::ClientsDropped, 1);
                        self.problems.note(format!("a client was cut off: {problem}"));
                        // It may be reading a message or filling a claim at this moment, so any
                        // slots that it has stay its own until it closes its end.
                        if self.handles_of(client).is_empty() {
                            self.clients.remove(client);
                            self.on_client_gone(client);
                        }
                    }
                }
            }
        }
    }

    fn on_request(&mut self, client: ClientId, request: Request) {
        let hosts = addresses::hosts_in(&request.command);
        if hosts.is_empty() {
            return self.carry_out(client, request, &Resolved::default());
        }
        // Its later requests wait, so that they stay in order.
        let id = request.id;
        match self.names.look_up(hosts, Lookup::Request(client, request)) {
            Ok(()) => self.clients.pause(client, true),
            Err(Refusal(answer)) => self.clients.reply(Owner { client, id }, answer, None),
        }
    }

    fn carry_out(&mut self, client: ClientId, Request { id, command }: Request, names: &Resolved) {
        let owner = Owner { client, id };
        let outcome = match command {
            Command::Publish { channel, stream, shared, unattended } => {
                self.admit(owner, &channel).and_then(|channel| {
                    self.publish(owner, &channel, stream.into(), shared, unattended, names)
                })
            }
            Command::Subscribe { channel, stream, start } => {
                self.admit(owner, &channel).and_then(|channel| {
                    self.subscribe(owner, &channel, stream.into(), start.into(), names)
                })
            }
            Command::Close => return self.close(owner, EndReason::Closed),
            Command::Release { log } => return self.leave_session(owner, LogId(log)),
            Command::Destination { publication, address, add } => {
                self.change_destination(Owner { client, id: publication }, &address, add, names)
            }
            Command::Stats if !self.clients.is_listening(client) => return,
            Command::Stats => Ok(self.report()),
            Command::StartRecording { name, channel, stream } => {
                let policy = Policy::default();
                let command = Command::StartRecordingWith { name, channel, stream, policy };
                return self.carry_out(client, Request { id, command }, names);
            }
            Command::SyncRecording { name } => match self.recordings.sync(owner, &name) {
                Ok(()) => return,
                Err(refusal) => Err(refusal),
            },
            Command::StartRecordingWith { name, channel, stream, policy } => {
                let outcome =
                    self.start_recording(owner, &name, &channel, stream.into(), policy, names);
                let Some(outcome) = outcome.transpose() else { return };
                outcome
            }
            Command::StopRecording { name } => {
                let Some(outcome) = self.stop_recording(owner, &name).transpose() else { return };
                outcome
            }
            Command::Queue(command) => self.on_queue_command(owner, command),
            Command::FindArchive => self.recordings.find_archive(),
            Command::FindNode => self.mesh().map(|mesh| Answer::Node(mesh.name.clone())),
            Command::Destinations { publication } => {
                self.destinations(Owner { client, id: publication })
            }
            Command::Serve { key } => self.admit_services(client, key),
            Command::ActFor { service, party } => return self.act_for(owner, service, party),
            Command::OpenPort { name } => self.open_port(owner, name),
            Command::DatagramsTaken { count } => return self.on_datagrams_taken(owner, count),
            Command::SendDatagram { from, node, port, payload, timeout_ms } => {
                let (from, timeout) =
                    (Owner { client, id: from }, Duration::from_millis(timeout_ms));
                let sent = self.send_datagram(owner, from, (&node, port), payload, timeout);
                let Err(refusal) = sent else { return };
                Err(refusal)
            }
            Command::Trace { node } => {
                let Err(refusal) = self.trace(owner, &node) else { return };
                Err(refusal)
            }
        };
        let answer = outcome.unwrap_or_else(|Refusal(answer)| answer);
        let log = if let Answer::Published { log, .. } = answer {
            self.sessions.get(LogId(log))
        } else {
            None
        };
        self.clients.reply(owner, answer, log.and_then(|session| session.log.bell().cloned()));
    }

    /// Checks what a new publication and a new subscription have in common.
    fn admit(&self, owner: Owner, channel: &str) -> Result<Channel, Refusal> {
        self.check_room_for(owner)?;
        channel.parse().map_err(|error| Refusal::new(Reason::Invalid, error))
    }

    fn check_room_for(&self, owner: Owner) -> Result<(), Refusal> {
        /// Publications, subscriptions and the ends of queues together.
        const MAX_HANDLES: usize = 16_384;
        let queues::Queues { receivers, temporary, .. } = &self.queues;
        if self.publications.contains_key(&owner)
            || self.subscribers.contains_key(&owner)
            || receivers.contains_key(&owner)
            || temporary.contains_key(&owner)
        {
            return Err(Refusal::new(Reason::Conflict, "the request's number is in use"));
        }
        if self.publications.len() + self.subscribers.len() + receivers.len() >= MAX_HANDLES {
            let message = format!(
                "the driver has its limit of {MAX_HANDLES} publications and subscriptions; close some"
            );
            return Err(Refusal::new(Reason::Limit, message));
        }
        Ok(())
    }

    fn close(&mut self, owner: Owner, reason: EndReason) {
        self.close_publication(owner, reason);
        self.close_subscription(owner);
        self.close_queue(owner);
        self.close_ports(|other| other == owner);
        self.ports.agencies.remove(&owner);
    }

    fn on_client_gone(&mut self, client: ClientId) {
        self.close_ports(|owner| owner.client == client);
        for owner in self.handles_of(client) {
            self.close(owner, EndReason::PublisherDied);
        }
    }

    fn handles_of(&self, client: ClientId) -> Vec<Owner> {
        let owners = self.publications.keys().chain(self.subscribers.keys());
        let owners = owners.chain(self.queues.receivers.keys()).chain(self.queues.temporary.keys());
        owners.filter(|owner| owner.client == client).copied().collect()
    }

    fn on_report(&mut self, report: Report) {
        match report {
            Report::Event(Event::ImageWanted(offer)) => self.on_offer(offer),
            Report::Event(Event::Proven(log)) => self.on_proven(log),
            Report::Event(Event::History(log, earliest)) => self.on_history(log, earliest),
            Report::Event(Event::Released(log)) => self.on_released(log),
            Report::Event(Event::Warning(log, warning)) => {
                if let Some(session) = self.sessions.get_mut(log) {
                    self.problems.note(format!("{}: {warning}", session.channel));
                    session.warning = Some(warning);
                } else if log == LogId::NONE {
                    self.problems.note(format!("a relayed session: {warning}"));
                }
            }
            Report::Event(Event::Datagram { port, from, payload }) => {
                self.on_datagram(&port, from, payload)
            }
            Report::Event(Event::Sent(token, outcome)) => self.on_sent(token, outcome),
            Report::Event(Event::Traced(token, trace)) => self.on_traced(token, trace),
            Report::Dropped => {}
            Report::SocketRemoved(socket) => self.sockets.on_removed(socket),
            Report::Problem(problem) | Report::Event(Event::Problem(problem)) => {
                self.problems.note(problem)
            }
        }
    }

    /// An engine has let go of a log.
    fn on_released(&mut self, log: LogId) {
        if let Some(session) = self.sessions.get_mut(log)
            && let Some(socket) = session.socket.take()
        {
            session
                .log
                .bell()
                .into_iter()
                .for_each(|bell| self.sockets.engine(socket).unwatch(bell));
            self.sockets.release(socket);
            for (owner, _) in session.untold.take().unwrap_or_default() {
                self.leave_session(owner, log);
            }
            self.settle_second_image(log, false);
            self.sessions.remove_if_unused(log);
        }
    }
}

impl Drop for Conductor {
    fn drop(&mut self) {
        self.log_losses();
        self.sessions.iter().for_each(|(_, session)| session.log.end(EndReason::DriverStopped));
        self.sockets.engines().for_each(|engine| engine.order(Order::Stop));
    }
}
