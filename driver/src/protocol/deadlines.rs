//! One deadline for each of many keys: a binary heap that knows where each key is, so that moving
//! a deadline leaves no stale entry behind.

use std::collections::BTreeMap;

use super::Time;

/// Records where each key stands in the heap.
pub(super) trait HeapIndex<K>: Default {
    fn get(&self, key: K) -> Option<usize>;
    fn set(&mut self, key: K, slot: Option<usize>);
}

/// For keys that are small numbers. It stops allocating once it has seen the highest.
impl HeapIndex<usize> for Vec<Option<usize>> {
    #[inline]
    fn get(&self, key: usize) -> Option<usize> {
        *self.as_slice().get(key)?
    }

    #[inline]
    fn set(&mut self, key: usize, slot: Option<usize>) {
        self.resize(self.len().max(key + 1), None);
        self[key] = slot;
    }
}

impl<K: Ord> HeapIndex<K> for BTreeMap<K, usize> {
    fn get(&self, key: K) -> Option<usize> {
        self.get(&key).copied()
    }

    fn set(&mut self, key: K, slot: Option<usize>) {
        match slot {
            Some(slot) => self.insert(key, slot),
            None => self.remove(&key),
        };
    }
}

/// Deadlines for the entries of a slab.
pub(super) type SlabDeadlines = Deadlines<usize, Vec<Option<usize>>>;

pub(super) struct Deadlines<K, I = BTreeMap<K, usize>> {
    heap: Vec<(Time, K)>,
    index: I,
}

impl<K, I: Default> Default for Deadlines<K, I> {
    fn default() -> Self {
        Self { heap: Vec::new(), index: I::default() }
    }
}

impl<K: Copy + Ord, I: HeapIndex<K>> Deadlines<K, I> {
    /// The earliest deadline.
    #[inline]
    pub fn next(&self) -> Time {
        self.heap.first().map_or(Time::NEVER, |&(time, _)| time)
    }

    /// Takes out a key whose deadline has come.
    #[inline]
    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        let &(_, key) = self.heap.first().filter(|&&(time, _)| time <= now)?;
        self.set(key, Time::NEVER);
        Some(key)
    }

    /// Sets the deadline of `key`. [`Time::NEVER`] removes it.
    pub fn set(&mut self, key: K, time: Time) {
        let slot = self.index.get(key).unwrap_or(self.heap.len());
        match (self.heap.get_mut(slot), time) {
            (None, Time::NEVER) => return,
            (None, _) => {
                self.index.set(key, Some(slot));
                self.heap.push((time, key));
            }
            (Some(_), Time::NEVER) => {
                self.swap(slot, self.heap.len() - 1);
                self.heap.pop();
                self.index.set(key, None);
            }
            (Some(entry), _) => entry.0 = time,
        }
        if slot < self.heap.len() {
            self.sift(slot);
        }
    }

    fn sift(&mut self, mut slot: usize) {
        while slot > 0 && self.heap[slot] < self.heap[(slot - 1) / 2] {
            self.swap(slot, (slot - 1) / 2);
            slot = (slot - 1) / 2;
        }
        let children = |slot: usize, length: usize| 2 * slot + 1..length.min(2 * slot + 3);
        while let Some(child) = children(slot, self.heap.len()).min_by_key(|&it| self.heap[it])
            && self.heap[child] < self.heap[slot]
        {
            self.swap(slot, child);
            slot = child;
        }
    }

    fn swap(&mut self, a: usize, b: usize) {
        self.heap.swap(a, b);
        self.index.set(self.heap[a].1, Some(a));
        self.index.set(self.heap[b].1, Some(b));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn keys_come_out_by_their_latest_deadline(
            changes in prop::collection::vec((0..20usize, prop::option::of(0..50u64)), 0..200),
        ) {
            let (mut deadlines, mut model) = (SlabDeadlines::default(), BTreeMap::new());
            let mut keyed = Deadlines::<usize>::default();
            for (key, time) in changes {
                deadlines.set(key, time.map_or(Time::NEVER, Time));
                keyed.set(key, time.map_or(Time::NEVER, Time));
                model.insert(key, time);
            }
            let mut expected: Vec<_> =
                model.into_iter().filter_map(|(key, time)| Some((time?, key))).collect();
            expected.sort();
            let due = expected.iter().filter(|(time, _)| *time <= 40).map(|&(_, key)| key);
            prop_assert!(std::iter::from_fn(|| deadlines.pop_due(Time(40))).eq(due.clone()));
            prop_assert!(std::iter::from_fn(|| keyed.pop_due(Time(40))).eq(due));
        }
    }
}
