//! How the subscribers beyond a hop stand.

use std::cmp::Ordering;

use termline_log::{Log, Position, Stall};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Standing {
    /// How far the slowest has come.
    pub consumed: u64,
    /// Where the oldest of their images began.
    pub joined: u64,
    pub subscribers: u16,
    /// The furthest position at which any has left, and how many did so there.
    pub left: (u64, u16),
    /// Why a recording among them takes nothing.
    pub stall: Option<Stall>,
}

impl Standing {
    pub fn nobody_at(consumed: u64) -> Self {
        Self { consumed, joined: 0, subscribers: 0, left: (0, 0), stall: None }
    }

    /// That of two sets of subscribers together.
    pub fn with(self, other: Self) -> Self {
        Self {
            consumed: self.consumed.min(other.consumed),
            joined: self.joined.min(other.joined),
            subscribers: self.subscribers.saturating_add(other.subscribers),
            left: Self::furthest(self.left, other.left),
            stall: self.stall.or(other.stall),
        }
    }

    /// The departures of two sets of subscribers together.
    pub fn furthest(one: (u64, u16), other: (u64, u16)) -> (u64, u16) {
        match one.0.cmp(&other.0) {
            _ if other.1 == 0 => one,
            Ordering::Equal => (one.0, one.1.saturating_add(other.1)),
            Ordering::Greater if one.1 > 0 => one,
            _ => other,
        }
    }

    /// Lets a flush count the subscribers that left having taken everything, beyond those `noted`.
    pub fn note_departures(noted: &mut (u64, u16), (position, count): (u64, u16), log: &Log) {
        let known = if position == noted.0 { noted.1 } else { 0 };
        if position >= noted.0 && count > known {
            log.note_departed(Position(position), count - known);
            *noted = (position, count);
        }
    }
}
