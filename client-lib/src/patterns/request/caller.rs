//! Sends requests and waits for their replies.

use std::time::{Duration, Instant};

use super::calls::{Call, Calls, MAX_CALLS, Reply};
use crate::patterns::queue::clock::QueueClock;
use crate::{
    Awaited, Envelope, Error, OfferError, Queue, QueueError, QueueOptions, QueueReceiver,
    QueueSender, Reason,
};

/// How long replies are still expected once the servers are gone. Replies take another path than
/// the count of servers, and can arrive later.
const GRACE: Duration = Duration::from_millis(500);
/// How often the servers are checked during a wait for room or during the grace period.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// Settings for a [`Caller`].
#[derive(Clone, Debug)]
#[must_use]
pub struct CallerOptions {
    max_in_flight: usize,
    replies: QueueOptions,
    deadlines: bool,
}

impl Default for CallerOptions {
    fn default() -> Self {
        Self { max_in_flight: 256, replies: QueueOptions::new(), deadlines: false }
    }
}

impl CallerOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many calls can be in flight, from 1 to 65,536. The default is 256.
    pub fn max_in_flight(self, max_in_flight: usize) -> Self {
        Self { max_in_flight, ..self }
    }

    /// The [capacity](QueueOptions::capacity) of the reply queue. A reply takes at most a sixth.
    pub fn reply_capacity(self, capacity: usize) -> Self {
        Self { replies: self.replies.capacity(capacity), ..self }
    }

    /// Makes the timeout of each call and each start its request's deadline, after which no server
    /// is given the request. `Duration::MAX` sets none. By default a request outlives its timeout.
    ///
    /// Between nodes a request can expire early, by about a round trip for each of the caller and
    /// the server that is not on the queue's node. It never expires late.
    pub fn deadlines(self, deadlines: bool) -> Self {
        Self { deadlines, ..self }
    }
}

/// Sends requests to the [`Server`](super::Server)s of a queue on any node, and takes their replies
/// from a temporary queue of its own. It belongs to one thread at a time.
///
/// ```
/// # use termline_doctests::{Sandbox, TIMEOUT};
/// # let mut sandbox = Sandbox::start();
/// # let mut server = termline_client::Server::new(&Queue::create(&sandbox.peer(), "echo")?)?;
/// # sandbox.spawn(move || (0..3).try_for_each(|_| {
/// #     let request = server.recv(TIMEOUT)?;
/// #     request.reply(&request).map(drop)
/// # }));
/// use std::time::Duration;
/// use termline_client::{Caller, Client, Queue};
///
/// let timeout = Duration::from_secs(5);
/// let mut caller = Caller::new(&Queue::find(&Client::connect()?, "echo")?)?;
/// assert_eq!(&*caller.call(b"hello", timeout)?, b"hello");
///
/// let (first, second) = (caller.start(b"1", timeout)?, caller.start(b"2", timeout)?);
/// assert_eq!(&*caller.wait(&second, timeout)?, b"2");
/// assert_eq!(&*caller.wait(&first, timeout)?, b"1");
/// # Ok::<(), termline_client::Error>(())
/// ```
pub struct Caller {
    queue: Queue,
    requests: QueueSender,
    replies: QueueReceiver,
    calls: Calls,
    sent: u64,
    /// Whether every timeout is a deadline.
    deadlines: bool,
    clock: QueueClock,
    /// When the queue was first seen to have no servers.
    no_servers_since: Option<Instant>,
}

impl Caller {
    /// A caller of the servers of `queue`.
    ///
    /// # Errors
    /// As for [`Queue::sender`] and [`Queue::temporary`].
    pub fn new(queue: &Queue) -> Result<Self, Error> {
        Self::new_with(queue, CallerOptions::new())
    }

    /// A caller with the given settings.
    ///
    /// # Errors
    /// As for [`new`](Self::new), and [`Error::Refused`] for a setting out of range.
    /// [`QueueError::DeadlinesUnsupported`] if
    /// deadlines are asked for and the queue's node is too old.
    pub fn new_with(queue: &Queue, options: CallerOptions) -> Result<Self, Error> {
        let CallerOptions { max_in_flight: limit, replies, deadlines } = options;
        if !(1..=MAX_CALLS).contains(&limit) {
            let problem = format!("max_in_flight is from 1 to {MAX_CALLS}, not {limit}");
            return Err(Error::invalid(problem));
        }
        let mut clock = QueueClock::new(queue);
        if deadlines {
            clock.prepare()?;
        }
        // Match the request queue's scope, so that a reply can carry the same handles as a request.
        let replies = replies.local_only(queue.address().node().is_none());
        Ok(Self {
            requests: queue.sender()?.without_linger(),
            replies: Queue::temporary_with(&queue.client, replies)?.receiver()?,
            queue: queue.clone(),
            calls: Calls::new(limit),
            sent: 0,
            deadlines,
            clock,
            no_servers_since: None,
        })
    }

