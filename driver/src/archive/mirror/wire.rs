//! The Borsh-encoded messages on a circuit to [`PORT`]. The caller sends a [`Hello`] and gets a
//! [`Verdict`]. A mirror that is accepted then gets [`Record`]s, and sends [`Ack`]s.

use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_client::CircuitOptions;
use termline_client::control::check_node_name;

use super::lineage::{History, MAX_PEERS, Place};

pub const PORT: &str = "termline.mirror.1";
/// How long each end waits for the other's first message, which may wait for a disk.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// How often a thread that waits on a circuit checks that it is still wanted.
pub const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A mirror resumes by itself, so a short outage may end its circuit.
pub fn options(term_length: usize) -> CircuitOptions {
    let options = CircuitOptions::new().term_length(term_length).max_message(4 << 20);
    options.outage(Duration::from_secs(3))
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Hello {
    pub name: String,
    /// Whether the caller wants to mirror the recording, rather than only compare histories.
    pub follows: bool,
    pub claim: Claim,
}

/// What one node has of a recording.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Claim {
    pub history: History,
    pub tip: Option<Place>,
    /// Whether a recorder may still move the tip.
    pub is_recording: bool,
    /// From a source that refuses its own mirror: how many messages the two are known to share.
    pub shared: u64,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Verdict {
    /// The mirror is to go on from this place.
    Accepted {
        history: History,
        from: Option<Place>,
        status: Status,
    },
    /// The answer to a comparison, and to a mirror whose copy is no prefix of the recording.
    Compared(Claim),
    NotFound,
    Refused(String),
}

impl Verdict {
    /// Whether its names and counts are within their limits.
    pub fn is_sound(&self) -> bool {
        match self {
            Self::Accepted { history, status, .. } => history.is_sound() && status.is_sound(),
            Self::Compared(claim) => claim.history.is_sound(),
            Self::NotFound | Self::Refused(_) => true,
        }
    }
}

/// A [`Piece`](termline_log::archive::Piece), whose bytes follow in the same message, or a status.
#[derive(BorshSerialize, BorshDeserialize)]
pub enum Record {
    Header,
    Frames,
    Trailer,
    End,
    Status(Status),
    /// Why the source sends no more.
    Fault(String),
}

/// All that is mirrored besides the term files. It is sent when it has changed.
#[derive(Clone, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Status {
    /// The number after the recording's last message.
    pub end: u64,
    /// The terms before this one have expired.
    pub first_term: u64,
    /// The contents of the settings file.
    pub settings: Vec<u8>,
    pub peers: Vec<String>,
    pub places: Vec<ConsumerPlace>,
}

impl Status {
    /// Whether its nodes may be stored in a lineage.
    pub fn is_sound(&self) -> bool {
        self.peers.len() <= MAX_PEERS && self.peers.iter().all(|it| check_node_name(it).is_ok())
    }
}

#[derive(Clone, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ConsumerPlace {
    pub name: String,
    /// The first message that is not committed. It is `None` if the place cannot be read.
    pub next: Option<u64>,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Ack {
    /// All messages below this number are durable on the mirror.
    Durable(u64),
    /// Why the mirror takes no more.
    Fault(String),
}
