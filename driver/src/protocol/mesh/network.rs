//! Getting a packet to a node: this node's links, the adverts that it floods, and its routes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::links::{Change, Link};
use super::message::{Advert, Body, Hello, Incarnation, Packet, Timestamp, Version};
use super::monitor::Monitor;
use super::routes::{Adverts, Route};
use crate::counters::Counter;
use crate::protocol::{Context, Event, SocketId, Time};
use crate::topology::{NodeId, Topology};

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
    pub address: SocketAddr,
}

/// What the rest of the mesh has to act on.
#[derive(Clone, Copy, Debug)]
pub(super) enum NetworkEvent {
    /// No hop over the link to this neighbour works any more.
    LinkLost(NodeId),
    /// A node seems to have restarted. A late advert from its last incarnation looks the same.
    NodeRestarted(NodeId),
    RoutesChanged,
}

pub(super) struct Network {
    pub me: NodeId,
    pub incarnation: Incarnation,
    pub socket: SocketId,
    pub topology: Arc<Topology>,
    pub monitor: Arc<Monitor>,
    pub events: Vec<NetworkEvent>,
    address: SocketAddr,
    fingerprint: u32,
    /// Sorted by address.
    links: Vec<Link>,
    links_due: Time,
    adverts: Adverts,
    /// The serial of this node's advert. It is raised above any that an earlier incarnation left
    /// behind.
    serial: u64,
    routes: Vec<Option<Route>>,
    advert_stale: bool,
    routes_stale: bool,
    /// When the advert and the routing table were last brought up to date.
    settled_at: Time,
}

