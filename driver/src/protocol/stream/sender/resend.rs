//! The ranges that receivers have asked for again.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::protocol::Time;

/// Requests past this many separate ranges are dropped; the receiver repeats them.
const MAX_PENDING: usize = 4096;
/// How many resent ranges are remembered.
const MAX_RECENT: usize = 256;

#[derive(Default)]
pub(super) struct Resends {
    /// In order, and apart from each other.
    pending: VecDeque<Range<u64>>,
    recent: VecDeque<(Range<u64>, Time)>,
}

impl Resends {
    /// Queues `range`, except for a beginning that was resent within `holdoff`: that request left
    /// the receiver before the resend could arrive. Returns how many bytes are new to the queue.
    pub fn request(&mut self, mut range: Range<u64>, now: Time, holdoff: Duration) -> u64 {
        while self.recent.front().is_some_and(|&(_, sent)| now - sent >= holdoff) {
            self.recent.pop_front();
        }
        for (resent, _) in &self.recent {
            if resent.contains(&range.start) {
                range.start = resent.end;
            }
        }
        if range.is_empty() || self.pending.len() >= MAX_PENDING {
            return 0;
        }
        let first = self.pending.partition_point(|queued| queued.end <= range.start);
        let last = self.pending.partition_point(|queued| queued.start < range.end);
        let mut known = 0;
        for queued in self.pending.drain(first..last) {
            known += queued.end - queued.start;
            range = range.start.min(queued.start)..range.end.max(queued.end);
        }
        self.pending.insert(first, range.clone());
        range.end - range.start - known
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Takes the oldest range.
    pub fn pop(&mut self) -> Option<Range<u64>> {
        self.pending.pop_front()
    }

    /// Notes how much of a range from [`Resends::pop`] was sent, and puts back the `rest`.
    pub fn done(&mut self, sent: Range<u64>, rest: Range<u64>, now: Time) {
        if !rest.is_empty() {
            self.pending.push_front(rest);
        }
        if self.recent.len() == MAX_RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back((sent, now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOLDOFF: Duration = Duration::from_nanos(100);

    #[test]
    fn overlapping_requests_are_sent_once() {
        let mut resends = Resends::default();
        let new =
            [64..128, 256..320, 64..128, 96..288].map(|r| resends.request(r, Time(0), HOLDOFF));
        assert_eq!(new, [64, 64, 0, 128]);
        assert_eq!((resends.pop(), resends.pop()), (Some(64..320), None));
    }

    #[test]
    fn a_request_that_crossed_the_resend_is_ignored_and_a_later_one_is_not() {
        let mut resends = Resends::default();
        resends.done(0..128, 0..0, Time(1000));
        assert_eq!(resends.request(64..128, Time(1099), HOLDOFF), 0);
        assert_eq!(resends.request(64..192, Time(1099), HOLDOFF), 64);
        assert_eq!(resends.request(64..128, Time(1100), HOLDOFF), 64);
    }
}
