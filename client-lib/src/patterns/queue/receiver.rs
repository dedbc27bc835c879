//! Receiving from a queue.

use std::ops::Deref;
use std::thread;
use std::time::Duration;

use termline_log::Log;

use super::clock::Deadline;
use super::envelope::Header;
use super::local::LocalReceiver;
use super::remote::{RemoteReceiver, RouteProbe};
use super::{Queue, QueueAddress, QueueError, QueueId, QueueSender};
use crate::stream::wait::Sleeper;
use crate::{Awaited, Error};

/// How long a wait lasts before it also sleeps on the watched queue's bell, which rings for many
/// other reasons.
const UNWATCHED: Duration = Duration::from_millis(10);

enum ReceiverEnd {
    Local(LocalReceiver),
    Remote(RemoteReceiver),
}

impl ReceiverEnd {
    #[inline]
    fn take(&mut self) -> Result<bool, Error> {
        match self {
            Self::Local(local) => local.take(),
            Self::Remote(remote) => remote.take(),
        }
    }

    #[inline]
    fn newest(&self) -> (&[u8], bool) {
        match self {
            Self::Local(local) => local.newest(),
            Self::Remote(remote) => remote.newest(),
        }
    }

    #[inline]
    fn release(&mut self) {
        match self {
            Self::Local(local) => local.taker.release(1),
            Self::Remote(remote) => remote.release(),
        }
    }

    fn set_waiting(&self, waiting: bool) {
        match self {
            Self::Local(local) => local.taker.set_waiting(waiting),
            Self::Remote(remote) => remote.set_waiting(waiting),
        }
    }

    fn log(&self) -> &Log {
        match self {
            Self::Local(local) => local.taker.log(),
            Self::Remote(remote) => &remote.incoming,
        }
    }
}

/// Takes messages from a [`Queue`], one at a time. It belongs to one thread at a time.
pub struct QueueReceiver {
    end: ReceiverEnd,
    /// Whether the message that was taken last has been neither released nor given back.
    holding: bool,
    /// The header of the last message taken.
    header: Header,
    sleeper: Sleeper,
    queue: Queue,
}

impl QueueReceiver {
    pub(super) fn open(queue: &Queue, prefetch: usize) -> Result<Self, Error> {
        let end = match queue.remote_node() {
            Some(node) => ReceiverEnd::Remote(RemoteReceiver::open(queue, node, prefetch)?),
            None => ReceiverEnd::Local(LocalReceiver::open(&queue.client, queue.id())?),
        };
        let (header, sleeper) = (Header::default(), queue.client.sleeper());
        Ok(Self { end, holding: false, header, sleeper, queue: queue.clone() })
    }

    /// The queue.
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// As [`QueueSender::route_probe`].
    #[doc(hidden)]
    pub fn route_probe(&self) -> Option<RouteProbe> {
        match &self.end {
            ReceiverEnd::Local(_) => None,
            ReceiverEnd::Remote(remote) => Some(remote.route_probe()),
        }
    }

    /// The next message, if one is waiting. For a queue on another node, the call waits up to a
    /// second for that node's answer.
    ///
    /// # Errors
    /// [`Error::DriverGone`], and [`Error::Queue`]: [`QueueError::Flushed`] once a flushed queue is
    /// empty, and when the queue is destroyed, its node is lost or a message is malformed.
    #[inline(always)]
    pub fn try_recv(&mut self) -> Result<Option<Received<'_>>, Error> {
        self.release();
        let taken = match &mut self.end {
            ReceiverEnd::Local(local) => local.take()?,
            ReceiverEnd::Remote(remote) => remote.poll(&mut self.sleeper)?,
        };
        if taken { self.lend().map(Some) } else { Ok(None) }
    }

    /// The next message, sleeping up to `timeout` for it. `Duration::MAX` waits without limit.
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`try_recv`](Self::try_recv).
    #[inline]
    pub fn recv(&mut self, timeout: Duration) -> Result<Received<'_>, Error> {
        self.release();
        if !self.end.take()? {
            self.wait(timeout, None, false)?;
        }
        self.lend()
    }

    /// As [`recv`](Self::recv), but the wait also ends when the queue of `watched` has no receiver.
    /// Use this to wait for a reply from a server that may die.
    ///
    /// From another node, the report that a receiver has gone can overtake the last message that it
    /// sent.
    ///
    /// # Errors
    /// [`QueueError::NoReceiver`], [`QueueError::Flushed`] at the news that messages of `watched`
    /// reached another node too late, and as for [`recv`](Self::recv) and [`QueueSender::receivers`].
    #[inline]
    pub fn recv_watching(
        &mut self,
        watched: &mut QueueSender,
        timeout: Duration,
    ) -> Result<Received<'_>, Error> {
        self.release();
        match self.wait(timeout.min(UNWATCHED), Some(watched), false) {
            Err(Error::TimedOut(_)) if timeout > UNWATCHED => {
                self.wait(timeout - UNWATCHED, Some(watched), true)?;
            }
            outcome => outcome?,
        }
        self.lend()
    }

    /// Waits for a message and takes it. A change in `watched` ends a sleep only if `woken` is set.
    fn wait(
        &mut self,
        timeout: Duration,
        mut watched: Option<&mut QueueSender>,
        woken: bool,
    ) -> Result<(), Error> {
        let (end, mut waiting) = (&mut self.end, false);
        let refused = |watched: Option<&QueueSender>| watched.map(QueueSender::refused);
        let refused_before = refused(watched.as_deref());
        let taken = self.sleeper.until(timeout, |sleeper, arm| {
            if arm {
                if !std::mem::replace(&mut waiting, true) {
                    end.set_waiting(true);
                }
                end.log().expect_commit();
                let watched = watched.as_deref().filter(|_| woken);
                let logs = watched.map(QueueSender::expect_status).into_iter().chain([end.log()]);
                sleeper.watch(logs.filter_map(Log::bell))?;
            }
            // Count before the take, so that the take finds all that a receiver sent before it
            // left.
            let receivers = watched.as_mut().map(|watched| watched.receivers());
            if end.take()? {
                return Ok(Some(()));
            }
            if receivers.transpose()? == Some(0) {
                return Err(QueueError::NoReceiver.into());
            }
            if refused(watched.as_deref()) != refused_before {
                return Err(QueueError::Flushed.into());
            }
            Ok(None)
        });
        if waiting {
            self.end.set_waiting(false);
        }
        let Some(()) = taken? else { return Err(Error::TimedOut(Awaited::Message)) };
        Ok(())
    }

    #[inline(always)]
    fn lend(&mut self) -> Result<Received<'_>, Error> {
        let Some(header) = Header::read(self.end.newest().0, &self.queue.address) else {
            self.end.release();
            return Err(QueueError::Malformed.into());
        };
        (self.holding, self.header) = (true, header);
        Ok(Received { receiver: self, unwinding: thread::panicking() })
    }

    /// Lends the last message again, after its [`Received`] has been forgotten.
    #[inline]
    pub(crate) fn held(&mut self) -> Received<'_> {
        Received { receiver: self, unwinding: thread::panicking() }
    }

    #[inline]
    fn release(&mut self) {
        if std::mem::take(&mut self.holding) {
            self.end.release();
        }
    }

    fn give_back(&mut self) {
        if std::mem::take(&mut self.holding) {
            match &mut self.end {
                ReceiverEnd::Local(local) => local.give_back(),
                ReceiverEnd::Remote(remote) => remote.give_back(),
            }
        }
    }
}

