//! The retained values: the last message of each name.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use borsh::{BorshDeserialize, BorshSerialize};
use termline_log::{Message, Sequence, StreamId, TopicPattern};

use super::Before;
use crate::stats::{RetainedStats, build};

/// What a value costs beyond its name and its bytes.
const OVERHEAD: u64 = 128;

/// A Lamport clock, which orders the values that different nodes retain for one name.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub(crate) struct Clock(u64);

/// Says that a node has a value for a name.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Claim {
    pub name: String,
    pub clock: Clock,
}

#[derive(Clone)]
pub(super) struct Value {
    publication: StreamId,
    position: u64,
    pub sequence: Sequence,
    pub sent: Option<i64>,
    /// A feed may hold these bytes while the value is replaced.
    pub bytes: Arc<Vec<u8>>,
    clock: Clock,
}

/// What the store knows of a retained publication.
#[derive(Default)]
struct Holding {
    names: HashSet<Arc<str>>,
    is_over: bool,
    contested: bool,
}

/// The store, for the keeper to change and for other threads to look at.
#[derive(Clone)]
pub(crate) struct SharedStore(Arc<Shared>);

struct Shared {
    store: Mutex<Store>,
    limit: u64,
    /// The values, their bytes and the refusals. The conductor reads these rather than wait for a copy.
    shown: [AtomicU64; 3],
    /// The highest clock that this node has used or heard of.
    clock: AtomicU64,
}

#[derive(Default)]
pub(super) struct Store {
    values: HashMap<Arc<str>, Value>,
    holdings: HashMap<StreamId, Holding>,
    bytes: u64,
    refused: u64,
    /// The publications that are over and have lost their last value.
    pub emptied: Vec<StreamId>,
    /// The names whose values the other nodes have yet to be told of.
    unclaimed: HashSet<Arc<str>>,
}

impl SharedStore {
    pub fn new(limit: u64) -> Self {
        let (store, shown, clock) = Default::default();
        Self(Arc::new(Shared { store, limit, shown, clock }))
    }

    /// No code that can panic runs under the lock, so poison means nothing.
    pub(super) fn lock(&self) -> MutexGuard<'_, Store> {
        self.0.store.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn limit(&self) -> u64 {
        self.0.limit
    }

    pub(super) fn show(&self, store: &Store) {
        let totals = [store.values.len() as u64, store.bytes, store.refused];
        // Relaxed: the totals are only reported.
        self.0.shown.iter().zip(totals).for_each(|(shown, total)| shown.store(total, Relaxed));
    }

    pub fn stats(&self) -> RetainedStats {
        let [values, bytes, refused] = self.0.shown.each_ref().map(|shown| shown.load(Relaxed));
        build!(RetainedStats { values, bytes, limit: self.0.limit, refused })
    }

    /// Makes every later value newer than one of another node's.
    pub fn witness(&self, Clock(clock): Clock) {
        // Relaxed: the clock orders nothing in memory.
        self.0.clock.fetch_max(clock.min(u64::MAX / 2), Relaxed);
    }

    fn tick(&self) -> Clock {
        Clock(self.0.clock.fetch_add(1, Relaxed) + 1)
    }

    /// The retained names that match `pattern`, each with its publication.
    pub fn names(&self, pattern: &TopicPattern) -> Vec<(StreamId, Arc<str>)> {
        let store = self.lock();
        let matching = store.values.iter().filter(|(name, _)| pattern.matches(name));
        matching.map(|(name, value)| (value.publication, Arc::clone(name))).collect()
    }
}

fn cost(name: &str, capacity: usize) -> u64 {
    OVERHEAD + (name.len() + capacity) as u64
}

impl Store {
    /// Makes `message` the value of its name. If there is no room, the name is left without a value,
    /// rather than with an old one, and the result is false.
    pub fn put(&mut self, publication: StreamId, message: &Message, shared: &SharedStore) -> bool {
        let Some(name) = message.topic() else { return true };
        let (position, sequence) = (message.position().0, message.sequence());
        if let Some(value) = self.values.get_mut(name).filter(|it| it.publication == publication)
            && let Some(bytes) = Arc::get_mut(&mut value.bytes)
            && (bytes.capacity() / 4..=bytes.capacity()).contains(&message.len())
        {
            bytes.clear();
            bytes.extend_from_slice(message);
            (value.position, value.sequence, value.sent) =
                (position, sequence, message.sent_nanos());
            return true;
        }
        let was_unclaimed = self.unclaimed.contains(name);
        let old = self.remove(name).filter(|old| old.publication == publication);
        if self.bytes + cost(name, message.len()) > shared.limit() {
            self.refused += 1;
            return false;
        }
        let holding = self.holdings.entry(publication).or_default();
        let name = Arc::<str>::from(name);
        holding.names.insert(Arc::clone(&name));
        let (clock, unclaimed) = match old {
            Some(old) => (old.clock, was_unclaimed),
            None if holding.contested => (shared.tick(), true),
            None => (Clock::default(), false),
        };
        let (bytes, sent) = (Arc::new(message.to_vec()), message.sent_nanos());
        self.bytes += cost(&name, bytes.capacity());
        self.unclaimed.extend(unclaimed.then(|| Arc::clone(&name)));
        let value = Value { publication, position, sequence, sent, bytes, clock };
        self.values.insert(name, value);
        true
    }

    fn remove(&mut self, name: &str) -> Option<Value> {
        let value = self.values.remove(name)?;
        self.bytes -= cost(name, value.bytes.capacity());
        self.holdings.entry(value.publication).and_modify(|holding| _ = holding.names.remove(name));
        self.unclaimed.remove(name);
        self.forget_if_empty(value.publication);
        Some(value)
    }

