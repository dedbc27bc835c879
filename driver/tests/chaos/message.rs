//! Messages whose first bytes decide their length and all their other bytes.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::cast::STREAMS;
use crate::support::noise;

pub const TERM_LENGTH: usize = 64 << 10;
const HEADER: usize = 21;
/// Bodies are slices of this.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(8 * TERM_LENGTH, 0));

/// One publication of one life of one client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Writer(pub u32, pub u32, pub u32);

impl Writer {
    pub fn client(self) -> u32 {
        self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Label {
    pub writer: Writer,
    /// Counts the writer's messages from 0.
    pub number: u64,
    /// It was sent after the last fault.
    pub calm: bool,
}

impl Label {
    pub fn message(self, stream: usize) -> Vec<u8> {
        let Writer(client, life, publication) = self.writer;
        let mut bytes = [client, life, publication].map(u32::to_le_bytes).concat();
        bytes.extend(self.number.to_le_bytes());
        bytes.push(self.calm.into());
        let seed = u64::from(crc32fast::hash(&bytes)) << 8 | stream as u64;
        let mut random = fastrand::Rng::with_seed(seed);
        let length = match random.u32(..200) {
            0 if STREAMS[stream].is_shared() => random.usize(..TERM_LENGTH / 2 - 100),
            // Up to longer than the whole log.
            0 => random.usize(TERM_LENGTH / 2..5 * TERM_LENGTH),
            1..5 => random.usize(..8000),
            5..15 => random.usize(1300..1450),
            _ => random.usize(..200),
        };
        bytes.extend_from_slice(&NOISE[random.usize(..NOISE.len() - length)..][..length]);
        bytes
    }

    /// Reads a message's label, and checks every byte against it.
    pub fn of(message: &[u8], stream: usize) -> Self {
        assert!(message.len() >= HEADER, "corrupt: a message of {} bytes", message.len());
        let word = |at: usize| u32::from_le_bytes(message[at..at + 4].try_into().unwrap());
        let number = u64::from_le_bytes(message[12..20].try_into().unwrap());
        let label =
            Self { writer: Writer(word(0), word(4), word(8)), number, calm: message[20] != 0 };
        assert!(label.message(stream) == message, "corrupt: {label:?}, {} bytes", message.len());
        label
    }
}

#[test]
#[should_panic(expected = "corrupt")]
fn a_changed_bit_is_caught() {
    let mut message = Label { writer: Writer(1, 2, 3), number: 4, calm: false }.message(0);
    *message.last_mut().unwrap() ^= 2;
    Label::of(&message, 0);
}
