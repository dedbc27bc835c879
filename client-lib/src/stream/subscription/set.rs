//! Waiting on many subscriptions at once.

use std::collections::{HashMap, HashSet, VecDeque};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use super::{BrokenOff, Event, Subscription};
use crate::Error;
use crate::stream::wait::{self, Timer};
use crate::stream::watch::Selector;

/// The most events that one subscription delivers before the next has its turn.
const EVENTS_PER_TURN: usize = 64;

/// Names a subscription in a [`SubscriptionSet`]. A set never gives out the same key twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SubscriptionKey(u64);

/// Many subscriptions, of any clients, that one thread reads and sleeps on.
///
/// Subscriptions that have events take turns, of up to 64 events each. Idle subscriptions are not
/// polled, so a call costs the same however many there are. The set has a descriptor, which behaves
/// like that of a [`PollableSubscription`](crate::PollableSubscription).
///
/// ```
/// # let _sandbox = termline_doctests::Sandbox::start();
/// use std::time::Duration;
/// use termline_client::{Client, Event, SubscriptionSet};
///
/// let (client, mut set) = (Client::connect()?, SubscriptionSet::new()?);
/// for stream in 1..=100 {
///     set.insert(client.subscribe("ipc", stream)?);
/// }
/// # client.publish("ipc", 7)?.send(b"hello", termline_doctests::TIMEOUT)?;
/// set.poll_timeout(256, Duration::MAX, |key, event| match event {
///     Ok(Event::Message(message)) => println!("{key:?}: {} bytes", message.len()),
///     other => println!("{key:?}: {other:?}"),
/// })?;
/// # Ok::<(), termline_client::Error>(())
/// ```
pub struct SubscriptionSet {
    selector: Arc<Selector>,
    members: HashMap<u64, Entry>,
    /// The members that are [`Readiness::Due`], in the order of their turns.
    turns: VecDeque<u64>,
    /// The members whose clients have been found interrupted.
    interrupted: HashSet<u64>,
    next_key: u64,
}

struct Entry {
    subscription: Subscription,
    state: Readiness,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Readiness {
    /// The member is armed, so its next event wakes the selector.
    Idle,
    Due,
    /// The end of the member's driver has been reported.
    Detached,
}

impl SubscriptionSet {
    /// An empty set.
    ///
    /// # Errors
    /// [`Error::Io`] if the process cannot open the two descriptors that a set of any size needs.
    pub fn new() -> Result<Self, Error> {
        let (members, turns, interrupted) = Default::default();
        Ok(Self { selector: Selector::new()?, members, turns, interrupted, next_key: 0 })
    }

    /// Adds a subscription, and returns the key that its events will come with.
    pub fn insert(&mut self, mut subscription: Subscription) -> SubscriptionKey {
        let key = self.next_key;
        self.next_key += 1;
        subscription.sessions.watch(Arc::clone(&self.selector), key);
        self.members.insert(key, Entry { subscription, state: Readiness::Idle });
        SubscriptionKey(key)
    }

    /// Takes a subscription out, with whatever it has not delivered yet.
    pub fn remove(&mut self, key: SubscriptionKey) -> Option<Subscription> {
        let Entry { mut subscription, state } = self.members.remove(&key.0)?;
        if state == Readiness::Due {
            self.turns.retain(|&other| other != key.0);
        }
        self.interrupted.remove(&key.0);
        subscription.sessions.unwatch();
        Some(subscription)
    }

    /// The subscription with this key.
    pub fn get(&self, key: SubscriptionKey) -> Option<&Subscription> {
        self.members.get(&key.0).map(|member| &member.subscription)
    }

    /// How many subscriptions the set holds.
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Whether the set holds no subscription.
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// Calls [`Subscription::reattach`], which blocks, on the subscription with this key if there is
    /// one.
    pub fn reattach(
        &mut self,
        key: SubscriptionKey,
        timeout: Duration,
    ) -> Option<Result<BrokenOff, Error>> {
        let member = self.members.get_mut(&key.0)?;
        let outcome = member.subscription.reattach(timeout);
        if outcome.is_ok() && member.state == Readiness::Detached {
            member.state = Readiness::Idle;
        }
        Some(outcome)
    }

