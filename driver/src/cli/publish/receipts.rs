//! Counting how many of a command's messages its receivers have confirmed.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use termline_client::Position;

/// The receivers' progress is checked once for this many messages.
const INTERVAL: u64 = 1024;

/// Turns the position that the receivers have reached into a count of messages.
#[derive(Default)]
pub struct Receipts {
    pub published: u64,
    /// How many messages are confirmed, or belong to sessions that broke off.
    settled: u64,
    /// How many messages were confirmed when a session first broke off with unconfirmed messages.
    broken_at: Option<u64>,
    /// Where each of the newest unconfirmed messages ends.
    ends: VecDeque<Position>,
}

impl Receipts {
    /// How many messages, from the first on, are confirmed.
    pub fn confirmed(&self) -> u64 {
        self.broken_at.unwrap_or(self.settled)
    }

    /// Whether a session broke off with messages unconfirmed.
    pub fn has_broken(&self) -> bool {
        self.broken_at.is_some()
    }

    /// Whether some message of the present session is unconfirmed.
    pub fn is_pending(&self) -> bool {
        self.settled < self.published
    }

    /// Notes a message that ends at `end`. Returns whether [`Receipts::confirm`] is due.
    #[inline]
    pub fn add(&mut self, end: Position) -> bool {
        self.ends.push_back(end);
        self.published += 1;
        self.published.is_multiple_of(INTERVAL)
    }

    /// Notes that every message up to `taken` is confirmed. The ends of messages before `oldest`
    /// are forgotten, so memory is bounded by the length of the log.
    pub fn confirm(&mut self, taken: Position, oldest: Position) {
        let count = self.ends.partition_point(|&end| end <= taken);
        if count > 0 {
            self.settled = self.published - (self.ends.len() - count) as u64;
        }
        self.ends.drain(..count.max(self.ends.partition_point(|&end| end < oldest)));
    }

    /// Continues in a new session, whose positions start again. Returns the numbers of the messages
    /// that stay unconfirmed, counting from 1.
    pub fn restart(&mut self) -> RangeInclusive<u64> {
        if self.is_pending() {
            self.broken_at.get_or_insert(self.settled);
        }
        self.ends.clear();
        std::mem::replace(&mut self.settled, self.published) + 1..=self.published
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_follows_the_position_and_stays_at_a_break() {
        let mut receipts = Receipts::default();
        (1..=6).for_each(|number| _ = receipts.add(Position(number * 64)));
        receipts.confirm(Position(130), Position(256));
        assert_eq!((receipts.confirmed(), receipts.ends.len()), (2, 3));
        receipts.confirm(Position(256), Position(0));
        assert_eq!(receipts.confirmed(), 4);
        assert_eq!(receipts.restart(), 5..=6);
        receipts.add(Position(64));
        receipts.confirm(Position(64), Position(0));
        assert_eq!((receipts.confirmed(), receipts.is_pending()), (4, false));
    }
}
