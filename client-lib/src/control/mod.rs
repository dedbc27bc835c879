//! The messages between a client and its driver, on the Unix socket in the driver's directory.
//!
//! Each side first sends [`greeting`]. After that every message is a 4-byte little-endian length
//! and a Borsh-encoded [`Request`] or [`Reply`]. A reply that names a log carries that log's bell as
//! a descriptor. The connection is the client's sign of life: when it closes, for whatever reason,
//! the driver takes back all that the client held.

mod mirror;
mod names;
mod policy;
mod queue;
mod topic;

use borsh::{BorshDeserialize, BorshSerialize};
pub use mirror::{MAX_COPIES, MirrorCommand};
pub use names::{
    MAX_DATAGRAM, MAX_DESTINATIONS, MAX_UNREAD_DATAGRAMS, check_group_name, check_node_name,
    check_port_name, check_queue_name,
};
pub use policy::Policy;
pub use queue::{LimitFacts, QueueCommand, QueueDetails, QueueFacts, QueueKey};
use termline_log::{
    FORMAT_VERSION, GuestId, JoinPoint, Position, ReaderSlot, Sequence, Start, WriterPlace,
    WriterSlot,
};
pub use topic::{TopicCommand, TopicFacts, TopicJoin, WireSchema};

use crate::{Error, Reason};

/// The version of these messages. Adding a variant at the end of an enum does not change the
/// version.
pub const CONTROL_VERSION: u32 = 2;
/// Counts the additions to [`Command`] since the first release, whose driver cuts off a client that
/// sends one. See [`Command::REVISION`].
pub const REVISION: u32 = 1;
/// The name of the socket in the driver's directory.
pub const SOCKET_NAME: &str = "driver.sock";
/// The folder of the logs in the driver's directory.
pub const LOG_FOLDER: &str = "logs";
/// The length of a [`greeting`].
pub const GREETING_LENGTH: usize = 16;
/// The longest request, apart from the schema in a [`TopicCommand::Publish`].
pub const MAX_REQUEST: usize = 16 << 10;
/// The longest request with a schema.
pub const MAX_LONG_REQUEST: usize = MAX_REQUEST + termline_log::MAX_SCHEMA;
/// The longest reply.
pub const MAX_REPLY: usize = 64 << 20;

/// The first bytes on a connection: a magic, the control version and the log format version.
pub fn greeting() -> [u8; GREETING_LENGTH] {
    let mut bytes = *b"TERMCTRL\0\0\0\0\0\0\0\0";
    bytes[8..12].copy_from_slice(&CONTROL_VERSION.to_le_bytes());
    bytes[12..].copy_from_slice(&FORMAT_VERSION.to_le_bytes());
    bytes
}

/// Checks that a client's greeting and a driver's agree.
///
/// # Errors
/// When a greeting is not Termline's, or the versions differ.
pub fn check_greeting(
    client: &[u8; GREETING_LENGTH],
    driver: &[u8; GREETING_LENGTH],
) -> Result<(), Error> {
    let version = |bytes: &[u8; GREETING_LENGTH]| {
        let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|i| bytes[at + i]));
        format!("{}.{}", word(8), word(12))
    };
    if client[..8] != driver[..8] {
        return Err(Error::Protocol("the greeting is not Termline's".into()));
    }
    if client != driver {
        return Err(Error::Version { client: version(client), driver: version(driver) });
    }
    Ok(())
}

/// A command, with a number chosen by the client. The number of a `Publish` or `Subscribe` also
/// identifies the publication or subscription from then on.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Request {
    /// Echoed in the reply.
    pub id: u64,
    /// What to do.
    pub command: Command,
}

/// What a client can ask.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "the fields are the arguments of the client's calls")]
pub enum Command {
    /// Answered by `Published`.
    Publish { channel: String, stream: i32, shared: bool, unattended: bool },
    /// Answered by a `Session` for each running session, and then by `Subscribed`.
    Subscribe { channel: String, stream: i32, start: StartAt },
    /// Closes the publication or subscription with the request's number. Not answered.
    Close,
    /// The subscription with the request's number is done with a session. Not answered.
    Release { log: u64 },
    /// Adds a destination to a publication or a subscription, or removes it. Answered by `Done`.
    Destination { handle: u64, address: String, add: bool },
    /// Answered by a `Report`.
    Stats,
    /// Answered by `Done`, once the recording is a receiver.
    StartRecording { name: String, channel: String, stream: i32 },
    /// Answered by `Done`, once the recording is synced.
    StopRecording { name: String },
    /// Answered by `Archive`.
    FindArchive,
    /// As `StartRecording`, with changes to the recording's policies.
    StartRecordingWith { name: String, channel: String, stream: i32, policy: Policy },
    /// Answered by `Done`, once all that the recording has written is durable.
    SyncRecording { name: String },
    /// Answered by `Node`.
    FindNode,
    /// Answered by `Destinations`.
    Destinations { publication: u64 },
    /// Answered by `Node`, and then by a `Datagram` for each datagram that arrives, until `Close`.
    OpenPort { name: String },
    /// The port with the request's number has room for this many more datagrams. Not answered.
    DatagramsTaken { count: u32 },
    /// Sends from the port with the number `from`. Answered by `Sent`, within the timeout.
    SendDatagram { from: u64, node: String, port: String, payload: Vec<u8>, timeout_ms: u64 },
    /// Answered by a `Report`.
    Trace { node: String },
    /// Marks the connection as belonging to the driver's own services. Answered by `Done`.
    Serve { key: u64 },
    /// A command for a queue.
    Queue(QueueCommand),
    /// From the driver's services: the handle with the request's number belongs to `service`, which
    /// holds it on behalf of `party`. The statistics name the service and the party in place of the
    /// driver. Not answered.
    ActFor { service: String, party: String },
    /// A command about topics.
    Topic(TopicCommand),
    /// As `StartRecordingWith`, for several channels, each with its stream.
    StartRecordingAll { name: String, sources: Vec<(String, i32)>, policy: Policy },
    /// A command about mirrors.
    Mirror(MirrorCommand),
}

