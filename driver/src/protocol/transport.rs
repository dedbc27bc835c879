//! One thread's share of the protocol: its senders and its receivers.

use std::sync::Arc;
use std::time::Duration;

use super::mesh::{Hops, Mesh};
use super::receiver::Receivers;
use super::sender::{Sender, Senders};
use super::wire;
use super::{Command, Context, Event, LogId, Peer, SocketId, Time, Wire};
use crate::counters::{Counter, Counters};

/// A timer this late means that the process was stalled, and peers get this long to be heard.
const STALL: Duration = Duration::from_secs(1);

pub(crate) struct Transport {
    senders: Senders,
    receivers: Receivers,
    mesh: Option<Box<Mesh>>,
    shared: Shared,
}

/// The parts of a [`Context`] that last.
struct Shared {
    node: u64,
    grace: Time,
    counters: Arc<Counters>,
    events: Vec<Event>,
    rng: fastrand::Rng,
    hops: Hops,
}

impl Shared {
    #[inline]
    fn context<'a>(&'a mut self, now: Time, wire: &'a mut dyn Wire) -> Context<'a> {
        let Self { node, grace, counters, events, rng, hops } = self;
        Context { now, grace: *grace, node: *node, wire, hops, counters, events, rng }
    }
}

impl Transport {
    /// `seed` decides every random choice.
    pub fn new(seed: u64, counters: Arc<Counters>) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (node, hops) = (rng.u64(..), Hops::default());
        let shared = Shared { node, grace: Time(0), counters, events: Vec::new(), rng, hops };
        Self { senders: Senders::default(), receivers: Receivers::new(), mesh: None, shared }
    }

    pub fn on_command(&mut self, command: Command, now: Time, wire: &mut dyn Wire) {
        let cx = &mut self.shared.context(now, wire);
        match command {
            Command::Send { log, socket, tap, config, gauges } => {
                self.senders.add(Sender::new(log, socket, tap, config, gauges, now), cx);
            }
            Command::Destination { key, address, add } => {
                self.senders.with(key, |sender, _| sender.change_destination(address, add, cx));
            }
            Command::Endpoint { socket, config } => self.receivers.configure(socket, config, cx),
            Command::Listen { socket, stream, config } => {
                self.receivers.listen(socket, stream, config, now)
            }
            Command::OpenImage { key, earlier, log, writer, gauges } => {
                self.receivers.open(key, log, writer, earlier, gauges, cx)
            }
            Command::RefuseImage { key, wanted } => self.receivers.refuse(key, wanted, cx),
            Command::AskForHistory { log } => self.receivers.ask_for_history(log, cx),
            Command::OpenSecondImage { first, log, writer, gauges } => {
                self.receivers.open_second(first, log, writer, gauges, cx)
            }
            Command::CloseImage { log } => self.receivers.close(log, cx),
            Command::Forget { socket } => self.receivers.forget(socket),
            Command::Join(config) => self.mesh = Some(Box::new(Mesh::new(config, cx))),
            Command::Mesh(command) => {
                if let Some(mesh) = &mut self.mesh {
                    mesh.on_command(command, &mut (&mut self.senders, &mut self.receivers), cx);
                }
            }
            Command::Stop => {
                self.receivers.stop(cx);
                // A session that is only relayed here must go on without this node, not end with it.
                if let Some(mesh) = self.mesh.take() {
                    mesh.leave(&mut (&mut self.senders, &mut self.receivers), cx);
                }
                self.senders.stop(now);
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
            let ends = &mut (&mut self.senders, &mut self.receivers);
            return datagrams
                .for_each(|datagram| mesh.on_datagram(from.address, datagram, ends, cx));
        }
        let receiving = self.receivers.is_endpoint(socket);
        for datagram in datagrams {
            match wire::parse(datagram) {
                None => cx.count(Counter::Invalid),
                Some(frame) if !receiving => {
                    self.senders.on_frame(socket, &frame, from.address, cx)
                }
                Some(frame) => {
                    if let Some(ack) = self.receivers.on_frame(socket, &frame, from, cx) {
                        self.senders.defer_ack(ack, cx);
                    }
                }
            }
        }
    }

    /// Whether data arrives on `socket`, rather than leaving from it.
    pub fn is_endpoint(&self, socket: SocketId) -> bool {
        self.receivers.is_endpoint(socket)
    }

    /// The bell of a log has rung.
    pub fn on_bell(&mut self, log: LogId) {
        self.senders.on_bell(log);
        self.receivers.on_bell(log);
        self.mesh.iter_mut().for_each(|mesh| mesh.on_bell(log, &mut self.senders));
    }

    /// Does all that is due, and returns how many sessions had something to do.
    #[inline]
    pub fn poll(&mut self, now: Time, wire: &mut dyn Wire) -> usize {
        if now - self.senders.next_timer().min(self.receivers.next_timer()) > STALL {
            self.shared.grace = now + STALL;
        }
        let cx = &mut self.shared.context(now, wire);
        // New data goes first, since someone may be waiting for it.
        let Some(mesh) = &mut self.mesh else {
            return self.senders.poll(cx, &mut self.receivers) + self.receivers.poll(cx);
        };
        let ends = &mut (&mut self.senders, &mut self.receivers);
        mesh.couple(ends, cx);
        let sent = ends.0.poll(cx, ends.1);
        mesh.couple(ends, cx);
        sent + ends.1.poll(cx) + usize::from(mesh.poll(ends, cx))
    }

    /// Hands what has just come to the subscribers, and leaves all else for the next poll.
    #[inline]
    pub fn deliver(&mut self, now: Time, wire: &mut dyn Wire) {
        self.receivers.deliver(&mut self.shared.context(now, wire));
    }

    /// Asks every watched log for its bell, and returns until when the caller may sleep.
    pub fn prepare_to_sleep(&mut self) -> Time {
        self.senders.leave_to_bells(|_| true);
        if self.senders.is_watching() { Time(0) } else { self.deadline() }
    }

    /// When [`Transport::poll`] is next needed, if no log is written and no datagram comes.
    pub fn deadline(&self) -> Time {
        let mesh = self.mesh.as_ref().map_or(Time::NEVER, |mesh| mesh.deadline(&self.shared.hops));
        self.senders.deadline().min(self.receivers.deadline()).min(mesh)
    }

    /// What the conductor has yet to be told. There are at most a few for each log.
    pub fn events(&mut self) -> &mut Vec<Event> {
        &mut self.shared.events
    }

    /// Whether any session is still being sent.
    pub fn is_sending(&self) -> bool {
        self.senders.has_own() || self.mesh.as_ref().is_some_and(|mesh| mesh.is_sending())
    }
}
