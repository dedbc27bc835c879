//! The forwarding table. A *hop* is the part of a circuit that crosses one link, and is a tunnel for
//! the stream protocol: its datagrams start with the circuit id that the receiving node chose.

use std::collections::BTreeMap;

use slab::Slab;

use super::message::{CONTROL, CircuitId, RunId};
use super::network::Neighbour;
use crate::protocol::path::{Path, Tunnel, TunnelId};
use crate::protocol::{LogId, SocketId};
use crate::topology::NodeId;

pub(super) type HopId = TunnelId;

impl CircuitId {
    /// The id as one word, which compares faster than its bytes.
    #[inline]
    fn number(self) -> u64 {
        u64::from_le_bytes(self.0)
    }
}

/// This node's role in one circuit, with the key under which it keeps that circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum CircuitKey {
    Source(LogId),
    /// With the hop that the relay receives on.
    Relay(HopId),
    Destination(RunId),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Hop {
    pub id: HopId,
    pub neighbour: Neighbour,
    /// The circuit id that this node receives under.
    pub ours: CircuitId,
    /// The circuit id that the neighbour receives under. It comes with the bind or its answer.
    pub theirs: Option<CircuitId>,
    pub circuit: CircuitKey,
    /// Whether data comes in on the hop, rather than going out.
    pub inbound: bool,
    /// How many verdicts the answers to its bind have had.
    verdicts: u8,
}

impl Hop {
    /// The hop's part of its link's digest. It is the same at both ends once every answer has arrived.
    fn digest(&self) -> u64 {
        let ids = self.theirs.map_or(0, |theirs| theirs.number() ^ self.ours.number());
        ids.wrapping_mul(2 * u64::from(self.verdicts) + 1)
    }

    /// The hop as a path on the mesh's `socket`, once the neighbour's circuit id is known.
    #[inline]
    pub fn path(&self, socket: SocketId) -> Option<Path> {
        let tunnel = Some(Tunnel { id: self.id, prefix: self.theirs?.0 });
        Some(Path { socket, peer: self.neighbour.peer, tunnel })
    }
}

#[derive(Default)]
pub(super) struct Hops {
    table: Slab<Hop>,
    by_ours: BTreeMap<u64, HopId>,
    by_bind: BTreeMap<(NodeId, CircuitId), HopId>,
    /// The digest of each link for which it is not 0.
    digests: BTreeMap<NodeId, u64>,
}

impl Hops {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// A hash of the hops that cross the link to `neighbour`. If the neighbour's stays different, one
    /// end has a hop that the other has forgotten, or lacks an answer.
    pub fn digest(&self, neighbour: NodeId) -> u64 {
        self.digests.get(&neighbour).copied().unwrap_or(0)
    }

    /// Adds `hop` to its link's digest, or takes it out again.
    fn toggle(&mut self, hop: &Hop) {
        match self.digest(hop.neighbour.node) ^ hop.digest() {
            0 => self.digests.remove(&hop.neighbour.node),
            digest => self.digests.insert(hop.neighbour.node, digest),
        };
    }

    fn change(&mut self, id: HopId, change: impl FnOnce(&mut Hop)) -> Option<Hop> {
        let hop = self.table.get_mut(id.0 as usize)?;
        let before = *hop;
        change(hop);
        let after = *hop;
        self.toggle(&before);
        self.toggle(&after);
        Some(after)
    }

    /// Adds a hop. One that comes with the neighbour's id is inbound.
    pub fn add(
        &mut self,
        neighbour: Neighbour,
        theirs: Option<CircuitId>,
        circuit: impl FnOnce(HopId) -> CircuitKey,
        rng: &mut fastrand::Rng,
    ) -> Hop {
        let mut ours = CircuitId(CONTROL);
        while ours.0 == CONTROL || self.by_ours.contains_key(&ours.number()) {
            ours = CircuitId(rng.u64(..).to_le_bytes());
        }
        let id = TunnelId(self.table.vacant_key() as u32);
        let (circuit, inbound) = (circuit(id), theirs.is_some());
        let hop = Hop { id, neighbour, ours, theirs, circuit, inbound, verdicts: 0 };
        self.toggle(&hop);
        self.table.insert(hop);
        self.by_ours.insert(ours.number(), id);
        self.by_bind.extend(theirs.map(|theirs| ((neighbour.node, theirs), id)));
        hop
    }

    pub fn remove(&mut self, id: HopId) -> Hop {
        let hop = self.table.remove(id.0 as usize);
        self.toggle(&hop);
        self.by_ours.remove(&hop.ours.number());
        if let Some(theirs) = hop.theirs.filter(|_| hop.inbound) {
            self.by_bind.remove(&(hop.neighbour.node, theirs));
        }
        hop
    }

    #[inline]
    pub fn get(&self, id: HopId) -> Option<&Hop> {
        self.table.get(id.0 as usize)
    }

    /// Records the neighbour's circuit id for an outbound hop. Returns the hop if that is news.
    pub fn connect(&mut self, id: HopId, theirs: CircuitId) -> Option<Hop> {
        self.get(id).filter(|hop| hop.theirs.is_none())?;
        self.change(id, |hop| hop.theirs = Some(theirs))
    }

    /// Records that an answer with this many verdicts has been sent or received for a hop.
    pub fn note_answer(&mut self, id: HopId, verdicts: usize) {
        let verdicts = verdicts.try_into().unwrap_or(u8::MAX);
        self.change(id, |hop| hop.verdicts = hop.verdicts.max(verdicts));
    }

    /// Gives a hop its neighbour's new address, and returns the hop.
    pub fn move_to(&mut self, id: HopId, neighbour: Neighbour) -> Option<Hop> {
        self.change(id, |hop| hop.neighbour = neighbour)
    }

    /// The hop that this node receives under `id`.
    #[inline]
    pub fn find(&self, id: CircuitId) -> Option<Hop> {
        self.get(*self.by_ours.get(&id.number())?).copied()
    }

    /// The inbound hop that `neighbour` bound with the id `theirs`.
    pub fn find_bound(&self, neighbour: NodeId, theirs: CircuitId) -> Option<HopId> {
        self.by_bind.get(&(neighbour, theirs)).copied()
    }

    /// The hops that cross the link to `neighbour`.
    pub fn over(&self, neighbour: NodeId) -> Vec<HopId> {
        let crossing = self.table.iter().filter(|(_, hop)| hop.neighbour.node == neighbour);
        crossing.map(|(_, hop)| hop.id).collect()
    }
}
