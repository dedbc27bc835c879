//! Appending to one term file. Every step that can fail on a full disk can be called again, and
//! continues from the byte where it stopped.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::folder::{Folder, NamedFile, term_name};
use super::format::frame::Frame;
use super::format::header::{FRAMES_START, Header, Point, Seal};
use super::format::index::{self, IndexBuilder};
use super::rewrite::rewrite;
use super::term::Term;
use super::{ArchiveError, Result, Timestamp};
use crate::{Position, SessionId};

/// How many bytes are gathered for one write: enough to amortise the system call, and few enough to
/// still be in the second-level cache when the kernel copies them.
const BATCH: usize = 256 << 10;

/// Write-back is started after each run of this many bytes. If all of it were left to the sync,
/// recording would stall for as long as the disk takes.
const WRITE_BACK: usize = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Open,
    /// The term was recovered. It takes no more frames, and has no seal yet.
    Ended,
    /// The seal is in the buffer or in the file.
    Sealed,
}

#[derive(Debug)]
pub struct TermWriter {
    file: NamedFile,
    pub header: Header,
    pub index: IndexBuilder,
    /// The point after the last frame that was pushed.
    pub end: Point,
    /// The point after the last frame that is wholly in the file.
    pub written: Point,
    pub durable: Point,
    stage: Stage,
    /// The bytes that belong in the file from `buffer_offset` on. The first `flushed` have been
    /// written.
    buffer: Vec<u8>,
    buffer_offset: usize,
    flushed: usize,
    /// Whether the last write failed.
    stalled: bool,
    unsynced: bool,
    /// The error of a failed sync. It is kept because the kernel reports a lost write only once, so
    /// a later sync would falsely succeed.
    failure: Option<Errno>,
}

