//! What a node knows of a recording's copies, and how two copies' histories relate.

use borsh::{BorshDeserialize, BorshSerialize};
use termline_client::control::check_node_name;
use termline_client::stats::{MirroringStats, SplitStats};
use termline_log::Sequence;
use termline_log::archive::{Archive, ArchiveError, RecordingName, Result, Tip};

use crate::stats::build;

/// The most other nodes that a recording remembers. The earliest is forgotten first.
pub const MAX_PEERS: usize = 16;
pub const MAX_PROMOTIONS: usize = 1024;

/// The stored and wire form of a [`Tip`]: the term, the offset, the sequence and the salt.
pub type Place = [u64; 4];

pub fn to_place(tip: Tip) -> Place {
    [tip.term, tip.offset, tip.sequence.0, tip.salt]
}

pub fn to_tip([term, offset, sequence, salt]: Place) -> Tip {
    Tip { term, offset, sequence: Sequence(sequence), salt }
}

pub fn sequence_at(place: Option<Place>) -> u64 {
    place.map_or(0, |place| to_tip(place).sequence.0)
}

/// The body of a recording's `lineage` file.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Lineage {
    pub history: History,
    /// Set in a mirror.
    pub source: Option<Source>,
    /// The other nodes that have had a copy.
    pub peers: Vec<String>,
    /// The node that has been promoted in this copy's place.
    pub superseded_by: Option<String>,
    pub splits: Vec<Split>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Source {
    pub node: String,
    /// Whether a driver should be following that node.
    pub started: bool,
}

/// Which recording this is a copy of, and who has written it. The epoch counts the promotions.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct History {
    /// A random number, chosen when the recording is first mirrored. It is 0 until then.
    pub origin: u64,
    pub promotions: Vec<Promotion>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Promotion {
    pub node: String,
    /// A random number, which tells two promotions of one node apart.
    pub id: u64,
    /// Where the mirror ended.
    pub at: Option<Place>,
}

/// How one history stands to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Relation {
    Same,
    /// This one has been promoted in the other's place.
    Ahead,
    Behind,
    /// Each has a promotion that the other lacks.
    Rival,
    Unrelated,
}

impl History {
    /// Whether another node's history is within the limits that keep a lineage small.
    pub fn is_sound(&self) -> bool {
        self.promotions.len() <= MAX_PROMOTIONS
            && self.promotions.iter().all(|it| check_node_name(&it.node).is_ok())
    }

    /// How this history stands to `other` and, unless they are the same, where they part.
    pub fn relate(&self, other: &Self) -> (Relation, Option<Place>) {
        if self.origin != other.origin || self.origin == 0 {
            return (Relation::Unrelated, None);
        }
        let pairs = self.promotions.iter().zip(&other.promotions);
        let common = pairs.take_while(|(ours, theirs)| ours == theirs).count();
        match (self.promotions.get(common), other.promotions.get(common)) {
            (None, None) => (Relation::Same, None),
            (Some(ours), None) => (Relation::Ahead, ours.at),
            (None, Some(theirs)) => (Relation::Behind, theirs.at),
            (Some(ours), Some(theirs)) => (Relation::Rival, ours.at.min(theirs.at)),
        }
    }

    /// Whether a copy with this history must give way to one with `other`.
    pub fn yields_to(&self, other: &Self) -> bool {
        self.origin == other.origin && self.promotions.len() < other.promotions.len()
    }
}

/// Two copies that each have, or may get, messages that the other lacks.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Split {
    pub node: String,
    /// How this copy stands to that node's.
    pub relation: Relation,
    /// The first message that the two may not share.
    pub from: u64,
    /// The ends of this copy and of that node's, when they were compared.
    pub ours: u64,
    pub theirs: u64,
}

impl std::fmt::Display for Split {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { node, from, .. } = self;
        let range = |end: u64| match end.saturating_sub(*from) {
            0 => "no message".into(),
            1 => format!("message {from}"),
            _ => format!("messages {from} to {}", end - 1),
        };
        let cause = match self.relation {
            Relation::Same => "the recording has lost or replaced what its mirror has",
            Relation::Ahead => "this node was promoted without them all",
            Relation::Behind => "that node was promoted without them all",
            Relation::Rival => "both were promoted",
            Relation::Unrelated => "they are different recordings",
        };
        write!(
            f,
            "split with node {node}: from message {from} on, this node has {} and node {node} has \
             {} ({cause}); nothing is overwritten, so save what you need with `termline replay \
             --from {from}`, delete one copy, and mirror the other",
            range(self.ours),
            range(self.theirs)
        )
    }
}

impl Lineage {
    pub fn load(archive: &Archive, name: &RecordingName) -> Result<Option<Self>> {
        let body = match archive.lineage(name) {
            Err(ArchiveError::NotFound { .. }) => None,
            body => body?,
        };
        let unknown =
            |_| ArchiveError::mirroring(name, "has a lineage of a newer Termline; upgrade");
        body.map(|body| borsh::from_slice(&body).map_err(unknown)).transpose()
    }

