//! A subscription in the application's own event loop.

use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use termline_log::Message;

use super::{BrokenOff, Event, Subscription};
use crate::Error;
use crate::stream::watch::{Hub, Watch};

/// A [`Subscription`] with a descriptor for `poll(2)`, epoll or any other event loop.
///
/// It behaves as a non-blocking socket does. The descriptor is readable until a call finds nothing,
/// and again as soon as a call may find something. That call itself asks for the wake-up and looks
/// once more, so none can be missed. An edge-triggered loop must call until it gets nothing.
///
/// The descriptor stays the same as sessions come and go and across [`reattach`](Self::reattach).
/// Never read from it. [`Error::DriverGone`], [`Error::CircuitEnded`] and [`Error::Interrupted`]
/// count as nothing found, so a loop that carries on after them does not spin.
#[derive(Debug)]
pub struct PollableSubscription {
    pub(super) subscription: Subscription,
    pub(super) watch: Arc<Watch>,
}

impl PollableSubscription {
    /// Gives `subscription` a descriptor, which starts out readable.
    ///
    /// # Errors
    /// [`Error::Io`] if the process is out of descriptors. It takes two.
    pub fn new(mut subscription: Subscription) -> Result<Self, Error> {
        let watch = subscription.sessions.watch(Hub::new()?, 0);
        Ok(Self { subscription, watch })
    }

    /// Hands up to `limit` waiting events to `handler`, and returns how many there were.
    ///
    /// # Errors
    /// As for [`Subscription::poll`], and [`Error::Interrupted`] in place of 0.
    pub fn poll(
        &mut self,
        limit: usize,
        mut handler: impl FnMut(Event<'_>),
    ) -> Result<usize, Error> {
        if limit == 0 {
            return Ok(0);
        }
        Ok(self.look(|subscription| subscription.poll_some(limit, &mut handler))?.unwrap_or(0))
    }

    /// The next message, if one is waiting.
    ///
    /// # Errors
    /// As for [`Subscription::try_recv`], and [`Error::Interrupted`] in place of `None`.
    pub fn try_recv(&mut self) -> Result<Option<Message<'_>>, Error> {
        let found = self.look(Subscription::advance_to_message)?;
        Ok(found.map(|found| self.subscription.message(found)))
    }

    /// As [`Subscription::reattach`], which blocks.
    ///
    /// # Errors
    /// As for [`Subscription::reattach`].
    pub fn reattach(&mut self, timeout: Duration) -> Result<BrokenOff, Error> {
        self.subscription.reattach(timeout)
    }

    /// Closes the descriptor, and gives the subscription back.
    pub fn into_inner(mut self) -> Subscription {
        self.subscription.sessions.unwatch();
        self.subscription
    }

    /// Makes an attempt, and leaves the descriptor readable unless there is nothing to be had.
    pub(super) fn look<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Subscription) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        let first = attempt(&mut self.subscription);
        if may_have_more(&first) {
            return first;
        }
        self.watch.hub.drain(|_| {})?;
        first?;
        let second = self.subscription.arm_and(attempt);
        if may_have_more(&second) {
            self.watch.hub.ring();
        }
        second
    }
}

fn may_have_more<T>(outcome: &Result<Option<T>, Error>) -> bool {
    outcome.as_ref().map_or_else(|error| !error.is_lasting(), Option::is_some)
}

impl Subscription {
    /// As [`Self::poll`], with `None` for no events.
    pub(super) fn poll_some(
        &mut self,
        limit: usize,
        handler: impl FnMut(Event<'_>),
    ) -> Result<Option<usize>, Error> {
        self.poll(limit, handler).map(|count| (count > 0).then_some(count))
    }

    /// Asks for a wake-up and makes a last attempt. After `None`, the watch hears of whatever comes.
    pub(super) fn arm_and<T>(
        &mut self,
        attempt: impl FnOnce(&mut Self) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        self.sessions.arm_watch()?;
        let found = attempt(self)?;
        if found.is_none() {
            self.sessions.sleeper.interrupter.check()?;
        }
        Ok(found)
    }
}

impl Deref for PollableSubscription {
    type Target = Subscription;

    fn deref(&self) -> &Subscription {
        &self.subscription
    }
}

impl AsFd for PollableSubscription {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.watch.hub.as_fd()
    }
}

impl AsRawFd for PollableSubscription {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
