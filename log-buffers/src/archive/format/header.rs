//! The blocks that describe a term: its header, its seal, and its durable point.

use super::block::{self, Block, Magic};
use super::{PLAIN_VERSION, index};
use crate::Sequence;
use crate::archive::Timestamp;

/// Where a term's first frame starts.
pub const FRAMES_START: usize = block::LENGTH;
/// The length of a block followed by a copy of its term's header.
pub const PAIR_LENGTH: usize = 2 * block::LENGTH;

/// What is known of a term when it is begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The format of the term's frames.
    pub version: u32,
    /// The number in the file's name.
    pub number: u64,
    /// A random number that is mixed into everything else in the file, so that no payload can be
    /// mistaken for a frame or a seal.
    pub salt: u64,
    pub first_sequence: Sequence,
    /// The greatest time in all earlier terms. This never decreases, even if the clock steps back.
    pub latest_before: Timestamp,
    /// Where the frames of the previous term end, in case its seal is lost.
    pub previous_end: usize,
}

impl Header {
    pub const MAGIC: Magic = *b"TERMARCH";

    pub fn encode(&self) -> Block {
        let (latest, previous_end) = (self.latest_before.0 as u64, self.previous_end as u64);
        let words = [self.number, self.salt, self.first_sequence.0, latest, previous_end, 0];
        block::encode(Self::MAGIC, self.version, words)
    }

    /// Whether each message in the term starts with a label.
    #[inline]
    pub fn has_labels(&self) -> bool {
        self.version > PLAIN_VERSION
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (version, [number, salt, first, latest, previous_end, _]) =
            block::decode(Self::MAGIC, bytes)?;
        Some(Self {
            version,
            number,
            salt,
            first_sequence: Sequence(first),
            latest_before: Timestamp(latest as i64),
            previous_end: previous_end as usize,
        })
    }

    fn behind(&self, block: Block) -> [u8; PAIR_LENGTH] {
        let blocks = [block, self.encode()];
        std::array::from_fn(|at| blocks[at / block::LENGTH][at % block::LENGTH])
    }
}

/// A place between two frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub offset: usize,
    /// The number of the next message.
    pub sequence: Sequence,
}

/// The last bytes of a finished term. The seal is written only after the frames have been synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seal {
    pub header: Header,
    /// Where the frames end.
    pub end: Point,
    /// The greatest time in this term.
    pub latest: Timestamp,
    pub index_offset: usize,
    pub index_entries: usize,
}

impl Seal {
    const MAGIC: Magic = *b"TERMSEAL";

    pub fn encode(&self) -> [u8; PAIR_LENGTH] {
        let words = [
            self.header.salt,
            self.end.offset as u64,
            self.end.sequence.0,
            self.latest.0 as u64,
            self.index_offset as u64,
            self.index_entries as u64,
        ];
        self.header.behind(block::encode(Self::MAGIC, PLAIN_VERSION, words))
    }

    /// Reads the seal found at `offset` in its file.
    pub fn decode(bytes: &[u8; PAIR_LENGTH], offset: usize) -> Option<Self> {
        let (_, [salt, end, sequence, latest, index_offset, entries]) =
            block::decode(Self::MAGIC, bytes)?;
        let seal = Self {
            header: Header::decode(&bytes[block::LENGTH..])?,
            end: Point { offset: end as usize, sequence: Sequence(sequence) },
            latest: Timestamp(latest as i64),
            index_offset: index_offset as usize,
            index_entries: entries as usize,
        };
        let consistent = salt == seal.header.salt
            && (FRAMES_START..=seal.index_offset).contains(&seal.end.offset)
            && seal.index_entries <= index::MAX_ENTRIES
            && offset.checked_sub(seal.index_offset) == Some(seal.index_entries * index::LENGTH);
        consistent.then_some(seal)
    }
}

/// How far the newest term has been synced. After a power loss this record may lag behind the disk,
/// but is never ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub header: Header,
    pub durable: Point,
    /// Whether the last writer had every message when it stopped together with its driver.
    pub suspended: bool,
}

impl Progress {
    const MAGIC: Magic = *b"TERMPROG";

    pub fn encode(&self) -> [u8; PAIR_LENGTH] {
        let Point { offset, sequence } = self.durable;
        let words = [self.header.salt, offset as u64, sequence.0, self.suspended.into(), 0, 0];
        self.header.behind(block::encode(Self::MAGIC, PLAIN_VERSION, words))
    }

    pub fn decode(bytes: &[u8; PAIR_LENGTH]) -> Option<Self> {
        let (_, [salt, offset, sequence, suspended, ..]) = block::decode(Self::MAGIC, bytes)?;
        let header = Header::decode(&bytes[block::LENGTH..]).filter(|it| it.salt == salt)?;
        let durable = Point { offset: offset as usize, sequence: Sequence(sequence) };
        Some(Self { header, durable, suspended: suspended == 1 })
    }
}
