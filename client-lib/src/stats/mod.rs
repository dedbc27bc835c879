//! A driver's statistics. This module needs the cargo feature `stats`.
//!
//! `termline stat --json` prints [`Stats`] unchanged.
//!
//! ```
//! # let _sandbox = termline_doctests::Sandbox::start();
//! use termline_client::Client;
//! use termline_client::stats::Stats;
//!
//! let client = Client::connect()?;
//! let _publication = client.publish("ipc", 1)?;
//! for session in Stats::fetch(&client)?.sessions {
//!     println!("{} stream {}: {}", session.channel, session.stream, session.state);
//! }
//! # Ok::<(), termline_client::Error>(())
//! ```

mod consumers;
mod mesh;
mod mirror;

use std::collections::BTreeMap;

pub use mesh::{CircuitStats, DestinationStats, HopStats, LinkStats, MeshStats, RouteStats, Trace};
pub use mirror::{MirrorStats, MirroringStats, SplitStats};
use serde::{Deserialize, Serialize};

use crate::control::{Answer, Command};
use crate::{Client, Error};

/// A snapshot of a driver. Its parts are read one after another while streams keep moving.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stats {
    /// The driver's process id.
    pub pid: u32,
    /// How long the driver has run.
    pub uptime_seconds: f64,
    /// Whether the driver has keys, and so encrypts every link.
    pub encrypted: bool,
    /// How many clients are connected, including a client that asks for the statistics.
    pub clients: usize,
    /// Every session that has a log.
    pub sessions: Vec<SessionStats>,
    /// Every subscription, whether or not it has a session.
    pub subscriptions: Vec<SubscriptionStats>,
    /// Every recording that is started.
    pub recordings: Vec<RecordingStats>,
    /// Every consumer of the archive's recordings, started or not.
    pub consumers: Vec<crate::ConsumerInfo>,
    /// Why the consumers cannot be listed.
    pub consumers_error: Option<String>,
    /// Every queue. Its senders and receivers are those of the session with the same id.
    pub queues: Vec<QueueStats>,
    /// The retained values of the topics that were published on this host.
    pub retained: RetainedStats,
    /// The driver's links, routes and circuits, if it is a node of a mesh.
    pub mesh: Option<MeshStats>,
    /// The driver's use of AF_XDP, if it was given a device for that.
    pub xdp: Option<XdpStats>,
    /// Totals since the start.
    pub counters: BTreeMap<String, u64>,
    /// The most recent distinct errors.
    pub errors: Vec<ErrorStats>,
    /// What keeps messages from moving, as far as one snapshot can tell.
    pub diagnosis: Vec<Finding>,
}

/// The last messages of topics, which a driver keeps for later subscribers.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RetainedStats {
    /// How many names have a value.
    pub values: u64,
    /// The bytes that count towards the limit.
    pub bytes: u64,
    /// The most bytes that the driver keeps.
    pub limit: u64,
    /// How many messages were not retained because of the limit.
    pub refused: u64,
}

/// What has gone through AF_XDP since the start, and what through sockets.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct XdpStats {
    /// The name of the network device.
    pub device: String,
    /// `zero-copy`, `native` or `generic`, or `waiting` while the device cannot be used.
    pub mode: String,
    /// Why the driver is waiting.
    pub problem: Option<String>,
    /// How many of the device's queues the driver receives on.
    pub queues: usize,
    /// How many datagrams have been sent through AF_XDP.
    pub sent: u64,
    /// How many datagrams have been received through AF_XDP.
    pub received: u64,
    /// How many datagrams have been sent through sockets. The counters `xdp_fallback_*` say why.
    pub sent_by_sockets: u64,
    /// How many datagrams have been received through sockets.
    pub received_by_sockets: u64,
    /// How many datagrams the kernel has dropped because a ring was full.
    pub dropped: u64,
}

/// One session's log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SessionStats {
    /// The channel, as its first user gave it. For a topic from another node, it is the publisher's
    /// name or pattern.
    pub channel: String,
    /// The name or pattern of a topic's publication.
    pub topic: Option<String>,
    /// The name of the encoding that a topic's publisher has declared.
    pub encoding: Option<String>,
    /// The stream id.
    pub stream: i32,
    /// The session id.
    pub session: i32,
    /// `exclusive`, `shared`, or `image` for a session that comes from the network.
    pub kind: String,
    /// `ipc`, or the address that the session is sent from.
    pub source: String,
    /// The log's file.
    pub file: String,
    /// The length of each term.
    pub term_length: usize,
    /// The end of what has been published or, in an image, received without a gap.
    pub position: u64,
    /// The number of the next message.
    pub sequence: u64,
    /// How far the session has been sent, if it is sent over the network.
    pub sent: Option<u64>,
    /// How many receivers the session has, here and on other hosts.
    pub receivers: usize,
    /// How far the slowest receiver is behind `position`, not counting droppable receivers.
    pub lag: u64,
    /// What the session waits for, in words for people, or `caught up`.
    pub state: String,
    /// Why the session ended, if it has.
    pub ended: Option<String>,
    /// Something that needs an operator's attention.
    pub warning: Option<String>,
    /// The session's publishers on this host.
    pub publishers: Vec<PublisherStats>,
    /// The session's readers on this host, and the drivers that receive it.
    pub readers: Vec<ReaderStats>,
    /// The round trip, window, pace and losses, if the session crosses the network.
    pub network: BTreeMap<String, u64>,
    /// The paths over which an image is received from UDP.
    pub paths: Vec<PathStats>,
}

