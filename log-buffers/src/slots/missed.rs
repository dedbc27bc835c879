//! Which receivers lack part of the session, so that a flush counts only receivers that have every
//! message.
//!
//! Each slot has a position from which its receivers have every message. This starts as the
//! position where the slot joined, and the reader or the driver may change it. The position is
//! stored before the slot moves past a hole, so ORDER(reader-position) publishes it.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::State;
use crate::trailer::ReaderWords;
use crate::{Position, Receivers};

/// What a set of receivers has missed of a session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Missed {
    /// How many of the receivers lack some message.
    pub receivers: u16,
    /// All of the receivers have every message from this position on.
    pub before: Position,
    /// The end of the last loss that a tethered receiver was told of or, in an image, of the last
    /// messages that were left unread between two receivers.
    pub lost_before: Position,
    /// The end of the last loss that a droppable receiver was, or will be, told of.
    pub dropped_before: Position,
}

impl Missed {
    /// The result for `receivers` that have every message from `position` on. Position 0 means that
    /// they missed nothing.
    pub fn before(position: Position, receivers: u16) -> Self {
        let receivers = if position.0 == 0 { 0 } else { receivers };
        let before = if receivers == 0 { Position(0) } else { position };
        Self { receivers, before, ..Self::default() }
    }

    /// What two sets of receivers have missed together.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self {
            receivers: self.receivers.saturating_add(other.receivers),
            before: self.before.max(other.before),
            lost_before: self.lost_before.max(other.lost_before),
            dropped_before: self.dropped_before.max(other.dropped_before),
        }
    }
}

impl ReaderWords {
    /// Records that the slot's receivers have every message from `position` on.
    pub(crate) fn set_intact_from(&self, position: u64) {
        // Relaxed: published by ORDER(reader-position).
        self.intact_from.store(position.saturating_add(1), Relaxed);
    }

    /// What [`Self::set_intact_from`] last stored, if it has been called for this user of the slot.
    pub(super) fn stated_intact_from(&self) -> Option<u64> {
        self.intact_from.load(Relaxed).checked_sub(1)
    }

    pub(crate) fn intact_from(&self) -> u64 {
        // Relaxed: ORDER(slot-state).
        self.stated_intact_from().unwrap_or_else(|| self.joined.load(Relaxed))
    }

    /// Reads the slot, and counts its receivers that have every message from `start` on.
    pub(super) fn snapshot(&self, start: Position) -> Snapshot {
        /// A slot that changes more often than this during one read counts no receiver.
        const ATTEMPTS: usize = 8;
        let attempt = |_| {
            let (state, position) = (self.state(), self.position());
            let position =
                if state.has(State::PRESENT | State::SKIPS) { u64::MAX } else { position };
            let intact = self.intact_from() <= start.0 || state.has(State::SKIPS);
            let whole = if intact { u64::MAX } else { self.whole.load(Relaxed) };
            let whole = whole.min(state.receivers().into()) as usize;
            // ORDER(reader-position): a position from after a change of state shows that change.
            (self.state() == state).then_some(Snapshot { state, position, whole })
        };
        let unknown = Snapshot { state: State::FREE, position: 0, whole: 0 };
        (0..ATTEMPTS).find_map(attempt).unwrap_or(unknown)
    }
}

/// A slot's words at one moment.
pub(super) struct Snapshot {
    pub state: State,
    pub position: u64,
    /// How many of the slot's receivers have every wanted message up to `position`.
    pub whole: usize,
}

impl Receivers<'_> {
    /// How many receivers, present or departed, have taken every message of `run`. A present
    /// droppable receiver also counts if the rest of the run is still in the log.
    pub fn having_all_of(self, run: Range<Position>) -> usize {
        let count = |words: &ReaderWords| {
            let Snapshot { state, position, whole } = words.snapshot(run.start);
            let can_finish = !state.has(State::AWAITED) && !self.has_overtaken(position);
            if position >= run.end.0 || can_finish { whole } else { 0 }
        };
        self.log.readers().used().map(count).sum()
    }

    /// The position up to which `wanted` receivers have each taken every message from `start` on.
    pub fn taken_by(self, wanted: usize, start: Position) -> Position {
        let mut slots = Vec::from_iter(self.log.readers().used().map(|it| it.snapshot(start)));
        slots.sort_unstable_by_key(|slot| slot.position);
        let mut receivers = 0;
        let slowest = slots.into_iter().rev().find(|slot| {
            receivers += slot.whole;
            receivers >= wanted
        });
        slowest.map_or(start, |slot| Position(slot.position).max(start))
    }

    /// The losses of all receivers, present and departed. The result's `receivers` is 0.
    pub fn losses(self) -> Missed {
        let counters = &self.trailer().counters;
        let overtaken = self.log.readers().used().any(|words| {
            let droppable =
                words.state().role().is_some_and(|it| !it.awaited && !it.skips && it.receivers > 0);
            droppable && self.has_overtaken(words.position())
        });
        // Relaxed: ORDER(reader-position).
        let dropped = Position(counters.dropped_before.load(Relaxed));
        Missed {
            lost_before: Position(counters.lost_before.load(Relaxed)),
            dropped_before: if overtaken { dropped.max(self.log.floor()) } else { dropped },
            ..Missed::default()
        }
    }

    /// Adds `missed` to the losses that [`Receivers::losses`] returns.
    pub(crate) fn note_losses(self, missed: Missed) {
        let counters = &self.trailer().counters;
        // Relaxed: published by ORDER(reader-position).
        counters.lost_before.fetch_max(missed.lost_before.0, Relaxed);
        counters.dropped_before.fetch_max(missed.dropped_before.0, Relaxed);
    }

    /// What the receivers of a slot at `position` have missed, not counting reported losses.
    pub(super) fn missed_by(self, words: &ReaderWords, state: State, position: u64) -> Missed {
        let (params, mut from) = (self.params(), words.intact_from());
        if state.has(State::SKIPS) {
            from = 0;
        } else if !state.has(State::AWAITED) && self.has_overtaken(position) {
            from = self.log.floor().0;
        } else if params.start_sequence.0 == 0 && from <= params.start_position.0 {
            from = 0;
        }
        Missed::before(Position(from), state.receivers())
    }

    fn has_overtaken(self, position: u64) -> bool {
        position < self.log.floor().0
    }
}
