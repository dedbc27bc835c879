//! The forwarding table, which lets ordinary senders and images share the mesh's one port.
//!
//! A sender or a relay's image takes its hop for a socket of its own. A destination's image is on
//! the mesh's socket, and takes its session for the sender's address, so it outlives any one hop.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use slab::Slab;
use termline_log::Departures;

use super::message::{CONTROL, CircuitId, RunId};
use crate::protocol::{LogId, Peer, SocketId, Wire};
use crate::topology::NodeId;

/// Socket ids from here up stand for hops.
const FIRST_HOP: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HopId(usize);

impl HopId {
    pub fn socket(self) -> SocketId {
        SocketId(FIRST_HOP + self.0 as u32)
    }

    #[inline]
    fn of(socket: SocketId) -> Option<Self> {
        socket.0.checked_sub(FIRST_HOP).map(|index| Self(index as usize))
    }
}

impl CircuitId {
    #[inline]
    fn number(self) -> u64 {
        u64::from_le_bytes(self.0)
    }
}

/// The address that a session seems to come from at its destination.
pub(super) fn address_of(origin: NodeId, run: RunId) -> SocketAddr {
    (Ipv6Addr::from_bits(u128::from(origin.0) << 64 | u128::from(run.0)), 0).into()
}

/// The node that a session with such an address comes from.
pub(crate) fn origin_of(address: SocketAddr) -> Option<NodeId> {
    let IpAddr::V6(ip) = address.ip() else { return None };
    Some(NodeId((ip.to_bits() >> 64) as u32))
}

/// This node's part in one circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Source(LogId),
    /// With the hop that it receives on.
    Relay(HopId),
    Destination(SocketAddr),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Hop {
    pub neighbour: NodeId,
    pub address: SocketAddr,
    pub ours: CircuitId,
    /// Known from the bind, or from its answer.
    pub theirs: Option<CircuitId>,
    pub part: Part,
    /// Whether data comes in on it, rather than going out.
    pub inbound: bool,
}

/// News from senders and images, for their circuits.
#[derive(Clone, Copy, Debug)]
pub(super) enum News {
    /// A sender has had its turn.
    Sent(HopId),
    /// A relay's log has grown or ended.
    Received(HopId),
    Ended(Part, Ending),
    /// A subscriber wants what the source holds from before a destination's image.
    HistoryWanted(SocketAddr),
}

/// Why there is no image.
#[derive(Clone, Copy, Debug)]
pub(in crate::protocol) enum Ending {
    Parted(Departures),
    TimedOut,
    /// A subscriber wanted it, but no log could be made.
    Refused,
}

#[derive(Default)]
pub(in crate::protocol) struct Hops {
    pub(super) socket: Option<SocketId>,
    table: Slab<Hop>,
    by_ours: BTreeMap<u64, HopId>,
    by_bind: BTreeMap<(NodeId, CircuitId), HopId>,
    by_session: HashMap<SocketAddr, HopId>,
    /// At most a few for each hop, between two polls.
    pub(super) news: Vec<News>,
}

impl Hops {
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    /// Adds a hop. One that comes with the neighbour's id is inbound.
    pub(super) fn add(
        &mut self,
        (neighbour, address): (NodeId, SocketAddr),
        theirs: Option<CircuitId>,
        part: impl FnOnce(HopId) -> Part,
        rng: &mut fastrand::Rng,
    ) -> HopId {
        let mut ours = CircuitId(CONTROL);
        while ours.0 == CONTROL || self.by_ours.contains_key(&ours.number()) {
            ours = CircuitId(rng.u64(..).to_le_bytes());
        }
        let id = HopId(self.table.vacant_key());
        let part = part(id);
        self.table.insert(Hop {
            neighbour,
            address,
            ours,
            theirs,
            part,
            inbound: theirs.is_some(),
        });
        self.by_ours.insert(ours.number(), id);
        self.by_bind.extend(theirs.map(|theirs| ((neighbour, theirs), id)));
        if let Part::Destination(session) = part {
            self.by_session.insert(session, id);
        }
        id
    }

    pub(super) fn remove(&mut self, id: HopId) -> Hop {
        let hop = self.table.remove(id.0);
        self.by_ours.remove(&hop.ours.number());
        if let Some(theirs) = hop.theirs.filter(|_| hop.inbound) {
            self.by_bind.remove(&(hop.neighbour, theirs));
        }
        if let Part::Destination(session) = hop.part {
            self.by_session.remove(&session);
        }
        // Its number may be given to another hop.
        self.news.retain(|news| !matches!(news, News::Ended(Part::Relay(of), _) if *of == id));
        hop
    }

    #[inline]
    pub(super) fn get(&self, id: HopId) -> Option<&Hop> {
        self.table.get(id.0)
    }

    pub(super) fn connect(&mut self, id: HopId, theirs: CircuitId) {
        self.table[id.0].theirs = Some(theirs);
    }

    /// The hop that this node gave `id` to, if that was for the neighbour at `from`.
    #[inline]
    pub(super) fn find(&self, id: CircuitId, from: SocketAddr) -> Option<(HopId, Hop)> {
        let &hop = self.by_ours.get(&id.number())?;
        Some((hop, self.table[hop.0])).filter(|(_, hop)| hop.address == from)
    }

    pub(super) fn find_bound(&self, neighbour: NodeId, theirs: CircuitId) -> Option<HopId> {
        self.by_bind.get(&(neighbour, theirs)).copied()
    }

    pub(super) fn over(&self, neighbour: NodeId) -> Vec<HopId> {
        let crossing = self.table.iter().filter(|(_, hop)| hop.neighbour == neighbour);
        crossing.map(|(index, _)| HopId(index)).collect()
    }

    /// Whether what is sent on `socket` goes over a hop.
    #[inline]
    pub fn carries(&self, socket: SocketId) -> bool {
        socket.0 >= FIRST_HOP || self.socket == Some(socket)
    }

    /// As [`Wire::send`], for a socket that this [carries](Hops::carries). While there is no hop,
    /// datagrams are lost.
    pub fn send(
        &self,
        socket: SocketId,
        to: Peer,
        datagrams: &mut dyn Iterator<Item = &[u8]>,
        wire: &mut dyn Wire,
    ) -> usize {
        let hop = HopId::of(socket).or_else(|| self.by_session.get(&to.address).copied());
        let hop = hop.and_then(|hop| self.table.get(hop.0));
        let (Some(socket), Some(&Hop { address, theirs: Some(id), .. })) = (self.socket, hop)
        else {
            return datagrams.count();
        };
        wire.send(socket, address.into(), &id.0, datagrams)
    }

    #[inline]
    pub fn on_sent(&mut self, socket: SocketId) {
        self.news.extend(HopId::of(socket).map(News::Sent));
    }

    #[inline]
    pub fn on_received(&mut self, socket: SocketId) {
        self.news.extend(HopId::of(socket).map(News::Received));
    }

    pub fn on_history_wanted(&mut self, session: SocketAddr) {
        self.news.push(News::HistoryWanted(session));
    }

    /// The image of what comes from `source` to `socket` has ended, or was not made.
    pub fn on_ended(&mut self, socket: SocketId, source: SocketAddr, ending: Ending) {
        if self.carries(socket) {
            let part = HopId::of(socket).map_or(Part::Destination(source), Part::Relay);
            self.news.push(News::Ended(part, ending));
        }
    }
}
