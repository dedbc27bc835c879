//! Checking and storing the pieces of another archive's recording.

use std::io::Read;

use rustix::fs::OFlags;

use super::feed::damage;
use super::{Piece, Tip};
use crate::Sequence;
use crate::archive::folder::{Folder, NamedFile, PROGRESS, term_name};
use crate::archive::format::frame::{self, Frame, HEADER_LENGTH};
use crate::archive::format::header::{FRAMES_START, Header, PAIR_LENGTH, Point, Progress, Seal};
use crate::archive::format::index::{self, IndexBuilder};
use crate::archive::recover::repair;
use crate::archive::rewrite::rewrite;
use crate::archive::term::Term;
use crate::archive::term_writer::start_write_back;
use crate::archive::{ArchiveError, ArchiveLock, MAX_RECORDED_MESSAGE, Result};

const DRAFT: &str = "prefix.new";
/// The most bytes that wait to be checked: the longest frame, or a torn one and an index.
const MAX_PENDING: usize = MAX_RECORDED_MESSAGE + (4 << 20);
/// How much memory is kept for them between syncs.
const KEPT_PENDING: usize = 1 << 20;

/// The one writer of a mirror, from [`ArchiveLock::mirror`]. Only whole frames that have passed
/// their checksums reach the files. After an error, open the mirror again.
#[derive(Debug)]
pub struct MirrorWriter {
    folder: Folder,
    progress: NamedFile,
    term: Option<TermCopy>,
    /// The bytes that follow the last whole frame.
    pending: Vec<u8>,
    _lock: ArchiveLock,
}

#[derive(Debug)]
struct TermCopy {
    file: NamedFile,
    header: Header,
    index: IndexBuilder,
    /// How many index entries are in the progress file.
    shared_entries: usize,
    end: Point,
    durable: Point,
    /// Whether the file has a seal, which may be this node's own.
    sealed: bool,
}

impl MirrorWriter {
    pub(super) fn open(lock: ArchiveLock, folder: Folder, from: Option<Tip>) -> Result<Self> {
        let own = super::tip(&folder)?;
        let [has, keeps] = [own, from].map(|tip| tip.map_or(0, |tip| tip.sequence.0));
        if has != keeps {
            let problem = format!("ends at message {has} here, and cannot go on from {keeps}");
            return Err(ArchiveError::mirroring(folder.name(), problem));
        }
        if let Some(from) = from.filter(|&from| Some(from) != own) {
            check_place(&folder, from)?;
        }
        rewrite(&folder, PROGRESS, 0)?;
        let progress = folder.file(PROGRESS, OFlags::WRONLY)?;
        let mut writer = Self { folder, progress, term: None, pending: Vec::new(), _lock: lock };
        let folder = &writer.folder;
        if own != from {
            // The durable point must not outlive the marks that it counts.
            let emptied = writer.progress.file.set_len(0);
            emptied.map_err(|cause| writer.progress.error("empty", cause))?;
            writer.progress.sync()?;
        }
        for number in folder.terms()?.into_iter().rev() {
            if from.is_none_or(|from| number > from.term) {
                folder.remove(&term_name(number))?;
            }
        }
        if let Some(from) = from {
            writer.term = Some(TermCopy::adopt(folder, from, own != Some(from))?);
        }
        folder.sync()?;
        writer.store_progress()?;
        Ok(writer)
    }

    /// All messages below this number are in the files.
    pub fn written(&self) -> Sequence {
        self.term.as_ref().map_or(Sequence(0), |term| term.end.sequence)
    }

    /// All messages below this number have been synced.
    pub fn durable(&self) -> Sequence {
        self.term.as_ref().map_or(Sequence(0), |term| term.durable.sequence)
    }

    /// The first message of the term that `piece` begins, if terms before it would be missing.
    pub fn skipped_to(&self, piece: Piece<'_>) -> Option<Sequence> {
        let Piece::Header(bytes) = piece else { return None };
        let header = Header::decode(bytes)?;
        let is_next = header.first_sequence == self.written()
            && self.term.as_ref().is_none_or(|last| header.number == last.header.number + 1);
        (!is_next).then_some(header.first_sequence)
    }

