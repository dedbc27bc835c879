//! The bytes of a recording, without any I/O. All numbers are little-endian.
//!
//! ```text
//! term file:  | header | frame | frame | ... | torn bytes, if any | index | seal | header again |
//! progress:   | durable point | header of the newest term | index of that term so far |
//! ```

pub(crate) mod block;
pub(crate) mod description;
pub(crate) mod frame;
pub(crate) mod header;
pub(crate) mod index;
pub(crate) mod label;

use std::ops::RangeInclusive;

/// The latest version of the archive format. This build reads and writes every version up to it.
pub const ARCHIVE_VERSION: u32 = 2;
/// The version of all that needs no later one, which every release reads.
pub(crate) const PLAIN_VERSION: u32 = 1;
/// The usual size of a term file. Recovery reads at most one, and retention removes whole ones.
pub const DEFAULT_TERM_LENGTH: usize = 64 << 20;
/// The sizes that term files may be given.
pub const TERM_LENGTHS: RangeInclusive<usize> = 4 << 10..=1 << 30;
/// The longest message that a recording holds.
pub const MAX_RECORDED_MESSAGE: usize = 1 << 30;

#[inline]
pub(super) fn word<const N: usize>(bytes: &[u8; N], at: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|i| bytes[at + i]))
}

#[inline]
fn half_word<const N: usize>(bytes: &[u8; N], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|i| bytes[at + i]))
}
