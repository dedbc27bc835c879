//! Receiving.

#[cfg(feature = "tokio")]
mod asynchronous;
mod destinations;
mod event;
mod owned;
mod pollable;
mod reattach;
mod rejoin;
mod selective;
mod sessions;
mod set;

use std::net::SocketAddr;
use std::time::Duration;

#[cfg(feature = "tokio")]
pub use asynchronous::AsyncSubscription;
pub use event::{Event, SessionEnd, SessionStart};
pub use owned::OwnedMessage;
pub use pollable::PollableSubscription;
pub use reattach::BrokenOff;
pub use rejoin::Rejoins;
use sessions::{Feed, Pinned, Session, Sessions};
pub use set::{SubscriptionKey, SubscriptionSet};
use termline_log::{EndReason, Item, Log, Message};

use crate::stream::EndError;
use crate::stream::client::Spec;
use crate::stream::wait::{self, Timer};
use crate::{Awaited, Error, SubscribeOptions};

/// The receiving end of a stream. A subscription reads every session, each in order. Dropping the
/// subscription closes it.
///
/// A subscription holds its publishers back until it has taken their messages, so nothing is lost.
/// With `tether=false` in the channel, the subscription is overtaken instead, and told what it
/// missed. Messages are lent from shared memory, and stay valid until the next call.
///
/// | | At once | Waiting, asleep |
/// |---|---|---|
/// | the next message | [`try_recv`](Self::try_recv) | [`recv`](Self::recv) |
/// | the next event | [`try_next_event`](Self::try_next_event) | [`next_event`](Self::next_event) |
/// | many events, fastest | [`poll`](Self::poll) | [`poll_timeout`](Self::poll_timeout) |
pub struct Subscription {
    sessions: Sessions,
    /// The session that was served last; the others come first next time.
    turn: usize,
    address: Option<SocketAddr>,
    /// The destinations that have been added to a manual channel.
    destinations: Vec<String>,
    spec: Spec<SubscribeOptions>,
}

/// What [`Subscription::advance`] found in the session whose turn it is.
#[derive(Clone, Copy)]
enum Found {
    Start,
    Item,
}

impl Subscription {
    pub(crate) fn add(spec: Spec<SubscribeOptions>) -> Result<Self, Error> {
        let Spec { client, channel, stream, options } = &spec;
        let (feed, address) = Feed::open(&client.connection(), channel, *stream, options.start)?;
        let mut sessions = Sessions::new(feed, *options, client.sleeper());
        sessions.refresh()?;
        Ok(Self { sessions, turn: 0, address, destinations: Vec::new(), spec })
    }

    /// Waits up to `timeout` for a first session, and returns its log. The subscription then takes
    /// no other session and cannot reattach. Once the session ends, calls fail with `error`.
    pub(crate) fn pin_first_session(
        &mut self,
        timeout: Duration,
        error: EndError,
    ) -> Result<Option<Log>, Error> {
        // The first event is the session's start.
        self.poll_timeout(1, timeout, |_| {})?;
        let log = self.sessions.active.first().map(|session| session.reader.log().clone());
        self.sessions.pinned = log.clone().map(|log| Pinned { log, error });
        Ok(log)
    }

    pub(crate) fn pinned_log(&self) -> Option<&Log> {
        self.sessions.pinned.as_ref().map(|pinned| &pinned.log)
    }

    /// The new interrupter must share the old one's bell.
    pub(crate) fn set_interrupter(&mut self, interrupter: crate::Interrupter) {
        self.sessions.sleeper.interrupter = interrupter;
    }

