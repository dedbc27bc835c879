//! A host's part in a mesh.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::protocol::mesh::{Limits, MeshConfig, Monitor, QueryId, Slot};
use crate::protocol::{Event, Outcome, SocketId, Token};
use crate::topology::{NodeId, Topology};

pub const MESH: SocketId = SocketId(2);
/// What a datagram starts with, unless it is for a circuit.
pub const CONTROL: &[u8] = b"TLMESH\0\x01";

/// The tag of a challenge, or of its answer.
pub const PATH_CHECK: u8 = 5;

/// Where the name of a routed datagram's port starts.
pub const PORT_OFFSET: usize = 69;

/// The sender and the addressee of a note, if `datagram` is a whole one.
pub fn note_in(datagram: &[u8]) -> Option<(NodeId, NodeId)> {
    let node = |at| NodeId(u32::from_le_bytes(*datagram[at..].first_chunk().unwrap()));
    let is_routed = datagram.strip_prefix(CONTROL)?.first() == Some(&4);
    (is_routed && datagram.get(PORT_OFFSET..)?.starts_with(b"termline.notes."))
        .then(|| (node(9), node(13)))
}

pub fn name(host: usize) -> String {
    format!("n{host}")
}

pub fn id(host: usize) -> NodeId {
    NodeId::of(&name(host))
}

pub struct Node {
    host: usize,
    pub topology: Arc<Topology>,
    pub limits: Limits,
    pub monitor: Arc<Monitor>,
    /// The payloads of the datagrams that the node has been given, in all of its incarnations.
    pub received: Vec<Vec<u8>>,
    pub outcomes: Vec<(Token, Outcome)>,
    /// The nodes on the way of each trace.
    pub traces: Vec<Option<Vec<String>>>,
    pub told: Told,
}

/// What the catalogue and queries have told this incarnation of a node.
#[derive(Default)]
pub struct Told {
    pub entries: BTreeMap<NodeId, BTreeMap<Slot, Vec<u8>>>,
    /// Every change, in the order in which it came.
    pub changes: Vec<(NodeId, Slot, Option<Vec<u8>>)>,
    /// The nodes whose entries were to be forgotten.
    pub restarts: Vec<NodeId>,
    pub reachable: BTreeSet<NodeId>,
    pub questions: Vec<(QueryId, NodeId, Vec<u8>)>,
    pub answers: Vec<(Token, Option<Vec<u8>>)>,
}

impl Node {
    pub fn new(host: usize, topology: Arc<Topology>) -> Self {
        let limits = Limits { relay_memory: 1 << 30, buffer: 4 << 20 };
        let (monitor, received, outcomes, traces, told) = Default::default();
        Self { host, topology, limits, monitor, received, outcomes, traces, told }
    }

    pub fn restarted(self) -> Self {
        Self { monitor: Arc::default(), told: Told::default(), ..self }
    }

    pub fn config(&self) -> MeshConfig {
        let (topology, monitor) = (Arc::clone(&self.topology), Arc::clone(&self.monitor));
        let address = super::host::address(self.host, MESH);
        MeshConfig {
            me: id(self.host),
            topology,
            socket: MESH,
            address,
            limits: self.limits,
            monitor,
        }
    }

    pub fn on_event(&mut self, event: Event) {
        match event {
            Event::Datagram { payload, .. } => self.received.push(payload),
            Event::Sent(token, outcome) => self.outcomes.push((token, outcome)),
            Event::Traced(_, trace) => {
                self.traces.push(trace.map(|it| it.hops.into_iter().map(|hop| hop.node).collect()));
            }
            Event::Catalogue { node, restarted, changes } => {
                let entries = self.told.entries.entry(node).or_default();
                if restarted {
                    entries.clear();
                    self.told.restarts.push(node);
                }
                for (slot, entry) in changes {
                    match &entry {
                        Some(entry) => entries.insert(slot, entry.clone()),
                        None => entries.remove(&slot),
                    };
                    self.told.changes.push((node, slot, entry));
                }
            }
            Event::Reachable(node, true) => assert!(self.told.reachable.insert(node)),
            Event::Reachable(node, false) => assert!(self.told.reachable.remove(&node)),
            Event::Question { id, from, question } => {
                self.told.questions.push((id, from, question))
            }
            Event::Answered(token, answer) => self.told.answers.push((token, answer)),
            other => panic!("{other:?}"),
        }
    }
}
