//! Looking up the neighbours that the topology gives by host name: at the start, at a reload, and for
//! as long as their links are down.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use termline_client::service::Address;

use super::listening::is_usable;
use crate::Topology;
use crate::conductor::names::{Lookup, Names, Resolved, is_name};
use crate::conductor::problems::Problems;
use crate::protocol::mesh::Monitor;
use crate::topology::NodeId;

const INTERVAL: Duration = Duration::from_millis(500);
/// The most look-ups at once. A name may have several, as a resolver can take many seconds to give up
/// on a name that a later look-up finds at once.
const MAX_RUNNING: usize = 32;

/// Ties the outcome of a look-up to its neighbour.
pub(crate) struct NeighbourLookup {
    node: NodeId,
    started: Instant,
}

struct Neighbour {
    node: NodeId,
    name: String,
    address: Address,
    /// What the name last resolved to.
    found: Option<SocketAddr>,
    /// Whether the last look-up failed.
    failed: bool,
    /// Whether to look the name up even if the link is up.
    stale: bool,
    due: Instant,
    /// The outcome of a look-up that started before this is out of date.
    known_at: Instant,
}

pub(in crate::conductor) struct NeighbourNames {
    neighbours: Vec<Neighbour>,
    /// The family that their addresses must have, if only one will do.
    ipv6: Option<bool>,
    running: usize,
}

impl NeighbourNames {
    pub fn new(ipv6: Option<bool>) -> Self {
        Self { neighbours: Vec::new(), ipv6, running: 0 }
    }

    pub fn set_topology(&mut self, topology: &Topology, me: NodeId) {
        let links = topology.place_of(me).into_iter().flat_map(|me| &topology.nodes[me].links);
        let nodes = links.map(|&(place, _)| &topology.nodes[place]);
        let now = Instant::now();
        let named = nodes.filter(|node| node.literal_address().is_none()).map(|node| {
            let is_same = |old: &&Neighbour| old.node == node.id && old.address == node.address;
            Neighbour {
                node: node.id,
                name: node.name.clone(),
                address: node.address.clone(),
                found: self.neighbours.iter().find(is_same).and_then(|old| old.found),
                failed: false,
                stale: true,
                due: now,
                known_at: now,
            }
        });
        self.neighbours = named.collect();
    }

    /// The longest that the conductor may sleep.
    pub fn timeout(&self) -> Option<Duration> {
        let due =
            self.neighbours.iter().map(|it| it.due).min().filter(|_| self.running < MAX_RUNNING);
        due.map(|due| due.saturating_duration_since(Instant::now()))
    }

    /// Starts the look-ups that are due.
    pub fn look_up(&mut self, names: &mut Names, monitor: &Monitor, problems: &mut Problems) {
        if self.timeout() != Some(Duration::ZERO) {
            return;
        }
        let (now, reached) = (Instant::now(), monitor.reached_neighbours());
        self.neighbours.sort_by_key(|it| it.due);
        for neighbour in self.neighbours.iter_mut().take_while(|it| it.due <= now) {
            if self.running == MAX_RUNNING {
                return;
            }
            neighbour.due = now + INTERVAL;
            if !neighbour.stale && reached.contains(&neighbour.node) {
                continue;
            }
            let hosts = Some(neighbour.address.host.clone()).filter(|host| is_name(host));
            let lookup = Lookup::Neighbour(NeighbourLookup { node: neighbour.node, started: now });
            match names.look_up(Vec::from_iter(hosts), lookup) {
                Ok(()) => (self.running, neighbour.stale) = (self.running + 1, false),
                Err(refusal) => problems.note(refusal.into_message()),
            }
        }
    }

    /// Takes in the outcome of a look-up, and returns the neighbour with its address if it has one.
    pub fn on_resolved(
        &mut self,
        NeighbourLookup { node, started }: NeighbourLookup,
        resolved: &Resolved,
        problems: &mut Problems,
    ) -> Option<(NodeId, SocketAddr)> {
        self.running -= 1;
        let neighbour =
            self.neighbours.iter_mut().find(|it| it.node == node && it.known_at <= started)?;
        neighbour.known_at = started;
        let Neighbour { name, address, found, failed, .. } = neighbour;
        let all = resolved.all(address).map_err(|refusal| refusal.into_message());
        let chosen = all.and_then(|mut all| {
            all.retain(|it| is_usable(it, self.ipv6));
            let chosen = found.filter(|it| all.contains(it)).or(all.first().copied());
            chosen.ok_or_else(|| {
                format!("{:?} has no address that this node can send to", address.host)
            })
        });
        let had_failed = std::mem::replace(failed, chosen.is_err());
        match chosen {
            Ok(chosen) => {
                if found.replace(chosen).is_some_and(|before| before != chosen) || had_failed {
                    tracing::info!("node {name} is at {chosen}");
                }
                return Some((node, chosen));
            }
            Err(_) if had_failed => {}
            Err(problem) => problems.note(format!(
                "node {name}: {problem}; it is looked up again while its link is down"
            )),
        }
        None
    }
}
