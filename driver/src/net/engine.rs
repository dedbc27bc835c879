//! The loop that moves data: it joins a [`Transport`] to sockets, bells and the clock.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

use super::Socket;
use super::recv::Inlet;
use super::send::Outlets;
use crate::conductor::Mail;
use crate::counters::{Counter, Counters};
use crate::mailbox::Mailbox;
use crate::protocol::{Command, Event, LogId, SocketId, Time, Transport};

/// The low bits of a token say what it stands for, and the rest which one.
const KIND_BITS: u32 = 2;
const TIMER: usize = 1;
const SOCKET: usize = 2;
const BELL: usize = 3;

/// While awake, the socket that last had data is read directly and the rest are asked after this
/// often.
const SCAN_INTERVAL: Duration = Duration::from_micros(5);
/// `epoll_wait` counts whole milliseconds, so shorter sleeps than this use a timerfd.
const FINE_SLEEP: Duration = Duration::from_millis(20);
/// How long a stopping driver goes on sending what was published.
const STOP_GRACE: Duration = Duration::from_secs(1);

/// From the conductor.
pub(crate) enum Order {
    AddSocket(SocketId, Arc<Socket>),
    /// Answered by [`Report::SocketRemoved`].
    RemoveSocket(SocketId),
    Protocol(Box<Command>),
    Stop,
}

/// To the conductor.
pub(crate) enum Report {
    Event(Event),
    SocketRemoved(SocketId),
    Problem(String),
}

/// The conductor's end of an engine.
pub(crate) struct EngineHandle {
    orders: Arc<Mailbox<Order>>,
    registry: Registry,
}

impl EngineHandle {
    pub fn order(&self, order: Order) {
        self.orders.put(order);
    }

    /// How many orders the engine has yet to take.
    pub fn backlog(&self) -> usize {
        self.orders.len()
    }

    pub fn watch_socket(&self, id: SocketId, socket: &Socket) -> io::Result<()> {
        watch(&self.registry, socket, (id.0 as usize) << KIND_BITS | SOCKET)
    }

    pub fn watch_bell(&self, log: LogId, bell: impl AsFd) -> io::Result<()> {
        watch(&self.registry, bell, (log.0 as usize) << KIND_BITS | BELL)
    }

    /// A bell stays open in other processes, so closing it would not take it out of the set.
    pub fn unwatch(&self, source: impl AsFd) {
        let _ = self.registry.deregister(&mut SourceFd(&source.as_fd().as_raw_fd()));
    }
}

fn watch(registry: &Registry, source: impl AsFd, token: usize) -> io::Result<()> {
    registry.register(&mut SourceFd(&source.as_fd().as_raw_fd()), Token(token), Interest::READABLE)
}

pub(crate) struct Engine {
    transport: Transport,
    outlets: Outlets,
    inlet: Box<Inlet>,
    counters: Arc<Counters>,
    orders: Arc<Mailbox<Order>>,
    conductor: Arc<Mailbox<Mail>>,

    poll: Poll,
    events: Events,
    timer: OwnedFd,
    /// When the timer was last set to go off.
    timer_at: Time,
    epoch: Instant,
    scan_at: Time,
    /// Sockets that may hold datagrams. Their edges come only once.
    ready: Vec<SocketId>,
    hot: Option<SocketId>,
    stop_at: Time,
    stopped: bool,
}

impl Engine {
    pub fn new(
        counters: Arc<Counters>,
        conductor: Arc<Mailbox<Mail>>,
    ) -> io::Result<(Self, EngineHandle)> {
        let poll = Poll::new()?;
        let orders = Arc::new(Mailbox::new(poll.registry())?);
        let handle =
            EngineHandle { orders: Arc::clone(&orders), registry: poll.registry().try_clone()? };
        let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        watch(poll.registry(), &timer, TIMER)?;
        let engine = Self {
            transport: Transport::new(crate::random(), Arc::clone(&counters)),
            outlets: Outlets::new(Arc::clone(&counters)),
            inlet: Inlet::new(),
            counters,
            orders,
            conductor,
            poll,
            events: Events::with_capacity(256),
            timer,
            timer_at: Time(0),
            epoch: Instant::now(),
            scan_at: Time(0),
            ready: Vec::with_capacity(16),
            hot: None,
            stop_at: Time::NEVER,
            stopped: false,
        };
        Ok((engine, handle))
    }

    /// Steps until the driver stops, sleeping whenever there has been no work for `spin`.
    pub fn run(&mut self, spin: Duration) {
        let mut busy_at = self.now();
        while !self.stopped {
            if self.step() > 0 {
                busy_at = self.now();
            } else if self.now() - busy_at >= spin {
                self.sleep(Duration::MAX);
            }
        }
    }

