//! Counting a log's receivers, present and departed, against a position.

use std::cmp::Ordering;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::{Missed, ReaderSlot, Role, State};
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
    /// What those have missed.
    pub missed: Missed,
    /// Whether one of them has yet to read, and so to say what it has from an earlier image.
    pub starting: bool,
    /// The position of the slowest that holds the log back.
    pub slowest: Option<Position>,
    /// Those that have left.
    pub left: Departures,
}

/// The receivers that left a session at the furthest position at which any did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Departures {
    /// That position.
    pub position: Position,
    /// How many they were.
    pub receivers: u16,
    /// What they had missed.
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

impl Log {
    /// Looks at every reader slot once, so that one which leaves meanwhile is counted either way.
    pub fn survey(&self) -> Survey {
        self.survey_after(Position(0))
    }

    /// As [`Log::survey`], when the sender has been told that all receivers are past `confirmed`.
    /// One that has since joined further back counts as having missed what lies before it.
    pub fn survey_after(&self, confirmed: Position) -> Survey {
        let mut survey = Survey::default();
        for words in self.used_readers() {
            let state = words.state();
            let (position, receivers) = (Position(words.position()), state.receivers());
            let mut missed = self.missed_by(words, state, position.0);
            if state.has(State::PRESENT) {
                if state.has(State::HOLDS) && position < confirmed {
                    missed = Missed::before(confirmed.max(missed.before), receivers);
                }
                survey.present = survey.present.saturating_add(receivers);
                survey.missed = survey.missed.and(missed);
                survey.starting |= receivers > 0 && words.stated_intact_from().is_none();
                if state.has(State::HOLDS) && survey.slowest.is_none_or(|other| position < other) {
                    survey.slowest = Some(position);
                }
            } else if state.has(State::DEPARTED) {
                survey.left = survey.left.and(Departures { position, receivers, missed });
            }
        }
        let losses = self.losses();
        survey.missed = survey.missed.and(losses);
        if survey.left.receivers > 0 {
            survey.left.missed = survey.left.missed.and(losses);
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