impl TermWriter {
    pub fn create(folder: &Folder, header: Header) -> Result<Self> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let file = folder.file(&term_name(header.number), flags)?;
        let start = Point { offset: FRAMES_START, sequence: header.first_sequence };
        let mut writer = Self::at(file, header, start);
        writer.buffer.extend_from_slice(&header.encode());
        // The file's name must be as durable as anything that is synced in it.
        writer.failure = rustix::fs::fsync(&folder.fd).err();
        Ok(writer)
    }

    /// Takes over a finished term in order to seal it, and makes the whole term durable. The frames
    /// are read, and the index rebuilt, only if the seal or part of the index is missing.
    pub fn adopt(folder: &Folder, term: &mut Term) -> Result<Self> {
        let name = term_name(term.header.number);
        match rewrite(folder, &name, term.synced_length()) {
            // Overwriting needs space on a copy-on-write file system, and a seal holds no message.
            Err(ArchiveError::Full { .. }) if term.seal.is_some() => {}
            outcome => outcome?,
        }
        if let Some(stored) = Term::open(folder, term.header.number)? {
            *term = stored;
        }
        let file = folder.file(&name, OFlags::WRONLY)?;
        let mut writer = Self::at(file, term.header, term.start());
        if term.length() < FRAMES_START {
            // The header is only buffered: writing needs space, and a writer must open on a full
            // disk so that retention can run.
            writer.buffer.extend_from_slice(&term.header.encode());
        } else {
            if !term.has_header()? {
                writer.file.write(&term.header.encode(), 0)?;
            }
            writer.buffer_offset = term.length();
        }
        if let Some(seal) = term.seal
            && term.has_index(folder)?
        {
            (writer.stage, writer.end, writer.index.latest) =
                (Stage::Sealed, seal.end, seal.latest);
        } else {
            let found = term.walk(term.start(), |offset, frame| writer.index.add(offset, frame))?;
            let offset = term.limit().max(FRAMES_START);
            writer.end = term.end.map_or(found, |end| Point { offset, ..end });
            writer.stage = Stage::Ended;
        }
        writer.written = writer.end;
        writer.sync()?;
        Ok(writer)
    }

    fn at(file: NamedFile, header: Header, start: Point) -> Self {
        Self {
            file,
            header,
            index: IndexBuilder::new(),
            end: start,
            written: start,
            durable: start,
            stage: Stage::Open,
            buffer: Vec::new(),
            buffer_offset: 0,
            flushed: 0,
            stalled: false,
            unsynced: true,
            failure: None,
        }
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.stage == Stage::Open
    }

    /// Whether the buffer must be written before another frame is pushed.
    #[inline]
    pub fn needs_flush(&self) -> bool {
        self.buffer.len() >= BATCH || self.stalled || self.failure.is_some()
    }

    #[inline]
    pub fn push(&mut self, frame: &Frame, label: &[u8], body: &[u8]) {
        debug_assert!(self.is_open() && frame.sequence == self.end.sequence);
        frame.encode(label, body, self.header.salt, self.end.offset, &mut self.buffer);
        self.index.add(self.end.offset, frame);
        self.end = frame.end(self.end.offset);
    }

    /// Pushes a mark, and returns where it starts and ends.
    pub fn push_mark(
        &mut self,
        payload: &[u8],
        session: SessionId,
        time: Timestamp,
    ) -> (usize, usize) {
        let (Point { offset, sequence }, length, position) = (self.end, payload.len(), Position(0));
        self.push(
            &Frame { length, is_mark: true, session, sequence, time, position },
            &[],
            payload,
        );
        (offset, self.end.offset)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.check_failure()?;
        while self.flushed < self.buffer.len() {
            let offset = (self.buffer_offset + self.flushed) as u64;
            let cause = match self.file.file.write_at(&self.buffer[self.flushed..], offset) {
                Ok(0) => ErrorKind::WriteZero.into(),
                Ok(count) => {
                    (self.flushed, self.unsynced) = (self.flushed + count, true);
                    continue;
                }
                Err(cause) if cause.kind() == ErrorKind::Interrupted => continue,
                Err(cause) => cause,
            };
            self.stalled = true;
            self.count_partial_write();
            return Err(self.file.error("write", cause));
        }
        start_write_back(&self.file, self.buffer_offset, self.buffer_offset + self.flushed);
        self.buffer_offset += self.flushed;
        self.buffer.clear();
        (self.flushed, self.stalled, self.written) = (0, false, self.end);
        Ok(())
    }

    /// Advances `written` over the frames that a failed write completed.
    fn count_partial_write(&mut self) {
        while self.written != self.end {
            let Point { offset, .. } = self.written;
            let bytes = self.buffer.get(offset - self.buffer_offset..self.flushed).unwrap_or(&[]);
            match Frame::peek(bytes, self.header.salt, offset) {
                Some(frame) if frame.span() <= bytes.len() => self.written = frame.end(offset),
                _ => break,
            }
        }
    }

    /// Syncs what is in the file. On a full disk, that may be less than was pushed.
    pub fn sync(&mut self) -> Result<()> {
        if self.unsynced && self.failure.is_none() {
            self.failure =
                rustix::io::retry_on_intr(|| rustix::fs::fdatasync(&self.file.file)).err();
        }
        self.check_failure()?;
        (self.unsynced, self.durable) = (false, self.written);
        Ok(())
    }

    /// Ends the term with its index and seal, and makes the whole term durable.
    pub fn seal(&mut self) -> Result<()> {
        if self.stage != Stage::Sealed {
            // The frames are synced first, so a seal proves that a bad frame is damage and not a
            // torn write.
            self.flush()?;
            self.sync()?;
            let seal = Seal {
                header: self.header,
                end: self.end,
                latest: self.index.latest,
                index_offset: self.buffer_offset,
                index_entries: self.index.entries.len(),
            };
            index::encode(&self.index.entries, self.header.salt, &mut self.buffer);
            self.buffer.extend_from_slice(&seal.encode());
            self.stage = Stage::Sealed;
        }
        self.flush()?;
        self.sync()
    }

    /// Reuses the buffer of the previous, sealed term, so that rolling allocates nothing.
    pub fn reuse_buffer(&mut self, mut previous: Self) {
        previous.buffer.clone_from(&self.buffer);
        self.buffer = previous.buffer;
    }

    /// Frees the extra memory that a long message needed.
    pub fn trim_buffer(&mut self) {
        self.buffer.shrink_to(4 * BATCH);
    }

    pub fn check_failure(&self) -> Result<()> {
        self.failure.map_or(Ok(()), |cause| {
            let (file, cause) = (self.file.path.clone(), io::Error::from(cause));
            Err(ArchiveError::SyncFailed { file, cause })
        })
    }
}

/// Starts write-back of the runs that a write from `from` to `to` has completed, without
/// waiting.
pub fn start_write_back(file: &NamedFile, from: usize, to: usize) {
    let [start, end] = [from, to].map(|offset| (offset - offset % WRITE_BACK) as i64);
    if start < end {
        let fd = file.file.as_raw_fd();
        // SAFETY: the call takes only integers. Its result does not matter: with this flag
        // alone, it leaves any write error for the next sync to report.
        unsafe { libc::sync_file_range(fd, start, end - start, libc::SYNC_FILE_RANGE_WRITE) };
    }
}