    /// The servers' queue.
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// Sends a request and waits for its reply, for `timeout` in all. `Duration::MAX` waits without
    /// limit. A reply that comes later is dropped.
    ///
    /// # Errors
    /// As for [`start`](Self::start) and [`wait`](Self::wait). After [`Error::TimedOut`] with
    /// [`Awaited::Reply`], the request may have been served, or may be yet unless it has a
    /// [deadline](CallerOptions::deadlines).
    #[inline]
    pub fn call(&mut self, request: &[u8], timeout: Duration) -> Result<Reply<'_>, Error> {
        self.call_with(Envelope::default(), request, timeout)
    }

    /// As [`call`](Self::call), with a type and handles. The envelope's reply address is replaced.
    ///
    /// # Errors
    /// As for [`call`](Self::call).
    #[inline]
    pub fn call_with(
        &mut self,
        envelope: Envelope,
        request: &[u8],
        timeout: Duration,
    ) -> Result<Reply<'_>, Error> {
        let (call, left) = self.send(envelope, request, timeout)?;
        self.wait(&call, left)
    }

    /// Sends a request, waiting up to `timeout` for room but not for the reply.
    ///
    /// # Errors
    /// [`QueueError::NoReceiver`] if there is no server,
    /// [`RequestError::TooManyCalls`](super::RequestError::TooManyCalls), and as for
    /// [`QueueSender::send_with`]. Nothing was sent then.
    #[inline]
    pub fn start(&mut self, request: &[u8], timeout: Duration) -> Result<Call, Error> {
        self.start_with(Envelope::default(), request, timeout)
    }

    /// As [`start`](Self::start), with a type and handles. The envelope's reply address is replaced.
    ///
    /// # Errors
    /// As for [`start`](Self::start).
    #[inline]
    pub fn start_with(
        &mut self,
        envelope: Envelope,
        request: &[u8],
        timeout: Duration,
    ) -> Result<Call, Error> {
        self.send(envelope, request, timeout).map(|(call, _)| call)
    }

    /// As [`start_with`](Self::start_with), for a request that no server is given after `deadline`,
    /// whatever [`CallerOptions::deadlines`] says. The wait for room ends then too.
    ///
    /// # Errors
    /// As for [`start`](Self::start) and [`new_with`](Self::new_with).
    pub fn start_with_deadline(
        &mut self,
        envelope: Envelope,
        request: &[u8],
        deadline: Instant,
    ) -> Result<Call, Error> {
        let timeout = deadline.saturating_duration_since(Instant::now());
        self.send_expiring(envelope, request, timeout).map(|(call, _)| call)
    }

    /// Sends a request. Returns the call and the remaining time.
    #[inline]
    fn send(
        &mut self,
        envelope: Envelope,
        request: &[u8],
        timeout: Duration,
    ) -> Result<(Call, Duration), Error> {
        if self.deadlines {
            return self.send_expiring(envelope, request, timeout);
        }
        self.submit(envelope, request, timeout)
    }

    #[inline(never)]
    fn send_expiring(
        &mut self,
        envelope: Envelope,
        request: &[u8],
        timeout: Duration,
    ) -> Result<(Call, Duration), Error> {
        let (deadline, left) = self.clock.deadline_in(timeout)?;
        self.submit(envelope.deadline(deadline), request, left)
    }

    #[inline]
    fn submit(
        &mut self,
        envelope: Envelope,
        request: &[u8],
        timeout: Duration,
    ) -> Result<(Call, Duration), Error> {
        let number = self.calls.next_number()?;
        let timeout = self.expect_server(timeout)?;
        let addressed = envelope.reply_to(self.replies.queue().address(), number);
        let left = match self.requests.try_send_with(addressed, request) {
            Ok(()) => timeout,
            Err(Error::Offer(OfferError::BackPressure)) => {
                self.send_when_room(envelope, number, request, timeout)?
            }
            Err(error) => return Err(error),
        };
        let call = self.calls.open(self.sent);
        self.sent += 1;
        Ok((call, left))
    }

    #[cold]
    fn send_when_room(
        &mut self,
        envelope: Envelope,
        number: u64,
        request: &[u8],
        timeout: Duration,
    ) -> Result<Duration, Error> {
        let (started, address) = (Instant::now(), *self.replies.queue().address());
        let envelope = envelope.reply_to(&address, number);
        let left = || timeout.saturating_sub(started.elapsed());
        let mut slice = CHECK_INTERVAL;
        loop {
            // Drain replies, because a server buffers only a limited amount for a caller that does
            // not read.
            while self.take_reply()? {}
            match self.requests.send_with(envelope, request, left().min(slice)) {
                Err(Error::TimedOut(_)) if !left().is_zero() => _ = self.expect_server(left())?,
                sent => return sent.map(|()| left()),
            }
            slice = self.requests.next_slice(slice);
        }
    }

    /// Fails if there is no server. Otherwise returns the remaining time.
    #[inline]
    fn expect_server(&mut self, timeout: Duration) -> Result<Duration, Error> {
        let left =
            if self.requests.receivers()? == 0 { self.ask_for_server(timeout)? } else { timeout };
        self.no_servers_since = None;
        Ok(left)
    }

    /// Asks the queue's driver, because the report of a first server may still be in flight from
    /// another node.
    #[cold]
    fn ask_for_server(&self, timeout: Duration) -> Result<Duration, Error> {
        let (started, most) = (Instant::now(), self.queue.client.options.timeout);
        match self.queue.stats_within(timeout.max(GRACE).min(most)) {
            Ok(stats) if stats.flushed => Err(QueueError::Flushed.into()),
            Ok(stats) if stats.receivers > 0 => Ok(timeout.saturating_sub(started.elapsed())),
            Ok(_) | Err(Error::Refused { reason: Reason::Unreachable, .. }) => {
                Err(QueueError::NoReceiver.into())
            }
            Err(error) => Err(error),
        }
    }

    /// The reply to `call`, if it has come. Replies to other calls are stored for those calls.
    ///
    /// # Errors
    /// As for [`wait`](Self::wait).
    #[inline]
    pub fn try_wait(&mut self, call: &Call) -> Result<Option<Reply<'_>>, Error> {
        if !self.poll_call(call)? {
            return Ok(None);
        }
        Ok(Some(self.calls.finish(call)?))
    }

    /// The reply to `call`, sleeping up to `timeout` for it. Calls can be waited for in any order.
    ///
    /// # Errors
    /// [`Error::Request`] ends the call. After any other error it is still in flight:
    /// [`Error::TimedOut`], [`Error::DriverGone`], and [`Error::Queue`] half a second after the last
    /// server has gone, the queue has been destroyed or its node has been lost.
    /// [`QueueError::Flushed`] if the request reached another node too late.
    #[inline]
    pub fn wait(&mut self, call: &Call, timeout: Duration) -> Result<Reply<'_>, Error> {
        let mut started = None;
        while !self.poll_call(call)? {
            let now = Instant::now();
            let left = timeout.saturating_sub(now - *started.get_or_insert(now));
            if left.is_zero() {
                return Err(Error::TimedOut(Awaited::Reply));
            }
            let received = match self.no_servers_since {
                None => self.replies.recv_watching(&mut self.requests, left),
                Some(_) => self.replies.recv(left.min(CHECK_INTERVAL)),
            };
            match received {
                Ok(message) => self.calls.accept(message),
                // If the error persists, the next `poll_call` finds it.
                Err(Error::TimedOut(_) | Error::Queue(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(self.calls.finish(call)?)
    }

    /// Reads the replies that have arrived, and returns whether `call` is answered. Fails if no
    /// answer can be expected any more.
    #[inline]
    fn poll_call(&mut self, call: &Call) -> Result<bool, Error> {
        while !self.calls.is_answered(call)? {
            if !self.take_reply()? {
                self.check_servers()?;
                let refused = call.ordinal + self.requests.refused() >= self.sent;
                return if refused { Err(QueueError::Flushed.into()) } else { Ok(false) };
            }
        }
        Ok(true)
    }

    #[inline]
    fn take_reply(&mut self) -> Result<bool, Error> {
        match self.replies.try_recv() {
            Ok(Some(message)) => self.calls.accept(message),
            Ok(None) => return Ok(false),
            Err(Error::Queue(QueueError::Malformed)) => {}
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    #[inline]
    fn check_servers(&mut self) -> Result<(), Error> {
        let error = match self.requests.receivers() {
            Ok(0) => QueueError::NoReceiver,
            Ok(_) => {
                self.no_servers_since = None;
                return Ok(());
            }
            Err(Error::Queue(error)) => error,
            Err(error) => return Err(error),
        };
        let since = *self.no_servers_since.get_or_insert_with(Instant::now);
        if since.elapsed() < GRACE { Ok(()) } else { Err(error.into()) }
    }
}

impl_debug!(Caller, |self| queue: self.queue);
