//! A recording's files in memory, cut into the pieces that have a checksum each.

use std::path::Path;

use termline_fuzz::Change;

const BLOCK: usize = 64;
const INDEX_ENTRY: usize = 24;
const FRAME_HEADER: usize = 40;

#[derive(Clone, Copy)]
enum Piece {
    Block,
    Frame,
    IndexEntry,
    /// The channel in the settings.
    Text,
}

#[derive(Clone)]
pub struct File {
    pub name: String,
    pub bytes: Vec<u8>,
    pieces: Vec<(usize, Piece)>,
}

fn half(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(*bytes[at..].first_chunk().unwrap())
}

fn guard(salt: u64, offset: usize, length: u32) -> u32 {
    let mixed = salt ^ ((offset as u64) << 32 | u64::from(length));
    (mixed.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32
}

fn frame_span(frame: &[u8]) -> usize {
    (FRAME_HEADER + (half(frame, 8) & !(1 << 31)) as usize).next_multiple_of(8)
}

impl File {
    pub fn load(path: &Path) -> Self {
        let name = path.file_name().unwrap().to_str().unwrap().into();
        let mut file = Self { name, bytes: std::fs::read(path).unwrap(), pieces: Vec::new() };
        let mut at = 0;
        while let rest @ [_, ..] = &file.bytes[at..] {
            let (piece, span) = if rest.starts_with(b"TERM") {
                (Piece::Block, BLOCK)
            } else if file.name == "settings" {
                (Piece::Text, rest.len())
            } else if half(rest, 4) == guard(file.salt(), at, half(rest, 8)) {
                (Piece::Frame, frame_span(rest))
            } else {
                (Piece::IndexEntry, INDEX_ENTRY)
            };
            file.pieces.push((at, piece));
            at += span;
        }
        let mut repaired = file.clone();
        repaired.repair();
        assert!(repaired.bytes == file.bytes, "the format of {} has changed", file.name);
        file
    }

    fn salt(&self) -> u64 {
        let at = if self.name == "progress" { BLOCK + 24 } else { 24 };
        self.bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |it| u64::from_le_bytes(*it))
    }

    /// Where a piece starts. Negative ones count from the end.
    pub fn start_of(&self, piece: i8) -> usize {
        let place = isize::from(piece).rem_euclid(self.pieces.len().max(1) as isize);
        self.pieces.get(place as usize).map_or(0, |piece| piece.0)
    }

    /// Makes every checksum and guard hold, whatever they cover.
    pub fn repair(&mut self) {
        let salt = self.salt();
        // Backwards, since a frame that was made longer covers later ones.
        for &(at, piece) in self.pieces.iter().rev() {
            let Some(rest) = self.bytes.get_mut(at..) else { continue };
            let (place, checksum) = match piece {
                Piece::Block if rest.len() >= BLOCK => {
                    (at + 12, crc32fast::hash(&[&rest[..12], &rest[16..BLOCK]].concat()))
                }
                Piece::Frame if rest.len() >= FRAME_HEADER => {
                    Change::Half(guard(salt, at, half(rest, 8))).apply(rest, 4);
                    (at, crc32fast::hash(&rest[4..frame_span(rest).min(rest.len())]))
                }
                Piece::IndexEntry if rest.len() >= INDEX_ENTRY => {
                    let mut hasher = crc32fast::Hasher::new_with_initial(salt as u32);
                    hasher.update(&rest[4..INDEX_ENTRY]);
                    (at, hasher.finalize())
                }
                Piece::Text => (BLOCK - 8, crc32fast::hash(rest)),
                _ => continue,
            };
            Change::Half(checksum).apply(&mut self.bytes, place);
        }
    }
}