    pub fn begin(&mut self, publication: StreamId) {
        self.holdings.entry(publication).or_default();
    }

    /// Notes that a publication will have no further value.
    pub fn end(&mut self, publication: StreamId) {
        self.holdings.entry(publication).or_default().is_over = true;
        self.forget_if_empty(publication);
    }

    fn forget_if_empty(&mut self, publication: StreamId) {
        if self.holdings.get(&publication).is_some_and(|it| it.is_over && it.names.is_empty()) {
            self.holdings.remove(&publication);
            self.emptied.push(publication);
        }
    }

    /// Removes the values that match `pattern`, and returns how many there were.
    pub fn clear(&mut self, pattern: &TopicPattern) -> u64 {
        let names = Vec::from_iter(self.values.keys().filter(|it| pattern.matches(it)).cloned());
        names.iter().filter_map(|name| self.remove(name)).count() as u64
    }

    /// Removes the value of a claim's name if it is older. `loses_ties` decides between equal clocks.
    pub fn supersede(&mut self, claim: &Claim, loses_ties: bool) {
        let is_older =
            |it: &Value| it.clock < claim.clock || (it.clock == claim.clock && loses_ties);
        if self.values.get(claim.name.as_str()).is_some_and(is_older) {
            self.remove(&claim.name);
        }
    }

    pub fn contest(&mut self, publication: StreamId) {
        let Some(holding) = self.holdings.get_mut(&publication) else { return };
        holding.contested = true;
        self.unclaimed.extend(holding.names.iter().cloned());
    }

    pub fn has_claims(&self) -> bool {
        !self.unclaimed.is_empty()
    }

    /// The claims that have yet to be made, by publication.
    pub fn take_claims(&mut self) -> HashMap<StreamId, Vec<Claim>> {
        let mut claims = HashMap::<_, Vec<_>>::new();
        for name in std::mem::take(&mut self.unclaimed) {
            let Some(value) = self.values.get(&name) else { continue };
            let claim = Claim { name: name.to_string(), clock: value.clock };
            claims.entry(value.publication).or_default().push(claim);
        }
        claims
    }

    /// The names that a snapshot is to have, newest first.
    pub fn list(&self, publication: StreamId, wanted: &TopicPattern) -> Vec<Arc<str>> {
        let Some(Holding { names: own, .. }) = self.holdings.get(&publication) else {
            return Vec::new();
        };
        if wanted.is_name() {
            return Vec::from_iter(own.get(wanted.as_str()).cloned());
        }
        let matching = own.iter().filter(|name| wanted.matches(name));
        let mut names = Vec::from_iter(matching.filter_map(|name| self.values.get_key_value(name)));
        names.sort_by_key(|(_, value)| std::cmp::Reverse(value.sequence));
        names.into_iter().map(|(name, _)| Arc::clone(name)).collect()
    }

    /// The value of `name`, if it is from that part of a publication.
    pub fn get(&self, name: &str, publication: StreamId, before: Before) -> Option<Value> {
        let value = self.values.get(name).filter(|value| value.publication == publication)?;
        before.includes(value.position, value.sequence.0).then(|| value.clone())
    }
}

#[cfg(test)]
mod tests {
    use termline_log::{Declaration, Position, SessionId};

    use super::*;

    const FIRST: StreamId = StreamId(1);
    const SECOND: StreamId = StreamId(2);

    fn put(shared: &SharedStore, publication: StreamId, name: &str, length: usize) -> bool {
        let (declaration, bytes) = (Declaration::new(name.parse().unwrap()), vec![0; length]);
        let message = Message::new(&bytes, SessionId(0), Position(0), Sequence(0));
        shared.lock().put(publication, &message.of_topic(Some(&declaration)), shared)
    }

    #[test]
    fn a_name_without_room_loses_its_old_value_and_every_byte_comes_back() {
        let shared = SharedStore::new(1000);
        assert!(put(&shared, FIRST, "a", 400) && put(&shared, FIRST, "b", 300));
        assert!(!put(&shared, FIRST, "b", 400));
        assert_eq!(shared.names(&"**".parse().unwrap()), [(FIRST, "a".into())]);
        assert!(put(&shared, FIRST, "a", 10) && put(&shared, FIRST, "b", 700));
        let mut store = shared.lock();
        assert_eq!((store.clear(&"*".parse().unwrap()), store.bytes, store.refused), (2, 0, 1));
    }

    #[test]
    fn a_publication_is_emptied_only_once_it_is_over_and_all_its_values_have_gone() {
        let shared = SharedStore::new(1000);
        assert!(put(&shared, FIRST, "a", 1) && put(&shared, FIRST, "b", 1));
        shared.lock().end(FIRST);
        assert!(put(&shared, SECOND, "a", 1) && shared.lock().emptied.is_empty());
        shared.lock().clear(&"*".parse().unwrap());
        assert_eq!(shared.lock().emptied, [FIRST]);
    }

    #[test]
    fn of_two_nodes_values_exactly_one_survives_and_a_later_one_wins() {
        let nodes = [SharedStore::new(1000), SharedStore::new(1000)];
        let exchange = || {
            let claims = nodes.each_ref().map(|node| node.lock().take_claims());
            for (at, node) in nodes.iter().enumerate() {
                for claim in claims[1 - at].values().flatten() {
                    node.witness(claim.clock);
                    node.lock().supersede(claim, at == 0);
                }
            }
            nodes.each_ref().map(|node| node.lock().values.len())
        };
        for node in &nodes {
            assert!(put(node, FIRST, "a", 1));
            node.lock().contest(FIRST);
        }
        assert_eq!(exchange(), [0, 1]);
        assert!(put(&nodes[0], FIRST, "a", 1));
        assert_eq!(exchange(), [1, 0]);
    }
}
