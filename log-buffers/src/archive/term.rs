//! Reading one term file. Replay, recovery and verification all use this module, so they agree on
//! what is a frame, what is damage and what is a torn end.

use std::ops::Range;

use super::folder::{Folder, NamedFile, PROGRESS, term_name};
use super::format::block;
use super::format::frame::{self, ALIGNMENT, Frame, HEADER_LENGTH};
use super::format::header::{FRAMES_START, Header, PAIR_LENGTH, Point, Progress, Seal};
use super::format::index::{self, IndexEntry};
use super::window::Window;
use super::{ArchiveError, Result, Timestamp};

/// The smallest unit that a disk writes or loses.
const SECTOR: usize = 512;

/// What lies at an offset.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Frame(Frame),
    /// Damaged frames, which end at this offset.
    Damage(usize),
    /// No more frames. An open term may get more later.
    End,
}

#[derive(Debug)]
pub struct Term {
    window: Window,
    pub header: Header,
    pub seal: Option<Seal>,
    /// Where the frames end, if the seal or the next term's header states it.
    pub end: Option<Point>,
    /// The recording's progress, read just before the file's length.
    pub progress: Option<Progress>,
}

impl Term {
    /// Returns `None` if the file is absent, or if no copy of its header is left.
    pub fn open(folder: &Folder, number: u64) -> Result<Option<Self>> {
        let Some((file, header)) = open_file(folder, number)? else { return Ok(None) };
        let window = Window::new(file)?;
        let mut term = Self { window, header, seal: None, end: None, progress: None };
        term.refresh(folder)?;
        Ok(Some(term))
    }

    /// The header that [`Term::open`] would find.
    pub fn header_of(folder: &Folder, number: u64) -> Result<Option<Header>> {
        Ok(open_file(folder, number)?.map(|(_, header)| header))
    }

    /// Catches up with the writer. Returns whether the term has changed.
    pub fn refresh(&mut self, folder: &Folder) -> Result<bool> {
        // The writer extends the file before it updates the progress file or the next header, so
        // the length is read last.
        self.progress = folder.progress()?;
        if self.seal.is_some() {
            return Ok(false);
        }
        let before = (self.length(), self.end);
        let next = Self::header_of(folder, self.header.number + 1)?;
        self.window.refresh()?;
        let seal = read_seal(&self.window.file, self.length())?;
        self.seal = seal.filter(|seal| seal.header == self.header);
        self.end = self.seal.map(|seal| seal.end).or(next.map(|next| Point {
            offset: next.previous_end.max(FRAMES_START),
            sequence: next.first_sequence,
        }));
        Ok(before != (self.length(), self.end))
    }

    /// The length of the file.
    pub fn length(&self) -> usize {
        self.window.length()
    }

    /// Fails if the file has been truncated since it was opened.
    pub fn check_uncut(&self) -> Result<()> {
        self.window.check_uncut()
    }

    /// Brings back into memory the frame that [`Term::step`] found at `offset`.
    pub fn reload(&mut self, offset: usize) -> Result<()> {
        self.frame(offset)?.map(drop).ok_or_else(|| self.window.cut())
    }

    pub fn start(&self) -> Point {
        Point { offset: FRAMES_START, sequence: self.header.first_sequence }
    }

    /// Whether the progress file names this term as the newest.
    pub fn is_newest(&self) -> bool {
        self.progress.is_some_and(|progress| progress.header == self.header)
    }

    /// The offset below which the file is known to have been synced.
    pub fn synced_length(&self) -> usize {
        let progress = self.progress.filter(|progress| progress.header == self.header);
        // A seal is written only after the frames have been synced.
        let sealed = self.seal.map(|seal| seal.index_offset);
        sealed.or(progress.map(|progress| progress.durable.offset)).unwrap_or(0)
    }

    /// Whether the header at the start of the file is intact, so that no copy was needed.
    pub fn has_header(&self) -> Result<bool> {
        Ok(self.window.file.read_array(0)? == self.header.encode())
    }

    /// The intact entries of the sealed index or, in an open term, of the part that the writer has
    /// published so far.
    pub fn index(&self, folder: &Folder) -> Result<Vec<IndexEntry>> {
        let bytes = if let Some(seal) = self.seal {
            self.window.file.read_vec(seal.index_offset, seal.index_entries * index::LENGTH)?
        } else if let Some(file) = folder.read(PROGRESS)? {
            file.read_vec(PAIR_LENGTH, index::MAX_ENTRIES * index::LENGTH)?
        } else {
            Vec::new()
        };
        Ok(index::decode(&bytes, self.header.salt))
    }

    /// Whether the term has a seal, and every index entry that the seal counts.
    pub fn has_index(&self, folder: &Folder) -> Result<bool> {
        let Some(seal) = self.seal else { return Ok(false) };
        Ok(self.index(folder)?.len() == seal.index_entries)
    }

