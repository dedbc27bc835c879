//! The sessions that a subscriber has a slot in, and is not told of until it has read some snapshots.

use std::collections::{BTreeMap, HashMap};

use termline_client::control::Joined;
use termline_log::TopicPattern;

use super::directory::{Directory, PublicationId};

struct Session {
    of: PublicationId,
    pattern: TopicPattern,
    joined: Joined,
}

/// Sessions are numbered as they come, and are released in that order.
#[derive(Default)]
pub(super) struct Held {
    /// How many snapshots of each publication are waiting or running.
    snapshots: HashMap<PublicationId, usize>,
    /// The sessions that wait, each under one publication whose snapshot must come first. So the end of
    /// a snapshot costs nothing for the sessions that it does not concern.
    blocked: HashMap<PublicationId, Vec<(u64, Session)>>,
    /// The sessions that may be free to go.
    unchecked: BTreeMap<u64, Session>,
    count: u64,
}

impl Held {
    pub fn add(&mut self, of: PublicationId, pattern: TopicPattern, joined: Joined) {
        self.count += 1;
        self.unchecked.insert(self.count, Session { of, pattern, joined });
    }

    pub fn expect_snapshot(&mut self, of: PublicationId) {
        *self.snapshots.entry(of).or_default() += 1;
    }

    pub fn expects_snapshot(&self, of: PublicationId) -> bool {
        self.snapshots.contains_key(&of)
    }

    /// Notes that a snapshot has been read, or given up.
    pub fn end_snapshot(&mut self, of: PublicationId) {
        match self.snapshots.remove(&of) {
            Some(count @ 2..) => _ = self.snapshots.insert(of, count - 1),
            _ => self.unchecked.extend(self.blocked.remove(&of).into_iter().flatten()),
        }
    }

    /// Has every session checked again, because a node has come into reach or left it.
    pub fn reconsider(&mut self) {
        self.unchecked.extend(self.blocked.drain().flat_map(|(_, sessions)| sessions));
    }

    /// Takes the sessions that need no longer wait.
    pub fn release(&mut self, directory: &Directory) -> Vec<Joined> {
        let mut free = Vec::new();
        while let Some((number, session)) = self.unchecked.pop_first() {
            match self.blocker(&session, directory) {
                Some(of) => self.blocked.entry(of).or_default().push((number, session)),
                None => free.push(session.joined),
            }
        }
        free
    }

    /// An older value of a name must not follow a live message, even from another publisher.
    fn blocker(&self, session: &Session, directory: &Directory) -> Option<PublicationId> {
        if self.snapshots.is_empty() {
            return None;
        }
        if self.expects_snapshot(session.of) {
            return Some(session.of);
        }
        // Snapshots mostly run in this order, so the last is the one to wait for.
        let others = directory.publications.keys_overlapping(&session.pattern).into_iter();
        others.rev().find(|&of| self.expects_snapshot(of) && directory.is_reachable(of.origin))
    }
}