    /// Hands up to `limit` waiting events to `handler`, and returns how many there were.
    ///
    /// # Errors
    /// [`Error::DriverGone`] once everything from before the driver's end has been delivered. Any
    /// other error concerns one session that could not be joined, and the subscription goes on.
    #[inline]
    pub fn poll(&mut self, limit: usize, handler: impl FnMut(Event<'_>)) -> Result<usize, Error> {
        self.poll_sessions::<false>(limit, handler)
    }

    /// As [`poll_timeout`](Self::poll_timeout), but publishers go on waiting for the messages until
    /// [`release`](Self::release), which must come before any other call that looks for events.
    #[doc(hidden)]
    pub fn poll_held(
        &mut self,
        limit: usize,
        timeout: Duration,
        handler: impl FnMut(Event<'_>),
    ) -> Result<usize, Error> {
        self.poll_waiting::<true>(limit, timeout, handler)
    }

    /// Confirms all that [`poll_held`](Self::poll_held) has delivered.
    #[doc(hidden)]
    pub fn release(&mut self) {
        self.sessions.active.iter_mut().for_each(|session| session.reader.release());
    }

    #[inline]
    fn poll_sessions<const HOLD: bool>(
        &mut self,
        limit: usize,
        mut handler: impl FnMut(Event<'_>),
    ) -> Result<usize, Error> {
        self.sessions.refresh()?;
        let mut count = 0;
        for _ in 0..self.sessions.active.len() {
            if count == limit {
                break;
            }
            self.pass_turn();
            let Sessions { active, stale, .. } = &mut self.sessions;
            let session = &mut active[self.turn];
            if !session.announced {
                session.announced = true;
                handler(Event::SessionStarted(session.start()));
                count += 1;
            }
            let (id, is_snapshot, mut hidden) = (session.id(), session.is_snapshot, 0);
            let items = session.reader.poll_held(limit - count, |item| {
                if matches!(item, Item::End(_)) {
                    *stale = true;
                    if Session::hides(is_snapshot, &item) {
                        return hidden = 1;
                    }
                }
                handler(Event::of(item, id));
            }) - hidden;
            if hidden > 0 {
                // The session must be retired before a sleep, or the driver keeps back the next.
                session.reader.log().ring();
            }
            // Padding, and the start of a long message, are never held.
            if !HOLD || items == 0 {
                session.reader.release();
            }
            count += items;
        }
        Ok(count)
    }

    /// As [`poll`](Self::poll), waiting up to `timeout` for the first event. Returns 0 if none came.
    ///
    /// # Errors
    /// As for [`poll`](Self::poll).
    pub fn poll_timeout(
        &mut self,
        limit: usize,
        timeout: Duration,
        handler: impl FnMut(Event<'_>),
    ) -> Result<usize, Error> {
        self.poll_waiting::<false>(limit, timeout, handler)
    }

    fn poll_waiting<const HOLD: bool>(
        &mut self,
        limit: usize,
        timeout: Duration,
        mut handler: impl FnMut(Event<'_>),
    ) -> Result<usize, Error> {
        let count = self.until(timeout, |this| {
            let count = this.poll_sessions::<HOLD>(limit, &mut handler)?;
            Ok((count > 0 || limit == 0).then_some(count))
        })?;
        Ok(count.unwrap_or(0))
    }

    /// The next event, if one is waiting.
    ///
    /// # Errors
    /// As for [`poll`](Self::poll).
    #[inline]
    pub fn try_next_event(&mut self) -> Result<Option<Event<'_>>, Error> {
        Ok(self.advance()?.map(|found| self.event(found)))
    }

    /// The next event, waiting up to `timeout` for it. `Duration::MAX` waits without limit.
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`poll`](Self::poll).
    pub fn next_event(&mut self, timeout: Duration) -> Result<Event<'_>, Error> {
        let Some(found) = self.until(timeout, Self::advance)? else {
            return Err(Error::TimedOut(Awaited::Message));
        };
        Ok(self.event(found))
    }

    /// The next message, if one is waiting. Sessions start and close unannounced.
    ///
    /// # Errors
    /// [`Error::Loss`] and [`Error::SessionBroken`], after which the subscription goes on, and as
    /// for [`poll`](Self::poll).
    #[inline]
    pub fn try_recv(&mut self) -> Result<Option<Message<'_>>, Error> {
        Ok(self.advance_to_message()?.map(|found| self.message(found)))
    }

    /// The next message, waiting up to `timeout` for it. `Duration::MAX` waits without limit.
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`try_recv`](Self::try_recv).
    #[inline]
    pub fn recv(&mut self, timeout: Duration) -> Result<Message<'_>, Error> {
        let Some(found) = self.until(timeout, Self::advance_to_message)? else {
            return Err(Error::TimedOut(Awaited::Message));
        };
        Ok(self.message(found))
    }

    /// The address that a UDP subscription listens on, with the port that was chosen for port 0.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.address
    }

    /// How many sessions the subscription is reading, as of the last call that looked for events.
    pub fn sessions(&self) -> usize {
        let active = self.sessions.active.iter();
        active.filter(|session| !session.reader.is_finished() && !session.is_snapshot).count()
    }

    /// How many messages a subscription to the [latest](SubscribeOptions::latest) has skipped. Those of
    /// any name count if they were overwritten before the subscription looked.
    pub fn skipped(&self) -> u64 {
        let each = self.sessions.active.iter().map(|session| session.reader.skipped());
        each.fold(self.sessions.skipped, u64::saturating_add)
    }

    #[inline]
    fn pass_turn(&mut self) {
        self.turn = if self.turn + 1 < self.sessions.active.len() { self.turn + 1 } else { 0 };
    }

    #[inline]
    fn advance(&mut self) -> Result<Option<Found>, Error> {
        'sessions: loop {
            self.sessions.refresh()?;
            for _ in 0..self.sessions.active.len() {
                self.pass_turn();
                let session = &mut self.sessions.active[self.turn];
                if !std::mem::replace(&mut session.announced, true) {
                    return Ok(Some(Found::Start));
                }
                if session.reader.advance() {
                    if session.reader.is_finished() {
                        self.sessions.stale = true;
                        let item = session.reader.current();
                        if item.is_some_and(|it| Session::hides(session.is_snapshot, &it)) {
                            continue 'sessions;
                        }
                    }
                    return Ok(Some(Found::Item));
                }
            }
            return Ok(None);
        }
    }

    #[inline]
    fn advance_to_message(&mut self) -> Result<Option<Found>, Error> {
        while let Some(found) = self.advance()? {
            match self.event(found) {
                Event::Message(_) => return Ok(Some(found)),
                Event::Loss(loss) => return Err(Error::Loss(loss)),
                Event::SessionEnded(SessionEnd { session, reason }) => {
                    match &self.sessions.pinned {
                        Some(pinned) => return Err((pinned.error)(reason)),
                        None if reason == EndReason::Closed => {}
                        None => return Err(Error::SessionBroken { session, reason }),
                    }
                }
                Event::SessionStarted(_) => {}
            }
        }
        let pinned = self.sessions.pinned.as_ref().filter(|_| self.sessions() == 0);
        pinned.and_then(|pinned| pinned.log.ended().map(pinned.error)).map_or(Ok(None), Err)
    }

    #[inline]
    fn event(&self, found: Found) -> Event<'_> {
        let session = &self.sessions.active[self.turn];
        match (found, session.reader.current()) {
            (Found::Item, Some(item)) => Event::of(item, session.id()),
            _ => Event::SessionStarted(session.start()),
        }
    }

    #[inline]
    fn message(&self, found: Found) -> Message<'_> {
        let Event::Message(message) = self.event(found) else {
            unreachable!("the reader has not moved since it found a message");
        };
        message
    }

    #[inline]
    fn until<T>(
        &mut self,
        timeout: Duration,
        mut attempt: impl FnMut(&mut Self) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        let attempt = |this: &mut Self, arm| {
            if arm {
                this.sessions.arm_sleeper()?;
            }
            attempt(this)
        };
        wait::until(self, |this| &mut this.sessions.sleeper, &mut Timer::new(timeout), attempt)
    }
}

impl_debug!(Subscription, |self| sessions: self.sessions());
