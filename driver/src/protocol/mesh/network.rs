//! Getting a packet to a node: this node's links, the adverts that it floods, and its routes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::board::Board;
use super::links::{Change, Link};
use super::message::{Advert, Body, Hello, Life, Packet, Stamp, Version};
use super::routes::{Adverts, Route};
use crate::counters::Counter;
use crate::protocol::{Context, Event, SocketId, Time};
use crate::topology::{NodeId, Topology};

/// No route is longer. A trace of this many hops fits a datagram.
const MAX_HOPS: usize = 128;
/// Changes that come within this time of the last lead to one advert and one new table.
const SETTLING: Duration = Duration::from_millis(5);

/// How a packet travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Way {
    /// Over the link to a neighbour, whatever the routing table says.
    Direct,
    Routed,
}

/// What the rest of the mesh has to act on.
#[derive(Clone, Copy, Debug)]
pub(super) enum Upset {
    /// No hop over the link to this neighbour works any more.
    Link(NodeId),
    /// A node seems to have restarted. A late advert of its last life gives the same impression.
    Restart(NodeId),
    Routes,
}

pub(super) struct Network {
    pub me: NodeId,
    pub life: Life,
    pub socket: SocketId,
    pub topology: Arc<Topology>,
    pub board: Arc<Board>,
    pub upsets: Vec<Upset>,
    address: SocketAddr,
    fingerprint: u32,
    /// Sorted by address.
    links: Vec<Link>,
    links_due: Time,
    adverts: Adverts,
    /// Of this node's advert; raised above any that an earlier life left behind.
    serial: u64,
    routes: Vec<Option<Route>>,
    /// Whether this node's advert, and its table, are out of date, and when they were last made.
    stale: (bool, bool, Time),
}

impl Network {
    /// `me` must be in `topology`, as in any that replaces it.
    pub fn new(
        me: NodeId,
        topology: Arc<Topology>,
        socket: SocketId,
        board: Arc<Board>,
        cx: &mut Context,
    ) -> Self {
        let mut network = Self {
            me,
            life: Life(cx.rng.u64(..)),
            socket,
            address: topology.nodes[topology.place_of(me).unwrap_or(0)].address,
            topology: Arc::clone(&topology),
            board,
            upsets: Vec::new(),
            fingerprint: 0,
            links: Vec::new(),
            links_due: Time(0),
            adverts: Adverts::default(),
            serial: 0,
            routes: Vec::new(),
            stale: (true, true, Time(0)),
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
            self.greet(link.hello(self.life, true, cx.now), link.address, cx);
            self.upsets.push(Upset::Link(link.node));
        }
        self.adverts.retain(&self.topology);
        self.routes.clear();
        (self.stale, self.links_due) = ((true, true, Time(0)), Time(0));
        self.settle(cx);
    }

    fn place(&self) -> usize {
        self.topology.place_of(self.me).unwrap_or(0)
    }

    /// How many hops a packet or a bind may take.
    pub fn hop_limit(&self) -> u8 {
        self.topology.nodes.len().min(MAX_HOPS) as u8
    }

