//! One thread's instance of the protocol: it passes commands and datagrams to the right layer.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use termline_log::{ImageWriter, StreamId, Tap};

use super::mesh::{Mesh, MeshCommand, MeshConfig};
use super::path::Path;
use super::secret::Secret;
use super::stream::{Sender, Streams};
use super::{
    Context, EndpointConfig, Event, ImageConfig, Key, LogId, NetworkLog, Peer, SenderConfig,
    SocketId, Time, Wire, wire,
};
use crate::counters::{Counter, Counters};

/// What the conductor tells a transport.
pub(crate) enum Command {
    /// Starts sending a log. It is [`Event::Released`] some time after the log has ended.
    Send { log: NetworkLog<Tap>, socket: SocketId, config: SenderConfig },
    /// Adds a destination to a sender with [`Destinations::Manual`], or removes one.
    Destination { key: Key, address: SocketAddr, add: bool },
    /// Gives such a destination another address, and keeps its receiver.
    MoveDestination { key: Key, from: SocketAddr, to: SocketAddr },
    /// Makes a socket a receiving endpoint, or changes its settings.
    Endpoint { socket: SocketId, config: EndpointConfig },
    /// Starts or stops accepting the sessions of a stream.
    Listen { socket: SocketId, stream: StreamId, config: Option<ImageConfig> },
    /// Hands a stream that arrives at `socket` to the endpoint `into`, which merges it with what
    /// arrives elsewhere. `None` undoes that.
    Merge { socket: SocketId, stream: StreamId, into: Option<SocketId> },
    /// Answers [`Event::ImageWanted`] with a log.
    OpenImage {
        key: Key,
        /// The session's images that timed out and still have subscribers.
        earlier: Vec<termline_log::Log>,
        log: NetworkLog<ImageWriter>,
    },
    /// Answers [`Event::ImageWanted`] with a refusal. `wanted` says whether a subscriber wants the
    /// session all the same.
    RefuseImage { key: Key, wanted: bool },
    /// Asks what an image's sender holds from before the image. Answered by [`Event::History`].
    AskForHistory { log: LogId },
    /// Receives the session of the image `first` into a second log too, which starts earlier.
    /// Answered by [`Event::Proven`], or by [`Event::Released`] if that image has gone.
    OpenSecondImage { first: LogId, log: NetworkLog<ImageWriter> },
    /// The last subscriber has left an image.
    CloseImage { log: LogId },
    /// Forgets a socket that nothing uses any more.
    Forget { socket: SocketId },
    /// Makes the transport a node of a mesh.
    Join(MeshConfig),
    /// Passes a command to the mesh.
    Mesh(MeshCommand),
    /// This host's addresses, devices or routes may have changed.
    NetworkChanged,
    /// Tells every peer that the driver is stopping.
    Stop,
}

/// If a deadline is missed by this much, the process was stalled. Peers then get this long to be
/// heard before any times out.
const STALL: Duration = Duration::from_secs(1);

pub(crate) struct Transport {
    streams: Streams,
    mesh: Option<Box<Mesh>>,
    shared: Shared,
}

/// The parts of a [`Context`] that outlast one call.
struct Shared {
    node: u64,
    grace: Time,
    counters: Arc<Counters>,
    events: Vec<Event>,
    rng: fastrand::Rng,
    secret: Secret,
}

impl Shared {
    #[inline]
    fn context<'a>(&'a mut self, now: Time, wire: &'a mut dyn Wire) -> Context<'a> {
        let Self { node, grace, counters, events, rng, secret } = self;
        Context { now, grace: *grace, node: *node, wire, counters, events, rng, secret }
    }
}

impl Transport {
    /// `seed` decides every random choice.
    pub fn new(seed: u64, counters: Arc<Counters>) -> Self {
        let secret = Secret::new(seed);
        // Peers see the generator's output, which must not lead back to the secret.
        let mut rng = fastrand::Rng::with_seed(secret.token("generator"));
        let node = rng.u64(..);
        let shared = Shared { node, grace: Time(0), counters, events: Vec::new(), rng, secret };
        Self { streams: Streams::default(), mesh: None, shared }
    }

