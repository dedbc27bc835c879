//! A table that finds its entries by topic, without looking at those of other names.

use std::collections::{BTreeMap, BTreeSet};

use termline_log::TopicPattern;

/// Something that concerns a topic or a pattern, which never changes.
pub(super) trait HasPattern {
    fn pattern(&self) -> &TopicPattern;
}

pub(super) struct ByPattern<K, V> {
    entries: BTreeMap<K, V>,
    /// The keys of the entries for each plain name, and for each pattern with a wildcard.
    names: BTreeMap<TopicPattern, BTreeSet<K>>,
    wildcards: BTreeMap<TopicPattern, BTreeSet<K>>,
}

impl<K, V> Default for ByPattern<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), names: BTreeMap::new(), wildcards: BTreeMap::new() }
    }
}

impl<K: Copy + Ord, V: HasPattern> ByPattern<K, V> {
    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key)
    }

    pub fn contains_key(&self, key: &K) -> bool {
        self.entries.contains_key(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&K, &mut V)> {
        self.entries.iter_mut()
    }

    pub fn insert(&mut self, key: K, value: V) {
        self.remove(&key);
        self.index_of(value.pattern()).entry(value.pattern().clone()).or_default().insert(key);
        self.entries.insert(key, value);
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let value = self.entries.remove(key)?;
        let index = self.index_of(value.pattern());
        if index.get_mut(value.pattern()).is_some_and(|keys| keys.remove(key) && keys.is_empty()) {
            index.remove(value.pattern());
        }
        Some(value)
    }

    /// The entries that share a name with `pattern`, in the order of their keys.
    pub fn overlapping(&self, pattern: &TopicPattern) -> Vec<(K, &V)> {
        let others = self.names.iter().take_while(|_| !pattern.is_name());
        let compared = others.chain(&self.wildcards).filter(|(other, _)| other.overlaps(pattern));
        let keys = compared.map(|(_, keys)| keys).chain(self.names.get(pattern)).flatten();
        let mut found = Vec::from_iter(keys.filter_map(|key| Some((*key, self.get(key)?))));
        found.sort_unstable_by_key(|&(key, _)| key);
        found
    }

    /// The keys of [`ByPattern::overlapping`].
    pub fn keys_overlapping(&self, pattern: &TopicPattern) -> Vec<K> {
        self.overlapping(pattern).into_iter().map(|(key, _)| key).collect()
    }

    fn index_of(&mut self, pattern: &TopicPattern) -> &mut BTreeMap<TopicPattern, BTreeSet<K>> {
        if pattern.is_name() { &mut self.names } else { &mut self.wildcards }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl HasPattern for TopicPattern {
        fn pattern(&self) -> &TopicPattern {
            self
        }
    }

    #[test]
    fn it_finds_what_a_comparison_with_every_entry_finds_and_forgets_what_has_gone() {
        let patterns = ["a/b", "**", "a/*", "a/b", "a", "*/c", "b/c"];
        let patterns = patterns.map(|it| it.parse::<TopicPattern>().unwrap());
        let mut table = ByPattern::default();
        for key in 0..patterns.len() {
            table.insert(key, patterns[0].clone());
            table.insert(key, patterns[key].clone());
        }
        for gone in 0..patterns.len() {
            for wanted in &patterns {
                let expected = (gone..patterns.len()).filter(|&at| patterns[at].overlaps(wanted));
                assert_eq!(table.keys_overlapping(wanted), Vec::from_iter(expected), "{wanted}");
            }
            table.remove(&gone);
        }
        assert!(table.names.is_empty() && table.wildcards.is_empty());
    }
}
