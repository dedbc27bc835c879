//! What every node says of its links, and the routing table that follows from it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::message::{Advert, Packet, Version};
use crate::topology::{NodeId, Topology};

/// The most versions in one summary. A neighbour of the first release gets a summary whole, and this
/// many fit an MTU of 1,280 with IPv6 and encryption.
const SUMMARY_LENGTH: usize = 56;

/// The cheapest route to a node. Nodes are named by their indexes in the topology.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Route {
    pub next: usize,
    /// The node before the last on the route.
    pub previous: usize,
    pub cost: u64,
}

#[derive(Default)]
pub(super) struct Adverts {
    adverts: BTreeMap<NodeId, Advert>,
    digest: u64,
}

impl Adverts {
    pub fn get(&self, node: NodeId) -> Option<&Advert> {
        self.adverts.get(&node)
    }

    /// A hash that is the same on nodes that have the same adverts.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// Stores an advert, and returns whether it replaces one from another incarnation.
    pub fn insert(&mut self, advert: Advert) -> bool {
        let incarnation = advert.version.incarnation;
        self.digest ^= digest(&advert);
        let Some(old) = self.adverts.insert(advert.node, advert) else { return false };
        self.digest ^= digest(&old);
        old.version.incarnation != incarnation
    }

    pub fn retain(&mut self, topology: &Topology) {
        self.adverts.retain(|&node, _| topology.place_of(node).is_some());
        self.digest = self.adverts.values().fold(0, |all, advert| all ^ digest(advert));
    }

    /// Packets that together list every version, and cover every node id.
    pub fn summaries(&self) -> Vec<Packet> {
        let versions: Vec<_> = self.adverts.values().map(|it| (it.node, it.version)).collect();
        let (mut summaries, mut chunks) = (Vec::new(), versions.chunks(SUMMARY_LENGTH).peekable());
        let mut first = NodeId(0);
        while let Some(chunk) = chunks.next() {
            let next = chunks.peek().map(|next| next[0].0);
            let last = NodeId(next.map_or(u32::MAX, |next| next.0 - 1));
            summaries.push(Packet::Summary { range: (first, last), versions: chunk.into() });
            first = next.unwrap_or(last);
        }
        summaries
    }

    /// The adverts that the sender of a summary lacks.
    pub fn missing_from(
        &self,
        (first, last): (NodeId, NodeId),
        versions: &[(NodeId, Version)],
    ) -> impl Iterator<Item = &Advert> {
        let known = |advert: &Advert| {
            versions.iter().any(|&(node, theirs)| node == advert.node && theirs >= advert.version)
        };
        self.adverts.range(first..=last.max(first)).map(|(_, it)| it).filter(move |it| !known(it))
    }

    /// The route from the node at `start` to each node, over the links that their adverts list.
    pub fn routes(&self, topology: &Topology, start: usize) -> Vec<Option<Route>> {
        let mut routes = vec![None; topology.nodes.len()];
        routes[start] = Some(Route { next: start, previous: start, cost: 0 });
        let mut open = BinaryHeap::from([Reverse((0, start))]);
        while let Some(Reverse((so_far, place))) = open.pop() {
            let node = &topology.nodes[place];
            let route = routes[place].filter(|route: &Route| route.cost == so_far);
            let (Some(route), Some(advert)) = (route, self.get(node.id)) else { continue };
            for &(to, cost) in &node.links {
                let cost = so_far + u64::from(cost);
                if routes[to].is_none_or(|known| cost < known.cost)
                    && advert.neighbours.binary_search(&topology.nodes[to].id).is_ok()
                {
                    let next = if place == start { to } else { route.next };
                    routes[to] = Some(Route { next, previous: place, cost });
                    open.push(Reverse((cost, to)));
                }
            }
        }
        routes
    }
}

fn digest(Advert { node, version, .. }: &Advert) -> u64 {
    [u64::from(node.0), version.serial, version.incarnation.0].into_iter().fold(
        0,
        |hash: u64, word| {
            let spread = (hash ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            spread ^ spread >> 29
        },
    )
}
