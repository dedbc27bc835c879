//! Counting a log's receivers, present and departed, against a position.

use std::cmp::Ordering;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::{Missed, State};
use crate::{Position, Receivers};

/// How many of a log's receivers have reached some position, and how many have not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReceiverCounts {
    /// Present receivers that a flush waits for, and that have not reached the position.
    pub pending: usize,
    /// Present or departed receivers that reached the position, and present droppable receivers.
    pub served: usize,
}

/// The state of a log's receivers, as it is reported to a remote sender.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReceiverStatus {
    /// How many receivers are present.
    pub present: u16,
    /// What the present receivers have missed.
    pub missed: Missed,
    /// Whether some receiver has not read yet, and so has not said what it has from an earlier
    /// image.
    pub starting: bool,
    /// The position of the slowest reader that holds the log back.
    pub slowest: Option<Position>,
    /// The receivers that have left.
    pub left: Departures,
}

/// The departed receivers that got furthest in a session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Departures {
    /// The position at which the receivers left.
    pub position: Position,
    /// How many receivers left there.
    pub receivers: u16,
    /// What the receivers had missed.
    pub missed: Missed,
}

impl Departures {
    /// The departures of two sets of receivers together.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        let receivers = self.receivers.saturating_add(other.receivers);
        match self.position.cmp(&other.position) {
            _ if other.receivers == 0 => self,
            Ordering::Equal => Self { receivers, missed: self.missed.and(other.missed), ..self },
            Ordering::Greater if self.receivers > 0 => self,
            _ => other,
        }
    }
}

impl Receivers<'_> {
    /// Reads every slot only once, so that a receiver which leaves meanwhile is counted as either
    /// present or departed.
    pub fn status(self) -> ReceiverStatus {
        self.status_after(Position(0))
    }

    /// As [`Receivers::status`], when the sender has been told that all receivers are past
    /// `confirmed`. A receiver that has since joined further back counts as having missed the
    /// messages before `confirmed`.
    pub fn status_after(self, confirmed: Position) -> ReceiverStatus {
        let mut status = ReceiverStatus::default();
        for words in self.log.readers().used() {
            let state = words.state();
            let (position, receivers) = (Position(words.position()), state.receivers());
            let mut missed = self.missed_by(words, state, position.0);
            if state.has(State::PRESENT) {
                if state.has(State::HOLDS) && position < confirmed {
                    missed = Missed::before(confirmed.max(missed.before), receivers);
                }
                status.present = status.present.saturating_add(receivers);
                status.missed = status.missed.and(missed);
                status.starting |= receivers > 0 && words.stated_intact_from().is_none();
                if state.has(State::HOLDS) && status.slowest.is_none_or(|other| position < other) {
                    status.slowest = Some(position);
                }
            } else if state.has(State::DEPARTED) {
                status.left = status.left.and(Departures { position, receivers, missed });
            }
        }
        let losses = self.losses();
        status.missed = status.missed.and(losses);
        if status.left.receivers > 0 {
            status.left.missed = status.left.missed.and(losses);
        }
        status
    }

    /// The furthest position that a departed receiver reached.
    pub fn read_to(self) -> Option<Position> {
        // ORDER(reader-position): the losses before that position are visible.
        self.trailer().counters.read_to.load(Acquire).checked_sub(1).map(Position)
    }

    /// Counts the receivers on each side of `target`.
    pub fn count_at(self, target: Position) -> ReceiverCounts {
        let mut counts = ReceiverCounts::default();
        for words in self.log.readers().used() {
            let state = words.state();
            let receivers = usize::from(state.receivers());
            if words.position() >= target.0 || !state.has(State::AWAITED) {
                counts.served += receivers;
            } else if state.has(State::PRESENT) {
                counts.pending += receivers;
            }
        }
        counts
    }

    /// How many receivers the log has now.
    #[inline]
    pub fn count(self) -> usize {
        // ORDER(receivers): the counted receivers' slots are set up.
        self.trailer().signals.status.load(Acquire) as u32 as usize
    }

    /// How far the present receivers together have taken the log, without a gap since the first of
    /// them joined. If all receivers have left, this is the furthest position that any reached.
    pub fn confirmed(self) -> Option<Position> {
        let slots = self.trailer().readers.iter();
        let present = slots.filter(|it| it.state().role().is_some_and(|role| role.receivers > 0));
        // Relaxed: ORDER(slot-state).
        let mut runs = Vec::from_iter(present.map(|it| (it.joined.load(Relaxed), it.position())));
        runs.sort_unstable();
        let joined_up = runs.into_iter().reduce(|(first, reached), (joined, position)| {
            (first, if joined <= reached { reached.max(position) } else { reached })
        });
        joined_up.map(|(_, reached)| Position(reached)).or_else(|| self.read_to())
    }
}
