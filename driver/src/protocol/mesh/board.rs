//! What the mesh shows of itself. The engine writes when something changes, never for a message,
//! so the conductor can answer without asking an engine that may not be running.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::hops::Part;
use super::links::Link;
use super::routes::Route;
use crate::protocol::LogId;
use crate::protocol::time::nanos;
use crate::stats::{CircuitStats, LinkStats, MeshStats, RouteStats};
use crate::topology::{NodeId, Topology};

#[derive(Default)]
pub(crate) struct Board(Mutex<(MeshStats, BTreeMap<Part, CircuitStats>)>);

impl Board {
    /// No code that can panic runs under the lock, so poison means nothing.
    fn lock(&self) -> MutexGuard<'_, (MeshStats, BTreeMap<Part, CircuitStats>)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn stats(&self) -> MeshStats {
        let (stats, circuits) = &*self.lock();
        MeshStats { circuits: circuits.values().cloned().collect(), ..stats.clone() }
    }

    /// The circuit that a published log is the source of.
    pub fn source(&self, log: LogId) -> Option<CircuitStats> {
        self.lock().1.get(&Part::Source(log)).cloned()
    }

    /// Shows a node that has yet to hear from any other.
    pub fn show_start(&self, topology: &Topology, me: NodeId) {
        let me = topology.place_of(me).unwrap_or(0);
        self.show_network(topology, me, &[], &vec![None; topology.nodes.len()]);
    }

    pub(super) fn show_circuit(&self, part: Part, circuit: Option<CircuitStats>) {
        match circuit {
            Some(circuit) => self.lock().1.insert(part, circuit),
            None => self.lock().1.remove(&part),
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

    pub(super) fn show_network(
        &self,
        topology: &Topology,
        me: usize,
        links: &[Link],
        routes: &[Option<Route>],
    ) {
        let name = |place: usize| topology.nodes[place].name.clone();
        let links = links.iter().map(|link| LinkStats {
            node: topology.name_of(link.node),
            address: link.address.to_string(),
            up: link.is_up(),
            round_trip_ns: round_trip(link),
        });
        let routes = (0..routes.len()).filter(|&to| to != me).map(|to| {
            let back = std::iter::successors(Some(to), |&at| routes[at].map(|it| it.previous));
            let back = back.take_while(|&at| at != me && routes[at].is_some());
            let mut path: Vec<_> = back.map(name).collect();
            path.reverse();
            RouteStats { node: name(to), path, cost: routes[to].map(|route| route.cost) }
        });
        let (links, routes) = (links.collect(), routes.collect());
        let stats = &mut self.lock().0;
        (stats.node, stats.address) = (name(me), topology.nodes[me].address.to_string());
        (stats.routing, stats.links, stats.routes) = (topology.routing.into(), links, routes);
    }
}

fn round_trip(link: &Link) -> Option<u64> {
    link.is_up().then(|| nanos(link.round_trip.smoothed()))
}
