//! Receives requests and replies to them.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::mem;
use std::ops::Deref;
use std::thread;
use std::time::Duration;

use super::FailureNotice;
use super::deferred::Outgoing;
use super::expiry::{COARSE_TICK, Expiry, coarse_time};
use super::routes::Routes;
use crate::{Awaited, Envelope, Error, Queue, QueueAddress, QueueReceiver, Received};

/// The outcome of a reply. No outcome is a fault of the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Replied {
    /// The reply is in the caller's queue, or the driver is carrying it there.
    Sent,
    /// A thread sends the reply once the caller's node is connected, or the caller's queue has
    /// room. The reply is lost if this process dies first, or the caller goes; see
    /// [`Server::lost_replies`].
    Deferred,
    /// Nobody gets the reply: the request asked for none, or its caller is gone or far behind.
    Dropped,
    /// The caller is sent an error instead: the reply is too long for the caller's queue, or the
    /// request could not be decoded.
    Refused,
}

/// Takes requests from a queue on any node, and replies to their [`Caller`](super::Caller)s. A
/// queue can have many servers. A server belongs to one thread at a time. It never waits for a
/// caller, except that a drop waits up to two seconds for the replies in flight.
///
/// ```
/// # use termline_doctests::{Sandbox, TIMEOUT};
/// # let sandbox = Sandbox::start();
/// use std::time::Duration;
/// use termline_client::{Client, Queue, Server};
///
/// let mut server = Server::new(&Queue::create(&Client::connect()?, "echo")?)?;
/// # let mut caller = termline_client::Caller::new(&Queue::find(&sandbox.peer(), "echo")?)?;
/// # let call = caller.start(b"hello", TIMEOUT)?;
/// loop {
///     let request = server.recv(Duration::MAX)?;
///     request.reply(&request)?;
/// #   break;
/// }
/// # assert_eq!(&*caller.wait(&call, TIMEOUT)?, b"hello");
/// # Ok::<(), termline_client::Error>(())
/// ```
pub struct Server {
    // Dropped first, so that callers have their replies before they hear that the server has gone.
    routes: Routes,
    requests: QueueReceiver,
    expiry: Expiry,
}

impl Server {
    /// A server of `queue`.
    ///
    /// # Errors
    /// As for [`Queue::receiver`].
    pub fn new(queue: &Queue) -> Result<Self, Error> {
        queue.receiver().map(Self::from)
    }

    /// The queue.
    pub fn queue(&self) -> &Queue {
        self.requests.queue()
    }

    /// How many [deferred](Replied::Deferred) replies were later given up, because their caller had
    /// gone or could not be reached.
    pub fn lost_replies(&self) -> u64 {
        self.routes.lost()
    }

    /// How many requests this server has not served because their
    /// [deadline](super::CallerOptions::deadlines) had passed, or could not be checked.
    pub fn expired_requests(&self) -> u64 {
        self.expiry.count
    }

    /// Takes one request, sleeping up to `timeout` for it, and replies with what `handler` returns.
    ///
    /// # Errors
    /// As for [`recv`](Self::recv).
    pub fn serve<R: AsRef<[u8]>>(
        &mut self,
        timeout: Duration,
        handler: impl FnOnce(&Request) -> R,
    ) -> Result<Replied, Error> {
        let request = self.recv(timeout)?;
        request.reply(handler(&request).as_ref())
    }

    /// The next request, if one is waiting. Expired requests are passed over.
    ///
    /// # Errors
    /// As for [`QueueReceiver::try_recv`].
    #[inline]
    pub fn try_recv(&mut self) -> Result<Option<Request<'_>>, Error> {
        loop {
            let Some(message) = self.requests.try_recv()? else { return Ok(None) };
            if self.expiry.admits(&message, &mut self.routes) {
                mem::forget(message);
                return Ok(Some(self.held()));
            }
        }
    }

    /// The next request, sleeping up to `timeout` for it. `Duration::MAX` waits without limit.
    /// Expired requests are passed over.
    ///
    /// # Errors
    /// As for [`QueueReceiver::recv`].
    #[inline]
    pub fn recv(&mut self, timeout: Duration) -> Result<Request<'_>, Error> {
        // Requests without a deadline pay for this too, so it is the cheapest clock.
        let started = coarse_time();
        let mut left = timeout;
        loop {
            let message = self.requests.recv(left).inspect_err(|_| self.routes.sweep())?;
            if self.expiry.admits(&message, &mut self.routes) {
                mem::forget(message);
                return Ok(self.held());
            }
            if !timeout.is_zero() {
                let waited = coarse_time().saturating_sub(started + COARSE_TICK);
                left = timeout.checked_sub(waited).ok_or(Error::TimedOut(Awaited::Message))?;
            }
        }
    }

    /// The admitted request. A loop cannot return a borrow from only some of its rounds, so the
    /// loops above forget the message, which stays held, and borrow it anew here.
    #[inline]
    fn held(&mut self) -> Request<'_> {
        Request {
            routes: RefCell::new(&mut self.routes),
            answered: Cell::new(false),
            expiry: &self.expiry,
            message: self.requests.held(),
        }
    }
}