    pub fn add_peer(&mut self, node: &str) {
        if !self.peers.iter().any(|known| known == node) {
            self.peers.push(node.into());
        }
        self.peers.drain(..self.peers.len().saturating_sub(MAX_PEERS));
    }

    /// Replaces what is known of a split with `node`.
    pub fn set_split(&mut self, node: &str, split: Option<Split>) {
        self.splits.retain(|known| known.node != node);
        self.splits.extend(split);
        self.splits.drain(..self.splits.len().saturating_sub(MAX_PEERS));
    }

    /// Why nothing may be added to this copy, if it has been superseded.
    pub fn fence(&self, name: &RecordingName) -> Option<String> {
        let node = self.superseded_by.as_ref()?;
        Some(match self.splits.first() {
            Some(split) => format!("is superseded by node {node}, and there is a {split}"),
            None => format!(
                "is superseded by node {node}, which was promoted; follow it with `termline \
                 record mirror {name} --node {node}`"
            ),
        })
    }

    /// Whether this copy may become a mirror of one with `history`. Only a later epoch lifts a fence.
    pub fn may_follow(&self, history: &History) -> bool {
        self.superseded_by.is_none() || self.history.yields_to(history)
    }

    pub fn stats(&self) -> MirroringStats {
        let split = |it: &Split| {
            build!(SplitStats {
                node: it.node.clone(),
                first_sequence: it.from,
                next_sequence_here: it.ours,
                next_sequence_there: it.theirs,
                text: it.to_string(),
            })
        };
        build!(MirroringStats {
            role: if self.source.is_some() { "mirror" } else { "source" }.into(),
            source: self.source.as_ref().map(|source| source.node.clone()),
            started: self.source.as_ref().is_some_and(|source| source.started),
            epoch: self.history.promotions.len() as u64,
            superseded_by: self.superseded_by.clone(),
            splits: self.splits.iter().map(split).collect(),
        })
    }
}

/// What a recording's files say of its other copies.
///
/// # Errors
/// When its lineage cannot be read.
#[doc(hidden)]
pub fn stored_mirroring(archive: &Archive, name: &RecordingName) -> Result<Option<MirroringStats>> {
    Ok(Lineage::load(archive, name)?.map(|lineage| lineage.stats()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn history(promotions: &[(u64, u64)]) -> History {
        let promotion = |&(id, at)| Promotion { node: "b".into(), id, at: Some([0, at, at, 9]) };
        History { origin: 7, promotions: promotions.iter().map(promotion).collect() }
    }

    #[test]
    fn histories_part_at_the_first_promotion_that_they_do_not_share() {
        let relate = |ours: &[_], theirs: &[_]| {
            let (relation, fork) = history(ours).relate(&history(theirs));
            (relation, sequence_at(fork))
        };
        assert_eq!(relate(&[(1, 5)], &[(1, 5)]), (Relation::Same, 0));
        assert_eq!(relate(&[(1, 5), (2, 8), (3, 9)], &[(1, 5)]), (Relation::Ahead, 8));
        assert_eq!(relate(&[], &[(1, 5)]), (Relation::Behind, 5));
        assert_eq!(relate(&[(1, 5)], &[(2, 4)]), (Relation::Rival, 4));
        assert_eq!(History::default().relate(&History::default()).0, Relation::Unrelated);
    }

    #[test]
    fn a_history_with_a_bad_name_or_too_many_promotions_is_unsound() {
        assert!(history(&[(1, 5); MAX_PROMOTIONS]).is_sound());
        assert!(!history(&[(1, 5); MAX_PROMOTIONS + 1]).is_sound());
        let mut named = history(&[(1, 5)]);
        named.promotions[0].node = "b".repeat(1000);
        assert!(!named.is_sound());
    }

    #[test]
    fn version_1_of_the_stored_form_is_read() {
        let text = |text: &str| [&(text.len() as u32).to_le_bytes(), text.as_bytes()].concat();
        let words = |words: &[u64]| Vec::from_iter(words.iter().flat_map(|it| it.to_le_bytes()));
        let one = vec![1, 0, 0, 0];
        let sample = [
            [words(&[7]), one.clone(), text("b"), words(&[1]), vec![1], words(&[0, 5, 5, 9])]
                .concat(),
            [vec![1], text("b"), vec![1], one.clone(), text("c"), vec![1], text("c")].concat(),
            [one, text("c"), vec![2], words(&[5, 6, 7])].concat(),
        ];
        let split =
            Split { node: "c".into(), relation: Relation::Behind, from: 5, ours: 6, theirs: 7 };
        let expected = Lineage {
            history: history(&[(1, 5)]),
            source: Some(Source { node: "b".into(), started: true }),
            peers: vec!["c".into()],
            superseded_by: Some("c".into()),
            splits: vec![split],
        };
        assert_eq!(borsh::from_slice::<Lineage>(&sample.concat()).unwrap(), expected);
    }
}
