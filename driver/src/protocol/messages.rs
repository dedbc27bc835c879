//! What the conductor and a transport tell each other.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use termline_client::control::FlowControl;
use termline_log::{ImageWriter, LogParams, Position, Sequence, StreamId, Tap};

use super::SocketId;
use super::mesh::{MeshCommand, MeshConfig, Outcome};
use super::wire::Ids;
use crate::counters::Gauges;
use crate::stats::Trace;

/// Names one of the driver's logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LogId(pub u64);

impl LogId {
    /// Stands for a relay's log, which the conductor does not know of.
    pub const NONE: Self = Self(u64::MAX);
}

/// Ties an event to the command that it answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Token(pub u64);

/// Names a session as it arrives on, or leaves from, one socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key {
    pub socket: SocketId,
    pub ids: Ids,
}

pub(crate) enum Command {
    /// Starts sending a log. It is [`Event::Released`] some time after the log has ended.
    Send {
        log: LogId,
        socket: SocketId,
        tap: Tap,
        config: SenderConfig,
        gauges: Arc<Gauges>,
    },
    /// Adds a destination to a sender with [`Destinations::Manual`], or removes one.
    Destination {
        key: Key,
        address: SocketAddr,
        add: bool,
    },
    /// Makes a socket a receiving endpoint, or changes its settings.
    Endpoint {
        socket: SocketId,
        config: EndpointConfig,
    },
    /// Starts or stops accepting the sessions of a stream.
    Listen {
        socket: SocketId,
        stream: StreamId,
        config: Option<ImageConfig>,
    },
    /// Answers [`Event::ImageWanted`] with a log.
    OpenImage {
        key: Key,
        /// The session's images that timed out and still have subscribers.
        earlier: Vec<termline_log::Log>,
        log: LogId,
        writer: ImageWriter,
        gauges: Arc<Gauges>,
    },
    /// Answers [`Event::ImageWanted`] with a no, which may be although a subscriber wants it.
    RefuseImage {
        key: Key,
        wanted: bool,
    },
    /// Asks what an image's sender holds from before the image. Answered by [`Event::History`].
    AskForHistory {
        log: LogId,
    },
    /// Receives the session of the image `first` into a second log too, which starts earlier.
    /// Answered by [`Event::Proven`], or by [`Event::Released`] if that image has gone.
    OpenSecondImage {
        first: LogId,
        log: LogId,
        writer: ImageWriter,
        gauges: Arc<Gauges>,
    },
    /// The last subscriber has left an image.
    CloseImage {
        log: LogId,
    },
    /// Forgets a socket that nothing uses any more.
    Forget {
        socket: SocketId,
    },
    /// Makes the transport a node of a mesh.
    Join(MeshConfig),
    Mesh(MeshCommand),
    /// Tells every peer that the driver is stopping.
    Stop,
}

#[derive(Debug)]
pub(crate) enum Event {
    /// A sender offers a session of a stream that is listened to.
    ImageWanted(Offer),
    /// The sender of an image has answered, which shows that its SETUP was genuine.
    Proven(LogId),
    /// The earliest message that an image's sender holds, if that lies before the image.
    History(LogId, Option<(Position, Sequence)>),
    /// The transport has let go of a log.
    Released(LogId),
    /// Something that an operator should know about a log.
    Warning(LogId, String),
    /// The same, about no one log.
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
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub key: Key,
    pub source: SocketAddr,
    /// For a log that starts where the sender is.
    pub params: LogParams,
    /// An earlier start that the sender can still serve.
    pub earliest: Option<(Position, Sequence)>,
    /// How far the session has come. A circuit starts further back, at what is unconfirmed.
    pub reached: (Position, Sequence),
    /// Messages with lower numbers may have been delivered from an earlier image, unconfirmed.
    pub repeats_before: Sequence,
    /// Whether this continues a session whose image timed out.
    pub resumed: bool,
    /// The sender's name for this run of the session; 0 from Aeron.
    pub run: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct SenderConfig {
    pub destinations: Destinations,
    pub mtu: usize,
    pub flow: FlowControl,
    /// How long to go on serving NAKs after the end.
    pub linger: Duration,
    /// Whether to tell receivers of the end.
    pub eos: bool,
    pub ttl: u32,
    /// Whether the log is written while there is no receiver, and is then to be passed over.
    pub unattended: bool,
    /// The session's run, if this is a hop of a circuit. The mesh then speaks to the log for the
    /// receiver, and decides when the sender is done.
    pub circuit: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Destinations {
    Unicast(SocketAddr),
    Multicast(SocketAddr),
    /// Every receiver that has answered a SETUP.
    Dynamic,
    Manual(Vec<SocketAddr>),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct EndpointConfig {
    /// Where control frames go, if not back to each sender.
    pub control: Option<SocketAddr>,
    /// Whether the endpoint is a multicast group. If not, it announces itself to `control`.
    pub multicast: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ImageConfig {
    /// The most that the sender may run ahead of the subscribers, if the terms allow as much.
    pub window: usize,
    /// What the endpoint's streams together may have unconfirmed, beyond what their path holds.
    pub buffer: usize,
    /// Whether gaps are repaired, rather than skipped.
    pub reliable: bool,
    /// Whether a session that timed out may come back.
    pub rejoin: bool,
    /// Whether a subscriber wants what a session held before it came.
    pub history: bool,
    pub tag: Option<i64>,
    /// Forces group NAK timing on or off.
    pub group: Option<bool>,
    /// The least wait before a first NAK.
    pub nak_delay: Duration,
    /// How long a sender may be silent.
    pub timeout: Duration,
    pub max_message: usize,
}

impl ImageConfig {
    /// For one link.
    pub const TIMEOUT: Duration = Duration::from_secs(10);
}
