//! A term's sparse index, by sequence and by time.
//!
//! ```text
//!  0        4        8          16              24
//! +--------+--------+----------+---------------+
//! | CRC-32 | offset | sequence | latest before |
//! +--------+--------+----------+---------------+
//! ```
//!
//! Each entry has its own checksum, seeded with the term's salt. An entry that is damaged or left
//! over from another term is ignored, and a seek starts from the previous entry.

use super::header::{FRAMES_START, Point};
use super::{TERM_LENGTHS, half_word, word};
use crate::Sequence;
use crate::archive::Timestamp;
use crate::archive::format::frame::Frame;

pub const LENGTH: usize = 24;
/// The least distance between two indexed frames. A seek scans at most this far, plus one frame.
const STRIDE: usize = 64 << 10;
pub const MAX_ENTRIES: usize = *TERM_LENGTHS.end() / STRIDE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexEntry {
    /// Where a frame starts.
    pub point: Point,
    /// The greatest time of the term's earlier frames. Unlike the frames' own times, this never
    /// decreases.
    pub latest_before: Timestamp,
}

/// Makes an index from a term's frames, given in order.
#[derive(Debug)]
pub struct IndexBuilder {
    pub entries: Vec<IndexEntry>,
    /// The greatest time so far.
    pub latest: Timestamp,
    next_offset: usize,
}

impl IndexBuilder {
    pub fn new() -> Self {
        Self { entries: Vec::new(), latest: Timestamp::MIN, next_offset: FRAMES_START + STRIDE }
    }

    #[inline]
    pub fn add(&mut self, offset: usize, frame: &Frame) {
        if offset >= self.next_offset && offset <= *TERM_LENGTHS.end() {
            let point = Point { offset, sequence: frame.sequence };
            self.entries.push(IndexEntry { point, latest_before: self.latest });
            self.next_offset = offset + STRIDE;
        }
        self.latest = self.latest.max(frame.time);
    }
}

pub fn encode(entries: &[IndexEntry], salt: u64, out: &mut Vec<u8>) {
    for entry in entries {
        let mut bytes = [0; LENGTH];
        bytes[4..8].copy_from_slice(&(entry.point.offset as u32).to_le_bytes());
        bytes[8..16].copy_from_slice(&entry.point.sequence.0.to_le_bytes());
        bytes[16..].copy_from_slice(&entry.latest_before.0.to_le_bytes());
        let checksum = checksum(&bytes, salt);
        bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        out.extend_from_slice(&bytes);
    }
}

/// The intact entries among `bytes`.
pub fn decode(bytes: &[u8], salt: u64) -> Vec<IndexEntry> {
    let intact = bytes.as_chunks().0.iter().filter(|it| half_word(it, 0) == checksum(it, salt));
    let entry = |bytes| IndexEntry {
        point: Point { offset: half_word(bytes, 4) as usize, sequence: Sequence(word(bytes, 8)) },
        latest_before: Timestamp(word(bytes, 16) as i64),
    };
    intact.map(entry).collect()
}

fn checksum(entry: &[u8; LENGTH], salt: u64) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt as u32);
    hasher.update(&entry[4..]);
    hasher.finalize()
}
