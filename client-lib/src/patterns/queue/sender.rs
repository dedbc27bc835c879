//! Sending to a queue.

use std::ops::{Deref, DerefMut, Range};
use std::time::Duration;

use termline_log::{Claim, Log, Refusal};

use super::local::LocalSender;
use super::remote::{RemoteSender, RouteProbe};
use super::{Envelope, Queue, QueueAddress};
use crate::error::Remedy;
use crate::stream::wait::Sleeper;
use crate::{Awaited, Error, OfferError};

enum SenderEnd {
    Local(Box<LocalSender>),
    Remote(Box<RemoteSender>),
}

/// Puts messages in a [`Queue`]. It belongs to one thread at a time. Dropping it closes it.
///
/// On the queue's own host a send neither allocates nor locks, and makes a system call only to wake
/// a sleeping receiver. From another node a message is in flight when the call returns, and
/// [`flush`](Self::flush) confirms that it is in the queue. A drop waits up to two seconds for that
/// confirmation. Unconfirmed messages are still delivered, unless the queue ends first.
pub struct QueueSender {
    end: SenderEnd,
    address: QueueAddress,
    limit: usize,
    sleeper: Sleeper,
}

impl QueueSender {
    pub(super) fn open(queue: &Queue) -> Result<Self, Error> {
        let (client, address) = (&queue.client, queue.address);
        let end = match queue.remote_node() {
            Some(node) => SenderEnd::Remote(Box::new(RemoteSender::open(queue, node)?)),
            None => SenderEnd::Local(Box::new(LocalSender::open(client, address.id())?)),
        };
        Ok(Self { end, address, limit: queue.max_frame(), sleeper: client.sleeper() })
    }

    /// The queue's address.
    pub fn address(&self) -> &QueueAddress {
        &self.address
    }

    /// Sends a message if that can be done at once. A message of over 2 MiB to another node may
    /// have to be written while it travels, which needs [`send`](Self::send).
    ///
    /// # Errors
    /// [`OfferError::BackPressure`] while the queue is full, and as for [`send`](Self::send).
    #[inline]
    pub fn try_send(&mut self, message: &[u8]) -> Result<(), Error> {
        self.try_send_with(Envelope::default(), message)
    }

    /// As [`try_send`](Self::try_send), with an envelope.
    ///
    /// # Errors
    /// As for [`try_send`](Self::try_send) and [`send_with`](Self::send_with).
    #[inline(always)]
    pub fn try_send_with(&mut self, envelope: Envelope, message: &[u8]) -> Result<(), Error> {
        match self.send_with(envelope, message, Duration::ZERO) {
            Ok(()) => Ok(()),
            Err(Error::TimedOut(_) | Error::Interrupted) => Err(OfferError::BackPressure.into()),
            Err(other) => Err(other),
        }
    }

    /// Sends a message, waiting up to `timeout` for room. `Duration::MAX` waits without limit.
    ///
    /// # Errors
    /// [`Error::TimedOut`], [`OfferError::TooLong`], [`Error::DriverGone`], and [`Error::Queue`]
    /// when the queue has been flushed or destroyed, or its node is lost.
    #[inline]
    pub fn send(&mut self, message: &[u8], timeout: Duration) -> Result<(), Error> {
        self.send_with(Envelope::default(), message, timeout)
    }

    /// As [`send`](Self::send), with an envelope.
    ///
    /// # Errors
    /// As for [`send`](Self::send), and [`Error::Queue`] for an envelope with too many handles, or
    /// with an address that would mean nothing to a receiver on another node.
    #[inline(always)]
    pub fn send_with(
        &mut self,
        envelope: Envelope,
        message: &[u8],
        timeout: Duration,
    ) -> Result<(), Error> {
        let mut claim = self.claim_with(envelope, message.len(), timeout)?;
        claim.copy_from_slice(message);
        claim.commit()
    }

