//! The loop that moves data: it joins a [`Transport`] to sockets, bells and the clock.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Registry};
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

use super::Socket;
use super::hot::Hot;
use super::outside::Outside;
use super::recv::{Inlet, Read};
use super::send::Outlets;
use super::tokens::{Source, TIMER, bell_token, socket_token, unwatch, watch};

use crate::counters::{Counter, Counters};
use crate::mailbox::{EventSink, Mailbox};
use crate::protocol::{Command, Event, LogId, SocketId, Time, Transport};
use crate::secure::{Keys, Vault};

/// While awake, the socket that last had data is read directly and the rest are asked after this
/// often.
const SCAN_INTERVAL: Duration = Duration::from_micros(5);
/// Each time that none of them has anything the interval grows by as much, up to this.
const MAX_SCAN_INTERVAL: Duration = Duration::from_micros(30);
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
    /// For an engine that has keys.
    Keys(Keys),
    Stop,
}

/// To the conductor.
pub(crate) enum Report {
    Event(Event),
    SocketRemoved(SocketId),

    /// The engine no longer exists, so the driver must stop.
    Dropped,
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
        watch(&self.registry, socket, socket_token(id))
    }

    pub fn watch_bell(&self, log: LogId, bell: impl AsFd) -> io::Result<()> {
        watch(&self.registry, bell, bell_token(log))
    }

    /// A bell stays open in other processes, so closing it would not take it out of the set.
    pub fn unwatch(&self, source: impl AsFd) {
        unwatch(&self.registry, source);
    }
}

pub(crate) struct Engine {
    transport: Transport,
    outside: Outside,
    inlet: Box<Inlet>,
    counters: Arc<Counters>,
    orders: Arc<Mailbox<Order>>,
    conductor: EventSink<Report>,

    poll: Poll,
    events: Events,
    timer: OwnedFd,
    /// When the timer was last set to go off.
    timer_at: Time,
    epoch: Instant,
    scan_at: Time,
    scan_interval: Duration,
    /// Sockets that may hold datagrams. Their edges come only once.
    ready: Vec<SocketId>,
    hot: Option<Hot>,
    stop_at: Time,
    stopped: bool,
}

