//! The conductor: the thread that serves clients, makes and removes logs, and tells the engines what
//! to send and receive. It is never on the path of a message.
//!
//! [`Conductor`] only waits and dispatches. Each kind of handle has a type that owns its state:
//! [`Publications`], [`Subscriptions`], [`Topics`], [`Recordings`], [`Queues`] and [`Ports`]. They share a
//! [`Context`] of sessions, sockets, clients and the mesh node. A type that builds on another is
//! handed it as an argument: recordings subscribe, and the senders of a queue are publications.

mod addresses;
mod clients;
mod context;
mod dispatch;
mod host;
mod ignored_options;
mod mail;
mod names;
mod node;
mod ports;
mod problems;
mod publications;
mod queues;
mod recordings;
mod report;
mod request;
mod services;
mod sessions;
mod sockets;
mod subscriptions;
mod topics;
mod xdp;

#[cfg(fuzzing)]
pub(crate) use topics::fuzzing;

use std::sync::Arc;
use std::time::{Duration, Instant};

use clients::{ClientInput, Clients};
use context::Context;
use host::{HOST, HostWatch};
pub(crate) use mail::{MAX_OPTIONAL_MAIL, Mail, reporter};
use mio::{Events, Poll};
use names::{Lookup, Names, Resolved};
use node::MeshNode;
pub(crate) use node::{check_bind, listens_at};
use ports::Ports;
use publications::Publications;
use queues::Queues;
use recordings::Recordings;
use request::{ClientId, Owner, Refusal, Result, parse};
use services::Services;
use subscriptions::Subscriptions;
use termline_log::EndReason;
use topics::{Parts, Topics};

use crate::counters::{Counter, Counters};
use crate::directory::{Directory, WATCH, Watch};
use crate::mailbox::{MAIL, Mailbox};
use crate::net::{EngineCommand, EngineEvent, EngineHandle};
use crate::protocol::Event;
use crate::protocol::mesh::MeshCommand;
use crate::{DriverError, DriverOptions};

/// The most requests of one client that are served before the next client's turn.
const REQUESTS_PER_TURN: usize = 32;
/// A turn also ends after this long, as some requests cost far more than others.
const TURN: Duration = Duration::from_millis(1);

pub(crate) struct Conductor {
    started: Instant,
    stopping: bool,
    poll: Poll,
    mailbox: Arc<Mailbox<Mail>>,
    names: Names,
    ports: Ports,
    publications: Publications,
    subscriptions: Subscriptions,
    topics: Topics,
    queues: Queues,
    // Drop order: the recorders finish before `cx` frees the directory, so that the next driver
    // finds the archive free too.
    recordings: Recordings,
    cx: Context,
    watch: Watch,
    host: HostWatch,
}

impl Conductor {
    /// Opens the control socket, joins the mesh and resumes the archive's started recordings.
    pub fn new(
        options: &DriverOptions,
        mut directory: Directory,
        poll: Poll,
        mailbox: Arc<Mailbox<Mail>>,
        engines: Vec<EngineHandle>,
        counters: Arc<Counters>,
    ) -> Result<Self, DriverError> {
        let clients = Clients::new(directory.listen()?, poll.registry());
        let clients = clients.map_err(DriverError::io("set up the control socket"))?;
        // The watch comes first, so that no change after the attachment is missed.
        let host = HostWatch::new(poll.registry());
        let sockets = sockets::Sockets::new(engines, options);
        let xdp =
            options.xdp.as_ref().map(|device| xdp::Xdp::start(device, &sockets)).transpose()?;
        let mut conductor = Self {
            started: Instant::now(),
            stopping: false,
            watch: Watch::new(&directory, poll.registry()),
            host,
            names: Names::new(Arc::clone(&mailbox)),
            ports: Ports::new(Services::new(directory.path().into(), reporter(&mailbox))),
            publications: Publications::default(),
            subscriptions: Subscriptions::default(),
            topics: Topics::new(options.max_retained, Arc::clone(&mailbox)),
            queues: Queues::default(),
            recordings: Recordings::new(options.archive.clone(), Arc::clone(&mailbox)),
            cx: Context {
                problems: problems::Problems::new(Arc::clone(&counters)),
                sockets,
                xdp,
                node: None,
                sessions: sessions::Sessions::new(directory, options),
                clients,
                counters,
            },
            poll,
            mailbox,
        };
        conductor.cx.node =
            MeshNode::join(options, &mut conductor.cx.sockets, &mut conductor.cx.problems)?;
        let Self { cx, publications, subscriptions, topics, recordings, .. } = &mut conductor;
        recordings.resume_all(&mut Parts { cx, publications, subscriptions }, topics);
        Ok(conductor)
    }