    /// Reserves `length` bytes, waiting up to `timeout` for room, so that a message can be built in
    /// place. For a queue on another node the message is built in a buffer, and the commit does the
    /// waiting.
    ///
    /// # Errors
    /// As for [`send`](Self::send).
    #[inline]
    pub fn claim(&mut self, length: usize, timeout: Duration) -> Result<QueueClaim<'_>, Error> {
        self.claim_with(Envelope::default(), length, timeout)
    }

    /// As [`claim`](Self::claim), with an envelope.
    ///
    /// # Errors
    /// As for [`send_with`](Self::send_with).
    #[inline(always)]
    pub fn claim_with(
        &mut self,
        envelope: Envelope,
        length: usize,
        timeout: Duration,
    ) -> Result<QueueClaim<'_>, Error> {
        let start = envelope.measure(&self.address)?;
        let limit = self.limit.saturating_sub(start);
        if length > limit {
            return Err(OfferError::TooLong { limit, remedy: Remedy::Capacity }.into());
        }
        let mut space = match &mut self.end {
            SenderEnd::Local(local) => {
                if local.writer.reserve_claim(start + length).is_err() {
                    reserve(local, &mut self.sleeper, start + length, timeout)?;
                }
                Space::Log(local.writer.take_claim(start + length), &mut local.sent)
            }
            SenderEnd::Remote(remote) => Space::Buffer(remote.prepare(start + length)?, timeout),
        };
        envelope.write(&self.address, &mut space.bytes_mut()[..start]);
        Ok(QueueClaim { space, start })
    }

    /// Waits up to `timeout` until all that this sender has sent is in the queue. On the queue's own
    /// host it never waits. This is not [`Queue::flush`]: the queue stays open.
    ///
    /// # Errors
    /// [`Error::TimedOut`], [`Error::DriverGone`], and [`Error::Queue`] if the last messages may
    /// not have got in, or may have been lost with the queue. [`unconfirmed`](Self::unconfirmed)
    /// then says which.
    pub fn flush(&mut self, timeout: Duration) -> Result<(), Error> {
        match &mut self.end {
            SenderEnd::Local(local) if local.unconfirmed().is_empty() => Ok(()),
            SenderEnd::Local(local) => local.receivers().map(drop),
            SenderEnd::Remote(remote) => remote.flush(timeout),
        }
    }

    /// The messages that are in doubt, numbering this sender's messages from 0. Messages before the
    /// range are in the queue or have been taken from it, and messages after the range were refused
    /// or never sent.
    ///
    /// Once the queue is destroyed or its driver or node is lost, only the messages that receivers
    /// are known to have released come before the range. The call does not wait.
    pub fn unconfirmed(&mut self) -> Range<u64> {
        match &mut self.end {
            SenderEnd::Local(local) => local.unconfirmed(),
            SenderEnd::Remote(remote) => remote.unconfirmed(),
        }
    }

    /// For a queue on another node, as [`Publication::destinations_probe`](crate::Publication).
    #[doc(hidden)]
    pub fn route_probe(&self) -> Option<RouteProbe> {
        match &self.end {
            SenderEnd::Local(_) => None,
            SenderEnd::Remote(remote) => Some(remote.circuit.route_probe()),
        }
    }

    /// How many receivers the queue has. For a queue on another node, this is the last reported
    /// count. The call makes no system call.
    /// [`QueueReceiver::recv_watching`](super::QueueReceiver::recv_watching) sleeps until the count
    /// is zero.
    ///
    /// # Errors
    /// [`Error::DriverGone`], and [`Error::Queue`] when the queue is destroyed or its node is lost.
    #[inline]
    pub fn receivers(&mut self) -> Result<usize, Error> {
        match &mut self.end {
            SenderEnd::Local(local) => local.receivers(),
            SenderEnd::Remote(remote) => remote.receivers(),
        }
    }

    /// Makes a drop of this sender return without waiting.
    pub(crate) fn without_linger(mut self) -> Self {
        if let SenderEnd::Remote(remote) = &mut self.end {
            remote.lingers = false;
        }
        self
    }

    /// The next time slice, for a caller that waits in slices and whose last send timed out.
    pub(crate) fn next_slice(&self, slice: Duration) -> Duration {
        match &self.end {
            SenderEnd::Local(_) => slice,
            SenderEnd::Remote(remote) => remote.next_slice(slice),
        }
    }

    /// Asks for a ring when the queue ends. Returns the bells for the queue's end, the driver's end
    /// and an interrupt. Call [`Self::receivers`] before sleeping.
    #[doc(hidden)]
    pub fn expect_end(&self) -> impl Iterator<Item = &termline_log::Bell> {
        self.expect_status().bell().into_iter().chain([&self.sleeper.interrupter.bell])
    }

    /// How many of the last messages reached another node after its queue had been flushed, as of
    /// the last call of [`Self::receivers`].
    #[inline]
    pub(crate) fn refused(&self) -> u64 {
        match &self.end {
            SenderEnd::Local(_) => 0,
            SenderEnd::Remote(remote) => remote.refused(),
        }
    }

    /// Asks for a ring when the receivers change, and returns the log whose bell will ring.
    pub(super) fn expect_status(&self) -> &Log {
        match &self.end {
            // Receivers ring the bell whenever they come or go, so there is nothing to arm.
            SenderEnd::Local(local) => local.writer.log(),
            SenderEnd::Remote(remote) => {
                remote.circuit.incoming.expect_commit();
                &remote.circuit.incoming
            }
        }
    }
}

