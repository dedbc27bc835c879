//! What a mesh promises, a file per topic.

mod addresses;
mod catalogue;
mod circuits;
mod datagrams;
mod flow_control;
mod forgery;
mod mtu;
mod queries;
mod random;
#[cfg(fuzzing)]
pub mod rig;
mod routing;
mod silence;
mod statuses;
mod successors;
mod topic_sources;

use std::sync::Arc;
use std::time::Duration;

use termline_client::Reach;
use termline_client::service::FlowControl;
use termline_log::{EndReason, SessionId};

use super::{Link, MINUTE, Stream, Traffic, World, ms};
use crate::protocol::mesh::{MeshCommand, SourceConfig};
use crate::protocol::{Command, ImageConfig, Time};
use crate::sim::host::{address, image_config};
use crate::sim::node::{MESH, Node, id, name};
use crate::stats::MeshStats;
use crate::topology::Topology;

/// How long the ends of a circuit wait for a route.
const OUTAGE: Duration = Duration::from_secs(30);
/// Two hosts, and the cost of going between them.
type Edge = (usize, usize, u32);
const LINE: [Edge; 3] = [(0, 1, 1), (1, 2, 1), (2, 3, 1)];
/// From 0 to 3 by way of 1, or else of 2.
const DIAMOND: [Edge; 4] = [(0, 1, 1), (1, 3, 1), (0, 2, 2), (2, 3, 2)];
/// From 0 by way of 1 and 2 to each of 3 and 4.
const FORK: [Edge; 4] = [(0, 1, 1), (1, 2, 1), (2, 3, 1), (2, 4, 1)];

fn topology(hosts: usize, head: &str) -> Arc<Topology> {
    let node = |host| format!("{} = {{ address = '{}' }}\n", name(host), address(host, MESH));
    let nodes: String = (0..hosts).map(node).collect();
    Arc::new(format!("{head}\n[nodes]\n{nodes}").parse().unwrap())
}

fn linked(edges: &[Edge]) -> Arc<Topology> {
    let hosts = edges.iter().map(|&(a, b, _)| a.max(b) + 1).max().unwrap();
    let link = |&(a, b, cost): &Edge| format!("['{}', '{}', {cost}],", name(a), name(b));
    topology(hosts, &format!("links = [{}]", edges.iter().map(link).collect::<String>()))
}

/// Each other host once with a lower one, and `extra` more links.
fn random_edges(hosts: usize, extra: usize, rng: &mut fastrand::Rng) -> Vec<Edge> {
    let ends = Vec::from_iter((1..hosts).chain((0..extra).map(|_| rng.usize(1..hosts))));
    let mut edges = Vec::from_iter(ends.iter().map(|&b| (rng.usize(..b), b, rng.u32(1..9))));
    edges.sort();
    edges.dedup_by_key(|&mut (a, b, _)| (a, b));
    edges
}

fn small(stream: i32) -> Stream {
    Stream::unicast(0).id(stream).term_length(64 << 10)
}

/// Messages that take `count` milliseconds to write.
fn paced(count: u64) -> Traffic {
    Traffic { count, lengths: (0, 3000), rest: (10, ms(10)) }
}

fn relay_config() -> ImageConfig {
    ImageConfig { timeout: OUTAGE, ..image_config() }
}

impl World {
    /// A mesh that has had time to find its routes.
    fn mesh(seed: u64, topology: &Arc<Topology>) -> Self {
        let mut world = Self::new(seed, topology.nodes.len());
        world.lay_links(topology);
        for (index, host) in world.hosts.iter_mut().enumerate() {
            host.join(Node::new(index, Arc::clone(topology)));
        }
        world.run_for(ms(600));
        world
    }

    fn lay_links(&mut self, topology: &Topology) {
        for (from, node) in topology.nodes.iter().enumerate() {
            for to in node.links.iter().map(|&(to, _)| to).chain([from]) {
                let delay = Duration::from_micros(if to == from { 10 } else { 500 });
                self.network.pairs.entry((from, to)).or_insert(Link::with_delay(delay));
            }
        }
    }

    fn link(&mut self, from: usize, to: usize) -> &mut Link {
        self.network.pairs.get_mut(&(from, to)).unwrap()
    }

    /// Every link but those from a host to itself.
    fn cables(&mut self) -> impl Iterator<Item = &mut Link> {
        self.network.pairs.iter_mut().filter(|((from, to), _)| from != to).map(|(_, link)| link)
    }

    /// Cuts one direction of a link, from now on.
    fn cut(&mut self, from: usize, to: usize, time: Duration) {
        let now = self.elapsed();
        self.link(from, to).cuts.push(now..now + time);
    }