    pub fn on_command(&mut self, command: Command, now: Time, wire: &mut dyn Wire) {
        let cx = &mut self.shared.context(now, wire);
        let Streams { senders, receivers } = &mut self.streams;
        match command {
            Command::Send { log, socket, config } => {
                senders.add(Sender::new(log, socket, config, cx), cx);
            }
            Command::Destination { key, address, add } => {
                senders.with(key, |sender, _| sender.change_destination(address, add, cx));
            }
            Command::MoveDestination { key, from, to } => {
                senders.with(key, |sender, credit| sender.move_destination(from, to, credit, cx));
            }
            Command::Endpoint { socket, config } => receivers.configure(socket, config, cx),
            Command::Listen { socket, stream, config } => {
                receivers.listen(socket, stream, config, now)
            }
            Command::Merge { socket, stream, into } => receivers.merge(socket, stream, into, cx),
            Command::OpenImage { key, earlier, log } => receivers.open(key, log, earlier, cx),
            Command::RefuseImage { key, wanted } => receivers.refuse(key, wanted, cx),
            Command::AskForHistory { log } => receivers.ask_for_history(log, cx),
            Command::OpenSecondImage { first, log } => receivers.open_second(first, log, cx),
            Command::CloseImage { log } => receivers.close(log, cx),
            Command::Forget { socket } => receivers.forget(socket),
            Command::Join(config) => self.mesh = Some(Box::new(Mesh::new(config, cx))),
            Command::Mesh(command) => {
                if let Some(mesh) = &mut self.mesh {
                    mesh.on_command(command, &mut self.streams, cx);
                }
            }
            Command::NetworkChanged => {
                senders.on_network_changed(now);
                receivers.on_network_changed(now);
                self.mesh.iter_mut().for_each(|mesh| mesh.on_network_changed());
            }
            Command::Stop => {
                self.streams.receivers.stop(cx);
                // The mesh leaves first. Otherwise its senders would end the sessions that only
                // pass through this node.
                if let Some(mesh) = self.mesh.take() {
                    mesh.leave(&mut self.streams, cx);
                }
                self.streams.senders.stop(now);
            }
        }
    }

    /// Takes in datagrams that came from one peer. Their effects follow at the next poll.
    #[inline]
    pub fn on_datagrams<'a>(
        &mut self,
        socket: SocketId,
        from: Peer,
        datagrams: impl Iterator<Item = &'a [u8]>,
        now: Time,
        wire: &mut dyn Wire,
    ) {
        let cx = &mut self.shared.context(now, wire);
        if let Some(mesh) = self.mesh.as_mut().filter(|mesh| mesh.socket() == socket) {
            let streams = &mut self.streams;
            return datagrams.for_each(|bytes| mesh.on_datagram(from, bytes, streams, cx));
        }
        let path = Path { socket, peer: from, tunnel: None };
        let receiving = self.streams.receivers.is_endpoint(socket);
        for datagram in datagrams {
            match wire::parse(datagram) {
                None => cx.count(Counter::Invalid),
                Some(frame) if receiving => self.streams.on_data_frame(None, &frame, &path, cx),
                Some(frame) => self.streams.senders.on_frame(&frame, &path, cx),
            }
        }
    }

    /// Whether data arrives on `socket`, rather than leaving from it.
    pub fn is_endpoint(&self, socket: SocketId) -> bool {
        self.streams.receivers.is_endpoint(socket)
    }

    /// Whether a stream that arrives on `socket` skips its gaps at once.
    pub fn skips_gaps_at(&self, socket: SocketId) -> bool {
        self.streams.receivers.skips_gaps_at(socket)
    }

    /// The bell of a log has rung.
    pub fn on_bell(&mut self, log: LogId) {
        self.streams.senders.on_bell(log);
        self.streams.receivers.on_bell(log);
        self.mesh.iter_mut().for_each(|mesh| mesh.on_bell(log, &mut self.streams.senders));
    }

    /// Does all that is due, and returns how many sessions had something to do.
    #[inline]
    pub fn poll(&mut self, now: Time, wire: &mut dyn Wire) -> usize {
        if now - self.streams.senders.next_deadline().min(self.streams.receivers.next_deadline())
            > STALL
        {
            self.shared.grace = now + STALL;
        }
        let cx = &mut self.shared.context(now, wire);
        let relayed = self.mesh.as_mut().is_some_and(|mesh| mesh.poll(&mut self.streams, cx));
        usize::from(relayed) + self.streams.poll(cx)
    }

    /// Publishes newly received data to the subscribers, and leaves all other work for the next
    /// poll.
    #[inline]
    pub fn deliver(&mut self, now: Time, wire: &mut dyn Wire) {
        self.streams.receivers.deliver(&mut self.shared.context(now, wire));
    }

    /// Asks every watched log for its bell, and returns until when the caller may sleep.
    pub fn prepare_to_sleep(&mut self) -> Time {
        self.streams.senders.leave_to_bells(|_| true);
        if self.streams.senders.is_watching() { Time(0) } else { self.deadline() }
    }

    /// When [`Transport::poll`] is next needed, if no log is written and no datagram comes.
    pub fn deadline(&self) -> Time {
        let mesh = self.mesh.as_ref().map_or(Time::NEVER, |mesh| mesh.deadline());
        self.streams.deadline().min(mesh)
    }

    /// What the conductor has yet to be told. There are at most a few for each log.
    pub fn events(&mut self) -> &mut Vec<Event> {
        &mut self.shared.events
    }

    /// Whether a sender waits for room in its endpoint's socket buffer.
    pub fn awaits_credit(&self) -> bool {
        self.streams.senders.any_waiting()
    }

    /// Whether any session is still being sent.
    pub fn is_sending(&self) -> bool {
        self.streams.senders.has_own() || self.mesh.as_ref().is_some_and(|mesh| mesh.is_sending())
    }
}