    /// Checks and writes the next piece. If the piece begins a term that does not follow the last,
    /// the terms between have expired at the source, and all earlier ones are removed here too.
    ///
    /// # Errors
    /// When the piece is damaged or out of place, or cannot be written.
    pub fn write(&mut self, piece: Piece<'_>) -> Result<()> {
        let (folder, pending) = (&self.folder, &mut self.pending);
        match (piece, &mut self.term) {
            (Piece::Header(bytes), _) => return self.begin(bytes),
            (Piece::Frames(bytes) | Piece::Trailer(bytes), Some(term))
                if pending.len() + bytes.len() <= MAX_PENDING =>
            {
                pending.extend_from_slice(bytes);
                if let Piece::Frames(_) = piece {
                    term.append(folder, pending)?;
                }
            }
            (Piece::End, Some(term)) => {
                term.seal(folder, pending)?;
                pending.clear();
                self.store_progress()?;
            }
            _ => return Err(self.out_of_place()),
        }
        Ok(())
    }

    /// Makes all that is written durable.
    ///
    /// # Errors
    /// When the sync fails.
    pub fn sync(&mut self) -> Result<()> {
        let Some(term) = self.term.as_mut().filter(|it| it.durable != it.end) else {
            return Ok(());
        };
        term.sync()?;
        if self.pending.len() < KEPT_PENDING {
            self.pending.shrink_to(KEPT_PENDING);
        }
        self.store_progress()
    }

    /// Removes the terms before `first`, but never the newest.
    ///
    /// # Errors
    /// When a file cannot be removed.
    pub fn expire_before(&mut self, first: u64) -> Result<()> {
        self.remove_before(first.min(self.term.as_ref().map_or(0, |term| term.header.number)))
    }

    fn remove_before(&self, first: u64) -> Result<()> {
        let mut expired = self.folder.terms()?.into_iter().take_while(|&number| number < first);
        expired.try_for_each(|number| self.folder.remove(&term_name(number)))
    }

    fn begin(&mut self, bytes: &[u8]) -> Result<()> {
        let header = Header::decode(bytes).filter(|it| it.number < u64::MAX);
        let header = header.ok_or_else(|| self.out_of_place())?;
        let skips = self.skipped_to(Piece::Header(bytes)).is_some();
        if let Some(last) = &mut self.term {
            if header.number <= last.header.number || header.first_sequence < last.end.sequence {
                return Err(self.out_of_place());
            }
            // The source's copy of the last term may have expired before its seal was sent.
            if !last.sealed {
                last.seal(&self.folder, &[])?;
            }
        }
        if skips {
            self.remove_before(header.number)?;
        }
        self.pending.clear();
        // Readers take the header from the progress file while the new term file is empty.
        let durable = Point { offset: FRAMES_START, sequence: header.first_sequence };
        self.progress.write(&Progress { header, durable, suspended: false }.encode(), 0)?;
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        let file = self.folder.file(&term_name(header.number), flags)?;
        file.write(&header.encode(), 0)?;
        self.term = Some(TermCopy::at(file, header, durable, IndexBuilder::new()));
        self.folder.sync()
    }

    fn store_progress(&mut self) -> Result<()> {
        let Some(term) = &mut self.term else { return Ok(()) };
        let (mut entries, shared) = (Vec::new(), term.shared_entries);
        index::encode(&term.index.entries[shared..], term.header.salt, &mut entries);
        self.progress.write(&entries, PAIR_LENGTH + shared * index::LENGTH)?;
        term.shared_entries = term.index.entries.len();
        let progress = Progress { header: term.header, durable: term.durable, suspended: false };
        self.progress.write(&progress.encode(), 0)
    }

    fn out_of_place(&self) -> ArchiveError {
        let problem = "was sent a part that does not fit here; use the same release on both nodes";
        ArchiveError::mirroring(self.folder.name(), problem)
    }
}

/// Fails unless `from` lies between two frames of this copy, and only marks follow it in its term.
fn check_place(folder: &Folder, from: Tip) -> Result<()> {
    let mut fits = false;
    if let Some(mut term) = Term::open(folder, from.term)?.filter(|it| it.header.salt == from.salt)
    {
        fits = term.start() == from.point();
        term.walk(term.start(), |offset, frame| {
            fits = fits && frame.is_mark || frame.end(offset) == from.point();
        })?;
    }
    if fits {
        return Ok(());
    }
    let problem = format!(
        "cannot go on from byte {} of {}, which is not where its messages end here; delete this \
         copy, and mirror it again",
        from.offset,
        term_name(from.term)
    );
    Err(ArchiveError::mirroring(folder.name(), problem))
}

