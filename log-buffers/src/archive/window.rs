//! The part of a term file that a reader has in memory.
//!
//! The file is read and not mapped. Bytes that have passed their checksum therefore stay as they
//! are, and no access can raise SIGBUS, whatever happens to the file or the disk.

use std::io;
use std::ops::Range;

use super::folder::NamedFile;
use super::{ArchiveError, Result};

/// How much is read beyond the bytes that are wanted. It is small enough to stay in a core's cache.
const READ_AHEAD: usize = 128 << 10;
/// As [`READ_AHEAD`], for direct I/O, where the kernel reads nothing ahead.
const DIRECT_READ_AHEAD: usize = 256 << 10;
/// A buffer that a long message has made larger than this is freed once it is mostly unused.
const MAX_SPARE: usize = 16 << 20;

pub struct Window {
    pub file: NamedFile,
    /// The file's length at the last refresh.
    length: usize,
    /// The part of the file that is at the start of `buffer`.
    loaded: Range<usize>,
    buffer: Vec<u8>,
    /// Whether a refresh has found the file shorter than before. No writer shortens a term.
    has_shrunk: bool,
}

impl Window {
    pub fn new(file: NamedFile) -> Result<Self> {
        let length = file.length()?;
        Ok(Self { file, length, loaded: 0..0, buffer: Vec::new(), has_shrunk: false })
    }

    #[inline]
    pub fn length(&self) -> usize {
        self.length
    }

    /// Makes bytes that have been appended to the file visible.
    pub fn refresh(&mut self) -> Result<()> {
        let length = self.file.length()?;
        self.has_shrunk |= length < self.length;
        self.length = length;
        Ok(())
    }

    /// Fails if the file has been seen to lose its end.
    pub fn check_uncut(&self) -> Result<()> {
        if self.has_shrunk { Err(self.cut()) } else { Ok(()) }
    }

    /// The error for a file that no longer has what it had.
    pub fn cut(&self) -> ArchiveError {
        let cause = "it was cut while in use; restore it from a copy, or replay again";
        self.file.error("read", io::Error::other(cause))
    }

    /// The bytes of `range`, which must be within [`Window::length`].
    #[inline]
    pub fn load(&mut self, range: Range<usize>) -> Result<&[u8]> {
        if range.start < self.loaded.start || range.end > self.loaded.end {
            self.slide(range.clone())?;
        }
        Ok(self.bytes(range))
    }

    #[cold]
    fn slide(&mut self, wanted: Range<usize>) -> Result<()> {
        let ahead = if self.file.direct { DIRECT_READ_AHEAD } else { READ_AHEAD };
        let size = (wanted.end + ahead).min(self.length).max(wanted.end) - wanted.start;
        // Past its header a term is only appended to, so what has been read is not read again.
        let mut kept = 0;
        if self.loaded.contains(&wanted.start) {
            kept = self.loaded.end - wanted.start;
            self.buffer.copy_within(wanted.start - self.loaded.start..self.loaded.len(), 0);
        }
        self.loaded = wanted.start..wanted.start + kept;
        if self.buffer.len() > MAX_SPARE && size < self.buffer.len() / 4 && wanted.len() > ahead {
            self.buffer.truncate(size);
            self.buffer.shrink_to_fit();
        }
        if let Some(more) = size.checked_sub(self.buffer.len()) {
            let reserved = self.buffer.try_reserve_exact(more);
            reserved.map_err(|_| self.file.error("read", io::ErrorKind::OutOfMemory))?;
            self.buffer.resize(size, 0);
        }
        self.loaded.end += match self.file.fill(&mut self.buffer[kept..size], self.loaded.end) {
            Ok(count) => count,
            // A bad sector that lies ahead must not cost the frames before it.
            Err(_) => self.file.fill(&mut self.buffer[kept..wanted.len()], self.loaded.end)?,
        };
        if self.loaded.end < wanted.end { Err(self.cut()) } else { Ok(()) }
    }

    /// # Panics
    /// If `range` is not within the range that was loaded last.
    #[inline]
    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.buffer[..self.loaded.len()][range.start - self.loaded.start..][..range.len()]
    }
}

impl std::fmt::Debug for Window {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = f.debug_struct("Window");
        fields.field("file", &self.file).field("length", &self.length).finish_non_exhaustive()
    }
}
