//! Where a neighbour is: at its address in the topology, or at another that it has moved to.
//!
//! A node gives each neighbour a secret *token*, which it sends only to that neighbour's address. The
//! neighbour repeats the token as its *proof*. When a link is silent and its proof comes from another
//! address, that address is sent a challenge, and the link moves there once the answer has come.

use std::net::SocketAddr;
use std::time::Duration;

use termline_client::service::Address;

use super::message::Credentials;
use crate::protocol::{Context, Peer, Time};
use crate::topology::{Node, NodeId};

/// How long a link may be down at an address that it has moved to.
const TRIAL: Duration = Duration::from_millis(1500);
/// The local address that a neighbour has sent to is given up after this much silence. This host may
/// have lost it.
const LOCAL_LIFE: Duration = Duration::from_millis(600);
/// A challenge can be answered for at most 2 to this power nanoseconds, which is 4 s.
const CHALLENGE_LIFE_BITS: u32 = 32;

pub(super) struct Whereabouts {
    node: NodeId,
    /// The address as the topology gives it.
    pub given: Address,
    /// What `given` stands for, unless it is a name that has not been resolved.
    listed: Option<SocketAddr>,
    /// Where packets go, and which of this host's addresses they come from.
    peer: Option<Peer>,
    token: u64,
    /// The neighbour's token. A node of the first release has none.
    pub proof: Option<u64>,
    heard_at: Time,
    moved_at: Time,
}

impl Whereabouts {
    pub fn new(node: &Node) -> Self {
        let (listed, peer, token, proof, heard_at, moved_at) = Default::default();
        let (node, given) = (node.id, node.address.clone());
        Self { node, given, listed, peer, token, proof, heard_at, moved_at }
    }

    pub fn peer(&self) -> Option<Peer> {
        self.peer
    }

    pub fn listed(&self) -> Option<SocketAddr> {
        self.listed
    }

    pub fn current(&self) -> Option<SocketAddr> {
        self.peer.map(|peer| peer.address)
    }

    /// Whether packets from `address` are the neighbour's. The listed address counts even after a
    /// move, because a NAT may give it to the answers to what this node sends to the new one.
    pub fn includes(&self, address: SocketAddr) -> bool {
        [self.current(), self.listed].contains(&Some(address))
    }

    /// Sets what the topology's address stands for. A link that has moved stays where it is.
    pub fn list(&mut self, address: SocketAddr, cx: &Context) {
        if self.listed == Some(address) {
            return;
        }
        if self.current() == self.listed {
            self.peer = Some(address.into());
        }
        // Whoever has the former address has been sent the former token.
        (self.listed, self.token) = (Some(address), cx.secret.token((self.node, address)));
    }

    pub fn on_heard(&mut self, from: Peer, now: Time) {
        if self.current() == Some(from.address) {
            (self.peer, self.heard_at) = (Some(from), now);
        }
    }

    /// Gives up the addresses that have stopped working.
    pub fn expire(&mut self, up: bool, now: Time) {
        if !up && now - self.moved_at >= TRIAL && self.current() != self.listed {
            self.peer = self.listed.map(Peer::from);
        } else if now - self.heard_at >= LOCAL_LIFE {
            self.peer = self.current().map(Peer::from);
        }
    }

    pub fn move_to(&mut self, peer: Peer, now: Time) {
        (self.peer, self.heard_at, self.moved_at) = (Some(peer), now, now);
    }

    /// What the node `me` shows to this neighbour.
    pub fn credentials(&self, me: NodeId) -> Credentials {
        Credentials { from: me, to: self.node, token: self.token, proof: self.proof.unwrap_or(0) }
    }

    pub fn is_proven_by(&self, credentials: &Credentials) -> bool {
        self.listed.is_some() && credentials.proof == self.token
    }

    /// The number that `address` must send back. It is good for one move.
    pub fn challenge(&self, address: SocketAddr, cx: &Context) -> u64 {
        cx.secret.token((self.node, address, self.moved_at.0, cx.now.0 >> CHALLENGE_LIFE_BITS))
    }
}