    fn node(&mut self, host: usize) -> &mut Node {
        self.hosts[host].node.as_mut().unwrap()
    }

    fn stats(&mut self, host: usize) -> MeshStats {
        self.node(host).monitor.stats()
    }

    fn tell(&mut self, host: usize, command: MeshCommand) {
        self.hosts[host].commands.push(Command::Mesh(command));
    }

    fn reload(&mut self, host: usize, topology: &Arc<Topology>) {
        self.lay_links(topology);
        self.node(host).topology = Arc::clone(topology);
        self.tell(host, MeshCommand::Reload(Arc::clone(topology)));
    }

    fn kill(&mut self, host: usize) {
        self.hosts[host].paused_until = Time::NEVER;
    }

    fn stop(&mut self, host: usize) {
        self.hosts[host].commands.push(Command::Stop);
        self.run_for(Duration::ZERO);
        self.kill(host);
    }

    fn revive(&mut self, host: usize) {
        self.hosts[host].restart(self.rng.u64(..));
    }

    /// Publishes to `to`, and waits for a subscriber at each.
    fn relay(&mut self, from: usize, to: &[usize], stream: Stream, traffic: Traffic) {
        self.relay_with(from, to, stream, traffic, None);
    }

    fn relay_with(
        &mut self,
        from: usize,
        to: &[usize],
        mut stream: Stream,
        traffic: Traffic,
        flow: Option<FlowControl>,
    ) {
        stream.params.session = SessionId(self.rng.i32(..));
        let mut destinations = Vec::from_iter(to.iter().map(|&host| id(host)));
        destinations.sort();
        let (mtu, unattended) = (stream.config.mtu / 64 * 64, stream.config.unattended);
        let config = SourceConfig {
            destinations,
            mtu,
            grows: mtu == 1408,
            flow,
            unattended,
            timeout: OUTAGE,
            topic: None,
        };
        self.hosts[from].relay(stream.params, config, traffic);
        self.hosts[from].publishers.last_mut().unwrap().receivers = to.len();
    }

    /// Publishes to a new subscriber at each of `to`.
    fn connect(&mut self, from: usize, to: &[usize], stream: Stream, traffic: Traffic) {
        for &host in to {
            self.subscribe_with(host, stream.params.stream.0, traffic, relay_config());
        }
        self.relay(from, to, stream, traffic);
    }

    /// Runs until host 0's first circuit gives this status for `to`, as reported by `at`.
    #[track_caller]
    fn await_status(&mut self, to: usize, reach: Reach, at: usize) {
        let shown = self.run_until(ms(4000), |world| {
            let circuits = world.stats(0).circuits;
            let mut all = circuits.iter().flat_map(|circuit| &circuit.destinations);
            all.any(|it| it.node == name(to) && it.reach == (reach as u8, name(at)))
        });
        assert!(shown, "no {reach:?} from {at}: {:#?}", self.hosts);
    }

    /// Runs until every subscriber has had every message, and nothing is left of any circuit.
    #[track_caller]
    fn finish_whole(&mut self, limit: Duration) {
        self.finish(limit);
        for app in self.hosts.iter().flat_map(|host| &host.subscribers) {
            let whole = (app.first, app.lost, &app.ends[..]) == (0, 0, &[EndReason::Closed]);
            assert!(whole, "{app:?} from {}", app.first);
        }
        self.drain();
    }

    /// Runs until no live host has a log, a circuit, a forwarding entry or a reservation.
    #[track_caller]
    fn drain(&mut self) {
        self.await_each(|stats| {
            stats.circuits.is_empty() && stats.forwarding_entries + stats.reserved_bytes == 0
        });
        let mut live = self.hosts.iter().filter(|host| host.paused_until != Time::NEVER);
        assert!(live.all(|host| host.logs.is_empty()), "a log is still held: {:#?}", self.hosts);
    }

    /// Runs until the monitor of every live host is as wanted.
    #[track_caller]
    fn await_each(&mut self, wanted: impl Fn(&MeshStats) -> bool) {
        let end = self.now + 2 * MINUTE;
        for pause in (1..).map(|round| ms(20 * round)) {
            let live = self.hosts.iter().filter(|host| host.paused_until != Time::NEVER);
            let mut boards = live.flat_map(|host| &host.node).map(|node| node.monitor.stats());
            let Some(stats) = boards.find(|stats| !wanted(stats)) else { return };
            assert!(self.now < end, "{stats:?} {:#?}", self.hosts);
            self.run_for(pause);
        }
    }
}