impl Command {
    /// Answered by `Count` with the driver's [`REVISION`]. No publication has this number, so the first
    /// release refuses it and stays connected. A client that has asked may be answered by
    /// [`Answer::PublishedAsGuest`] from then on.
    pub const REVISION: Self = Self::Destinations { publication: 0 };
}

/// The wire form of [`Start`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "see `Start`")]
pub enum StartAt {
    Live,
    Earliest,
    Sequence(u64),
}

impl From<Start> for StartAt {
    fn from(start: Start) -> Self {
        match start {
            Start::Earliest => Self::Earliest,
            Start::Sequence(sequence) => Self::Sequence(sequence.0),
            _ => Self::Live,
        }
    }
}

impl From<StartAt> for Start {
    fn from(start: StartAt) -> Self {
        match start {
            StartAt::Live => Self::Live,
            StartAt::Earliest => Self::Earliest,
            StartAt::Sequence(sequence) => Self::Sequence(Sequence(sequence)),
        }
    }
}

/// An answer to a request, or a later notice for the subscription or port that the request made.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Reply {
    /// The request's number.
    pub id: u64,
    /// What happened.
    pub answer: Answer,
}

/// What a driver can say.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "the fields are the results of the client's calls")]
pub enum Answer {
    /// The request was carried out.
    Done,
    /// The request, or a subscription's joining of a session, was refused.
    Refused { reason: u8, message: String },
    /// The sequence that a subscription wanted has been overwritten.
    Gone { wanted: u64, earliest: u64 },
    /// A publication was added. Carries a bell.
    Published { log: u64, slot: u8, address: Option<String> },
    /// A subscription was added.
    Subscribed { address: Option<String> },
    /// A subscription has joined a session. Carries a bell.
    Session(Joined),
    /// JSON text.
    Report(String),
    /// The absolute path of the driver's archive.
    Archive { path: Vec<u8> },
    /// The driver's name in its mesh.
    Node(String),
    /// For each destination: the node, its [`Reach`](crate::Reach), and the node that reported it.
    Destinations(Vec<(String, u8, String)>),
    /// A datagram for a port, and where it is from.
    Datagram { node: String, port: String, payload: Vec<u8> },
    /// A [`Delivery`](crate::Delivery).
    Sent(u8),
    /// A queue has been made or found.
    Queue(Box<QueueFacts>),
    /// The number that was asked for.
    Count(u64),
    /// As `Session`, on a topic.
    TopicSession(Joined, Box<TopicJoin>),
    /// A list of topics.
    Topics(Vec<TopicFacts>),
    /// A list of queues.
    Queues(Vec<QueueDetails>),
    /// As `Published`, for a writer that has no slot of its own. Carries a bell.
    PublishedAsGuest { log: u64, guest: u64, address: Option<String> },
}

impl Answer {
    /// The answer that gives a writer its `place` in a log.
    pub fn published(log: u64, place: WriterPlace, address: Option<String>) -> Self {
        match place {
            WriterPlace::Slot(WriterSlot(slot)) => Self::Published { log, slot, address },
            WriterPlace::Guest(GuestId(guest)) => Self::PublishedAsGuest { log, guest, address },
        }
    }

    /// The arguments of [`Answer::published`], if this is such an answer.
    pub fn as_published(&self) -> Option<(u64, WriterPlace, Option<&str>)> {
        match *self {
            Self::Published { log, slot, ref address } => {
                Some((log, WriterPlace::Slot(WriterSlot(slot)), address.as_deref()))
            }
            Self::PublishedAsGuest { log, guest, ref address } => {
                Some((log, WriterPlace::Guest(GuestId(guest)), address.as_deref()))
            }
            _ => None,
        }
    }

    /// A refusal.
    pub fn refused(reason: Reason, message: impl ToString) -> Self {
        Self::Refused { reason: reason as u8, message: message.to_string() }
    }

