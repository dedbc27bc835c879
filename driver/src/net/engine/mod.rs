//! The loop that moves data. It connects a [`Transport`] to sockets, bells and the clock.

mod bypass;
mod idle;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Registry};
use rustix::time::{TimerfdClockId, TimerfdFlags};

use super::io::NetworkIo;
use super::meter::BULK;
use super::polled::PolledSocket;
use super::recv::{ReadMode, RecvBatch};
use super::send::SendSockets;
use super::tokens::{TIMER, Wakeup, bell_token, socket_token};
use super::xdp::{self, XdpCommand, XdpEvent};
use super::{Socket, sys};

use crate::counters::{Counter, Counters};
use crate::epoll::{unwatch, watch};
use crate::mailbox::{EventSink, Mailbox};
use crate::protocol::mesh::MeshCommand;
use crate::protocol::{Command, Event, LogId, SocketId, Time, Transport};
use crate::secure::{Encryption, Keys};

/// While the engine is awake, it reads the socket that last had data directly, and asks epoll about
/// the other sockets at this interval.
const SCAN_INTERVAL: Duration = Duration::from_micros(5);
/// Each scan that finds nothing lengthens the interval by `SCAN_INTERVAL`, up to this limit.
const MAX_SCAN_INTERVAL: Duration = Duration::from_micros(30);
/// A socket with a smaller buffer than this holds too little to keep a fast stream going while a thread
/// wakes up.
const SMALL_BUFFER: usize = 1 << 20;
/// How long a stopping driver continues to send what was published.
const STOP_GRACE: Duration = Duration::from_secs(1);

/// What the conductor tells an engine.
pub(crate) enum EngineCommand {
    /// Adds a socket, or replaces the socket that has this id.
    AddSocket(SocketId, Arc<Socket>),
    /// Answered by [`EngineEvent::SocketRemoved`].
    RemoveSocket(SocketId),
    Protocol(Box<Command>),
    /// Replaces the keys of an engine that encrypts.
    Keys(Keys),
    Xdp(Box<XdpCommand>),
    Stop,
}

/// What an engine tells the conductor.
pub(crate) enum EngineEvent {
    Event(Event),
    SocketRemoved(SocketId),
    Xdp(XdpEvent),
    /// The engine no longer exists, so the driver must stop.
    Dropped,
}

/// The conductor's end of an engine.
pub(crate) struct EngineHandle {
    commands: Arc<Mailbox<EngineCommand>>,
    registry: Registry,
}

impl EngineHandle {
    pub fn command(&self, command: EngineCommand) {
        self.commands.put(command);
    }

    /// How many commands the engine has yet to take.
    pub fn backlog(&self) -> usize {
        self.commands.len()
    }

    pub fn watch_socket(&self, id: SocketId, socket: &Socket) -> io::Result<()> {
        watch(&self.registry, socket, socket_token(id))
    }

    pub fn watch_bell(&self, log: LogId, bell: impl AsFd) -> io::Result<()> {
        watch(&self.registry, bell, bell_token(log))
    }

    /// Removes a socket or a bell from the epoll set. Closing a bell would not remove it, because
    /// it stays open in other processes.
    pub fn unwatch(&self, source: impl AsFd) {
        unwatch(&self.registry, source);
    }
}

pub(crate) struct Engine {
    transport: Transport,
    io: NetworkIo,
    batch: Box<RecvBatch>,
    counters: Arc<Counters>,
    commands: Arc<Mailbox<EngineCommand>>,
    conductor: EventSink<EngineEvent>,

    poll: Poll,
    events: Events,
    timer: OwnedFd,
    /// The deadline that the timer was last set to.
    timer_at: Time,
    epoch: Instant,
    scan_at: Time,
    scan_interval: Duration,
    /// Sockets that may hold datagrams. Epoll is edge-triggered, so it reports a socket only once.
    ready: Vec<SocketId>,
    polled: Option<PolledSocket>,
    xdp: Option<Box<xdp::Receiver>>,
    /// Whether sockets, streams or addresses have changed since the XDP program was told of them.
    steering_is_stale: bool,
    /// Whether the last step left the sockets alone, to deliver sooner what the rings had.
    skipped_sockets: bool,
    /// Whether a small buffer has been filled in bulk since the engine last slept.
    expecting: bool,
    stop_at: Time,
    stopped: bool,
}

