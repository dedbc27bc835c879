//! The topics' sessions that have no source at present, but may get one again.
//!
//! A destination that was cut off may still have an image of such a session. It must not be told that
//! the session is over, and it takes only binds of a later generation than the last that it saw.

use std::collections::BTreeMap;

use crate::protocol::mesh::message::RunId;

/// Beyond this many, the session that has been dormant for longest is forgotten.
const MAX_DORMANT: usize = 16_384;

#[derive(Default)]
pub(super) struct Dormant {
    /// The last generation of each session, and its key in `by_age`.
    sessions: BTreeMap<RunId, (u64, u64)>,
    by_age: BTreeMap<u64, RunId>,
}

impl Dormant {
    pub fn insert(&mut self, run: RunId, generation: u64) {
        self.take(run);
        if self.sessions.len() == MAX_DORMANT {
            self.by_age.pop_first().and_then(|(_, oldest)| self.sessions.remove(&oldest));
        }
        let age = self.by_age.last_key_value().map_or(0, |(newest, _)| newest + 1);
        self.by_age.insert(age, run);
        self.sessions.insert(run, (generation, age));
    }

    pub fn contains(&self, run: RunId) -> bool {
        self.sessions.contains_key(&run)
    }

    /// Forgets a session, and returns its last generation.
    pub fn take(&mut self, run: RunId) -> Option<u64> {
        let (generation, age) = self.sessions.remove(&run)?;
        self.by_age.remove(&age);
        Some(generation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_session_that_has_been_dormant_for_longest_makes_room() {
        let mut dormant = Dormant::default();
        (0..MAX_DORMANT as u64).for_each(|run| dormant.insert(RunId(run), 1));
        dormant.insert(RunId(0), 2);
        dormant.insert(RunId(u64::MAX), 3);
        let generations = [0, 1, 2, u64::MAX].map(|run| dormant.take(RunId(run)));
        assert_eq!(generations, [Some(2), None, Some(1), Some(3)]);
        assert_eq!(dormant.by_age.len(), MAX_DORMANT - 3);
    }
}
