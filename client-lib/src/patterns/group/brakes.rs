//! Bounds what a member holds back from the senders that share a log of its inbox. There is no I/O
//! here.
//!
//! A stream with one sender is simply left unread. A shared log cannot be left unread for long,
//! because the message that the held ones wait for may be further on in it. So the member asks the
//! sender to stop, by way of the home. If too much arrives before the sender has answered, the log
//! is left unread until the answer comes. After the answer, only what the sender had already
//! sent can follow.

use std::collections::BTreeMap;

use super::MemberId;
use super::ordering::Orderer;
use super::wire::Notice;

/// How many times the limit may be held while the sender has not answered.
const OVERRUN: usize = 4;

pub(super) struct Brakes {
    /// A sender is asked to stop once this many of its bytes are held back.
    limit: usize,
    applied: BTreeMap<MemberId, Brake>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Brake {
    Asked,
    Answered,
}

impl Brakes {
    pub fn new(limit: usize) -> Self {
        Self { limit, applied: BTreeMap::new() }
    }

    /// Returns the notices that are due, after everything that is ready has been delivered. A
    /// brake is released only once it is answered, so an answer always belongs to the last request.
    pub fn review(
        &mut self,
        orderer: &Orderer,
        shares_a_log: impl Fn(MemberId) -> bool,
    ) -> Vec<(MemberId, Notice)> {
        let mut notices = Vec::new();
        self.applied.retain(|&id, brake| {
            let Some(held) = orderer.held_from(id) else { return false };
            let release = *brake == Brake::Answered && held <= self.limit / 2;
            notices.extend(release.then_some((id, Notice::Resume)));
            !release
        });
        for id in orderer.waiting_senders() {
            let is_over = orderer.held_from(id).is_some_and(|held| held >= self.limit);
            if is_over && shares_a_log(id) && !self.applied.contains_key(&id) {
                self.applied.insert(id, Brake::Asked);
                notices.push((id, Notice::Stop));
            }
        }
        notices
    }

    pub fn on_stopped(&mut self, id: MemberId) {
        self.applied.entry(id).and_modify(|brake| *brake = Brake::Answered);
    }

    /// The senders whose logs must be left unread. Each waits only for word from the home.
    pub fn blocked<'a>(&'a self, orderer: &'a Orderer) -> impl Iterator<Item = MemberId> {
        let overruns = |&(&id, &brake): &(&MemberId, &Brake)| {
            brake == Brake::Asked && orderer.held_from(id) >= Some(OVERRUN * self.limit)
        };
        self.applied.iter().filter(overruns).map(|(&id, _)| id).chain(orderer.unannounced())
    }
}