    /// Does what can be done without waiting, and returns how much that was.
    pub fn step(&mut self) -> usize {
        let mut now = self.now();
        let mut work = 0;
        while let Some(order) = self.orders.take() {
            self.obey(order, now);
            work += 1;
        }
        work += self.transport.poll(now, &mut self.outlets);
        if work > 0 {
            now = self.now();
        }
        if now >= self.scan_at {
            self.scan(Some(Duration::ZERO));
        }
        let received = self.receive(now);
        if received > 0 {
            work += received + self.transport.poll(now, &mut self.outlets);
        }
        if self.stop_at != Time::NEVER {
            self.wind_down(now);
        }
        self.report();
        work
    }

    /// Sleeps until there may be work, for at most `limit`.
    pub fn sleep(&mut self, limit: Duration) {
        let deadline = self.transport.prepare_to_sleep().min(self.stop_at);
        let now = self.now();
        let deadline = deadline.min(now + limit);
        if deadline <= now || !self.ready.is_empty() || self.stopped {
            return;
        }
        let wait = deadline - now;
        // A timer that is set to go off sooner will do; it costs at most one early waking.
        if wait < FINE_SLEEP && (self.timer_at <= now || deadline < self.timer_at) {
            let (never, once) =
                (Timespec::default(), Timespec { tv_sec: 0, tv_nsec: wait.subsec_nanos().into() });
            let setting = Itimerspec { it_interval: never, it_value: once };
            // If it fails, the wait's own coarser timeout remains.
            let _ =
                rustix::time::timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting);
            self.timer_at = deadline;
        }
        self.scan((deadline != Time::NEVER).then_some(wait.max(FINE_SLEEP)));
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped
    }

    #[inline]
    fn now(&self) -> Time {
        // It starts well above 0, which the protocol uses for "long ago".
        Time(1 << 40) + self.epoch.elapsed()
    }

    fn scan(&mut self, timeout: Option<Duration>) {
        // A signal ends the wait with an error and no events, and the caller comes round again.
        let _ = self.poll.poll(&mut self.events, timeout);
        for Token(token) in self.events.iter().map(mio::event::Event::token) {
            let (which, socket) = (token >> KIND_BITS, SocketId((token >> KIND_BITS) as u32));
            match token % (1 << KIND_BITS) {
                SOCKET if !self.ready.contains(&socket) => self.ready.push(socket),
                BELL => self.transport.on_bell(LogId(which as u64)),
                _ => {}
            }
        }
        self.scan_at = self.now() + SCAN_INTERVAL;
    }

    /// Reads each socket that may hold datagrams once, and returns how many buffers came.
    fn receive(&mut self, now: Time) -> usize {
        if self.ready.is_empty() {
            self.ready.extend(self.hot);
        }
        let mut work = 0;
        self.ready.retain(|&id| {
            let Some(socket) = self.outlets.get(id) else { return false };
            let (count, more) = self.inlet.fill(socket);
            let (mut bytes, mut datagrams, mut coalesced) = (0, 0, 0);
            for received in self.inlet.filled(count) {
                let count = received.bytes.len().div_ceil(received.stride).max(1);
                let each = received.bytes.chunks(received.stride).chain([&[][..]]).take(count);
                self.transport.on_datagrams(id, received.from, each, now, &mut self.outlets);
                bytes += received.bytes.len();
                datagrams += count;
                coalesced += usize::from(count > 1);
            }
            if count > 0 {
                self.counters.add(Counter::BytesReceived, bytes);
                self.counters.add(Counter::DatagramsReceived, datagrams);
                self.counters.add(Counter::GroReceives, coalesced);
                if self.transport.is_endpoint(id) {
                    self.hot = Some(id);
                }
            }
            work += count;
            more
        });
        work
    }

    fn obey(&mut self, order: Order, now: Time) {
        match order {
            Order::AddSocket(id, socket) => {
                self.outlets.set(id, Some(socket));
                self.ready.push(id);
            }
            Order::RemoveSocket(id) => {
                self.transport.on_command(Command::Forget { socket: id }, now, &mut self.outlets);
                self.outlets.set(id, None);
                self.hot = self.hot.filter(|&hot| hot != id);
                self.conductor.put(Mail::Net(Report::SocketRemoved(id)));
            }
            Order::Protocol(command) => self.transport.on_command(*command, now, &mut self.outlets),
            Order::Stop => self.stop_at = now + STOP_GRACE,
        }
    }

    fn wind_down(&mut self, now: Time) {
        if !self.stopped && (now >= self.stop_at || !self.transport.is_sending()) {
            self.transport.on_command(Command::Stop, now, &mut self.outlets);
            self.transport.poll(now, &mut self.outlets);
            self.stopped = true;
        }
    }

    #[inline]
    fn report(&mut self) {
        if !self.transport.events().is_empty() || !self.outlets.problems.is_empty() {
            let events = self.transport.events().drain(..).map(Report::Event);
            let problems = self.outlets.problems.drain(..).map(Report::Problem);
            events.chain(problems).for_each(|report| self.conductor.put(Mail::Net(report)));
        }
    }
}

impl Drop for Engine {
    /// Without its engine a driver would take UDP publications and never send them.
    fn drop(&mut self) {
        self.conductor.put(Mail::Stop);
    }
}
