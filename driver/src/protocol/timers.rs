//! One deadline for each of many keys: a binary heap that knows where each key is, so that moving
//! a deadline leaves no stale entry behind.

use super::Time;

const ABSENT: usize = usize::MAX;

#[derive(Default)]
pub(super) struct Timers {
    heap: Vec<(Time, usize)>,
    /// Each key's place in `heap`.
    places: Vec<usize>,
}

impl Timers {
    /// The earliest deadline.
    #[inline]
    pub fn next(&self) -> Time {
        self.heap.first().map_or(Time::NEVER, |&(time, _)| time)
    }

    /// Takes out a key whose deadline has come.
    #[inline]
    pub fn pop_due(&mut self, now: Time) -> Option<usize> {
        let &(_, key) = self.heap.first().filter(|&&(time, _)| time <= now)?;
        self.set(key, Time::NEVER);
        Some(key)
    }

    /// Sets the deadline of `key`, a small number. [`Time::NEVER`] removes it.
    pub fn set(&mut self, key: usize, time: Time) {
        if self.places.len() <= key {
            self.places.resize(key + 1, ABSENT);
        }
        let mut place = self.places[key];
        match (place, time) {
            (ABSENT, Time::NEVER) => return,
            (ABSENT, _) => {
                place = self.heap.len();
                self.places[key] = place;
                self.heap.push((time, key));
            }
            (_, Time::NEVER) => {
                self.swap(place, self.heap.len() - 1);
                self.heap.pop();
                self.places[key] = ABSENT;
            }
            _ => self.heap[place].0 = time,
        }
        if place < self.heap.len() {
            self.settle(place);
        }
    }

    fn settle(&mut self, mut place: usize) {
        while place > 0 && self.heap[place] < self.heap[(place - 1) / 2] {
            self.swap(place, (place - 1) / 2);
            place = (place - 1) / 2;
        }
        loop {
            let children = 2 * place + 1..self.heap.len().min(2 * place + 3);
            match children.min_by_key(|&child| self.heap[child]) {
                Some(child) if self.heap[child] < self.heap[place] => {
                    self.swap(place, child);
                    place = child;
                }
                _ => return,
            }
        }
    }

    fn swap(&mut self, a: usize, b: usize) {
        self.heap.swap(a, b);
        self.places[self.heap[a].1] = a;
        self.places[self.heap[b].1] = b;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn keys_come_out_by_their_latest_deadline(
            changes in prop::collection::vec((0..20usize, prop::option::of(0..50u64)), 0..200),
        ) {
            let (mut timers, mut model) = (Timers::default(), BTreeMap::new());
            for (key, time) in changes {
                timers.set(key, time.map_or(Time::NEVER, Time));
                model.insert(key, time);
            }
            let mut expected: Vec<_> =
                model.into_iter().filter_map(|(key, time)| Some((time?, key))).collect();
            expected.sort();
            let due = expected.iter().filter(|(time, _)| *time <= 40).map(|&(_, key)| key);
            prop_assert!(std::iter::from_fn(|| timers.pop_due(Time(40))).eq(due));
        }
    }
}
