//! Which ranges of an image are missing, and when to ask for each.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::protocol::Time;

/// A datagram that would make one more gap than this is dropped, and so widens a gap instead.
const MAX_GAPS: usize = 4096;

#[derive(Clone, Debug)]
pub(super) struct Gap {
    pub range: Range<u64>,
    /// The first position from the end of the range on at which a frame starts.
    pub next_frame: u64,
    pub found_at: Time,
    /// When the gap was last asked for, if `tries` is not 0.
    pub asked_at: Time,
    pub tries: u32,
    pub due: Time,
}

/// What became of a datagram.
#[derive(Debug)]
pub(super) enum Arrival {
    /// The datagram lies beyond all that came before.
    Ahead,
    /// The datagram fills some of this gap.
    Filled(Gap),
    Duplicate,
    /// There is no room to remember the gap that the datagram leaves.
    Untracked,
}

pub(super) struct Gaps {
    /// In order, and apart from each other.
    gaps: VecDeque<Gap>,
    /// Everything below this has either arrived or lies in a gap.
    horizon: u64,
    /// No gap is due before this.
    due: Time,
}

impl Gaps {
    pub fn new(start: u64) -> Self {
        Self { gaps: VecDeque::new(), horizon: start, due: Time::NEVER }
    }

    /// Everything below this has arrived.
    #[inline]
    pub fn contiguous(&self) -> u64 {
        self.gaps.front().map_or(self.horizon, |gap| gap.range.start)
    }

    /// Nothing from here on has arrived.
    #[inline]
    pub fn horizon(&self) -> u64 {
        self.horizon
    }

    pub fn first(&self) -> Option<&Gap> {
        self.gaps.front()
    }

    pub fn len(&self) -> usize {
        self.gaps.len()
    }

    pub fn due(&self) -> Time {
        if self.gaps.is_empty() { Time::NEVER } else { self.due }
    }

    /// Notes that the sender has reached `position`, after which a frame starts at `next_frame`.
    /// Returns false if a new gap has no room.
    #[inline]
    pub fn reach(
        &mut self,
        position: u64,
        next_frame: u64,
        now: Time,
        delay: impl FnOnce() -> Duration,
    ) -> bool {
        if position <= self.horizon {
            return true;
        }
        if self.gaps.len() >= MAX_GAPS {
            return false;
        }
        let due = now + delay();
        self.due = self.due().min(due);
        let range = self.horizon..position;
        self.gaps.push_back(Gap { range, next_frame, found_at: now, asked_at: now, tries: 0, due });
        self.horizon = position;
        true
    }

    /// Notes that `range` has arrived, and that its first frame starts at `first_frame`. A gap before
    /// it is due after `delay`.
    #[inline]
    pub fn arrive(
        &mut self,
        range: Range<u64>,
        first_frame: u64,
        now: Time,
        delay: impl FnOnce() -> Duration,
    ) -> Arrival {
        if range.start >= self.horizon {
            if !self.reach(range.start, first_frame, now, delay) {
                return Arrival::Untracked;
            }
            self.horizon = range.end;
            return Arrival::Ahead;
        }
        self.fill(range, first_frame)
    }

    fn fill(&mut self, range: Range<u64>, next_frame: u64) -> Arrival {
        let first = self.gaps.partition_point(|gap| gap.range.end <= range.start);
        let last = self.gaps.partition_point(|gap| gap.range.start < range.end);
        let ahead = range.end > self.horizon;
        self.horizon = self.horizon.max(range.end);
        if first == last {
            return if ahead { Arrival::Ahead } else { Arrival::Duplicate };
        }
        let (head, tail) = (self.gaps[first].clone(), self.gaps[last - 1].clone());
        let before = Gap { range: head.range.start..range.start, next_frame, ..head };
        let after = Gap { range: range.end..tail.range.end, ..tail };
        let splits = last - first == 1 && !before.range.is_empty() && !after.range.is_empty();
        if splits && self.gaps.len() >= MAX_GAPS {
            return Arrival::Untracked;
        }
        self.gaps.drain(first..last);
        for rest in [after, before].into_iter().filter(|rest| !rest.range.is_empty()) {
            self.gaps.insert(first, rest);
        }
        Arrival::Filled(head)
    }

    /// Stops waiting for anything below `position`.
    pub fn abandon_below(&mut self, position: u64) {
        self.fill(0..position, 0);
    }

    /// Passes each gap that is due to `ask`, which returns when it is next due, or `None` to leave
    /// it and the rest for later. Gaps may be asked for up to `slack` early or late, so that those
    /// which fall due close together share a datagram.
    pub fn ask(&mut self, now: Time, slack: Duration, mut ask: impl FnMut(&Gap) -> Option<Time>) {
        self.due = Time::NEVER;
        let mut open = true;
        for gap in &mut self.gaps {
            // Only repeats go early: a first NAK waits out its allowance for reordering.
            if open && gap.due <= if gap.tries == 0 { now } else { now + slack } {
                match ask(gap) {
                    Some(due) => (gap.due, gap.asked_at, gap.tries) = (due, now, gap.tries + 1),
                    None => open = false,
                }
            }
            self.due = self.due.min(gap.due);
        }
        self.due = self.due.max(now + slack);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_gaps_are_exactly_what_has_not_arrived(
            arrivals in prop::collection::vec((0..100u64, 1..12u64), 0..60),
        ) {
            let (mut gaps, mut have) = (Gaps::new(0), [false; 112]);
            for (start, length) in arrivals {
                let part = &mut have[start as usize..][..length as usize];
                let arrival = gaps.arrive(start..start + length, start, Time(0), Duration::default);
                prop_assert_eq!(matches!(arrival, Arrival::Duplicate), part.iter().all(|&had| had));
                part.fill(true);

                let missing = (0..gaps.horizon).filter(|&at| !have[at as usize]);
                prop_assert!(gaps.gaps.iter().flat_map(|gap| gap.range.clone()).eq(missing));
                prop_assert_eq!(Some(gaps.contiguous() as usize), have.iter().position(|&had| !had));
            }
        }
    }
}