    pub fn mirrors(&self) -> Option<Arc<crate::archive::Mirrors>> {
        self.recordings.mirrors()
    }

    /// The key for the services, if they start with the driver, as they do on a mesh node.
    pub fn service_key(&self) -> Option<u64> {
        self.cx.node.as_ref().map(|_| self.ports.services.key)
    }

    /// Serves until the driver is told to stop, or its directory is lost.
    pub fn run(mut self) -> Result<(), DriverError> {
        let mut events = Events::with_capacity(256);
        let mut outcome = Ok(());
        while !self.stopping {
            let timeouts = [
                self.cx.clients.timeout(),
                self.cx.problems.timeout(),
                self.publications.timeout(),
                self.names.timeout(),
                self.cx.node.as_ref().and_then(|node| node.neighbours.timeout()),
                self.watch.timeout(),
                self.host.timeout(&self.cx),
                self.recordings.timeout(),
                self.topics.timeout(),
            ];
            // A signal ends the wait with an error and no events.
            if let Err(error) = self.poll.poll(&mut events, timeouts.into_iter().flatten().min())
                && error.kind() != std::io::ErrorKind::Interrupted
            {
                self.cx.problems.note(format!("cannot wait for clients: {error}"));
            }
            for event in &events {
                match event.token() {
                    MAIL => {}
                    WATCH => self.watch.on_event(),
                    HOST => self.host.on_event(),
                    token => self.cx.clients.on_event(token),
                }
            }
            if let Some(removed) = self.watch.take_changes()
                && let Err(error) = self.cx.check_directory(removed)
            {
                tracing::error!("the driver stops: {error}");
                (self.stopping, outcome) = (true, Err(error));
            }
            if self.host.follow(&mut self.cx) {
                self.names.refresh_now();
                self.recordings.retry_now();
            }
            while let Some(mail) = self.mailbox.take() {
                self.on_mail(mail);
            }
            if self.stopping {
                // Serve the closes that clients have already sent, so that those sessions end cleanly.
                self.cx.clients.ready_all();
            }
            self.serve_clients(if self.stopping { Duration::MAX } else { TURN });
            self.publications.repair_logs(&mut self.cx);
            self.queues.move_dead_letters(&mut self.cx, self.poll.registry());
            self.names.look_up_silent_peers(&self.cx);
            if let Some(node) = &mut self.cx.node {
                node.neighbours.look_up(&mut self.names, &node.monitor, &mut self.cx.problems);
            }
            self.recordings.retry_if_due(&mut self.cx, &mut self.subscriptions, &mut self.names);
            self.with_topics(Topics::settle);
            self.cx.problems.log_counts_if_due();
        }
        outcome
    }

    fn with_topics<T>(&mut self, action: impl FnOnce(&mut Topics, &mut Parts) -> T) -> T {
        let Self { cx, publications, subscriptions, topics, .. } = self;
        action(topics, &mut Parts { cx, publications, subscriptions })
    }

    fn on_mail(&mut self, mail: Mail) {
        let cx = &mut self.cx;
        match mail {
            Mail::Net(EngineEvent::Event(event)) => self.on_protocol_event(event),
            Mail::Net(EngineEvent::SocketRemoved(socket)) => cx.sockets.on_removed(socket),
            Mail::Net(EngineEvent::Xdp(event)) => {
                if let Some(xdp) = &cx.xdp {
                    xdp.on_event(event, &cx.sockets, &mut cx.problems);
                }
            }
            Mail::Net(EngineEvent::Dropped) | Mail::Stop => self.stopping = true,
            Mail::Problem(problem) => cx.problems.note(problem),
            Mail::Resolved(lookup, resolved) => self.on_resolved(lookup, &resolved),
            Mail::Recorder(id, event) => {
                let Self { publications, subscriptions, topics, recordings, .. } = self;
                recordings.on_event(
                    &mut Parts { cx, publications, subscriptions },
                    topics,
                    id,
                    event,
                )
            }
            Mail::Keeper(event) => self.with_topics(|it, parts| it.on_keeper_event(parts, event)),
            Mail::Surveyed(surveyed) => self.topics.on_surveyed(cx, surveyed),
            Mail::Topology(topology) => {
                if let Some(node) = &mut cx.node {
                    node.set_topology(&cx.sockets, topology);
                }
            }
            Mail::Keys(keys) => cx.sockets.broadcast(|| EngineCommand::Keys(keys.clone())),
            // The caller may have given up waiting.
            Mail::Stats(reply) => drop(reply.try_send(self.snapshot().stats())),
        }
    }