impl Engine {
    pub fn new(
        counters: Arc<Counters>,
        conductor: EventSink<Report>,
        keys: Option<Keys>,
    ) -> io::Result<(Self, EngineHandle)> {
        let poll = Poll::new()?;
        let orders = Arc::new(Mailbox::new(poll.registry())?);
        let handle =
            EngineHandle { orders: Arc::clone(&orders), registry: poll.registry().try_clone()? };
        let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        watch(poll.registry(), &timer, TIMER)?;
        let vault = keys.map(|keys| Vault::new(keys, crate::random(), Arc::clone(&counters)));
        let engine = Self {
            transport: Transport::new(crate::random(), Arc::clone(&counters)),
            outside: Outside::new(Outlets::new(Arc::clone(&counters)), vault),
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
            scan_interval: SCAN_INTERVAL,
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
        self.outside.now = now;
        while let Some(order) = self.orders.take() {
            self.obey(order, now);
            work += 1;
        }
        work += self.transport.poll(now, &mut self.outside);
        if work > 0 {
            now = self.now();
            self.outside.now = now;
        }
        if now >= self.scan_at {
            self.scan(Some(Duration::ZERO));
        }
        let received = self.receive(now);
        if received > 0 {
            self.transport.deliver(now, &mut self.outside);
            work += received;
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
        self.cool();
        self.scan((deadline != Time::NEVER).then_some(wait.max(FINE_SLEEP)));
        self.hot.iter_mut().for_each(|hot| hot.on_waking(self.scan_at));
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
        for event in &self.events {
            match event.token().into() {
                Source::Socket(id) if !self.ready.contains(&id) => self.ready.push(id),
                Source::Bell(log) => self.transport.on_bell(log),
                _ => {}
            }
        }
        let so_far = if self.events.is_empty() { self.scan_interval } else { Duration::ZERO };
        self.scan_interval = MAX_SCAN_INTERVAL.min(so_far + SCAN_INTERVAL);
        self.scan_at = self.now() + self.scan_interval;
    }

    /// Reads each socket that may hold datagrams once, and returns how many buffers came.
    fn receive(&mut self, now: Time) -> usize {
        let (mut work, mut unread) = (0, std::mem::take(&mut self.ready));
        let idle_hot = self.hot.as_ref().map(|hot| hot.id).filter(|hot| !unread.contains(hot));
        let mut read = |id, many| {
            let (buffers, more) = self.read(id, many, now);
            work += buffers;
            more
        };
        unread.retain(|&id| read(id, true));
        // A lone datagram is handed on sooner by a call that does not go on to look for a second.
        unread.extend(idle_hot.filter(|&id| read(id, false)));
        self.ready = unread;
        work
    }

    /// Returns how many buffers came, and whether the socket may hold more.
    #[inline]
    fn read(&mut self, id: SocketId, many: bool, now: Time) -> (usize, bool) {
        let Some(socket) = self.outside.outlets.get(id) else { return (0, false) };
        let hot = self.hot.as_mut().filter(|hot| hot.id == id);
        let how = match many {
            true => Read::Many,
            false if hot.as_ref().is_some_and(|hot| hot.is_plain()) => Read::Plain,
            false => Read::One,
        };
        let (buffers, more) = self.inlet.fill(socket, how);
        let (mut bytes, mut datagrams, mut coalesced) = (0, 0, 0);
        for received in self.inlet.filled(buffers) {
            let count = received.bytes.len().div_ceil(received.stride).max(1);
            let each = received.bytes.chunks(received.stride).chain([&[][..]]).take(count);
            self.outside.pass_in((id, received.from), each, &mut self.transport);
            bytes += received.bytes.len();
            datagrams += count;
            coalesced += usize::from(count > 1);
        }
        if let Some(hot) = hot {
            hot.on_read(buffers, datagrams, now, self.poll.registry());
        } else if buffers > 0 && self.transport.is_endpoint(id) && self.cool() {
            self.hot =
                self.outside.outlets.get(id).map(|socket| Hot::new(id, Arc::clone(socket), now));
        }
        if buffers > 0 {
            self.counters.add(Counter::BytesReceived, bytes);
            self.counters.add(Counter::DatagramsReceived, datagrams);
            self.counters.add(Counter::GroReceives, coalesced);
        }
        (buffers, more)
    }

    /// Makes the hot socket an ordinary one again, and returns whether that worked.
    fn cool(&mut self) -> bool {
        let cooled = self.hot.as_mut().map_or(Ok(()), |hot| hot.cool(self.poll.registry()));
        cooled
            .map_err(|error| {
                self.outside.problems().push(format!("cannot watch a socket: {error}"))
            })
            .is_ok()
    }

    fn obey(&mut self, order: Order, now: Time) {
        match order {
            Order::AddSocket(id, socket) => {
                self.outside.outlets.set(id, Some(socket));
                self.ready.push(id);
            }
            Order::RemoveSocket(id) => {
                // The conductor may put the socket to use again, and takes it to be in the set.
                self.cool();
                self.transport.on_command(Command::Forget { socket: id }, now, &mut self.outside);
                self.outside.outlets.set(id, None);
                self.outside.vault.iter_mut().for_each(|vault| vault.forget(id));
                self.hot.take_if(|hot| hot.id == id);
                (self.conductor)(Report::SocketRemoved(id));
            }
            Order::Protocol(command) => {
                if let (Command::Join(mesh), Some(vault)) = (&*command, &mut self.outside.vault)
                    && let Some(socket) = self.outside.outlets.get(mesh.socket)
                {
                    vault.allow_loop(mesh.socket, socket.address);
                }
                self.transport.on_command(*command, now, &mut self.outside);
            }
            Order::Keys(keys) => {
                if let Some(vault) = &mut self.outside.vault {
                    vault.set_keys(keys, now);
                }
            }
            Order::Stop => self.stop_at = now + STOP_GRACE,
        }
    }

    fn wind_down(&mut self, now: Time) {
        if !self.stopped && (now >= self.stop_at || !self.transport.is_sending()) {
            self.transport.on_command(Command::Stop, now, &mut self.outside);
            self.transport.poll(now, &mut self.outside);
            self.stopped = true;
        }
    }

    #[inline]
    fn report(&mut self) {
        if !self.transport.events().is_empty() || !self.outside.problems().is_empty() {
            let problems = self.outside.problems().drain(..).map(Event::Problem);
            let events = self.transport.events().drain(..).chain(problems);
            events.map(Report::Event).for_each(&*self.conductor);
        }
    }
}

impl Drop for Engine {
    /// Without its engine a driver would take UDP publications and never send them.
    fn drop(&mut self) {
        (self.conductor)(Report::Dropped);
    }
}