/// One path over which a session is received.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PathStats {
    /// The address of this host that the session arrives at.
    pub destination: String,
    /// The address that it comes from.
    pub source: String,
    /// How many datagrams have come this way.
    pub datagrams: u64,
    /// Whether several heartbeats in a row have failed to come.
    pub silent: bool,
}

/// One writer of a log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PublisherStats {
    /// The publisher's process.
    pub name: String,
    /// The position of the publisher's open claim, if it has one. Readers wait there.
    pub claim: Option<u64>,
    /// Whether the publisher is opening a shared log's next term. The other publishers wait
    /// meanwhile.
    pub opening_term: bool,
}

/// One reader of a log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReaderStats {
    /// The reader's process, or `remote`. For a `proxied` reader: the service, or the party on
    /// another node.
    pub name: String,
    /// Whether the driver reads on behalf of a queue, a group or a replay.
    pub proxied: bool,
    /// The end of what the reader has taken.
    pub position: u64,
    /// How far the reader is behind the log's position.
    pub lag: u64,
    /// Whether the reader is overtaken rather than waited for.
    pub droppable: bool,
    /// How old a recent message was when the reader took it, if the publisher stamps its messages.
    /// Between hosts it includes the difference of their clocks, and so can be negative.
    pub age_seconds: Option<f64>,
}

/// One subscription.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SubscriptionStats {
    /// The channel.
    pub channel: String,
    /// The stream id.
    pub stream: i32,
    /// The name or pattern of a subscription to topics.
    pub topic: Option<String>,
    /// The subscriber's process.
    pub name: String,
    /// How many sessions the subscription is reading.
    pub sessions: usize,
    /// The destinations of a subscription with `control-mode=manual`, as they were given.
    pub destinations: Vec<String>,
}

/// One recording. Its three counts include what earlier drivers recorded.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RecordingStats {
    /// The recording's name.
    pub name: String,
    /// The channel.
    pub channel: String,
    /// The stream id.
    pub stream: i32,
    /// Every channel and its stream, of which `channel` and `stream` are the first.
    pub channels: Vec<(String, i32)>,
    /// `starting`, `waiting` for its address, `recording`, `stalled` while the disk refuses writes,
    /// `stopping`, or `failed`. With mirrors also `mirroring`, `superseded` and `split`.
    pub state: String,
    /// How many messages the recorder has taken.
    pub appended: u64,
    /// How many messages can be replayed, and outlive the driver.
    pub written: u64,
    /// How many messages outlive a power loss.
    pub durable: u64,
    /// The most seconds between a write and its sync; 0 if the recorder syncs before acknowledging.
    pub sync_seconds: Option<f64>,
    /// The age at which messages expire.
    pub max_age_seconds: Option<f64>,
    /// The size beyond which the oldest messages are removed.
    pub max_bytes: Option<u64>,
    /// How many torn bytes recovery cut from the recording's end when it was opened.
    pub cut_bytes: u64,
    /// How many synced messages recovery found missing, which no crash can cause.
    pub cut_durable_messages: u64,
    /// On how many nodes a message must be durable before it is acknowledged.
    pub copies: Option<u8>,
    /// The recording's other copies, if it has been mirrored or is a mirror.
    pub mirroring: Option<MirroringStats>,
    /// Why the recording is stalled or has failed.
    pub error: Option<String>,
}

/// One queue.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct QueueStats {
    /// The queue's id, as 32 hexadecimal digits.
    pub id: String,
    /// The queue's name, unless it is temporary.
    pub name: Option<String>,
    /// The id of the queue's session.
    pub session: i32,
    /// Whether the queue refuses further messages.
    pub flushed: bool,
    /// How many messages wait for a receiver.
    pub messages: u64,
    /// The highest value that `messages` has had.
    pub peak_messages: u64,
    /// How many receivers wait for a message.
    pub waiters: u64,
    /// The highest value that `waiters` has had.
    pub peak_waiters: u64,
    /// How many messages have been given back, to be taken again.
    pub returned: u64,
    /// The most deliveries that a message gets, if there is a limit.
    pub max_deliveries: Option<u32>,
    /// The queue that a message moves to after that.
    pub dead_letter: Option<String>,
    /// How many messages have moved there.
    pub dead_letters: u64,
    /// How many messages have used up their deliveries, and cannot move yet.
    pub stuck_dead_letters: u64,
    /// Why they cannot, and the remedy.
    pub dead_letter_problem: Option<String>,
}

/// One error, however often it has happened.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ErrorStats {
    /// What happened.
    pub message: String,
    /// How often the error has happened.
    pub count: u64,
    /// How long ago the error last happened.
    pub seconds_ago: f64,
}

/// Something that keeps messages from moving.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Finding {
    /// The session that the finding concerns, if any.
    pub session: Option<i32>,
    /// What is affected: a stream, a queue, a recording, a link or the driver.
    pub subject: String,
    /// The cause and the remedy. The wording is for people, and may change.
    pub text: String,
}

impl Stats {
    /// Asks the driver that `client` is connected to.
    ///
    /// # Errors
    /// When the driver has stopped or does not answer.
    pub fn fetch(client: &Client) -> Result<Self, Error> {
        let stats: Self = report(client, Command::Stats)?;
        match client.archive_dir() {
            Ok(archive) => Ok(stats.with_consumers(archive)),
            Err(Error::Refused { .. }) => Ok(stats),
            Err(error) => Err(error),
        }
    }
}

fn report<T: serde::de::DeserializeOwned>(client: &Client, command: Command) -> Result<T, Error> {
    match client.request(command)? {
        Answer::Report(json) => serde_json::from_str(&json).map_err(Error::protocol),
        _ => Err(Error::unexpected_answer("a report")),
    }
}