#[cold]
fn reserve(
    local: &mut LocalSender,
    sleeper: &mut Sleeper,
    length: usize,
    timeout: Duration,
) -> Result<(), Error> {
    let reserved = sleeper.until(timeout, |sleeper, arm| {
        if arm {
            local.writer.expect_room();
            sleeper.watch(local.writer.log().bell())?;
        }
        match local.writer.reserve_claim(length) {
            Ok(()) => Ok(Some(())),
            Err(Refusal::BackPressure) => Ok(None),
            Err(refusal) => Err(local.explain(refusal)),
        }
    });
    reserved?.ok_or(Error::TimedOut(Awaited::Room))
}

impl_debug!(QueueSender, |self| address: self.address);

enum Space<'a> {
    /// A claim in the log, and the sender's count of messages.
    Log(Claim<'a>, &'a mut u64),
    Buffer(&'a mut RemoteSender, Duration),
}

impl Space<'_> {
    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Log(claim, _) => claim,
            Self::Buffer(remote, _) => &mut remote.buffer,
        }
    }
}

/// Space for one message. Fill it as a `[u8]`, then [`commit`](Self::commit) it.
///
/// A claim starts out holding old bytes of the queue. If it is dropped uncommitted, nothing is
/// sent. Receivers wait for an open claim, so commit it soon.
#[must_use = "a claim sends nothing until it is committed"]
pub struct QueueClaim<'a> {
    space: Space<'a>,
    /// The length of the envelope.
    start: usize,
}

impl QueueClaim<'_> {
    /// Sends the message.
    ///
    /// # Errors
    /// Only for a queue on another node, as for [`QueueSender::send`].
    #[inline(always)]
    pub fn commit(self) -> Result<(), Error> {
        match self.space {
            Space::Log(claim, sent) => {
                claim.commit();
                *sent += 1;
            }
            Space::Buffer(remote, timeout) => remote.send(timeout)?,
        }
        Ok(())
    }
}

impl Deref for QueueClaim<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.space {
            Space::Log(claim, _) => &claim[self.start..],
            Space::Buffer(remote, _) => &remote.buffer[self.start..],
        }
    }
}

impl DerefMut for QueueClaim<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.space.bytes_mut()[self.start..]
    }
}

impl_debug!(QueueClaim<'_>, |self| length: self.len());
