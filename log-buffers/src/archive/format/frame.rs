//! An archive frame, which holds one whole message or mark of any length.
//!
//! ```text
//!  0               4               8
//! +---------------+---------------+
//! |    CRC-32     |     guard     |   the CRC covers all that follows it, padding included
//! +---------------+---------------+
//! | length | mark |  session id   |   bit 31 is set in a mark
//! +---------------+---------------+
//! |   sequence in the recording   |
//! +-------------------------------+
//! |             time              |
//! +-------------------------------+
//! |    position in the session    |
//! +-------------------------------+
//! | payload, zeros up to 8 bytes  |
//! +-------------------------------+
//! ```
//!
//! The guard is a hash of the length, the term's salt and the frame's offset. It distinguishes a
//! frame that is still being written from a damaged length. It also lets the search for the next
//! frame after damage cost one multiplication per word.

use super::header::Point;
use super::{half_word, word};
use crate::archive::Timestamp;
use crate::frame::align;
use crate::{Position, Sequence, SessionId};

pub const HEADER_LENGTH: usize = 40;
pub const ALIGNMENT: usize = 8;
const MARK: u32 = 1 << 31;

/// The fields of a frame's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// The length of the payload.
    pub length: usize,
    pub is_mark: bool,
    pub session: SessionId,
    /// The message's number or, in a mark, the number of the next message.
    pub sequence: Sequence,
    pub time: Timestamp,
    pub position: Position,
}

impl Frame {
    /// The frame's whole length in the file.
    #[inline]
    pub fn span(&self) -> usize {
        align(HEADER_LENGTH + self.length, ALIGNMENT)
    }

    /// The point after this frame, if the frame is at `offset`.
    #[inline]
    pub fn end(&self, offset: usize) -> Point {
        let sequence = Sequence(self.sequence.0.saturating_add(u64::from(!self.is_mark)));
        Point { offset: offset + self.span(), sequence }
    }

    /// Appends the frame to `out`, encoded for `offset` in a term with this salt. The payload
    /// is `label` and then `body`.
    #[inline]
    pub fn encode(&self, label: &[u8], body: &[u8], salt: u64, offset: usize, out: &mut Vec<u8>) {
        debug_assert_eq!(label.len() + body.len(), self.length);
        let length = self.length as u32 | if self.is_mark { MARK } else { 0 };
        let mut header = [0; HEADER_LENGTH];
        header[4..8].copy_from_slice(&guard(salt, offset, length).to_le_bytes());
        header[8..12].copy_from_slice(&length.to_le_bytes());
        header[12..16].copy_from_slice(&self.session.0.to_le_bytes());
        header[16..24].copy_from_slice(&self.sequence.0.to_le_bytes());
        header[24..32].copy_from_slice(&self.time.0.to_le_bytes());
        header[32..].copy_from_slice(&self.position.0.to_le_bytes());

        let start = out.len();
        out.reserve(self.span() + ALIGNMENT);
        out.extend_from_slice(&header);
        if !label.is_empty() {
            out.extend_from_slice(label);
        }
        out.extend_from_slice(body);
        out.extend_from_slice(&[0; ALIGNMENT]);
        out.truncate(start + self.span());
        let (checksum, covered) = out[start..].split_at_mut(4);
        checksum.copy_from_slice(&crc32fast::hash(covered).to_le_bytes());
    }

    /// Reads the header at the start of `bytes`, if its guard matches. Only the length and the mark
    /// bit can be trusted until [`is_intact`] has checked the whole frame.
    #[inline]
    pub fn peek(bytes: &[u8], salt: u64, offset: usize) -> Option<Self> {
        let header = bytes.first_chunk::<HEADER_LENGTH>()?;
        let length = half_word(header, 8);
        (half_word(header, 4) == guard(salt, offset, length)).then(|| Self {
            length: (length & !MARK) as usize,
            is_mark: length & MARK != 0,
            session: SessionId(half_word(header, 12) as i32),
            sequence: Sequence(word(header, 16)),
            time: Timestamp(word(header, 24) as i64),
            position: Position(word(header, 32)),
        })
    }
}

/// Whether the checksum matches. `frame` is exactly the bytes of one frame.
#[inline]
pub fn is_intact(frame: &[u8]) -> bool {
    frame
        .split_first_chunk()
        .is_some_and(|(sum, covered)| u32::from_le_bytes(*sum) == crc32fast::hash(covered))
}

#[inline]
fn guard(salt: u64, offset: usize, length: u32) -> u32 {
    /// 2^64 over the golden ratio: every input bit reaches the product's upper half.
    const MULTIPLIER: u64 = 0x9E37_79B9_7F4A_7C15;
    let mixed = salt ^ ((offset as u64) << 32 | u64::from(length));
    (mixed.wrapping_mul(MULTIPLIER) >> 32) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    const SALT: u64 = 0x0123_4567_89AB_CDEF;
    const FRAME: Frame = Frame {
        length: 5,
        is_mark: false,
        session: SessionId(-2),
        sequence: Sequence(3),
        time: Timestamp(-4),
        position: Position(640),
    };

    fn encoded() -> Vec<u8> {
        let mut bytes = Vec::new();
        FRAME.encode(&[], b"hello", SALT, 64, &mut bytes);
        bytes
    }

    #[test]
    fn a_frame_is_valid_only_in_its_own_place() {
        assert_eq!(Frame::peek(&encoded(), SALT, 64), Some(FRAME));
        assert_eq!(Frame::peek(&encoded(), SALT, 72), None);
        assert_eq!(Frame::peek(&encoded(), SALT + 1, 64), None);
    }

    #[test]
    fn the_checksum_covers_every_bit() {
        assert!(is_intact(&encoded()));
        for bit in 0..8 * FRAME.span() {
            let mut bytes = encoded();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(!is_intact(&bytes), "bit {bit}");
        }
    }
}
