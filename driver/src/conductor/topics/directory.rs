//! The publications and the interests of the whole mesh, this node's included.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use termline_client::LONE_NODE;
use termline_client::control::to_bytes;
use termline_log::{StreamId, TopicPattern};

use super::by_pattern::{ByPattern, HasPattern};
use super::wire::{Entry, Interest, Publication, Request, parse};
use crate::conductor::{Context, Refusal, Result};
use crate::counters::Counter;
use crate::protocol::mesh::{MAX_ENTRIES, MAX_ENTRY, MeshCommand, Slot};
use crate::topology::NodeId;

/// Whose entry it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Origin {
    Here,
    Node(NodeId),
}

impl Origin {
    pub fn name(self, cx: &Context) -> String {
        match (self, &cx.node) {
            (Self::Here, Some(own)) => own.name.clone(),
            (Self::Node(node), Some(own)) => own.topology.name_of(node),
            (_, None) => LONE_NODE.into(),
        }
    }
}

/// Names a publication throughout the mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct PublicationId {
    pub origin: Origin,
    pub stream: StreamId,
}

/// What another node has added to its catalogue, or removed from it.
pub(super) enum Change {
    /// It has come or changed. The flag is set if it is new.
    Publication(PublicationId, bool),
    PublicationWithdrawn(PublicationId, TopicPattern),
    Interest(Interest),
    Request(Request),
    RequestWithdrawn(Request),
}

impl HasPattern for Publication {
    fn pattern(&self) -> &TopicPattern {
        &self.pattern
    }
}

impl HasPattern for Interest {
    fn pattern(&self) -> &TopicPattern {
        &self.pattern
    }
}

#[derive(Default)]
pub(super) struct Directory {
    pub publications: ByPattern<PublicationId, Publication>,
    pub interests: ByPattern<(Origin, u32), Interest>,
    /// The other nodes' catalogues.
    slots: BTreeMap<(NodeId, Slot), Entry>,
    /// For each node that has had a route, since when it has had none.
    cut_off: HashMap<NodeId, Option<Instant>>,
    /// The slots of this node's catalogue that are free again, and how many it has used.
    free: Vec<Slot>,
    used: u32,
}

impl Directory {
    pub fn is_reachable(&self, origin: Origin) -> bool {
        match origin {
            Origin::Here => true,
            Origin::Node(node) => self.cut_off.get(&node) == Some(&None),
        }
    }

    pub fn cut_off_at(&self, node: NodeId) -> Option<Instant> {
        *self.cut_off.get(&node)?
    }

    pub fn set_reachable(&mut self, node: NodeId, reachable: bool) {
        self.cut_off.insert(node, (!reachable).then(Instant::now));
    }

    /// The publications on the nodes that are in reach.
    pub fn reachable(&self) -> impl Iterator<Item = (PublicationId, &Publication)> {
        let all = self.publications.iter().map(|(&id, publication)| (id, publication));
        all.filter(|(id, _)| self.is_reachable(id.origin))
    }

    /// This node's publications that share a name with `pattern`.
    pub fn own(&self, pattern: &TopicPattern) -> Vec<StreamId> {
        let all = self.publications.keys_overlapping(pattern).into_iter();
        all.filter(|id| id.origin == Origin::Here).map(|id| id.stream).collect()
    }

    /// Takes a slot of this node's catalogue.
    pub fn reserve(&mut self) -> Result<Slot> {
        if self.free.is_empty() && (self.used as usize) < MAX_ENTRIES {
            self.free.push(Slot(self.used));
            self.used += 1;
        }
        self.free.pop().ok_or_else(|| {
            Refusal::limit(format!(
                "the driver has its limit of {MAX_ENTRIES} publications, subscriptions and snapshots \
                 of topics; close some, or clear retained values"
            ))
        })
    }

    /// Shows one of this node's entries to the mesh.
    pub fn advertise(&mut self, cx: &Context, slot: Slot, entry: Entry) {
        let bytes = to_bytes(&entry);
        debug_assert!(bytes.len() <= MAX_ENTRY, "every field of an entry has a limit");
        cx.tell_mesh(MeshCommand::Advertise { slot, entry: Some(bytes) });
        self.insert(Origin::Here, entry);
    }

    /// Empties and frees a slot. The caller removes the entry from its table.
    pub fn withdraw(&mut self, cx: &Context, slot: Slot) {
        cx.tell_mesh(MeshCommand::Advertise { slot, entry: None });
        self.free.push(slot);
    }

    /// Takes in changes to another node's catalogue.
    pub fn apply(
        &mut self,
        cx: &Context,
        node: NodeId,
        restarted: bool,
        entries: Vec<(Slot, Option<Vec<u8>>)>,
    ) -> Vec<Change> {
        let all = self.slots.range((node, Slot(0))..=(node, Slot(u32::MAX)));
        let forgotten = Vec::from_iter(all.take_while(|_| restarted).map(|(key, _)| (key.1, None)));
        let (origin, mut changes) = (Origin::Node(node), Vec::new());
        for (slot, bytes) in forgotten.into_iter().chain(entries) {
            let valid = |it: &Entry| !matches!(it, Entry::Publication(it) if !it.is_valid());
            let new = bytes.as_deref().and_then(parse).filter(valid);
            cx.counters.add(Counter::Invalid, usize::from(bytes.is_some() && new.is_none()));
            let old = self.slots.remove(&(node, slot));
            let is_update = match (&old, &new) {
                (Some(Entry::Publication(a)), Some(Entry::Publication(b))) => a.stream == b.stream,
                _ => old == new,
            };
            changes.extend(old.filter(|_| !is_update).map(|old| self.remove(origin, old)));
            let Some(new) = new else { continue };
            self.slots.insert((node, slot), new.clone());
            changes.extend(match &new {
                Entry::Publication(it) => {
                    let id = PublicationId { origin, stream: StreamId(it.stream) };
                    Some(Change::Publication(id, !is_update))
                }
                _ if is_update => None,
                Entry::Interest(interest) => Some(Change::Interest(interest.clone())),
                Entry::Request(request) => Some(Change::Request(request.clone())),
            });
            self.insert(origin, new);
        }
        changes
    }

    fn insert(&mut self, origin: Origin, entry: Entry) {
        match entry {
            Entry::Publication(it) => {
                self.publications.insert(PublicationId { origin, stream: StreamId(it.stream) }, it);
            }
            Entry::Interest(it) => self.interests.insert((origin, it.id), it),
            Entry::Request(_) => {}
        }
    }

    fn remove(&mut self, origin: Origin, entry: Entry) -> Change {
        match entry {
            Entry::Publication(it) => {
                let id = PublicationId { origin, stream: StreamId(it.stream) };
                self.publications.remove(&id);
                Change::PublicationWithdrawn(id, it.pattern)
            }
            Entry::Interest(it) => {
                self.interests.remove(&(origin, it.id));
                Change::Interest(it)
            }
            Entry::Request(request) => Change::RequestWithdrawn(request),
        }
    }
}
