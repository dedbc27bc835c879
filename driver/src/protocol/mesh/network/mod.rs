//! Getting a packet to a node: this node's links, the adverts that it floods, and its routes.

mod flooding;
mod fragments;
mod migration;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub(super) use fragments::Reassembly;

use super::MeshConfig;
use super::hops::Hops;
use super::links::{Change, Link};
use super::message::{Body, Hello, Incarnation, Packet, Timestamp};
use super::monitor::Monitor;
use super::routes::{Adverts, Route};
use crate::counters::Counter;
use crate::protocol::stream::SAFE_LENGTH;
use crate::protocol::{Context, Event, Part, Peer, SocketId, Time};
use crate::topology::{NodeId, Topology, in_family_of};

/// The longest route. A trace of this many hops fits in a datagram.
const MAX_HOPS: usize = 128;
/// Changes within this time of the last are batched into one advert and one routing table.
const SETTLING: Duration = Duration::from_millis(5);

/// How a packet travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Routing {
    /// Over the link to a neighbour, whatever the routing table says.
    Direct,
    Routed,
}

/// A node at the other end of a link, or this node itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Neighbour {
    pub node: NodeId,
    pub peer: Peer,
}

/// What the rest of the mesh has to act on.
#[derive(Clone, Copy, Debug)]
pub(super) enum NetworkEvent {
    /// No hop over the link to this neighbour works any more.
    LinkLost(NodeId),
    /// A node seems to have restarted. A late advert from its last incarnation looks the same.
    NodeRestarted(NodeId),
    /// The hops to this neighbour must go on between other addresses.
    Moved(NodeId),
    /// This neighbour's hellos keep showing other hops than this node has.
    HopsDiffer(NodeId),
    RoutesChanged,
}

pub(super) struct Network {
    pub me: NodeId,
    pub incarnation: Incarnation,
    pub socket: SocketId,
    pub topology: Arc<Topology>,
    pub monitor: Arc<Monitor>,
    pub events: Vec<NetworkEvent>,
    /// Where this node reaches itself.
    address: SocketAddr,
    fingerprint: u32,
    links: Vec<Link>,
    /// The index of the link that each address belongs to.
    by_address: BTreeMap<SocketAddr, usize>,
    links_due: Time,
    adverts: Adverts,
    /// The serial of this node's advert. It is raised above any that an earlier incarnation left
    /// behind.
    serial: u64,
    /// The revision of this node's catalogue.
    revision: u64,
    routes: Vec<Option<Route>>,
    advert_stale: bool,
    routes_stale: bool,
    /// When the advert and the routing table were last brought up to date.
    settled_at: Time,
}

impl Network {
    /// The node must be in the topology, and in any topology that replaces it.
    pub fn new(config: MeshConfig, cx: &mut Context) -> Self {
        let MeshConfig { me, topology, socket, address, monitor, .. } = config;
        let mut network = Self {
            me,
            incarnation: Incarnation(cx.rng.u64(..)),
            socket,
            address,
            topology: Arc::clone(&topology),
            monitor,
            events: Vec::new(),
            fingerprint: 0,
            links: Vec::new(),
            by_address: BTreeMap::new(),
            links_due: Time(0),
            adverts: Adverts::default(),
            serial: 0,
            revision: 0,
            routes: Vec::new(),
            advert_stale: true,
            routes_stale: true,
            settled_at: Time(0),
        };
        network.reload(topology, cx);
        network
    }

    pub fn reload(&mut self, topology: Arc<Topology>, cx: &mut Context) {
        let mut old = std::mem::take(&mut self.links);
        (self.fingerprint, self.topology) = (topology.fingerprint(), topology);
        for &(place, _) in &self.topology.nodes[self.place()].links {
            let node = &self.topology.nodes[place];
            let is_same = |it: &Link| it.node == node.id && it.whereabouts.given == node.address;
            let kept = old.iter().position(is_same);
            let mut link = kept.map_or_else(|| Link::new(node), |at| old.swap_remove(at));
            if let Some(address) = node.literal_address() {
                link.whereabouts.list(in_family_of(self.address, address), cx);
            }
            self.links.push(link);
        }
        self.links.sort_by_key(|link| link.whereabouts.listed());
        self.index_addresses();
        for mut link in old {
            self.greet(link.hello(self.incarnation, true, cx.now), &link, cx);
            self.events.push(NetworkEvent::LinkLost(link.node));
        }
        self.adverts.retain(&self.topology);
        self.routes.clear();
        (self.advert_stale, self.routes_stale, self.links_due) = (true, true, Time(0));
        self.settle(cx);
    }