impl_debug!(QueueReceiver, |self| queue: self.queue);

/// A message that one receiver holds. It reads as a `[u8]`, in place on the queue's own host.
///
/// Dropping the message releases it for good. If a panic drops it, or the process dies first, the
/// message goes to the next receiver. A forgotten message is released by the receiver's next
/// receive, or given back when the receiver is dropped.
pub struct Received<'a> {
    receiver: &'a mut QueueReceiver,
    /// Whether the thread was already panicking when it took the message, which then did not cause
    /// the panic.
    unwinding: bool,
}

impl Received<'_> {
    /// The message's type, from its [`Envelope`](super::Envelope).
    #[inline]
    pub fn kind(&self) -> u32 {
        self.receiver.header.kind()
    }

    /// Where to reply, and the request's correlation number.
    #[inline]
    pub fn reply_to(&self) -> Option<(QueueAddress, u64)> {
        self.receiver.header.reply_to(self.receiver.end.newest().0, &self.receiver.queue.address)
    }

    /// As [`Self::reply_to`], without the work of making an address.
    #[inline]
    pub(crate) fn reply_id(&self) -> Option<(QueueId, u64)> {
        self.receiver.header.reply_id(self.receiver.end.newest().0)
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Deadline> {
        let header = self.receiver.header;
        if header.has_deadline() { header.deadline(self.receiver.end.newest().0) } else { None }
    }

    #[inline]
    pub(crate) fn has_handles(&self) -> bool {
        self.receiver.header.handle_count() > 0
    }

    /// The addresses that the sender passed.
    pub fn handles(&self) -> impl Iterator<Item = QueueAddress> {
        self.receiver.header.handles(self.receiver.end.newest().0, &self.receiver.queue.address)
    }

    /// Whether a receiver has held the message before, and so may have acted on it.
    #[inline]
    pub fn is_redelivered(&self) -> bool {
        self.receiver.end.newest().1
    }

    /// Which delivery of the message this is, from 1. The count rises when a receiver dies, panics
    /// or gives the message back while working on it, and not when it was only prefetched.
    #[inline]
    pub fn deliveries(&self) -> u32 {
        match &self.receiver.end {
            ReceiverEnd::Local(local) => local.taker.deliveries(),
            ReceiverEnd::Remote(remote) => remote.deliveries(),
        }
    }

    /// Puts the message back at the front of the queue, marked as redelivered. After its
    /// [last delivery](super::QueueOptions::max_deliveries) it goes to the dead-letter queue.
    pub fn give_back(mut self) {
        self.put_back();
    }

    /// As [`Self::give_back`], for an owner that cannot move the message. The message must not be
    /// read again.
    pub(crate) fn put_back(&mut self) {
        self.receiver.give_back();
    }
}

impl Deref for Received<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.receiver.end.newest().0[self.receiver.header.length()..]
    }
}

impl Drop for Received<'_> {
    #[inline]
    fn drop(&mut self) {
        if thread::panicking() && !self.unwinding {
            self.receiver.give_back();
        }
        self.receiver.release();
    }
}

impl_debug!(Received<'_>, |self| kind: self.kind(), length: self.len());