impl Engine {
    pub fn new(
        counters: Arc<Counters>,
        conductor: EventSink<EngineEvent>,
        keys: Option<Keys>,
    ) -> io::Result<(Self, EngineHandle)> {
        let poll = Poll::new()?;
        let commands = Arc::new(Mailbox::new(poll.registry())?);
        let handle = EngineHandle {
            commands: Arc::clone(&commands),
            registry: poll.registry().try_clone()?,
        };
        let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        watch(poll.registry(), &timer, TIMER)?;
        let encryption =
            keys.map(|keys| Encryption::new(keys, crate::random(), Arc::clone(&counters)));
        let engine = Self {
            transport: Transport::new(crate::random(), Arc::clone(&counters)),
            io: NetworkIo::new(SendSockets::new(Arc::clone(&counters)), encryption),
            batch: RecvBatch::new(),
            counters,
            commands,
            conductor,
            poll,
            events: Events::with_capacity(256),
            timer,
            timer_at: Time(0),
            epoch: Instant::now(),
            scan_at: Time(0),
            scan_interval: SCAN_INTERVAL,
            ready: Vec::with_capacity(16),
            polled: None,
            xdp: None,
            steering_is_stale: false,
            skipped_sockets: false,
            expecting: false,
            stop_at: Time::NEVER,
            stopped: false,
        };
        Ok((engine, handle))
    }

    /// Does all work that needs no waiting, and returns a count of that work.
    pub fn step(&mut self) -> usize {
        let mut now = self.now();
        let mut work = 0;
        self.io.set_time(now);
        while let Some(command) = self.commands.take() {
            self.on_command(command, now);
            work += 1;
        }
        if std::mem::take(&mut self.steering_is_stale) {
            self.steer();
        }
        if std::mem::take(&mut self.io.sockets.mtu_fell) {
            self.transport.on_command(Command::NetworkChanged, now, &mut self.io);
        }
        work += self.transport.poll(now, &mut self.io);
        if work > 0 {
            now = self.now();
            self.io.set_time(now);
        }
        let mut received = self.receive_from_rings(now);
        self.skipped_sockets = received > 0 && !self.skipped_sockets && self.polled.is_none();
        if !self.skipped_sockets {
            if now >= self.scan_at {
                self.scan(Some(Duration::ZERO));
            }
            received += self.receive(now);
        }
        if received > 0 {
            self.transport.deliver(now, &mut self.io);
            work += received;
        }
        if self.stop_at != Time::NEVER {
            self.wind_down(now);
        }
        self.report();
        work
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped
    }

    #[inline]
    fn now(&self) -> Time {
        // The clock starts well above 0, because the protocol uses 0 for "long ago".
        Time(1 << 40) + self.epoch.elapsed()
    }