    fn place(&self) -> usize {
        self.topology.place_of(self.me).unwrap_or(0)
    }

    /// How many hops a packet or a bind may take.
    pub fn hop_limit(&self) -> u8 {
        self.topology.nodes.len().min(MAX_HOPS) as u8
    }

    pub fn stamp(&self, now: Time) -> Timestamp {
        Timestamp { incarnation: self.incarnation, clock: now.0 }
    }

    /// The link to a neighbour, if it is up.
    pub fn link(&self, node: NodeId) -> Option<&Link> {
        self.links.iter().find(|link| link.node == node && link.is_up())
    }

    /// A recent timestamp of a neighbour whose link is up.
    pub fn ticket(&self, node: NodeId, now: Time) -> Option<Timestamp> {
        if node == self.me { Some(self.stamp(now)) } else { self.link(node)?.ticket() }
    }

    pub fn has_route(&self, node: NodeId) -> bool {
        let route = self.topology.place_of(node).and_then(|place| self.routes.get(place));
        route.is_some_and(Option::is_some)
    }

    /// The first hop of the route to `node`.
    pub fn next_hop(&self, node: NodeId) -> Option<Neighbour> {
        let route = (*self.routes.get(self.topology.place_of(node)?)?)?;
        self.direct(self.topology.nodes[route.next].id)
    }

    /// The neighbour `node`, if its link is up.
    pub fn direct(&self, node: NodeId) -> Option<Neighbour> {
        let peer = if node == self.me {
            self.address.into()
        } else {
            self.link(node)?.whereabouts.peer()?
        };
        Some(Neighbour { node, peer })
    }

    /// Sends `body` unreliably, and returns whether there is a way to `to`.
    pub fn send(&self, way: Routing, to: NodeId, body: Body, cx: &mut Context) -> bool {
        match way {
            Routing::Routed => self.forward(self.me, to, self.hop_limit(), body, cx),
            Routing::Direct => {
                self.direct(to).inspect(|&to| self.put(&Packet::Direct(body), to, cx)).is_some()
            }
        }
    }

    /// Passes a packet on towards `to`, and returns whether it could.
    pub fn forward(
        &self,
        from: NodeId,
        to: NodeId,
        hops_left: u8,
        mut body: Body,
        cx: &mut Context,
    ) -> bool {
        let (Some(next), Some(hops_left)) = (self.next_hop(to), hops_left.checked_sub(1)) else {
            return false;
        };
        if let (Body::Trace { hops, .. }, Some(link)) = (&mut body, self.link(next.node)) {
            hops.push((next.node, link.round_trip.smoothed().as_micros() as u32));
        }
        self.put(&Packet::Routed { from, to, hops_left, body }, next, cx);
        true
    }

    /// Sends a packet to a neighbour, in fragments if it is long and the neighbour reads those.
    fn put(&self, packet: &Packet, to: Neighbour, cx: &mut Context) {
        let bytes = packet.encode();
        let reads_fragments = |link: &Link| link.whereabouts.proof.is_some();
        if bytes.len() <= SAFE_LENGTH || !self.link(to.node).is_some_and(reads_fragments) {
            return self.put_whole(&bytes, to.peer, cx);
        }
        let datagrams = Vec::from_iter(fragments::cut(&bytes, cx.rng.u64(..)));
        let mut parts = datagrams.iter().map(|bytes| Part { bytes, last: true });
        cx.wire.send(self.socket, to.peer, &mut parts);
        cx.count(Counter::MeshSent);
    }

    fn put_whole(&self, bytes: &[u8], to: Peer, cx: &mut Context) {
        cx.wire.send_one(self.socket, to, bytes);
        cx.count(Counter::MeshSent);
    }

    fn put_over(&self, link: &Link, packet: &Packet, cx: &mut Context) {
        if let Some(peer) = link.whereabouts.peer() {
            self.put(packet, Neighbour { node: link.node, peer }, cx);
        }
    }

    /// Makes a hello due on every link.
    pub fn greet_all_now(&mut self) {
        self.links.iter_mut().for_each(Link::greet_now);
        self.links_due = Time(0);
    }

