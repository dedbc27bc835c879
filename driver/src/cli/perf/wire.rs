//! What a caller and a server say to each other.
//!
//! A measured message starts with its number in its test, as 8 little-endian bytes. A [`Signal`]
//! starts with 8 bytes that no number reaches, and travels in order with the messages.
//!
//! ```text
//! caller   Hello               Begin  messages  Measure  messages  End          Begin ...
//! server         Queued... Turn         echoes, or now and then Alive    Tally
//! ```

use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

pub const HEADER_LENGTH: usize = 8;
const SIGNAL: [u8; HEADER_LENGTH] = [0xff; HEADER_LENGTH];
/// The last byte is the version.
const HELLO: &[u8] = b"TLPERF\x01";

/// A request for a run.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Hello {
    pub run: RunId,
    /// How long blocking calls spin, if not as long as by default.
    spin_ns: Option<u64>,
    timeout_ns: u64,
}

impl Hello {
    pub fn new(spin: Option<Duration>, timeout: Duration) -> Self {
        Self { run: RunId(fastrand::i32(..)), spin_ns: spin.map(nanos), timeout_ns: nanos(timeout) }
    }

    pub fn spin(&self) -> Option<Duration> {
        self.spin_ns.map(Duration::from_nanos)
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_nanos(self.timeout_ns)
    }

    pub fn encode(&self) -> Vec<u8> {
        [HELLO, &termline_client::control::to_bytes(self)].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        borsh::from_slice(bytes.strip_prefix(HELLO)?).ok()
    }
}

/// Names a run's two streams. Whatever its value, they lie far from the ids that applications choose.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct RunId(i32);

impl RunId {
    pub fn requests(self) -> i32 {
        (self.0 & i32::MAX | 1 << 30) & !1
    }

    pub fn replies(self) -> i32 {
        self.requests() + 1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, clap::ValueEnum)]
pub enum Test {
    /// The server sends each message back
    RoundTrip,
    /// The server counts the messages
    Throughput,
}

#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub enum Signal {
    /// Another run has the server.
    Queued,
    /// The caller may begin. It repeats `proof`, to show that the replies reach it.
    Turn {
        proof: u64,
    },
    Begin {
        proof: u64,
        test: Test,
        size: u32,
    },
    /// The warm-up is over.
    Measure,
    /// The server has taken this many messages of the test, warm-up included.
    Alive {
        received: u64,
    },
    End {
        sent: u64,
    },
    Tally(Tally),
    /// The server gives the run up.
    Failed(String),
}

/// What the server found in one test.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Tally {
    /// The messages between [`Signal::Measure`] and [`Signal::End`].
    pub messages: u64,
    /// The time between the arrivals of those two.
    pub nanos: u64,
    /// The repairs of the replies, since the run began.
    pub repairs: Option<Repairs>,
}

/// What a sending driver did about lost datagrams.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Repairs {
    pub naks: u64,
    pub bytes_resent: u64,
}

impl Signal {
    pub fn encode(&self) -> Vec<u8> {
        [&SIGNAL[..], &termline_client::control::to_bytes(self)].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        borsh::from_slice(bytes.strip_prefix(&SIGNAL)?).ok()
    }
}

/// The number that a message starts with.
#[inline]
pub fn number(message: &[u8]) -> Option<u64> {
    message.first_chunk().map(|header| u64::from_le_bytes(*header))
}

/// `length` in nanoseconds, or as many as fit.
pub fn nanos(length: Duration) -> u64 {
    length.as_nanos().try_into().unwrap_or(u64::MAX)
}
