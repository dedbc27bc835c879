//! Receiving in a Tokio task.

use std::future::poll_fn;
use std::ops::Deref;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::Stream;
use termline_log::Message;
use tokio::task::coop;

use super::{BrokenOff, Event, Found, OwnedMessage, PollableSubscription, Subscription};
use crate::Error;
use crate::stream::reactor::Wakeups;

/// A [`Subscription`] for Tokio. It needs the cargo feature `tokio`.
///
/// As a [`Stream`], the subscription yields a copy of each message. [`Error::Loss`] and
/// [`Error::SessionBroken`] are items, after which the stream continues. [`Error::DriverGone`],
/// [`Error::CircuitEnded`] or [`Error::Interrupted`] is the last item. A publisher that closes does
/// not end the stream.
///
/// Every call is cancel-safe: a message is taken only in the poll that returns it.
#[derive(Debug)]
pub struct AsyncSubscription {
    wakeups: Wakeups,
    inner: PollableSubscription,
    /// Whether the stream has given its last item.
    ended: bool,
}

impl AsyncSubscription {
    /// Registers `subscription` with the current runtime.
    ///
    /// # Errors
    /// [`Error::Io`] if the process cannot open the two descriptors that this needs.
    ///
    /// # Panics
    /// Outside a Tokio runtime that has I/O enabled.
    #[track_caller]
    pub fn new(subscription: Subscription) -> Result<Self, Error> {
        let inner = PollableSubscription::new(subscription)?;
        Ok(Self { wakeups: Wakeups::new(&inner.watch.selector)?, inner, ended: false })
    }

    /// The next message, lent from shared memory until the next call.
    ///
    /// # Errors
    /// As for [`Subscription::try_recv`], and [`Error::Interrupted`].
    pub async fn recv(&mut self) -> Result<Message<'_>, Error> {
        let found = poll_fn(|cx| self.poll_until(cx, Subscription::advance_to_message)).await?;
        Ok(self.inner.message(found))
    }

    /// The next event.
    ///
    /// # Errors
    /// As for [`Subscription::poll`], and [`Error::Interrupted`].
    pub async fn next_event(&mut self) -> Result<Event<'_>, Error> {
        let found = poll_fn(|cx| self.poll_until(cx, Subscription::advance)).await?;
        Ok(self.inner.event(found))
    }

    /// As [`Subscription::reattach`], which blocks: call it in `spawn_blocking`. The stream then
    /// goes on.
    ///
    /// # Errors
    /// As for [`Subscription::reattach`].
    pub fn reattach(&mut self, timeout: Duration) -> Result<BrokenOff, Error> {
        self.inner.reattach(timeout).inspect(|_| self.ended = false)
    }

    /// Leaves the runtime, and gives the subscription back.
    pub fn into_inner(self) -> Subscription {
        self.inner.into_inner()
    }

    fn poll_until(
        &mut self,
        cx: &mut Context<'_>,
        attempt: impl Fn(&mut Subscription) -> Result<Option<Found>, Error>,
    ) -> Poll<Result<Found, Error>> {
        let budget = ready!(coop::poll_proceed(cx));
        loop {
            if let Some(outcome) = self.inner.try_or_arm(&attempt).transpose() {
                budget.made_progress();
                return Poll::Ready(outcome);
            }
            ready!(self.wakeups.poll_next(cx)).inspect_err(|_| self.ended = true)?;
        }
    }
}

impl Stream for AsyncSubscription {
    type Item = Result<OwnedMessage, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.ended {
            return Poll::Ready(None);
        }
        let outcome = ready!(self.poll_until(cx, Subscription::advance_to_message));
        self.ended |= outcome.as_ref().is_err_and(Error::is_lasting);
        Poll::Ready(Some(outcome.map(|found| self.inner.message(found).into())))
    }
}

impl Deref for AsyncSubscription {
    type Target = Subscription;

    fn deref(&self) -> &Subscription {
        &self.inner
    }
}