    fn greet(&self, hello: Option<Hello>, link: &Link, cx: &mut Context) {
        if let Some(hello) = hello {
            let (digest, fingerprint) = (self.adverts.digest(), self.fingerprint);
            let credentials = Some(link.whereabouts.credentials(self.me));
            self.put_over(
                link,
                &Packet::Hello(Hello { digest, fingerprint, credentials, ..hello }),
                cx,
            );
        }
    }

    pub fn on_hello(&mut self, from: Peer, hello: &Hello, hops: &Hops, cx: &mut Context) {
        let Some(at) = self.attribute(from, hello, cx) else { return cx.count(Counter::Stranger) };
        self.change_whereabouts(at, |it| it.on_heard(from, cx.now));
        let link = &mut self.links[at];
        link.whereabouts.proof = hello.credentials.map(|credentials| credentials.token);
        let change = link.on_hello(hello, self.incarnation, cx.now);
        self.links_due = self.links_due.min(link.deadline());
        if link.audit(hello, hops.digest(link.node), cx.now) {
            self.events.push(NetworkEvent::HopsDiffer(link.node));
        }
        let adverts_differ = hello.digest != self.adverts.digest();
        let adverts_differed = std::mem::replace(&mut link.adverts_differ, adverts_differ);
        let topology_differs = hello.fingerprint != self.fingerprint;
        let topology_differed = std::mem::replace(&mut link.topology_differs, topology_differs);
        let link = &self.links[at];
        // A single hello with another digest may only have crossed an advert.
        if link.is_up() && (change.is_some() || (adverts_differ && adverts_differed)) {
            self.adverts.summaries().iter().for_each(|summary| self.put_over(link, summary, cx));
        }
        if topology_differs && !topology_differed {
            let name = self.topology.name_of(link.node);
            cx.events.push(Event::Problem(format!(
                "node {name} has another topology; give every node the same file, and send SIGHUP"
            )));
        }
        self.on_change(at, change, cx);
    }

    fn on_change(&mut self, at: usize, change: Option<Change>, cx: &mut Context) {
        let link = &self.links[at];
        if matches!(change, Some(Change::Down | Change::Reset)) {
            cx.count(Counter::LinksLost);
            self.events.push(NetworkEvent::LinkLost(link.node));
        }
        self.monitor.show_link(at, link);
        if matches!(change, Some(Change::Up | Change::Down)) {
            (self.advert_stale, self.routes_stale, self.links[at].misnamed) = (true, true, false);
            self.index_addresses();
        }
    }

    pub fn poll(&mut self, hops: &Hops, cx: &mut Context) {
        if cx.now >= self.links_due {
            for at in 0..self.links.len() {
                if let Some(change) = self.links[at].expire(cx.now) {
                    self.on_change(at, Some(change), cx);
                }
                self.expire_addresses(at, cx.now);
                let hello = self.links[at].hello(self.incarnation, false, cx.now);
                let hops = Some(hops.digest(self.links[at].node));
                self.greet(hello.map(|hello| Hello { hops, ..hello }), &self.links[at], cx);
            }
            self.links_due = self.links.iter().map(Link::deadline).min().unwrap_or(Time::NEVER);
        }
        if cx.now >= self.settle_due() {
            self.settle(cx);
        }
    }

    fn settle_due(&self) -> Time {
        if self.advert_stale || self.routes_stale {
            self.settled_at + SETTLING
        } else {
            Time::NEVER
        }
    }

    fn settle(&mut self, cx: &mut Context) {
        self.settled_at = cx.now;
        if std::mem::take(&mut self.advert_stale) {
            self.advertise(false, cx);
        }
        if !std::mem::take(&mut self.routes_stale) {
            return;
        }
        let routes = self.adverts.routes(&self.topology, self.place());
        if routes != self.routes {
            self.routes = routes;
            self.monitor.show_network(&self.topology, self.place(), &self.links, &self.routes);
        }
        // Even if no first hop has changed, a route that was broken further on may work now.
        self.events.push(NetworkEvent::RoutesChanged);
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        if self.events.is_empty() { self.links_due.min(self.settle_due()) } else { Time(0) }
    }

    /// Tells the neighbours to route around this node, and every node to forget its catalogue.
    pub fn leave(&mut self, cx: &mut Context) {
        if self.revision > 0 {
            self.advertise(true, cx);
        }
        for at in 0..self.links.len() {
            let hello = self.links[at].hello(self.incarnation, true, cx.now);
            self.greet(hello, &self.links[at], cx);
        }
    }
}
