//! What every layer of the protocol works with, and the events that it reports to the conductor.

use std::net::SocketAddr;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_log::{LogParams, Position, Sequence};

use super::path::Path;
use super::secret::Secret;
use super::{Key, Part, SocketId, Time, Wire};
use crate::counters::{Counter, Counters, Gauges, PathGauges};
use crate::stats::Trace;
use crate::topology::NodeId;

/// The time, the wire and the other things that one call into the protocol needs.
pub(super) struct Context<'a> {
    pub now: Time,
    /// No peer times out before this. After this process has stalled, a peer's silence means nothing.
    pub grace: Time,
    /// A random number that identifies this transport to its peers.
    pub node: u64,
    pub wire: &'a mut dyn Wire,
    pub counters: &'a Counters,
    pub events: &'a mut Vec<Event>,
    pub rng: &'a mut fastrand::Rng,
    pub secret: &'a Secret,
}

impl Context<'_> {
    /// Sends a control datagram. If the socket is full it is lost, like any other.
    pub fn send_control(&mut self, path: &Path, packet: &[u8]) {
        self.send_padded(path, packet, &[]);
    }

    /// Sends a control datagram that ends with `padding`.
    pub fn send_padded(&mut self, path: &Path, packet: &[u8], padding: &[u8]) {
        let prefix = path.tunnel.as_ref().map_or(&[][..], |tunnel| &tunnel.prefix);
        let parts = [(prefix, false), (packet, padding.is_empty()), (padding, true)];
        let parts = parts.into_iter().filter(|(bytes, _)| !bytes.is_empty());
        self.wire.send(
            path.socket,
            path.peer,
            &mut parts.map(|(bytes, last)| Part { bytes, last }),
        );
        self.count(Counter::ControlSent);
    }

    pub fn count(&self, counter: Counter) {
        self.counters.add(counter, 1);
    }
}

/// Names one of the driver's logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LogId(pub u64);

impl LogId {
    /// Stands for a relay's log, which the conductor does not know of.
    pub const NONE: Self = Self(u64::MAX);
}

/// A log that is handed to the protocol, to be sent or received.
pub(crate) struct NetworkLog<T> {
    pub id: LogId,
    /// The protocol's end of the log: a tap or an image writer.
    pub end: T,
    pub gauges: Arc<Gauges>,
}

/// Ties an event to the command that it answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Token(pub u64);

/// A place in a node's catalogue.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub(crate) struct Slot(pub u32);

/// Ties a reply to the question that it answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct QueryId(pub(super) u64);

/// What a transport tells the conductor.
#[derive(Debug)]
pub(crate) enum Event {
    /// A sender offers a session of a stream that is listened to.
    ImageWanted(Offer),
    /// The sender of an image has answered, which shows that its SETUP was genuine.
    Proven(LogId),
    /// The earliest message that an image's sender holds, if that lies before the image.
    History(LogId, Option<(Position, Sequence)>),
    /// The paths over which an image is received, whenever they change.
    Paths(LogId, Vec<PathReport>),
    /// The transport has let go of a log.
    Released(LogId),
    /// Something that an operator should know about a log.
    Warning(LogId, String),
    /// Something that an operator should know, and that concerns no single log.
    Problem(String),
    /// A datagram for an open port, with the node and the port that it is from.
    Datagram {
        port: String,
        from: (String, String),
        payload: Vec<u8>,
    },
    Sent(Token, Outcome),
    /// There is no trace if there is no route, or no answer.
    Traced(Token, Option<Trace>),
    /// Changes to another node's catalogue, in the order in which they were made. A change that a
    /// later one to its slot has superseded may be left out.
    Catalogue {
        node: NodeId,
        /// Whether to forget the node's earlier entries first, because it has restarted or left.
        restarted: bool,
        changes: Vec<(Slot, Option<Vec<u8>>)>,
    },
    /// A route to another node has come or gone. There is none at first.
    Reachable(NodeId, bool),
    /// A node's query, which awaits a reply.
    Question {
        id: QueryId,
        from: NodeId,
        question: Vec<u8>,
    },
    /// There is no answer if there is no route, the node is of the first release, too many queries
    /// are in flight, or nothing has come for 3 s.
    Answered(Token, Option<Vec<u8>>),
}

/// One path over which an image is received.
#[derive(Debug)]
pub(crate) struct PathReport {
    pub socket: SocketId,
    pub source: SocketAddr,
    pub gauges: Arc<PathGauges>,
}

/// What became of an exactly-once datagram. It is also sent on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum Outcome {
    Delivered,
    NoListener,
    Full,
    /// The datagram was never sent.
    NoRoute,
    /// The datagram was delivered once or not at all.
    Unknown,
}

/// A session that a sender offers, for which the conductor is to make an image.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub key: Key,
    pub source: SocketAddr,
    /// The node that publishes the session, if it is relayed.
    pub relayed_from: Option<NodeId>,
    /// The settings of a log that starts at the sender's position.
    pub params: LogParams,
    /// An earlier start that the sender can still serve.
    pub earliest: Option<(Position, Sequence)>,
    /// How far the session has been published. A relayed image starts further back, at the first
    /// unconfirmed message.
    pub reached: (Position, Sequence),
    /// Messages with lower numbers may have been delivered from an earlier image, unconfirmed.
    pub repeats_before: Sequence,
    /// Whether this continues a session whose image timed out.
    pub resumed: bool,
    /// The sender's name for this run of the session; 0 from Aeron.
    pub run: u64,
}