    fn scan(&mut self, mut timeout: Option<Duration>) {
        if timeout != Some(Duration::ZERO) {
            timeout = self.limit_sleep_for_rings(timeout);
        }
        match self.poll.poll(&mut self.events, timeout) {
            // A signal ends the wait with an error and no events. The caller's loop then waits again.
            Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                self.io.problems().push(format!("cannot wait for the sockets: {error}"));
            }
            _ => {}
        }
        for event in &self.events {
            match event.token().into() {
                Wakeup::Socket(id) if !self.ready.contains(&id) => self.ready.push(id),
                Wakeup::Bell(log) => self.transport.on_bell(log),
                _ => {}
            }
        }
        let so_far = if self.events.is_empty() { self.scan_interval } else { Duration::ZERO };
        self.scan_interval = MAX_SCAN_INTERVAL.min(so_far + SCAN_INTERVAL);
        self.scan_at = self.now() + self.scan_interval;
    }

    /// Reads once from each socket that may hold datagrams, and returns how many buffers were
    /// filled.
    fn receive(&mut self, now: Time) -> usize {
        let (mut work, mut unread) = (0, std::mem::take(&mut self.ready));
        let idle_polled =
            self.polled.as_ref().map(|polled| polled.id).filter(|polled| !unread.contains(polled));
        let mut read = |id, many| {
            let (buffers, more) = self.read(id, many, now);
            work += buffers;
            more
        };
        unread.retain(|&id| read(id, true));
        // A read of one buffer delivers a lone datagram sooner, because the kernel does not look
        // for a second.
        unread.extend(idle_polled.filter(|&id| read(id, false)));
        self.ready = unread;
        work
    }

    /// Returns how many buffers were filled, and whether the socket may hold more.
    #[inline]
    fn read(&mut self, id: SocketId, many: bool, now: Time) -> (usize, bool) {
        let Some(socket) = self.io.sockets.get(id) else { return (0, false) };
        let polled = self.polled.as_mut().filter(|polled| polled.id == id);
        // A kernel that does not tell the charge leaves senders to assume the worst.
        let charge =
            self.io.meter.wants_charge(id).then(|| sys::receive_charge(socket).unwrap_or(0));
        let small = socket.receive_buffer < SMALL_BUFFER;
        let how = match many || charge.is_some() {
            true => ReadMode::Many,
            false if polled.as_ref().is_some_and(|polled| polled.is_plain()) => ReadMode::Plain,
            false => ReadMode::One,
        };
        let (buffers, more) = self.batch.fill(socket, how);
        let (mut bytes, mut datagrams, mut coalesced, mut from) = (0, 0, 0, None);
        for received in self.batch.filled(buffers) {
            let count = received.bytes.len().div_ceil(received.stride).max(1);
            let each = received.bytes.chunks(received.stride).chain([&[][..]]).take(count);
            self.io.receive((id, received.from), each, &mut self.transport);
            bytes += received.bytes.len();
            datagrams += count;
            coalesced += usize::from(count > 1);
            from = Some(received.from.address);
        }
        if small {
            self.io.meter.on_read((id, from), bytes, charge, !more, now);
            self.expecting |= bytes >= BULK;
        }
        if let Some(polled) = polled {
            polled.on_read(buffers, datagrams, now, self.poll.registry());
            if polled.is_plain() {
                self.io.meter.reset();
            }
        } else if buffers > 0 && self.transport.is_endpoint(id) && self.restore_polled_socket() {
            self.polled = self
                .io
                .sockets
                .get(id)
                .map(|socket| PolledSocket::new(id, Arc::clone(socket), now));
        }
        if buffers > 0 {
            self.counters.add(Counter::BytesReceived, bytes);
            self.counters.add(Counter::DatagramsReceived, datagrams);
            self.counters.add(Counter::GroReceives, coalesced);
        }
        (buffers, more)
    }

    /// Returns the polled socket to the epoll set, and returns whether that worked.
    fn restore_polled_socket(&mut self) -> bool {
        let restored =
            self.polled.as_mut().map_or(Ok(()), |polled| polled.restore(self.poll.registry()));
        if let Err(error) = &restored {
            self.io.problems().push(format!("cannot watch a socket: {error}"));
        }
        restored.is_ok()
    }

    fn on_command(&mut self, command: EngineCommand, now: Time) {
        match command {
            EngineCommand::AddSocket(id, socket) => {
                if let Some(replaced) = self.io.sockets.get(id) {
                    unwatch(self.poll.registry(), &**replaced);
                    self.polled.take_if(|polled| polled.id == id);
                }
                self.io.sockets.set(id, Some(socket));
                self.ready.push(id);
                self.steering_is_stale = true;
            }
            EngineCommand::RemoveSocket(id) => {
                // The conductor may reuse the socket, and assumes that it is in the epoll set.
                self.restore_polled_socket();
                self.transport.on_command(Command::Forget { socket: id }, now, &mut self.io);
                self.io.sockets.set(id, None);
                self.steering_is_stale = true;
                self.io.encryption.iter_mut().for_each(|encryption| encryption.forget(id));
                self.polled.take_if(|polled| polled.id == id);
                (self.conductor)(EngineEvent::SocketRemoved(id));
            }
            EngineCommand::Protocol(command) => {
                match (&*command, &mut self.io.encryption) {
                    (Command::Join(mesh), Some(it)) => it.allow_loop(mesh.socket, mesh.address),
                    (Command::Mesh(MeshCommand::Rebound(address)), Some(it)) => {
                        it.move_loop(*address)
                    }
                    _ => {}
                }
                self.steering_is_stale |= matches!(*command, Command::Listen { .. });
                if matches!(*command, Command::NetworkChanged) {
                    self.io.sockets.on_network_changed();
                }
                self.transport.on_command(*command, now, &mut self.io);
            }
            EngineCommand::Keys(keys) => {
                if let Some(encryption) = &mut self.io.encryption {
                    encryption.set_keys(keys, now);
                }
            }
            EngineCommand::Xdp(command) => self.on_xdp_command(*command, now),
            EngineCommand::Stop => self.stop_at = now + STOP_GRACE,
        }
    }

    fn wind_down(&mut self, now: Time) {
        if !self.stopped && (now >= self.stop_at || !self.transport.is_sending()) {
            self.transport.on_command(Command::Stop, now, &mut self.io);
            self.transport.poll(now, &mut self.io);
            self.stopped = true;
        }
    }

    #[inline]
    fn report(&mut self) {
        self.ask_for_ways();
        if !self.transport.events().is_empty() || !self.io.problems().is_empty() {
            let problems = self.io.problems().drain(..).map(Event::Problem);
            let events = self.transport.events().drain(..).chain(problems);
            events.map(EngineEvent::Event).for_each(&*self.conductor);
        }
    }
}

impl Drop for Engine {
    /// Stops the driver, which would otherwise accept UDP publications and never send them.
    fn drop(&mut self) {
        (self.conductor)(EngineEvent::Dropped);
    }
}
