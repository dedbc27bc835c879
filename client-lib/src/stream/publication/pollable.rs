//! A publication in the application's own event loop.

use std::ops::ControlFlow::{Break, Continue};
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use termline_log::{Bell, Sequence, Writer};

use super::attempt::Attempt;
use super::blocking::{WaitState, arm};
use super::{Publication, Unconfirmed};
use crate::stream::watch::{Selector, Watch};
use crate::{Awaited, Error};

/// A [`Publication`] with a descriptor for `poll(2)`, epoll or any other event loop.
///
/// A call that would have to wait returns `None` instead, having asked for a wake-up and tried once
/// more. The descriptor becomes *readable* when that call is worth repeating. After any other
/// result the descriptor stays unreadable, so it can be left in the loop's set; only an
/// [interrupt](crate::Interrupter) makes it readable unasked. Never read from the descriptor.
#[derive(Debug)]
pub struct PollablePublication {
    pub(super) publication: Publication,
    pub(super) forwarder: Forwarder,
}

/// Forwards the rings of a publication's logs to a selector. It does so only while a call waits,
/// because the same bells also ring for each message that wakes a subscriber.
#[derive(Debug)]
pub(super) struct Forwarder {
    pub watch: Arc<Watch>,
    bells: Vec<Bell>,
}

impl Forwarder {
    /// Call this after each attempt that has to wait, with an `armed` that starts out as `None`.
    /// Returns true when it is time to sleep, and false if another attempt must come first.
    pub fn prepare(
        &mut self,
        waiting: &mut WaitState,
        writer: &Writer,
        awaited: Awaited,
        armed: &mut Option<Awaited>,
    ) -> Result<bool, Error> {
        waiting.check(writer, awaited)?;
        if let Some(asked_for) = armed.take() {
            if asked_for != awaited {
                self.watch.selector.ring();
            }
            return Ok(true);
        }
        for bell in waiting.log_bells(writer).skip(self.bells.len()) {
            self.watch.add(bell)?;
            self.bells.push(bell.clone());
        }
        self.watch.selector.drain(|_| {})?;
        arm(writer, awaited);
        *armed = Some(awaited);
        Ok(false)
    }
}

impl PollablePublication {
    /// Gives `publication` a descriptor.
    ///
    /// # Errors
    /// [`Error::Io`] if the process cannot open the two descriptors that this needs.
    pub fn new(publication: Publication) -> Result<Self, Error> {
        let watch = Watch::new(Selector::new()?, 0, &publication.spec.client.interrupter());
        Ok(Self { publication, forwarder: Forwarder { watch, bells: Vec::new() } })
    }

    /// As [`Publication::to`].
    ///
    /// # Errors
    /// As for [`Publication::to`].
    pub fn to(&mut self, name: &str) -> Result<&mut Self, Error> {
        self.publication.to(name)?;
        Ok(self)
    }

    /// As [`Publication::grow_for`]. The old log's bell is no longer forwarded.
    pub(super) fn grow_for(&mut self, length: usize) -> Result<(), Error> {
        if self.is_outgrown_by(length) {
            self.stop_waiting();
        }
        self.publication.grow_for(length)
    }

    /// Publishes a message and returns its number, or `None` while there is no receiver or no room.
    ///
    /// # Errors
    /// As for [`Publication::send`]. The limit on length is [`max_offer`](Publication::max_offer).
    pub fn try_send(&mut self, message: &[u8]) -> Result<Option<Sequence>, Error> {
        self.grow_for(message.len())?;
        let sent = match self.try_or_arm(|publication| publication.attempt_send(&[message])) {
            Err(Error::Offer(crate::OfferError::TooLong { .. })) => Some(None),
            other => other?,
        };
        let too_long =
            || super::refusal::too_long(&self.publication.writer, self.max_offer()).into();
        sent.map(|sequence| sequence.ok_or_else(too_long)).transpose()
    }

    /// How many receivers have taken everything, or `None` while a receiver is still behind.
    ///
    /// # Errors
    /// As for [`Publication::flush`].
    pub fn try_flush(&mut self) -> Result<Option<usize>, Error> {
        self.try_or_arm(Publication::attempt_flush)
    }

    /// How many receivers the session has, or `None` while that is less than `count`.
    ///
    /// # Errors
    /// As for [`Publication::wait_for_receivers`].
    pub fn try_receivers(&mut self, count: usize) -> Result<Option<usize>, Error> {
        self.try_or_arm(|publication| publication.attempt_receivers(count))
    }

    /// Makes the descriptor unreadable. Call this when a call that returned `None` will not be
    /// repeated.
    pub fn stop_waiting(&mut self) {
        let Forwarder { watch, bells } = &mut self.forwarder;
        bells.drain(..).for_each(|bell| watch.remove(&bell));
        // If the drain fails, so does the next call that has to wait.
        let _ = watch.selector.drain(|_| {});
    }

    /// As [`Publication::reattach`], which blocks. The descriptor stays the same, and is quiet.
    ///
    /// # Errors
    /// As for [`Publication::reattach`].
    pub fn reattach(&mut self, timeout: Duration) -> Result<Unconfirmed, Error> {
        self.stop_waiting();
        self.publication.reattach(timeout)
    }

    /// Closes the descriptor, and gives the publication back.
    pub fn into_inner(self) -> Publication {
        self.publication
    }

    /// Makes an attempt. If the attempt has to wait, the descriptor becomes readable when a retry
    /// may succeed.
    pub(super) fn try_or_arm<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Publication) -> Attempt<T>,
    ) -> Result<Option<T>, Error> {
        let mut armed = None;
        let outcome = loop {
            let awaited = match attempt(&mut self.publication) {
                Ok(Continue(awaited)) => awaited,
                Ok(Break(done)) => break Ok(Some(done)),
                Err(error) => break Err(error),
            };
            let Publication { waiting, writer, .. } = &mut self.publication;
            match self.forwarder.prepare(waiting, writer, awaited, &mut armed) {
                Ok(true) => return Ok(None),
                Ok(false) => {}
                Err(error) => break Err(error),
            }
        };
        if !self.forwarder.bells.is_empty() {
            self.stop_waiting();
        }
        outcome
    }
}

impl Deref for PollablePublication {
    type Target = Publication;

    fn deref(&self) -> &Publication {
        &self.publication
    }
}

impl AsFd for PollablePublication {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.forwarder.watch.selector.as_fd()
    }
}

impl AsRawFd for PollablePublication {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
