//! A log's file, as a client that goes round the library sees it. See docs/log-format.md.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::support::{Host, wait_for};

/// The length of a block of the trailer.
pub const BLOCK: u64 = 128;
/// The block of the first writer.
pub const WRITERS: u64 = 133;

pub struct LogFile {
    pub file: File,
    /// The tail when it was opened, as an offset in the file.
    pub tail: u64,
    pub marks: u64,
    pub index: u64,
    pub trailer: u64,
    pub length: u64,
}

impl LogFile {
    /// The log of the first session of `stream` on `host`.
    pub fn of(host: &Host, stream: i32) -> Self {
        let find = || host.stats().sessions.into_iter().find(|it| it.stream == stream);
        let session = wait_for("a session", find);
        let file = File::options().write(true).open(&session.file).unwrap();
        let term = session.term_length as u64;
        let index = 4 * term + if session.kind == "shared" { term / 4 } else { 0 };
        Self {
            tail: session.position % (4 * term),
            marks: 4 * term,
            index,
            trailer: index + term / 64,
            length: file.metadata().unwrap().len(),
            file,
        }
    }

    pub fn set(&self, offset: u64, value: u64) {
        self.file.write_all_at(&value.to_le_bytes(), offset).unwrap();
    }

    pub fn set_in_trailer(&self, block: u64, word: u64, value: u64) {
        self.set(self.trailer + block * BLOCK + word * 8, value);
    }

    pub fn fill(&self, range: Range<u64>, byte: impl FnMut() -> u8) {
        let bytes = std::iter::repeat_with(byte).take((range.end - range.start) as usize);
        self.file.write_all_at(&Vec::from_iter(bytes), range.start).unwrap();
    }
}