    /// Turns a refusal into its error, and returns any other answer unchanged.
    ///
    /// # Errors
    /// When the answer is a refusal.
    pub fn into_result(self) -> Result<Self, Error> {
        match self {
            Self::Refused { reason, message } => {
                Err(Error::Refused { reason: Reason::from_code(reason), message })
            }
            Self::Gone { wanted, earliest } => {
                Err(Error::SequenceGone { wanted: Sequence(wanted), earliest: Sequence(earliest) })
            }
            other => Ok(other),
        }
    }
}

/// A subscription's slot and starting point in one session.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Joined {
    /// The log; see [`log_name`].
    pub log: u64,
    /// The [`JoinPoint`], in its wire form.
    pub point: (u8, u64, u64, bool),
    /// Where the session's messages come from.
    pub source: String,
    /// An earlier sequence that the subscription asked for, and can no longer get.
    pub wanted: Option<u64>,
    /// Whether this continues a session that timed out.
    pub resumed: bool,
    /// Distinguishes an image's session from other sessions with the same id. It is 0 if the sender
    /// is Aeron.
    pub run: u64,
    /// Set on a topic. It is sent beside this value, in [`Answer::TopicSession`].
    #[borsh(skip)]
    pub topic: Option<Box<TopicJoin>>,
}

impl Joined {
    /// A join at `point` of a session that is not resumed.
    pub fn new(log: u64, point: JoinPoint, source: String) -> Self {
        let point = (point.slot.0, point.position.0, point.sequence.0, point.exact);
        Self { log, point, source, wanted: None, resumed: false, run: 0, topic: None }
    }

    /// The notice that tells a subscriber of this join.
    pub fn into_answer(mut self) -> Answer {
        match self.topic.take() {
            Some(topic) => Answer::TopicSession(self, topic),
            None => Answer::Session(self),
        }
    }

    /// Where the subscription's reader attaches.
    pub fn point(&self) -> JoinPoint {
        let (slot, position, sequence, exact) = self.point;
        let (position, sequence) = (Position(position), Sequence(sequence));
        JoinPoint { slot: ReaderSlot(slot), position, sequence, exact }
    }
}

/// The name of a log's file in [`LOG_FOLDER`].
pub fn log_name(log: u64) -> String {
    format!("{log:016x}.log")
}

/// Encodes a value for another node.
pub fn to_bytes(value: &impl BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("a vector takes every write")
}

#[cfg(test)]
#[track_caller]
pub(crate) fn assert_bytes(value: impl BorshSerialize, parts: &[&[u8]]) {
    assert_eq!(to_bytes(&value), parts.concat());
}

/// Encodes a message with its length in front.
pub fn encode(message: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = vec![0; 4];
    message.serialize(&mut bytes).expect("a vector takes every write");
    let length = bytes.len() as u32 - 4;
    bytes[..4].copy_from_slice(&length.to_le_bytes());
    bytes
}

/// Takes the first message out of `buffer`, if all of it is there.
///
/// # Errors
/// When the message is longer than `limit` or malformed. The rest of `buffer` cannot be trusted.
pub fn decode<T: BorshDeserialize>(buffer: &mut Vec<u8>, limit: usize) -> Result<Option<T>, Error> {
    let Some((length, rest)) = buffer.split_first_chunk() else { return Ok(None) };
    let length = u32::from_le_bytes(*length) as usize;
    if length > limit {
        return Err(Error::Protocol(format!("a message of {length} bytes is over {limit}")));
    }
    let Some(body) = rest.get(..length) else { return Ok(None) };
    let message = borsh::from_slice(body).map_err(Error::protocol)?;
    buffer.drain(..4 + length);
    Ok(Some(message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_taken_only_once_it_is_whole() {
        let request = Request { id: 7, command: Command::Release { log: 9 } };
        let bytes = encode(&request);
        assert_eq!(bytes, [17, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0, 3, 9, 0, 0, 0, 0, 0, 0, 0]);
        let mut buffer = bytes[..20].to_vec();
        assert_eq!(decode::<Request>(&mut buffer, MAX_REQUEST).unwrap(), None);
        buffer.extend([0, 42]);
        assert_eq!(decode(&mut buffer, MAX_REQUEST).unwrap(), Some(request));
        assert_eq!(buffer, [42]);
    }

    #[test]
    fn an_overlong_or_unknown_message_is_an_error() {
        assert!(decode::<Request>(&mut vec![255; 4], MAX_REQUEST).is_err());
        let mut unknown = vec![9, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 200];
        assert!(decode::<Request>(&mut unknown, MAX_REQUEST).is_err());
    }

    #[test]
    fn another_version_is_refused_naming_both() {
        let mut theirs = greeting();
        theirs[12] = 9;
        let message = check_greeting(&greeting(), &theirs).unwrap_err().to_string();
        assert!(message.contains("2.1") && message.contains("2.9"), "{message}");
    }
}
