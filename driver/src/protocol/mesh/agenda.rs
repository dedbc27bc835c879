//! One deadline for each of any number of keys.

use std::collections::{BTreeMap, BTreeSet};

use crate::protocol::Time;

pub(super) struct Agenda<K> {
    by_key: BTreeMap<K, Time>,
    by_time: BTreeSet<(Time, K)>,
}

impl<K: Copy + Ord> Agenda<K> {
    pub fn new() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }

    /// Sets the deadline of `key`. [`Time::NEVER`] removes it.
    pub fn set(&mut self, key: K, time: Time) {
        if let Some(old) = self.by_key.remove(&key) {
            self.by_time.remove(&(old, key));
        }
        if time != Time::NEVER {
            self.by_key.insert(key, time);
            self.by_time.insert((time, key));
        }
    }

    #[inline]
    pub fn next(&self) -> Time {
        self.by_time.first().map_or(Time::NEVER, |&(time, _)| time)
    }

    #[inline]
    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|&&(time, _)| time <= now)?;
        self.set(key, Time::NEVER);
        Some(key)
    }
}