    pub fn stamp(&self, now: Time) -> Stamp {
        Stamp { life: self.life, clock: now.0 }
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

    /// A recent stamp of a neighbour whose link is up.
    pub fn ticket(&self, node: NodeId, now: Time) -> Option<Stamp> {
        if node == self.me { Some(self.stamp(now)) } else { self.link(node)?.ticket() }
    }

    /// The neighbour to go to `node` by, and its address.
    pub fn next_hop(&self, node: NodeId) -> Option<(NodeId, SocketAddr)> {
        let route = (*self.routes.get(self.topology.place_of(node)?)?)?;
        self.direct(self.topology.nodes[route.next].id)
    }

    /// A neighbour whose link is up, and its address.
    pub fn direct(&self, node: NodeId) -> Option<(NodeId, SocketAddr)> {
        Some((node, if node == self.me { self.address } else { self.link(node)?.address }))
    }

    /// Sends `body` without any promise, and returns whether there is a way to `to`.
    pub fn send(&self, way: Way, to: NodeId, body: Body, cx: &mut Context) -> bool {
        match way {
            Way::Routed => self.forward(self.me, to, self.hop_limit(), body, cx),
            Way::Direct => {
                let link = self.direct(to);
                link.inspect(|&(_, address)| self.put(&Packet::Direct(body), address, cx)).is_some()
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
        let (Some((next, address)), Some(hops_left)) =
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
        cx.wire.send(self.socket, to.into(), &[], &mut std::iter::once(&packet.encode()[..]));
        cx.count(Counter::MeshSent);
    }

    fn greet(&self, hello: Option<Hello>, to: SocketAddr, cx: &mut Context) {
        if let Some(hello) = hello {
            let (digest, fingerprint) = (self.adverts.digest(), self.fingerprint);
            self.put(&Packet::Hello(Hello { digest, fingerprint, ..hello }), to, cx);
        }
    }

    pub fn on_hello(&mut self, from: NodeId, hello: &Hello, cx: &mut Context) {
        let Some(at) = self.links.iter().position(|link| link.node == from) else { return };
        let link = &mut self.links[at];
        let change = link.on_hello(hello, self.life, cx.now);
        self.links_due = self.links_due.min(link.deadline());
        let differs =
            (hello.digest != self.adverts.digest(), hello.fingerprint != self.fingerprint);
        let differed = std::mem::replace(&mut link.differs, differs);
        // One hello that differs may only have crossed an advert.
        if link.is_up() && (change.is_some() || (differs.0 && differed.0)) {
            let address = link.address;
            self.adverts.summaries().iter().for_each(|summary| self.put(summary, address, cx));
        }
        if differs.1 && !differed.1 {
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
            self.upsets.push(Upset::Link(link.node));
        }
        self.stale.0 |= matches!(change, Some(Change::Up | Change::Down));
        self.board.show_link(at, link);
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
            (self.serial, self.stale.0) = (self.serial.max(advert.version.serial), true);
            return;
        }
        // The advert's own node has told its neighbours. Summaries make up for what is lost.
        let told = |other| other == from || advert.neighbours.binary_search(&other).is_ok();
        self.flood(&advert, told, cx);
        self.upsets.extend(self.adverts.insert(advert).then_some(Upset::Restart(node)));
        self.stale.1 = true;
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
                let hello = self.links[at].hello(self.life, false, cx.now);
                self.greet(hello, self.links[at].address, cx);
            }
            self.links_due = self.links.iter().map(Link::deadline).min().unwrap_or(Time::NEVER);
        }
        if cx.now >= self.settle_due() {
            self.settle(cx);
        }
    }

    fn settle_due(&self) -> Time {
        let (advert, table, at) = self.stale;
        if advert || table { at + SETTLING } else { Time::NEVER }
    }

    fn settle(&mut self, cx: &mut Context) {
        if std::mem::replace(&mut self.stale, (false, false, cx.now)).0 {
            self.serial = self.serial.saturating_add(1);
            let up = self.links.iter().filter(|link| link.is_up());
            let mut neighbours: Vec<_> = up.map(|link| link.node).collect();
            neighbours.sort();
            let version = Version { serial: self.serial, life: self.life };
            let advert = Advert { node: self.me, version, neighbours };
            self.flood(&advert, |_| false, cx);
            self.adverts.insert(advert);
        }
        let routes = self.adverts.routes(&self.topology, self.place());
        if routes != self.routes {
            self.routes = routes;
            self.board.show_network(&self.topology, self.place(), &self.links, &self.routes);
        }
        // A change further on may make a route work whose first hop is the same.
        self.upsets.push(Upset::Routes);
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        if self.upsets.is_empty() { self.links_due.min(self.settle_due()) } else { Time(0) }
    }

    /// Tells the neighbours to route around this node.
    pub fn leave(&mut self, cx: &mut Context) {
        for at in 0..self.links.len() {
            let hello = self.links[at].hello(self.life, true, cx.now);
            self.greet(hello, self.links[at].address, cx);
        }
    }
}
