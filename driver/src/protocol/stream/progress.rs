//! The combined progress of a set of subscribers, as it is passed upstream.

use termline_log::{Departures, Log, Missed, ReaderSlot, Stall};

use crate::protocol::wire::Roster;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::protocol) struct Progress {
    /// The position of the slowest subscriber.
    pub consumed: u64,
    /// Where the oldest of their images began.
    pub joined: u64,
    pub subscribers: u16,
    pub missed: Missed,
    pub left: Departures,
    /// Why a recording among the subscribers has stalled.
    pub stall: Option<Stall>,
    pub roster: Roster,
}

impl Progress {
    pub fn nobody_at(consumed: u64) -> Self {
        Self { consumed, ..Self::default() }
    }

    /// Combines the progress of two sets of subscribers. The roster is right only if both are at one
    /// endpoint.
    pub fn with(self, other: Self) -> Self {
        Self {
            consumed: self.consumed.min(other.consumed),
            joined: self.joined.min(other.joined),
            subscribers: self.subscribers.saturating_add(other.subscribers),
            missed: self.missed.and(other.missed),
            left: self.left.and(other.left),
            stall: self.stall.or(other.stall),
            roster: Roster {
                droppable: self.roster.droppable & other.roster.droppable,
                ..self.roster
            },
        }
    }

    /// Lets a flush count the subscribers that have `left`, beyond those that this progress has
    /// noted before. They were behind `slot`.
    pub fn note_departures(&mut self, left: Departures, slot: Option<ReaderSlot>, log: &Log) {
        let noted = &mut self.left;
        let known = if left.position == noted.position { *noted } else { Departures::default() };
        if left.position >= noted.position && left.receivers > known.receivers {
            let lacking = left.missed.receivers.saturating_sub(known.missed.receivers);
            let missed = Missed { receivers: lacking, ..left.missed };
            let receivers = left.receivers - known.receivers;
            log.remotes().note_departed(slot, Departures { receivers, missed, ..left });
            *noted = left;
        }
    }
}