    /// The last indexed frame for which `is_early` holds, or else the start.
    pub fn find(
        &mut self,
        folder: &Folder,
        is_early: impl FnMut(&IndexEntry) -> bool,
    ) -> Result<IndexEntry> {
        let entries = self.index(folder)?;
        for entry in entries[..entries.partition_point(is_early)].iter().rev() {
            // An index can outlive the frames that it names.
            if self.frame(entry.point.offset)?.is_some() {
                return Ok(*entry);
            }
        }
        Ok(IndexEntry { point: self.start(), latest_before: Timestamp::MIN })
    }

    /// Visits each intact frame from `from` on, and returns the point after the last.
    pub fn walk(&mut self, from: Point, mut visit: impl FnMut(usize, &Frame)) -> Result<Point> {
        let mut point = from;
        loop {
            match self.step(point.offset)? {
                Step::Frame(frame) => {
                    visit(point.offset, &frame);
                    point = frame.end(point.offset);
                }
                Step::Damage(end) => point.offset = end,
                Step::End => return Ok(point),
            }
        }
    }

    #[inline]
    pub fn step(&mut self, offset: usize) -> Result<Step> {
        match self.frame(offset)? {
            Some(frame) => Ok(Step::Frame(frame)),
            None => self.classify(offset),
        }
    }

    /// The payload of the frame that was found last, at `offset`.
    #[inline]
    pub fn payload(&self, offset: usize, frame: &Frame) -> &[u8] {
        self.window.bytes(offset + HEADER_LENGTH..offset + HEADER_LENGTH + frame.length)
    }

    /// No frame reaches past this offset.
    #[inline]
    pub fn limit(&self) -> usize {
        self.end.map_or(usize::MAX, |end| end.offset).min(self.window.length())
    }

    #[inline]
    fn peek(&mut self, offset: usize) -> Result<Option<Frame>> {
        if offset < FRAMES_START || offset + HEADER_LENGTH > self.limit() {
            return Ok(None);
        }
        let bytes = self.window.load(offset..offset + HEADER_LENGTH)?;
        Ok(Frame::peek(bytes, self.header.salt, offset))
    }

    /// The frame at `offset`, if it is complete and intact.
    #[inline]
    pub fn frame(&mut self, offset: usize) -> Result<Option<Frame>> {
        let Some(frame) = self.peek(offset)? else { return Ok(None) };
        let end = offset + frame.span();
        let intact = end <= self.limit() && frame::is_intact(self.window.load(offset..end)?);
        Ok(intact.then_some(frame))
    }

    /// Decides whether the lack of an intact frame at `offset` is damage or the end.
    #[cold]
    fn classify(&mut self, offset: usize) -> Result<Step> {
        let limit = self.limit();
        let unfinished = self.peek(offset)?.is_some_and(|frame| offset + frame.span() > limit);
        if offset >= limit || (unfinished && self.end.is_none()) {
            return Ok(Step::End);
        }
        for next in (offset + ALIGNMENT..limit).step_by(ALIGNMENT) {
            if self.frame(next)?.is_some() {
                let torn = self.end.is_none() && self.is_unwritten(offset..next)?;
                return Ok(if torn { Step::End } else { Step::Damage(next) });
            }
        }
        Ok(if self.end.is_some() { Step::Damage(limit) } else { Step::End })
    }

    /// Whether `range`, which has good frames after it, looks like the result of a power loss.
    /// Unsynced sectors reach the disk in any order, and sectors that never arrived read as zeros.
    /// Anything else is damage, and the good frames are kept.
    fn is_unwritten(&mut self, range: Range<usize>) -> Result<bool> {
        let unsynced = self.progress.is_some_and(|Progress { header, durable, .. }| {
            header.number < self.header.number
                || (header == self.header && durable.offset <= range.start)
        });
        let bytes = self.window.load(range.clone())?;
        let to_boundary = SECTOR - range.start % SECTOR;
        let Some((first, rest)) = bytes.split_at_checked(to_boundary) else { return Ok(false) };
        let is_zero = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
        Ok(unsynced && (is_zero(first) || rest.chunks_exact(SECTOR).any(is_zero)))
    }
}

/// Opens a term's file and finds its header: at the start, in the seal, or in the progress file.
fn open_file(folder: &Folder, number: u64) -> Result<Option<(NamedFile, Header)>> {
    let Some(file) = folder.read(&term_name(number))? else { return Ok(None) };
    let start = file.read_array::<{ block::LENGTH }>(0)?;
    if let Some(found) = block::other_version(Header::MAGIC, &start) {
        return Err(ArchiveError::Version { file: file.path, found });
    }
    let is_ours = |header: &Header| header.number == number;
    let mut header = Header::decode(&start).filter(is_ours);
    if header.is_none() {
        header = folder.progress()?.map(|progress| progress.header).filter(is_ours);
    }
    if header.is_none() {
        header = read_seal(&file, file.length()?)?.map(|seal| seal.header).filter(is_ours);
    }
    Ok(header.map(|header| (file, header)))
}

fn read_seal(file: &NamedFile, length: usize) -> Result<Option<Seal>> {
    let Some(offset) = length.checked_sub(PAIR_LENGTH) else { return Ok(None) };
    Ok(Seal::decode(&file.read_array(offset)?, offset))
}
