//! Noticing messages that no receiver takes, because one left before them and the next began after
//! them.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::{Missed, Role, State};
use crate::trailer::ReaderWords;
use crate::{LogKind, MAX_READERS, Position, ReaderSlots};

impl Role {
    /// Whether the slot has receivers, or is a remote one whose receivers may be yet to come.
    fn may_receive(self) -> bool {
        self.receivers > 0 || (self.awaited && !self.holds)
    }
}

impl ReaderSlots<'_> {
    /// Counts a gap if a slot that joins at `position` is the only receiver, and no earlier one came
    /// as far. Call this before the slot gets its role.
    pub(super) fn note_arrival(self, role: Role, position: u64) {
        let receivers = self.log.receivers();
        if role.may_receive()
            && receivers.count() == 0
            && receivers.read_to().is_some_and(|read_to| read_to.0 < position)
        {
            self.count_gap(position);
        }
    }

    /// Records that the receivers of `leaving` stop at `reached`, and counts the gap that this may
    /// leave. Call this before the slot stops counting them.
    pub(super) fn note_leaving(self, leaving: &ReaderWords, reached: u64) {
        // ORDER(reader-position)
        self.trailer().counters.read_to.fetch_max(reached.saturating_add(1), Release);
        if let Some(end) = self.gap_after(leaving, reached) {
            self.count_gap(end);
        }
    }

    /// Where reading goes on, if `leaving` stops at `reached` and nobody takes what comes next.
    fn gap_after(self, leaving: &ReaderWords, mut reached: u64) -> Option<u64> {
        let others = || self.used().filter(|words| !std::ptr::eq(*words, leaving));
        // Relaxed: ORDER(slot-state).
        let joined = |words: &ReaderWords| words.joined.load(Relaxed);
        let first = |counts: fn(Role) -> bool| {
            others().filter(|words| words.state().role().is_some_and(counts)).map(joined).min()
        };
        // With no receiver left, a later one is compared only with the furthest that has departed.
        // A remote slot that has yet to get its receivers is not compared again.
        let furthest = self.log.receivers().read_to().map(|position| position.0);
        let next = first(|role| role.receivers > 0).or(first(Role::may_receive).max(furthest))?;
        let has_departed = |state: State| state.has(State::DEPARTED) && state.receivers() > 0;
        for _ in 0..MAX_READERS {
            let covering = others().filter(|it| has_departed(it.state()) && joined(it) <= reached);
            match covering.map(ReaderWords::position).max() {
                Some(further) if further > reached && reached < next => reached = further,
                _ => break,
            }
        }
        (reached < next).then_some(next)
    }

    fn count_gap(self, end: u64) {
        // Relaxed: published by ORDER(slot-state) and ORDER(receivers).
        self.trailer().counters.unread_gaps.fetch_add(1, Relaxed);
        if self.params().kind == LogKind::Image {
            // The sender sees all of an image's subscribers as one slot, so it is told of a loss.
            let missed = Missed { lost_before: Position(end), ..Missed::default() };
            self.log.receivers().note_losses(missed);
        }
    }
}
