//! Reading a recording's files for a mirror.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::fs::OFlags;

use super::{Piece, Tip};
use crate::Sequence;
use crate::archive::folder::{Folder, NamedFile, term_name};
use crate::archive::format::frame::Frame;
use crate::archive::format::header::{FRAMES_START, Point};
use crate::archive::term::Term;
use crate::archive::watch::Watch;
use crate::archive::{ArchiveError, Result};

/// The longest piece.
const CHUNK: usize = 128 << 10;

/// Cuts a recording into [`Piece`]s, from [`Archive::feed`](crate::archive::Archive::feed).
///
/// The feed syncs whatever it gives out, so the mirror never has what a power loss here could take
/// back. It leaves the checksums to the mirror.
#[derive(Debug)]
pub struct MirrorFeed {
    folder: Folder,
    watch: Watch,
    current: Option<Cursor>,
    /// The least number of the next term.
    next_term: u64,
    buffer: Vec<u8>,
}

/// How far one term has been given out.
#[derive(Debug)]
struct Cursor {
    term: Term,
    file: NamedFile,
    /// The file is durable below this offset.
    synced: usize,
    sent: usize,
    /// The end of the last frame that has been begun.
    framed: Point,
}

impl MirrorFeed {
    pub(super) fn open(folder: Folder, from: Option<Tip>) -> Result<Option<Self>> {
        let (watch, buffer) = (Watch::new(&folder)?, vec![0; CHUNK]);
        let mut feed = Self { folder, watch, current: None, next_term: 0, buffer };
        let Some(from) = from else { return Ok(Some(feed)) };
        feed.next_term = from.term.saturating_add(1);
        let Some(mut cursor) = Cursor::open(&feed.folder, from.term)? else {
            // Retention may have removed the mirror's last term.
            let first = feed.first_term()?.filter(|&first| first > from.term);
            let header = first.map(|first| Term::header_of(&feed.folder, first)).transpose()?;
            let follows = header.flatten().is_some_and(|it| it.first_sequence >= from.sequence);
            return Ok(follows.then_some(feed));
        };
        (cursor.sent, cursor.framed) = (from.offset as usize, from.point());
        let frames = FRAMES_START..=cursor.term.limit().max(FRAMES_START);
        let is_ours = cursor.term.header.salt == from.salt && frames.contains(&cursor.sent);
        feed.current = Some(cursor);
        Ok(is_ours.then_some(feed))
    }

    /// The number of the oldest term that is kept.
    ///
    /// # Errors
    /// When the recording has been deleted, or cannot be listed.
    pub fn first_term(&self) -> Result<Option<u64>> {
        self.folder.check_exists()?;
        Ok(self.folder.terms()?.first().copied())
    }

    /// Sleeps until a file changes, or for at most `timeout`.
    ///
    /// # Errors
    /// When the files cannot be watched.
    pub fn wait(&mut self, timeout: Duration) -> Result<()> {
        self.watch.wait(timeout);
        self.watch.arm(&self.folder)
    }

