//! Counting a log's receivers, present and departed, against a position.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::{ReaderSlot, Role, State};
use crate::{Log, Position};

/// How the receivers of a log stand against some position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Present receivers that a flush waits for, and that have not reached it.
    pub pending: usize,
    /// Receivers that reached it, present or departed, and present droppable ones.
    pub served: usize,
}

/// What the receivers of a log are doing, as a remote sender needs to know it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Survey {
    /// How many are present.
    pub present: u16,
    /// The position of the slowest that holds the log back.
    pub slowest: Option<Position>,
    /// The furthest position at which any has left.
    pub left_at: Position,
    /// How many left there.
    pub left: u16,
}

impl Log {
    /// Looks at every reader slot once, so that one which leaves meanwhile is counted either way.
    pub fn survey(&self) -> Survey {
        let mut survey = Survey::default();
        for words in self.used_readers() {
            let state = words.state();
            let position = Position(words.position());
            if state.has(State::PRESENT) {
                survey.present = survey.present.saturating_add(state.receivers());
                if state.has(State::HOLDS) && survey.slowest.is_none_or(|other| position < other) {
                    survey.slowest = Some(position);
                }
            } else if state.has(State::DEPARTED) && position >= survey.left_at {
                let others = if position == survey.left_at { survey.left } else { 0 };
                (survey.left_at, survey.left) =
                    (position, others.saturating_add(state.receivers()));
            }
        }
        survey
    }

    /// The role and position of a slot that is in use.
    pub fn reader_status(&self, slot: ReaderSlot) -> Option<(Role, Position)> {
        let words = self.reader_words(slot);
        Some((words.state().role()?, Position(words.position())))
    }

    /// The furthest position that a departed receiver reached.
    pub fn read_to(&self) -> Option<Position> {
        // ORDER(receivers): stored before the departure is counted.
        self.trailer().roster.read_to.load(Relaxed).checked_sub(1).map(Position)
    }

    /// Counts the receivers on each side of `target`.
    pub fn tally(&self, target: Position) -> Tally {
        let mut tally = Tally::default();
        for words in self.used_readers() {
            let state = words.state();
            let receivers = usize::from(state.receivers());
            if words.position() >= target.0 || !state.has(State::AWAITED) {
                tally.served += receivers;
            } else if state.has(State::PRESENT) {
                tally.pending += receivers;
            }
        }
        tally
    }

    /// How many receivers the log has now.
    #[inline]
    pub fn receivers(&self) -> usize {
        // ORDER(receivers): their slots are set up.
        self.trailer().signals.status.load(Acquire) as u32 as usize
    }
}
