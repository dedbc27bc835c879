//! Messages whose first bytes decide their length and all their other bytes.
//!
//! On a stream that commands take part in, they consist of digits and capital letters.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::cast::STREAMS;
use crate::support::noise;

pub const TERM_LENGTH: usize = 64 << 10;
const HEADER: usize = 21;
/// Bodies are slices of this.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(8 * TERM_LENGTH, 0));
static TEXT: LazyLock<Vec<u8>> =
    LazyLock::new(|| NOISE.iter().map(|byte| b'A' + byte % 26).collect());

/// One publication, subscription or command of one life of one client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Run(pub u32, pub u32, pub u32);

pub type Writer = Run;
pub type Reader = Run;

impl Run {
    pub fn client(self) -> u32 {
        self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Label {
    pub writer: Writer,
    /// Counts the writer's messages from 0, or from where its script resumed.
    pub number: u64,
    /// It was sent after the last fault.
    pub calm: bool,
}

impl Label {
    pub fn message(self, stream: usize) -> Vec<u8> {
        let Run(client, life, publication) = self.writer;
        let mut bytes = [client, life, publication].map(u32::to_le_bytes).concat();
        bytes.extend(self.number.to_le_bytes());
        bytes.push(self.calm.into());
        let seed = u64::from(crc32fast::hash(&bytes)) << 8 | stream as u64;
        let mut random = fastrand::Rng::with_seed(seed);
        let length = match random.u32(..200) {
            0 if STREAMS[stream].has_short_messages() => random.usize(..TERM_LENGTH / 2 - 100),
            // Up to longer than the whole log.
            0 => random.usize(TERM_LENGTH / 2..5 * TERM_LENGTH),
            1..5 => random.usize(..8000),
            5..15 => random.usize(1300..1450),
            _ => random.usize(..200),
        };
        let mut source = &NOISE;
        if STREAMS[stream].has_commands() {
            bytes = bytes.iter().flat_map(|byte| format!("{byte:02X}").into_bytes()).collect();
            source = &TEXT;
        }
        bytes.extend_from_slice(&source[random.usize(..source.len() - length)..][..length]);
        bytes
    }

    /// Reads a message's label, and checks every byte against it.
    pub fn of(message: &[u8], stream: usize) -> Self {
        Self::try_of(message, stream).unwrap_or_else(|| {
            let start = message[..message.len().min(100)].escape_ascii();
            panic!("corrupt: a message of {} bytes that starts with {start}", message.len())
        })
    }

    /// As [`Label::of`], with nothing for a corrupt message.
    pub fn try_of(message: &[u8], stream: usize) -> Option<Self> {
        let byte = |digits| u8::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok();
        let header: Vec<u8> = match STREAMS[stream].has_commands() {
            true => message.get(..2 * HEADER)?.chunks(2).map(byte).collect::<Option<_>>()?,
            false => message.get(..HEADER)?.into(),
        };
        let word = |at: usize| u32::from_le_bytes(header[at..at + 4].try_into().unwrap());
        let number = u64::from_le_bytes(header[12..20].try_into().unwrap());
        let label = Self { writer: Run(word(0), word(4), word(8)), number, calm: header[20] != 0 };
        (label.message(stream) == message).then_some(label)
    }
}

#[test]
#[should_panic(expected = "corrupt")]
fn a_changed_bit_is_caught() {
    let mut message = Label { writer: Run(1, 2, 3), number: 4, calm: false }.message(0);
    *message.last_mut().unwrap() ^= 2;
    Label::of(&message, 0);
}