impl TermCopy {
    fn at(file: NamedFile, header: Header, end: Point, index: IndexBuilder) -> Self {
        Self { file, header, index, shared_entries: 0, end, durable: end, sealed: false }
    }

    /// Takes over a term and makes it durable. A torn end stays: it is a part of the source's
    /// bytes, and is written again.
    fn adopt(folder: &Folder, from: Tip, drops_marks: bool) -> Result<Self> {
        let name = term_name(from.term);
        let Some(mut term) = Term::open(folder, from.term)?.filter(|it| {
            it.header.salt == from.salt && it.limit().max(FRAMES_START) >= from.point().offset
        }) else {
            return Err(ArchiveError::mirroring(folder.name(), format_args!("has another {name}")));
        };
        let (mut index, end) = (IndexBuilder::new(), from.point());
        term.walk(term.start(), |offset, frame| {
            if offset < end.offset {
                index.add(offset, frame);
            }
        })?;
        if !term.has_header()? {
            folder.file(&name, OFlags::WRONLY)?.write(&term.header.encode(), 0)?;
        }
        rewrite(folder, &name, term.synced_length())?;
        let mut copy = Self::at(folder.file(&name, OFlags::RDWR)?, term.header, end, index);
        copy.sealed = term.seal.is_some();
        if drops_marks {
            copy.cut(folder)?;
        }
        Ok(copy)
    }

    /// Replaces the file with a copy that ends after the last frame. Readers keep the old file.
    fn cut(&mut self, folder: &Folder) -> Result<()> {
        let name = term_name(self.header.number);
        let mut draft = folder.file(DRAFT, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
        let mut prefix = folder.file(&name, OFlags::RDONLY)?.file.take(self.end.offset as u64);
        std::io::copy(&mut prefix, &mut draft.file).map_err(|cause| draft.error("write", cause))?;
        draft.sync()?;
        folder.rename(DRAFT, &name)?;
        (self.file, self.sealed) = (folder.file(&name, OFlags::RDWR)?, false);
        folder.sync()
    }

    /// Moves the whole frames at the start of `pending` to the file, up to the first bad one.
    fn append(&mut self, folder: &Folder, pending: &mut Vec<u8>) -> Result<()> {
        if self.sealed {
            self.cut(folder)?;
        }
        let (start, mut end) = (self.end.offset, self.end);
        let is_sound = loop {
            let rest = &pending[end.offset - start..];
            let Some(frame) = Frame::peek(rest, self.header.salt, end.offset) else {
                break rest.len() < HEADER_LENGTH;
            };
            let Some(bytes) = rest.get(..frame.span()) else { break true };
            if !frame::is_intact(bytes) || frame.sequence != end.sequence {
                break false;
            }
            self.index.add(end.offset, &frame);
            end = frame.end(end.offset);
        };
        self.file.write(&pending[..end.offset - start], start)?;
        start_write_back(&self.file, start, end.offset);
        pending.drain(..end.offset - start);
        self.end = end;
        if is_sound { Ok(()) } else { Err(damage(folder, self.header.number, end)) }
    }

    fn sync(&mut self) -> Result<()> {
        let file = &self.file;
        let synced = file.file.sync_data();
        synced.map_err(|cause| ArchiveError::SyncFailed { file: file.path.clone(), cause })?;
        self.durable = self.end;
        Ok(())
    }

    /// Ends the term with the source's trailer or, if that is damaged, with one made here.
    fn seal(&mut self, folder: &Folder, trailer: &[u8]) -> Result<()> {
        // The frames are synced first, so that a seal proves a bad frame to be damage.
        self.sync()?;
        let at = self.end.offset;
        if !self.is_sound(trailer) {
            self.sealed = true;
            return repair(folder, self.header.number).map(drop);
        }
        let present = self.file.read_vec(at, trailer.len() + 1)?;
        if present != trailer {
            if self.sealed || present.len() > trailer.len() {
                self.cut(folder)?;
            }
            self.file.write(trailer, at)?;
            self.sync()?;
        }
        self.sealed = true;
        Ok(())
    }

    fn is_sound(&self, trailer: &[u8]) -> bool {
        let Some((rest, last)) = trailer.split_last_chunk() else { return false };
        Seal::decode(last, self.end.offset + rest.len()).is_some_and(|seal| {
            (seal.header, seal.end) == (self.header, self.end) && {
                let entries = &rest[seal.index_offset - self.end.offset..];
                index::decode(entries, self.header.salt).len() == seal.index_entries
            }
        })
    }
}