impl Network {
    /// `me` must be in `topology`, and in any topology that replaces it.
    pub fn new(
        me: NodeId,
        topology: Arc<Topology>,
        socket: SocketId,
        monitor: Arc<Monitor>,
        cx: &mut Context,
    ) -> Self {
        let mut network = Self {
            me,
            incarnation: Incarnation(cx.rng.u64(..)),
            socket,
            address: topology.nodes[topology.place_of(me).unwrap_or(0)].address,
            topology: Arc::clone(&topology),
            monitor,
            events: Vec::new(),
            fingerprint: 0,
            links: Vec::new(),
            links_due: Time(0),
            adverts: Adverts::default(),
            serial: 0,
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
            let kept = old.iter().position(|it| (it.node, it.address) == (node.id, node.address));
            self.links.push(kept.map_or_else(|| Link::new(node), |at| old.swap_remove(at)));
        }
        self.links.sort_by_key(|link| link.address);
        for mut link in old {
            self.greet(link.hello(self.incarnation, true, cx.now), link.address, cx);
            self.events.push(NetworkEvent::LinkLost(link.node));
        }
        self.adverts.retain(&self.topology);
        self.routes.clear();
        (self.advert_stale, self.links_due) = (true, Time(0));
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

    /// The neighbour at `address`, which may be this node itself.
    pub fn neighbour_at(&self, address: SocketAddr) -> Option<NodeId> {
        let link = self.links.binary_search_by_key(&address, |link| link.address);
        link.ok().map(|at| self.links[at].node).or((address == self.address).then_some(self.me))
    }

    /// The link to a neighbour, if it is up.
    pub fn link(&self, node: NodeId) -> Option<&Link> {
        self.links.iter().find(|link| link.node == node && link.is_up())
    }

    /// A recent timestamp of a neighbour whose link is up.
    pub fn ticket(&self, node: NodeId, now: Time) -> Option<Timestamp> {
        if node == self.me { Some(self.stamp(now)) } else { self.link(node)?.ticket() }
    }

    /// The first hop of the route to `node`.
    pub fn next_hop(&self, node: NodeId) -> Option<Neighbour> {
        let route = (*self.routes.get(self.topology.place_of(node)?)?)?;
        self.direct(self.topology.nodes[route.next].id)
    }

    /// The neighbour `node`, if its link is up.
    pub fn direct(&self, node: NodeId) -> Option<Neighbour> {
        let address = if node == self.me { self.address } else { self.link(node)?.address };
        Some(Neighbour { node, address })
    }

    /// Sends `body` unreliably, and returns whether there is a way to `to`.
    pub fn send(&self, way: Routing, to: NodeId, body: Body, cx: &mut Context) -> bool {
        match way {
            Routing::Routed => self.forward(self.me, to, self.hop_limit(), body, cx),
            Routing::Direct => {
                let link = self.direct(to);
                link.inspect(|link| self.put(&Packet::Direct(body), link.address, cx)).is_some()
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
        let (Some(Neighbour { node: next, address }), Some(hops_left)) =
            (self.next_hop(to), hops_left.checked_sub(1))
        else {
            return false;
        };
        if let (Body::Trace { hops, .. }, Some(link)) = (&mut body, self.link(next)) {
            hops.push((next, link.round_trip.smoothed().as_micros() as u32));
        }
        self.put(&Packet::Routed { from, to, hops_left, body }, address, cx);
        true
    }

    fn put(&self, packet: &Packet, to: SocketAddr, cx: &mut Context) {
        cx.wire.send_one(self.socket, to.into(), &packet.encode());
        cx.count(Counter::MeshSent);
    }

    fn greet(&self, hello: Option<Hello>, to: SocketAddr, cx: &mut Context) {
        if let Some(hello) = hello {
            let (digest, fingerprint) = (self.adverts.digest(), self.fingerprint);
            self.put(&Packet::Hello(Hello { digest, fingerprint, ..hello }), to, cx);
        }
    }

    /// Makes a hello due on every link.
    pub fn greet_all_now(&mut self) {
        self.links.iter_mut().for_each(Link::greet_now);
        self.links_due = Time(0);
    }

    pub fn on_hello(&mut self, from: NodeId, hello: &Hello, cx: &mut Context) {
        let Some(at) = self.links.iter().position(|link| link.node == from) else { return };
        let link = &mut self.links[at];
        let change = link.on_hello(hello, self.incarnation, cx.now);
        self.links_due = self.links_due.min(link.deadline());
        let adverts_differ = hello.digest != self.adverts.digest();
        let adverts_differed = std::mem::replace(&mut link.adverts_differ, adverts_differ);
        let topology_differs = hello.fingerprint != self.fingerprint;
        let topology_differed = std::mem::replace(&mut link.topology_differs, topology_differs);
        // A single hello with another digest may only have crossed an advert.
        if link.is_up() && (change.is_some() || (adverts_differ && adverts_differed)) {
            let address = link.address;
            self.adverts.summaries().iter().for_each(|summary| self.put(summary, address, cx));
        }
        if topology_differs && !topology_differed {
            let name = self.topology.name_of(from);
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
        self.advert_stale |= matches!(change, Some(Change::Up | Change::Down));
        self.monitor.show_link(at, link);
    }

    pub fn on_advert(&mut self, from: NodeId, advert: Advert, cx: &mut Context) {
        let (node, known) = (advert.node, self.adverts.get(advert.node));
        if self.topology.place_of(node).is_none() || !advert.neighbours.is_sorted() {
            return;
        }
        if known.is_some_and(|known| known.version >= advert.version) {
            return;
        }
        if node == self.me {
            (self.serial, self.advert_stale) = (self.serial.max(advert.version.serial), true);
            return;
        }
        // The advert's own node has sent it to its neighbours. Summaries make up for any loss.
        let told = |other| other == from || advert.neighbours.binary_search(&other).is_ok();
        self.flood(&advert, told, cx);
        self.events
            .extend(self.adverts.insert(advert).then_some(NetworkEvent::NodeRestarted(node)));
        self.routes_stale = true;
    }

    fn flood(&self, advert: &Advert, told: impl Fn(NodeId) -> bool, cx: &mut Context) {
        let packet = Packet::Advert(advert.clone());
        for link in self.links.iter().filter(|link| link.is_up() && !told(link.node)) {
            self.put(&packet, link.address, cx);
        }
    }

    pub fn on_summary(
        &self,
        from: SocketAddr,
        range: (NodeId, NodeId),
        versions: &[(NodeId, Version)],
        cx: &mut Context,
    ) {
        for advert in self.adverts.missing_from(range, versions) {
            self.put(&Packet::Advert(advert.clone()), from, cx);
        }
    }

    pub fn poll(&mut self, cx: &mut Context) {
        if cx.now >= self.links_due {
            for at in 0..self.links.len() {
                if let Some(change) = self.links[at].expire(cx.now) {
                    self.on_change(at, Some(change), cx);
                }
                let hello = self.links[at].hello(self.incarnation, false, cx.now);
                self.greet(hello, self.links[at].address, cx);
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
        (self.routes_stale, self.settled_at) = (false, cx.now);
        if std::mem::take(&mut self.advert_stale) {
            self.serial = self.serial.saturating_add(1);
            let up = self.links.iter().filter(|link| link.is_up());
            let mut neighbours: Vec<_> = up.map(|link| link.node).collect();
            neighbours.sort();
            let version = Version { serial: self.serial, incarnation: self.incarnation };
            let advert = Advert { node: self.me, version, neighbours };
            self.flood(&advert, |_| false, cx);
            self.adverts.insert(advert);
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

    /// Tells the neighbours to route around this node.
    pub fn leave(&mut self, cx: &mut Context) {
        for at in 0..self.links.len() {
            let hello = self.links[at].hello(self.incarnation, true, cx.now);
            self.greet(hello, self.links[at].address, cx);
        }
    }
}