    /// Hands up to `limit` waiting events to `handler`, and returns how many there were.
    ///
    /// An error of one subscription goes to `handler`, and counts as an event. After
    /// [`Error::DriverGone`] that subscription is silent until it [reattaches](Self::reattach).
    ///
    /// # Errors
    /// [`Error::Interrupted`] in place of 0, once a subscription's client has been interrupted.
    pub fn poll(
        &mut self,
        limit: usize,
        mut handler: impl FnMut(SubscriptionKey, Result<Event<'_>, Error>),
    ) -> Result<usize, Error> {
        // Every call drains the selector, so that busy members cannot starve a member that has just
        // woken.
        self.selector.drain(|key| {
            if let Some(member) =
                self.members.get_mut(&key).filter(|it| it.state == Readiness::Idle)
            {
                member.state = Readiness::Due;
                self.turns.push_back(key);
            }
        })?;
        let mut count = 0;
        for _ in 0..self.turns.len() {
            if count == limit {
                break;
            }
            count += self.take_turn(EVENTS_PER_TURN.min(limit - count), &mut handler);
        }
        if !self.turns.is_empty() {
            self.selector.ring();
        } else if count == 0 && !self.interrupted.is_empty() {
            return Err(Error::Interrupted);
        }
        Ok(count)
    }

    /// As [`poll`](Self::poll), sleeping up to `timeout` for the first event. Returns 0 if none
    /// came. `Duration::MAX` waits without limit.
    ///
    /// # Errors
    /// As for [`poll`](Self::poll).
    pub fn poll_timeout(
        &mut self,
        limit: usize,
        timeout: Duration,
        mut handler: impl FnMut(SubscriptionKey, Result<Event<'_>, Error>),
    ) -> Result<usize, Error> {
        // A member is armed when its turn finds nothing.
        let attempt = |this: &mut Self, _| {
            let count = this.poll(limit, &mut handler)?;
            Ok((count > 0 || limit == 0).then_some(count))
        };
        Ok(wait::until(self, |this| &mut this.selector, &mut Timer::new(timeout), attempt)?
            .unwrap_or(0))
    }

    /// Serves the next member in turn. The member stays due unless it had no event.
    fn take_turn(
        &mut self,
        limit: usize,
        handler: &mut impl FnMut(SubscriptionKey, Result<Event<'_>, Error>),
    ) -> usize {
        // The member stays in the queue while the handler runs, in case the handler panics.
        self.turns.rotate_left(1);
        let key = *self.turns.back().expect("there are no more turns than due members");
        let member = self.members.get_mut(&key).expect("a removed member loses its turn");
        let mut attempt = |subscription: &mut Subscription| {
            subscription.poll_some(limit, |event| handler(SubscriptionKey(key), Ok(event)))
        };
        let outcome = match attempt(&mut member.subscription) {
            Ok(None) => member.subscription.arm_and(attempt),
            found => found,
        };
        let count;
        (member.state, count) = match outcome {
            Ok(Some(count)) => (Readiness::Due, count),
            Ok(None) => (Readiness::Idle, 0),
            Err(Error::Interrupted) => {
                self.interrupted.insert(key);
                (Readiness::Idle, 0)
            }
            Err(error) => {
                let gone = matches!(error, Error::DriverGone);
                handler(SubscriptionKey(key), Err(error));
                (if gone { Readiness::Detached } else { Readiness::Due }, 1)
            }
        };
        if member.state != Readiness::Due {
            self.turns.pop_back();
        }
        count
    }
}

impl AsFd for SubscriptionSet {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.selector.as_fd()
    }
}

impl AsRawFd for SubscriptionSet {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl_debug!(SubscriptionSet, |self| len: self.len());
