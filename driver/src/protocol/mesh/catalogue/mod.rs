//! The catalogue: each node's table of opaque entries, which every other node is told of.
//!
//! Every change gives a table a new *revision*, which its node's advert carries. A node that sees a
//! newer revision pulls the changed slots from the owner, and passes them to its conductor. It keeps
//! only the revision that it has reached. Once all are current, nothing is sent.

mod replica;
mod table;

use std::collections::BTreeMap;

use replica::Replica;
use table::Table;

use super::Slot;
use super::network::Network;
use super::notes::{Note, Page, Pull};
use crate::counters::Counter;
use crate::protocol::deadlines::Deadlines;
use crate::protocol::{Context, Event, Time};
use crate::topology::NodeId;

/// How many slots a table has.
pub(crate) const MAX_ENTRIES: usize = 32_768;
/// The most bytes in an entry.
pub(crate) const MAX_ENTRY: usize = 800;
/// The most pages that answer one pull.
const WINDOW: usize = 16;

fn fits(slot: Slot, entry: Option<&[u8]>) -> bool {
    (slot.0 as usize) < MAX_ENTRIES && entry.is_none_or(|entry| entry.len() <= MAX_ENTRY)
}

#[derive(Default)]
pub(super) struct Catalogue {
    table: Table,
    /// One for each other node of the topology.
    replicas: BTreeMap<NodeId, Replica>,
    pulls: Deadlines<NodeId>,
}

impl Catalogue {
    /// Sets or empties a slot of this node's table.
    pub fn advertise(
        &mut self,
        slot: Slot,
        entry: Option<Vec<u8>>,
        network: &mut Network,
        cx: &mut Context,
    ) {
        if !fits(slot, entry.as_deref()) {
            return cx.events.push(Event::Problem(format!(
                "an entry of {} bytes in slot {} is not advertised, because the catalogue has \
                 {MAX_ENTRIES} slots of {MAX_ENTRY} bytes",
                entry.map_or(0, |entry| entry.len()),
                slot.0
            )));
        }
        self.table.set(slot, entry);
        network.set_revision(self.table.revision());
    }

    pub fn on_pull(&self, from: NodeId, pull: Pull, network: &Network, cx: &mut Context) {
        for page in self.table.pages(pull, network.incarnation) {
            Note::Page(page).send(from, network, cx);
        }
    }

    pub fn on_page(&mut self, from: NodeId, page: Page, network: &Network, cx: &mut Context) {
        if !page.is_valid() {
            return cx.count(Counter::Invalid);
        }
        self.with(from, network, cx, |replica, cx| replica.on_page(page, network, cx));
    }

    /// Another node has a new advert.
    pub fn on_advert(&mut self, node: NodeId, network: &Network, cx: &mut Context) {
        self.with(node, network, cx, |replica, _| replica.on_advert());
    }

    /// A node has shown that it reads no notes.
    pub fn on_refusal(&mut self, node: NodeId, network: &Network, cx: &mut Context) {
        self.with(node, network, cx, |replica, cx| replica.on_refusal(network, cx));
    }

    /// Whether a node is known to read no notes.
    pub fn is_refused_by(&self, node: NodeId, network: &Network) -> bool {
        self.replicas.get(&node).is_some_and(|replica| replica.is_refused(network))
    }

    /// The routes have changed, and perhaps the topology.
    pub fn on_routes(&mut self, network: &Network, cx: &mut Context) {
        self.replicas.retain(|&node, replica| {
            let listed = network.topology.place_of(node).is_some();
            if !listed {
                replica.set_reachable(false, cx);
                replica.forget(cx);
            }
            listed
        });
        for node in network.topology.nodes.iter().map(|node| node.id) {
            let reachable = network.has_route(node);
            self.with(node, network, cx, |replica, cx| replica.set_reachable(reachable, cx));
        }
    }

    /// Runs `action` on the replica of another node, and schedules its next pull.
    fn with(
        &mut self,
        node: NodeId,
        network: &Network,
        cx: &mut Context,
        action: impl FnOnce(&mut Replica, &mut Context),
    ) {
        if node != network.me && network.topology.place_of(node).is_some() {
            let replica = self.replicas.entry(node).or_insert_with(|| Replica::new(node));
            action(replica, cx);
            self.pulls.set(node, replica.review(network, cx));
        }
    }

    pub fn poll(&mut self, network: &Network, cx: &mut Context) {
        while let Some(node) = self.pulls.pop_due(cx.now) {
            self.with(node, network, cx, |replica, cx| replica.pull(network, cx));
        }
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.pulls.next()
    }
}

impl Page {
    fn is_valid(&self) -> bool {
        // Each change has a revision of its own, and only the last page may cover none.
        self.after <= self.through
            && self.through <= self.latest
            && self.changes.len() as u64 <= self.through - self.after
            && (!self.changes.is_empty() || self.after == self.latest)
            && self.changes.iter().all(|(slot, entry)| fits(*slot, entry.as_deref()))
    }
}
