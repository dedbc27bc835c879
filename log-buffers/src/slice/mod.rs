//! Slices: the compact form in which a log travels between Termline drivers.
//!
//! A slice is a list of *records*, one for each frame. A record is a tag and the frame's payload,
//! without the header and padding, which the receiver can work out. A slice may end at any byte of a
//! payload, and the next slice then begins with the tag [`REST`].
//!
//! | Tag | Then | The frame |
//! |---|---|---|
//! | `0x00..=0x7f` | | a whole message of that length |
//! | `0x80..=0xbf` | 1 byte | a whole message. The tag has the length's upper six bits |
//! | `0xc0..=0xc3` | length (2) | DATA. The tag's lowest two bits are the flags FIRST and LAST |
//! | `0xc4`, `0xc5` | length (2) | the rest of a frame that an earlier slice began |
//! | `0xc6`, `0xc7` | head (8), sequence (8) | any frame. A PAD has no payload |
//! | `0xc8` | | none: no frame of this slice has a slack PAD. It can only be the first byte |
//! | `0xff` | anything | none: filler up to the end of the slice |
//!
//! A frame that ends in the first half of a line is followed by a slack PAD, unless its tag is `0xc5`
//! or `0xc7`. A frame without a stated sequence has that of the DATA frame before it, plus one if it
//! begins a message.
//!
//! A slice covers a range of positions, as a run of frames does. A record's tag stands for the frame's
//! header, and the payload's last byte also stands for the padding after it.

mod checkpoints;
mod pack;
mod unpack;

pub(crate) use checkpoints::Checkpoints;
pub use pack::{Cut, Slice, SliceBuffer};
pub use unpack::Extent;

/// A whole message below this length has a tag of one byte.
const SHORT: usize = 0x80;
/// A whole message below this length has a tag of two bytes.
const MEDIUM: usize = 0x4000;
const FRAGMENT: u8 = 0xc0;
const REST: u8 = 0xc4;
const ANY: u8 = 0xc6;
/// Added to [`REST`] or [`ANY`]: no slack PAD follows. A relay's log may have such a frame.
const NO_SLACK: u8 = 0x01;
/// Begins each slice of a wire-aligned log.
const WIRE_ALIGNED: u8 = 0xc8;
const FILLER: u8 = 0xff;

/// The length of the longest tag with its fields.
const MAX_TAG: usize = 17;
/// Short payloads are copied in whole blocks of this length, which is faster than an exact copy.
const BLOCK: usize = 32;

/// Copies a short payload. Both slices have the same length, which is a whole number of blocks.
#[inline(always)]
fn copy_blocks(to: &mut [u8], from: &[u8]) {
    let mut blocks = to.as_chunks_mut::<BLOCK>().0.iter_mut().zip(from.as_chunks().0);
    // A loop with a fixed bound is unrolled, where an open one would become a call to `memcpy`.
    for _ in 0..SHORT / BLOCK {
        let Some((to, from)) = blocks.next() else { break };
        *to = *from;
    }
}
