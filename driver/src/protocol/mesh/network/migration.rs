//! Telling which neighbour a packet is from, and following a neighbour to a new address.
//!
//! An unknown address is sent nothing but a challenge or the answer to one. That takes the link's
//! token, and neither is longer than the packet that led to it.

use std::net::SocketAddr;

use super::{Network, NetworkEvent};
use crate::counters::Counter;
use crate::protocol::mesh::links::Link;
use crate::protocol::mesh::message::{Credentials, Hello, Packet, PathCheck, Step};
use crate::protocol::mesh::whereabouts::Whereabouts;
use crate::protocol::{Context, Event, Peer, Time};
use crate::topology::{NodeId, in_family_of};

impl Network {
    /// The neighbour at `address`, which may be this node itself.
    pub fn neighbour_at(&self, address: SocketAddr) -> Option<NodeId> {
        if address == self.address {
            return Some(self.me);
        }
        self.by_address.get(&address).map(|&at| self.links[at].node)
    }

    /// Two links can have one address while a name is out of date. The link that is up then gets it.
    pub(super) fn index_addresses(&mut self) {
        let links = || self.links.iter().zip(0..);
        let listed = links().map(|(link, at)| (link.whereabouts.listed(), at));
        let current = |up| {
            let links = links().filter(move |(link, _)| link.is_up() == up);
            links.map(|(link, at)| (link.whereabouts.current(), at))
        };
        self.by_address.clear();
        for (address, at) in listed.chain(current(false)).chain(current(true)) {
            self.by_address.extend(address.map(|address| (address, at)));
        }
    }

    /// Takes in the address that a neighbour's host name has.
    pub fn locate(&mut self, node: NodeId, address: SocketAddr, cx: &mut Context) {
        let Some(at) = self.links.iter().position(|link| link.node == node) else { return };
        let address = in_family_of(self.address, address);
        self.change_whereabouts(at, |it| it.list(address, cx));
        self.index_addresses();
    }

    /// Takes in that this node's socket has been replaced by one that it reaches at `address`.
    pub fn on_rebound(&mut self, address: SocketAddr) {
        self.address = address;
        self.events.push(NetworkEvent::Moved(self.me));
    }

    pub(super) fn expire_addresses(&mut self, at: usize, now: Time) {
        let up = self.links[at].is_up();
        self.change_whereabouts(at, |it| it.expire(up, now));
    }

    pub(super) fn change_whereabouts(&mut self, at: usize, change: impl FnOnce(&mut Whereabouts)) {
        let link = &mut self.links[at];
        let before = link.whereabouts.peer();
        change(&mut link.whereabouts);
        if link.whereabouts.peer() != before {
            self.events.push(NetworkEvent::Moved(link.node));
        }
        if link.whereabouts.current() != before.map(|peer| peer.address) {
            link.greet_now();
            self.links_due = Time(0);
            self.monitor.show_address(at, link);
            self.index_addresses();
        }
    }

    fn link_of(&self, credentials: &Credentials) -> Option<usize> {
        let is_named = |link: &Link| (link.node, self.me) == (credentials.from, credentials.to);
        self.links.iter().position(is_named)
    }

    /// The index of the link that a hello has come over. A hello from any other address may be the
    /// start of a move.
    pub(super) fn attribute(
        &mut self,
        from: Peer,
        hello: &Hello,
        cx: &mut Context,
    ) -> Option<usize> {
        let by_address = self.by_address.get(&from.address).copied();
        let Some(credentials) = &hello.credentials else { return by_address };
        let named = self.link_of(credentials);
        named.inspect(|&at| self.on_claim(at, from, credentials, cx));
        let known = named.filter(|&at| self.links[at].whereabouts.includes(from.address));
        if let (None, Some(at)) = (known, by_address)
            && self.links[at].node != credentials.from
            && !std::mem::replace(&mut self.links[at].misnamed, true)
        {
            let name = |node| self.topology.name_of(node);
            let (expected, found) = (name(self.links[at].node), name(credentials.from));
            let address = &self.links[at].whereabouts.given;
            cx.events.push(Event::Problem(format!(
                "the driver at {address} is {found}, not {expected}; check its --node, and that \
                 every node has the same topology"
            )));
        }
        known
    }

    /// Takes in that `from` claims to be the neighbour of the link `at`.
    fn on_claim(&self, at: usize, from: Peer, claim: &Credentials, cx: &mut Context) {
        let (link, whereabouts) = (&self.links[at], &self.links[at].whereabouts);
        if !link.is_silent(cx.now) || whereabouts.current() == Some(from.address) {
            return;
        }
        if whereabouts.is_proven_by(claim) {
            self.check_path(
                at,
                Step::Challenge(whereabouts.challenge(from.address, cx)),
                claim,
                from,
                cx,
            );
        } else if let Some(peer) = whereabouts.peer() {
            // If the claim is true, neither node may have had a packet from the other's known address.
            self.check_path(at, Step::Introduction(0), claim, peer, cx);
        }
    }

    fn check_path(&self, at: usize, step: Step, theirs: &Credentials, to: Peer, cx: &mut Context) {
        let ours = self.links[at].whereabouts.credentials(self.me);
        let credentials = Credentials { proof: theirs.token, ..ours };
        self.put_whole(&Packet::PathCheck(PathCheck { credentials, step }).encode(), to, cx);
    }

    pub fn on_path_check(&mut self, from: Peer, check: &PathCheck, cx: &mut Context) {
        let PathCheck { credentials, step } = check;
        let is_proven = |&at: &usize| self.links[at].whereabouts.is_proven_by(credentials);
        let Some(at) = self.link_of(credentials).filter(is_proven) else {
            return cx.count(Counter::Stranger);
        };
        let link = &mut self.links[at];
        link.whereabouts.proof = Some(credentials.token);
        match *step {
            Step::Introduction(_) => self.on_claim(at, from, credentials, cx),
            Step::Challenge(number) => {
                self.check_path(at, Step::Answer(number), credentials, from, cx);
            }
            Step::Answer(number) => {
                if link.is_silent(cx.now) && number == link.whereabouts.challenge(from.address, cx)
                {
                    cx.count(Counter::Migrations);
                    self.change_whereabouts(at, |it| it.move_to(from, cx.now));
                }
            }
        }
    }
}
