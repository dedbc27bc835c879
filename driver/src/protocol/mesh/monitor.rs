//! The mesh's statistics. The engine updates them when something changes, never for a message, so
//! the conductor can read them even while the engine is not running.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::hops::CircuitKey;
use super::links::Link;
use super::routes::Route;
use crate::protocol::LogId;
use crate::protocol::time::nanos;
use crate::stats::{CircuitStats, LinkStats, MeshStats, RouteStats, build};
use crate::topology::{NodeId, Topology, unmapped};

#[derive(Default)]
pub(crate) struct Monitor(Mutex<(MeshStats, BTreeMap<CircuitKey, CircuitStats>)>);

impl Monitor {
    /// No code that can panic runs under the lock, so poison means nothing.
    fn lock(&self) -> MutexGuard<'_, (MeshStats, BTreeMap<CircuitKey, CircuitStats>)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn stats(&self) -> MeshStats {
        let (stats, circuits) = &*self.lock();
        build!(MeshStats { circuits: circuits.values().cloned().collect(), ..stats.clone() })
    }

    /// The circuit that a published log is the source of.
    pub fn source(&self, log: LogId) -> Option<CircuitStats> {
        self.lock().1.get(&CircuitKey::Source(log)).cloned()
    }

    /// The neighbours whose links are up.
    pub fn reached_neighbours(&self) -> Vec<NodeId> {
        self.lock()
            .0
            .links
            .iter()
            .filter(|link| link.up)
            .map(|link| NodeId::of(&link.node))
            .collect()
    }

    /// Shows the node's state at its start, before it has heard from any other.
    pub fn show_start(&self, topology: &Topology, me: NodeId) {
        let me = topology.place_of(me).unwrap_or(0);
        self.show_network(topology, me, &[], &vec![None; topology.nodes.len()]);
    }

    pub(super) fn show_circuit(&self, circuit_key: CircuitKey, circuit: Option<CircuitStats>) {
        match circuit {
            Some(circuit) => self.lock().1.insert(circuit_key, circuit),
            None => self.lock().1.remove(&circuit_key),
        };
    }

    pub(super) fn show_totals(&self, [entries, reserved, records]: [u64; 3]) {
        let stats = &mut self.lock().0;
        (stats.forwarding_entries, stats.reserved_bytes, stats.datagram_records) =
            (entries, reserved, records);
    }

    pub(super) fn show_link(&self, at: usize, link: &Link) {
        if let Some(shown) = self.lock().0.links.get_mut(at) {
            shown.round_trip_ns = round_trip(link);
            shown.up = link.is_up();
        }
    }

    pub(super) fn show_address(&self, at: usize, link: &Link) {
        if let Some(shown) = self.lock().0.links.get_mut(at) {
            shown.address = address(link);
        }
    }

    pub(super) fn show_network(
        &self,
        topology: &Topology,
        me: usize,
        links: &[Link],
        routes: &[Option<Route>],
    ) {
        let name = |place: usize| topology.nodes[place].name.clone();
        let links = links.iter().map(|link| {
            build!(LinkStats {
                node: topology.name_of(link.node),
                address: address(link),
                up: link.is_up(),
                round_trip_ns: round_trip(link),
            })
        });
        let routes = (0..routes.len()).filter(|&to| to != me).map(|to| {
            let back = std::iter::successors(Some(to), |&at| routes[at].map(|it| it.previous));
            let back = back.take_while(|&at| at != me && routes[at].is_some());
            let mut path: Vec<_> = back.map(name).collect();
            path.reverse();
            build!(RouteStats { node: name(to), path, cost: routes[to].map(|route| route.cost) })
        });
        let (links, routes) = (links.collect(), routes.collect());
        let stats = &mut self.lock().0;
        (stats.node, stats.address) = (name(me), topology.nodes[me].address.to_string());
        (stats.routing, stats.links, stats.routes) = (topology.routing.into(), links, routes);
    }
}

/// Where a link's packets go, or else the name that has yet to be resolved.
fn address(Link { whereabouts, .. }: &Link) -> String {
    let current = whereabouts.current();
    current.map_or_else(|| whereabouts.given.to_string(), |address| unmapped(address).to_string())
}

fn round_trip(link: &Link) -> Option<u64> {
    link.is_up().then(|| nanos(link.round_trip.smoothed()))
}
