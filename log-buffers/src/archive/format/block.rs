//! The 64-byte block that headers, seals, durable points and settings all use.
//!
//! ```text
//!  0        8         12       16                          64
//! +--------+---------+--------+---------------------------+
//! | magic  | version | CRC-32 |     six 64-bit words      |
//! +--------+---------+--------+---------------------------+
//! ```

use super::{ARCHIVE_VERSION, PLAIN_VERSION, half_word, word};

pub const LENGTH: usize = 64;

pub type Block = [u8; LENGTH];
pub type Magic = [u8; 8];

pub fn encode(magic: Magic, version: u32, words: [u64; 6]) -> Block {
    let mut block = [0; LENGTH];
    block[..8].copy_from_slice(&magic);
    block[8..12].copy_from_slice(&version.to_le_bytes());
    for (to, word) in block[16..].chunks_exact_mut(8).zip(words) {
        to.copy_from_slice(&word.to_le_bytes());
    }
    let checksum = checksum(&block);
    block[12..16].copy_from_slice(&checksum.to_le_bytes());
    block
}

/// The version and words of the block at the start of `bytes`, if the block is intact and its
/// version is known.
pub fn decode(magic: Magic, bytes: &[u8]) -> Option<(u32, [u64; 6])> {
    let block = bytes.first_chunk::<LENGTH>()?;
    let version = version(magic, block).filter(is_known)?;
    Some((version, std::array::from_fn(|i| word(block, 16 + 8 * i))))
}

/// The version of an intact block, if this build does not know it. Every version keeps the
/// block's layout, so that a later format can be distinguished from a damaged version field.
pub fn other_version(magic: Magic, bytes: &[u8]) -> Option<u32> {
    version(magic, bytes.first_chunk()?).filter(|version| !is_known(version))
}

fn is_known(version: &u32) -> bool {
    (PLAIN_VERSION..=ARCHIVE_VERSION).contains(version)
}

fn version(magic: Magic, block: &Block) -> Option<u32> {
    (block[..8] == magic && half_word(block, 12) == checksum(block)).then(|| half_word(block, 8))
}

fn checksum(block: &Block) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&block[..12]);
    hasher.update(&block[16..]);
    hasher.finalize()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_bit_is_damage_and_not_another_version() {
        let (magic, words) = (*b"TESTTEST", [1, 2, 3, 4, 5, u64::MAX]);
        let block = encode(magic, PLAIN_VERSION, words);
        assert_eq!(decode(magic, &block), Some((PLAIN_VERSION, words)));
        for bit in 0..8 * LENGTH {
            let mut flipped = block;
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!((decode(magic, &flipped), other_version(magic, &flipped)), (None, None));
        }
    }
}