/// Makes a server from a receiver, which may have a [prefetch](Queue::receiver_with_prefetch).
impl From<QueueReceiver> for Server {
    fn from(requests: QueueReceiver) -> Self {
        let queue = requests.queue();
        Self { routes: Routes::new(&queue.client), expiry: Expiry::new(queue), requests }
    }
}

impl_debug!(Server, |self| queue: self.queue());

/// A request that one server holds. It reads as a `[u8]`.
///
/// Dropping the request releases it and, if there was no reply, tells the caller so. If a panic
/// drops the request, or the process dies first, the request goes to the next server.
pub struct Request<'a> {
    routes: RefCell<&'a mut Routes>,
    /// Whether the request has been answered or given back.
    answered: Cell<bool>,
    expiry: &'a Expiry,
    message: Received<'a>,
}

impl Drop for Request<'_> {
    /// The `message` field drops after this, so the request is released only once it is answered.
    #[inline]
    fn drop(&mut self) {
        if !self.answered.get() && !thread::panicking() {
            self.refuse(FailureNotice::Unanswered);
        }
    }
}

impl Request<'_> {
    /// The time until the request's [deadline](super::CallerOptions::deadlines), if it has one. It
    /// is zero once the deadline has passed, and never more than the caller still allows.
    pub fn time_left(&self) -> Option<Duration> {
        self.message.deadline().map(|_| self.expiry.time_left())
    }

    /// The request's type, from its [`Envelope`].
    #[inline]
    pub fn kind(&self) -> u32 {
        self.message.kind()
    }

    /// The addresses that the caller passed.
    pub fn handles(&self) -> impl Iterator<Item = QueueAddress> {
        self.message.handles()
    }

    /// Whether a server has held the request before, and so may have acted on it.
    pub fn is_redelivered(&self) -> bool {
        self.message.is_redelivered()
    }

    /// Which [delivery](crate::Received::deliveries) of the request this is, from 1.
    pub fn deliveries(&self) -> u32 {
        self.message.deliveries()
    }

    /// Replies without waiting for the caller, who takes only the first reply to a request.
    ///
    /// # Errors
    /// Only as for [`reply_with`](Self::reply_with).
    #[inline]
    pub fn reply(&self, reply: &[u8]) -> Result<Replied, Error> {
        self.reply_with(Envelope::default(), reply)
    }

    /// As [`reply`](Self::reply), with a type and handles. The envelope's reply address is replaced.
    ///
    /// # Errors
    /// [`Error::Queue`] for too many handles, or one that is valid on this host only unless the
    /// server's queue is too. Another reply can be tried then.
    #[inline]
    pub fn reply_with(&self, envelope: Envelope, reply: &[u8]) -> Result<Replied, Error> {
        let Some((id, number)) = self.message.reply_id() else { return Ok(Replied::Dropped) };
        let Envelope { kind, handles, .. } = envelope;
        if !handles.is_empty() {
            self.check_handles(handles)?;
        }
        self.answered.set(true);
        let answer = Outgoing::Reply { number, kind, handles: handles.into(), bytes: reply.into() };
        Ok(self.routes.borrow_mut().send(&self.message, id, &answer))
    }

    fn check_handles(&self, handles: &[QueueAddress]) -> Result<(), Error> {
        let envelope = Envelope::default().handles(handles);
        self.reply_address().map(|address| envelope.measure(&address)).transpose()?;
        Ok(())
    }

    /// Puts the request back at the front of the queue for any server, marked as redelivered.
    pub fn give_back(mut self) {
        self.answered.set(true);
        self.message.put_back();
    }

    /// Sends `notice` in place of a reply, unless the caller has had an answer.
    #[cold]
    pub(crate) fn refuse(&self, notice: FailureNotice) {
        if let Some((id, number)) = self.message.reply_id().filter(|_| !self.answered.replace(true))
        {
            self.routes.borrow_mut().send(&self.message, id, &Outgoing::Notice(notice, number));
        }
    }

    pub(crate) fn reply_address(&self) -> Option<QueueAddress> {
        self.message.reply_to().map(|(address, _)| address)
    }
}

impl Deref for Request<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.message
    }
}

impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Request").field(&self.message).finish()
    }
}