    fn on_resolved(&mut self, lookup: Lookup, resolved: &Resolved) {
        self.names.on_finished(&lookup);
        match lookup {
            Lookup::Request(client, request) => {
                self.execute(client, request, resolved);
                self.cx.clients.pause(client, false);
            }
            Lookup::Refresh => names::follow_moves(&mut self.cx, resolved),
            Lookup::Neighbour(lookup) => {
                let Context { node: Some(own), problems, .. } = &mut self.cx else { return };
                if let Some((node, address)) =
                    own.neighbours.on_resolved(lookup, resolved, problems)
                {
                    self.cx.tell_mesh(MeshCommand::Locate { node, address });
                }
            }
            Lookup::Recordings => {
                self.recordings.on_resolved(&mut self.cx, &mut self.subscriptions, resolved)
            }
        }
    }

    fn on_protocol_event(&mut self, event: Event) {
        let Self { cx, subscriptions, ports, topics, .. } = self;
        match (event, &mut cx.node) {
            (Event::ImageWanted(offer), _) => subscriptions.on_offer(cx, offer),
            (Event::Proven(log), _) => subscriptions.on_proven(cx, log),
            (Event::History(log, earliest), _) => subscriptions.on_history(cx, log, earliest),
            (Event::Released(log), _) => {
                if cx.on_released(log) {
                    subscriptions.on_released(cx, log);
                    topics.on_log_changed(log);
                }
            }
            (Event::Paths(log, paths), _) => cx.sessions.on_paths(log, paths),
            (Event::Warning(log, warning), _) => cx.warn(log, warning),
            (Event::Problem(problem), _) => cx.problems.note(problem),
            (Event::Datagram { port, from, payload }, _) => {
                ports.on_datagram(cx, &port, from, payload)
            }
            (Event::Sent(token, outcome), Some(node)) => {
                node.on_sent(&mut cx.clients, token, outcome)
            }
            (Event::Traced(token, trace), Some(node)) => {
                node.on_traced(&mut cx.clients, token, trace)
            }
            (Event::Sent(..) | Event::Traced(..), None) => {}
            (Event::Catalogue { node, restarted, changes }, _) => {
                self.with_topics(|it, parts| it.on_catalogue(parts, node, restarted, changes))
            }
            (Event::Reachable(node, reachable), _) => {
                self.with_topics(|it, parts| it.on_reachable(parts, node, reachable))
            }
            (Event::Question { id, from, question }, _) => {
                topics.on_question(cx, id, from, &question)
            }
            (Event::Answered(token, answer), _) => {
                self.with_topics(|it, parts| it.on_answered(parts, token, answer.as_deref()))
            }
        }
    }

    fn serve_clients(&mut self, turn: Duration) {
        for client in self.cx.clients.take_ready() {
            let started = Instant::now();
            let in_turn = |&done: &usize| done == 0 || started.elapsed() < turn;
            for _ in (0..REQUESTS_PER_TURN).take_while(in_turn) {
                match self.cx.clients.next_input(client) {
                    None => break,
                    Some(ClientInput::Request(request)) => self.on_request(client, request),
                    Some(ClientInput::Gone) => self.on_client_gone(client),
                    Some(ClientInput::Malformed(problem)) => {
                        self.cx.counters.add(Counter::ClientsDropped, 1);
                        self.cx.problems.note(format!("a client was cut off: {problem}"));
                        // The client may be reading a message or filling a claim at this moment, so
                        // it keeps its slots until it closes the connection.
                        if self.handles_of(client).is_empty() {
                            self.cx.clients.remove(client);
                            self.on_client_gone(client);
                        }
                    }
                }
            }
        }
    }

    fn snapshot(&self) -> report::Snapshot<'_> {
        let Self { started, cx, subscriptions, recordings, queues, ports, topics, .. } = self;
        report::Snapshot { started: *started, cx, subscriptions, recordings, queues, ports, topics }
    }
}

impl Drop for Conductor {
    fn drop(&mut self) {
        self.snapshot().log_losses();
        self.cx.sessions.iter().for_each(|(_, session)| session.log.end(EndReason::DriverStopped));
        self.cx.sockets.broadcast(|| EngineCommand::Stop);
    }
}
