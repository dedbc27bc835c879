//! Copying a recording's term files, byte for byte, to a mirror in another archive.
//!
//! A [`MirrorFeed`] cuts the durable part of a recording into [`Piece`]s, and a [`MirrorWriter`]
//! checks and stores them. Recovery only ever appends to what is durable, so a mirror's files stay
//! a prefix of its source's whatever crashes.

mod feed;
mod lineage;
mod writer;

pub use feed::MirrorFeed;
pub(super) use lineage::has_lineage;
pub use writer::MirrorWriter;

use super::folder::Folder;
use super::format::header::{Header, Point};
use super::term::Term;
use super::{Archive, ArchiveLock, RecordingName, Result};
use crate::Sequence;

/// A place between two frames of a recording. The term's salt ties it to one history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tip {
    /// The term's number.
    pub term: u64,
    /// The offset in the term's file.
    pub offset: u64,
    /// The number of the next message.
    pub sequence: Sequence,
    /// The term's salt.
    pub salt: u64,
}

impl Tip {
    fn new(header: &Header, point: Point) -> Self {
        let (offset, sequence) = (point.offset as u64, point.sequence);
        Self { term: header.number, offset, sequence, salt: header.salt }
    }

    fn point(&self) -> Point {
        Point { offset: self.offset as usize, sequence: self.sequence }
    }
}

/// The next part of a recording's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    /// The header of the next term.
    Header(&'a [u8]),
    /// Frames. A frame may continue in the next piece.
    Frames(&'a [u8]),
    /// Part of what follows the last frame of a finished term.
    Trailer(&'a [u8]),
    /// The term is complete.
    End,
}

impl Archive {
    /// The place after a recording's last frame, or `None` if it has no term.
    ///
    /// # Errors
    /// As [`Archive::reader`].
    pub fn tip(&self, name: &RecordingName) -> Result<Option<Tip>> {
        tip(&self.folder(name)?)
    }

    /// How many messages a recording is known to share with a copy that ends at `tip`.
    ///
    /// # Errors
    /// As [`Archive::reader`].
    pub fn shared_with(&self, name: &RecordingName, tip: Tip) -> Result<Sequence> {
        let term = Term::open(&self.folder(name)?, tip.term)?;
        let Some(mut term) = term.filter(|term| term.header.salt == tip.salt) else {
            return Ok(Sequence(0));
        };
        Ok(term.walk(term.start(), |_, _| {})?.sequence.min(tip.sequence))
    }

    /// Reads a recording for a mirror that ends at `from`, or is empty. Returns `None` if `from`
    /// is not a place in this recording.
    ///
    /// # Errors
    /// As [`Archive::reader`].
    pub fn feed(&self, name: &RecordingName, from: Option<Tip>) -> Result<Option<MirrorFeed>> {
        MirrorFeed::open(self.folder(name)?, from)
    }
}

impl ArchiveLock {
    /// Opens a mirror to go on from `from`, or from nothing. Marks after that place are removed.
    ///
    /// # Errors
    /// When `from` is no place in this copy or a message lies after it, which changes nothing, when
    /// the recording has a writer, or when its files cannot be used.
    pub fn mirror(&self, name: &RecordingName, from: Option<Tip>) -> Result<MirrorWriter> {
        MirrorWriter::open(self.clone(), self.create(name)?.lock()?, from)
    }
}

fn tip(folder: &Folder) -> Result<Option<Tip>> {
    for number in folder.terms()?.into_iter().rev() {
        let Some(mut term) = Term::open(folder, number)? else { continue };
        let durable = term.progress.map(|it| it.durable);
        let durable = durable.filter(|it| term.is_newest() && it.offset <= term.length());
        let end = match term.end {
            Some(end) => end,
            None => term.walk(durable.unwrap_or(term.start()), |_, _| {})?,
        };
        return Ok(Some(Tip::new(&term.header, end)));
    }
    Ok(None)
}