    /// The next piece, or `None` if the mirror has been given everything.
    ///
    /// # Errors
    /// When a file cannot be read or synced, or is damaged.
    pub fn read(&mut self) -> Result<Option<Piece<'_>>> {
        let Some(cursor) = &mut self.current else { return self.begin_term() };
        let mut length = cursor.read_frames(&self.folder, &mut self.buffer)?;
        if length == 0 {
            cursor.refresh(&self.folder)?;
            length = cursor.read_frames(&self.folder, &mut self.buffer)?;
        }
        if length > 0 {
            return Ok(Some(Piece::Frames(&self.buffer[..length])));
        }
        if cursor.term.end.is_none() {
            return Ok(None);
        }
        length = cursor.read(&mut self.buffer, cursor.synced)?;
        cursor.sent += length;
        if length > 0 {
            return Ok(Some(Piece::Trailer(&self.buffer[..length])));
        }
        self.current = None;
        Ok(Some(Piece::End))
    }

    fn begin_term(&mut self) -> Result<Option<Piece<'_>>> {
        let mut cursor = Cursor::open(&self.folder, self.next_term)?;
        if cursor.is_none() {
            let terms = self.folder.terms()?;
            let Some(&first) = terms.first() else { return Ok(None) };
            let number = first.max(self.next_term);
            cursor = Cursor::open(&self.folder, number)?;
            let is_hole = terms.last().is_some_and(|&last| last > number);
            if cursor.is_none() && is_hole && self.first_term()? == Some(first) {
                let problem = format!("lacks {:?}; restore it", self.folder.term_path(number));
                return Err(ArchiveError::mirroring(self.folder.name(), problem));
            }
        }
        // Until its header is durable, a term's number may be used again with another salt.
        let Some(cursor) = cursor.filter(|it| it.synced >= FRAMES_START) else { return Ok(None) };
        self.buffer[..FRAMES_START].copy_from_slice(&cursor.term.header.encode());
        self.next_term = cursor.term.header.number + 1;
        self.current = Some(cursor);
        Ok(Some(Piece::Header(&self.buffer[..FRAMES_START])))
    }
}

impl Cursor {
    fn open(folder: &Folder, number: u64) -> Result<Option<Self>> {
        let Some(term) = Term::open(folder, number)? else { return Ok(None) };
        let (file, framed) = (folder.file(&term_name(number), OFlags::RDONLY)?, term.start());
        let mut cursor = Self { term, file, synced: 0, sent: FRAMES_START, framed };
        cursor.refresh(folder)?;
        Ok(Some(cursor))
    }

    /// Catches up with the writer, and makes what it has written durable.
    fn refresh(&mut self, folder: &Folder) -> Result<()> {
        self.term.refresh(folder)?;
        let length = self.term.length();
        if length > self.synced.max(self.term.synced_length()) {
            self.file.sync()?;
        }
        self.synced = length;
        Ok(())
    }

    /// Fills `buffer` from the first unsent byte, up to the offset `limit`.
    fn read(&self, buffer: &mut [u8], limit: usize) -> Result<usize> {
        let length = limit.saturating_sub(self.sent).min(buffer.len());
        let read = self.file.file.read_exact_at(&mut buffer[..length], self.sent as u64);
        read.map(|()| length).map_err(|cause| self.file.error("read", cause))
    }

    /// Reads on in the frames that are wholly in the file, and returns the number of bytes.
    fn read_frames(&mut self, folder: &Folder, buffer: &mut [u8]) -> Result<usize> {
        let (limit, salt) = (self.term.limit(), self.term.header.salt);
        let length = self.read(buffer, limit)?;
        while let Some(bytes) = buffer[..length].get(self.framed.offset.saturating_sub(self.sent)..)
            && self.framed.offset >= self.sent
            && let Some(frame) = Frame::peek(bytes, salt, self.framed.offset)
            && self.framed.offset + frame.span() <= limit
        {
            self.framed = frame.end(self.framed.offset);
        }
        let length = length.min(self.framed.offset.saturating_sub(self.sent));
        // Past the durable point, bytes that are no frame are a write in progress, or a torn one.
        let known_end = self.term.end.map_or(self.term.synced_length(), |end| end.offset);
        if length == 0 && self.sent < known_end {
            return Err(damage(folder, self.term.header.number, self.framed));
        }
        self.sent += length;
        Ok(length)
    }
}

/// The error for a bad frame in the source's term `number`.
pub(super) fn damage(folder: &Folder, number: u64, at: Point) -> ArchiveError {
    let Point { offset, sequence: Sequence(sequence) } = at;
    let problem = format!(
        "is damaged on the node that records it, at message {sequence} (byte {offset} of {}); \
         restore that file there, and the mirror goes on",
        term_name(number)
    );
    ArchiveError::mirroring(folder.name(), problem)
}
