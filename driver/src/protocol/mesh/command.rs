//! What the conductor gives the mesh.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use termline_log::Tap;

use super::{Limits, Monitor, QueryId, Slot, SourceConfig, Subscriber};
#[cfg(doc)]
use crate::protocol::Event;
use crate::protocol::{LogId, NetworkLog, SocketId, Token};
use crate::topology::{NodeId, Topology};

/// How a node joins a mesh.
pub(crate) struct MeshConfig {
    pub me: NodeId,
    pub topology: Arc<Topology>,
    /// The node's one socket. It is also the endpoint of the sessions that are for this node.
    pub socket: SocketId,
    /// Where the socket gets what it sends to itself. Neighbours' addresses are put in its family.
    pub address: SocketAddr,
    pub limits: Limits,
    pub monitor: Arc<Monitor>,
}

/// What the conductor asks of the mesh.
#[allow(clippy::large_enum_variant, reason = "a command is moved once, and off the data path")]
pub(crate) enum MeshCommand {
    /// Replaces the topology.
    Reload(Arc<Topology>),
    /// Gives the address that a neighbour's host name has.
    Locate { node: NodeId, address: SocketAddr },
    /// The node's socket has been replaced. This is the new [`MeshConfig::address`].
    Rebound(SocketAddr),
    /// Starts sending a log. It is [`Event::Released`] some time after the log has ended, or once
    /// a topic has no destination left.
    Send { log: NetworkLog<Tap>, config: SourceConfig },
    /// Replaces the nodes that want a topic's log. It is ignored if the log has been released.
    Retarget { log: LogId, subscribers: Vec<Subscriber> },
    /// Starts or stops taking datagrams for a port.
    Port { name: String, open: bool },
    /// The owner of a port has taken this many datagrams.
    Taken { name: String, count: usize },
    /// Answered by [`Event::Sent`].
    Datagram {
        token: Token,
        to: (NodeId, String),
        from: String,
        payload: Vec<u8>,
        timeout: Duration,
    },
    /// Answered by [`Event::Traced`].
    Trace { token: Token, to: NodeId },
    /// Sets or empties a slot of this node's catalogue. Other nodes get an [`Event::Catalogue`].
    Advertise { slot: Slot, entry: Option<Vec<u8>> },
    /// Raises an [`Event::Question`] on a node, which may be this one. Answered by
    /// [`Event::Answered`].
    Query { token: Token, to: NodeId, question: Vec<u8> },
    /// Answers an [`Event::Question`].
    Reply { id: QueryId, answer: Vec<u8> },
}
