//! A subscription in the application's own event loop.

use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use termline_log::Message;

use super::{BrokenOff, Event, Subscription};
use crate::Error;
use crate::stream::watch::{Selector, Watch};

/// A [`Subscription`] with a descriptor for `poll(2)`, epoll or any other event loop.
///
/// It behaves like a non-blocking socket. The descriptor is readable until a call finds nothing,
/// and again as soon as a call may find something. The call that finds nothing asks for the wake-up
/// and then checks once more, so no wake-up can be missed. An edge-triggered loop must call until
/// it gets nothing.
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
    /// [`Error::Io`] if the process cannot open the two descriptors that this needs.
    pub fn new(mut subscription: Subscription) -> Result<Self, Error> {
        let watch = subscription.sessions.watch(Selector::new()?, 0);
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
        Ok(self
            .try_or_arm(|subscription| subscription.poll_some(limit, &mut handler))?
            .unwrap_or(0))
    }

    /// The next message, if one is waiting.
    ///
    /// # Errors
    /// As for [`Subscription::try_recv`], and [`Error::Interrupted`] in place of `None`.
    pub fn try_recv(&mut self) -> Result<Option<Message<'_>>, Error> {
        let found = self.try_or_arm(Subscription::advance_to_message)?;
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

    /// What makes the descriptor readable, for another thread to ring.
    pub(crate) fn selector(&self) -> Arc<Selector> {
        Arc::clone(&self.watch.selector)
    }

    /// Makes an attempt, and leaves the descriptor readable unless there is nothing to receive.
    pub(super) fn try_or_arm<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Subscription) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        let first = attempt(&mut self.subscription);
        if may_have_more(&first) {
            return first;
        }
        self.watch.selector.drain(|_| {})?;
        first?;
        let second = self.subscription.arm_and(attempt);
        if may_have_more(&second) {
            self.watch.selector.ring();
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

    /// Asks for `selector`, which must be the same at every call, to become readable at the next
    /// event. The caller must make another attempt before it sleeps.
    pub(crate) fn arm_in(&mut self, selector: &Arc<Selector>) -> Result<(), Error> {
        if !self.sessions.is_watched() {
            self.sessions.watch(Arc::clone(selector), 0);
        }
        self.sessions.arm_watch()
    }

    /// Undoes [`Self::arm_in`].
    pub(crate) fn leave_selector(&mut self) {
        self.sessions.unwatch();
    }

    /// Arms the sessions and makes a last attempt. After `None`, the next event wakes the watch.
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
        self.watch.selector.as_fd()
    }
}

impl AsRawFd for PollableSubscription {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
