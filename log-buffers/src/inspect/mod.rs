//! Looking into a log or an archived term file, for `termline dump`.
//!
//! The file is opened for reading and never mapped, and no slot is taken. So it may be in use,
//! damaged, or cut short meanwhile, and nobody who uses it is held back.

mod log;

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::OFlags;

use crate::archive::Timestamp;
use crate::{LogError, Sequence, SessionId};

/// Why a file cannot be looked into.
#[derive(Debug, thiserror::Error)]
pub enum InspectError {
    /// It has the marks of neither format.
    #[error(
        "it is no log or term file, or too damaged to tell; name a log that `termline stat --json` \
         lists, or a recording's .term file"
    )]
    Foreign,
    /// It is a log whose identity cannot be used.
    #[error(transparent)]
    Log(#[from] LogError),
    /// It is a term file of another version.
    #[error("it has archive format version {0}; use the release that wrote it")]
    Version(u32),
    /// It cannot be read.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The value of a field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// A count, an id or a position.
    Number(i128),
    /// Text, which may be anybody's.
    Text(String),
    /// Yes or no.
    Flag(bool),
    /// A wall-clock time.
    Time(Timestamp),
    /// Nothing.
    Absent,
}

impl Value {
    pub(crate) fn number(value: impl TryInto<i128>) -> Self {
        value.try_into().map_or(Self::Absent, Self::Number)
    }
}

/// Named values, in the order of the format.
pub type Fields = Vec<(&'static str, Value)>;

/// Which frames are wanted, and how much of each.
#[derive(Clone, Debug)]
pub struct Selection {
    /// The messages, with whatever lies between them.
    pub sequences: std::ops::RangeInclusive<Sequence>,
    /// The most frames.
    pub frames: usize,
    /// The most bytes of each payload.
    pub payload: usize,
}

/// What a file holds.
#[derive(Debug, Default)]
pub struct Inspection {
    /// `log` or `term`.
    pub format: &'static str,
    /// A log's identity, or a term's header.
    pub header: Fields,
    /// The selected frames.
    pub frames: Vec<FrameInfo>,
    /// Whether the limit on frames left any out.
    pub more: bool,
    /// The entries that lead to a frame, in order.
    pub index: Vec<IndexInfo>,
    /// A log's trailer, or a term's seal.
    pub trailer: Fields,
    /// A log's reader and writer slots that are in use.
    pub slots: Vec<SlotInfo>,
}

/// A frame, or a stretch without one.
#[derive(Debug, Default)]
pub struct FrameInfo {
    /// Its position in a log, or its offset in a term file.
    pub at: u64,
    /// What it is, in a word or two.
    pub kind: &'static str,
    /// The length of its payload, or of the stretch.
    pub length: u64,
    /// Its number.
    pub sequence: Option<Sequence>,
    /// In a term file, the session that it came from and when it was recorded.
    pub origin: Option<(SessionId, Timestamp)>,
    /// The start of its payload.
    pub payload: Vec<u8>,
    /// What a mark says.
    pub note: Option<String>,
}

/// An entry of an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IndexInfo {
    /// The message.
    pub sequence: Sequence,
    /// As [`FrameInfo::at`].
    pub at: u64,
}

/// A slot of a log.
#[derive(Debug)]
pub struct SlotInfo {
    /// Its number among the readers or the writers.
    pub slot: usize,
    /// What it stands for.
    pub role: &'static str,
    /// A reader's position, or a writer's pin.
    pub position: Option<u64>,
}

impl Inspection {
    /// Reads the log or term file at `path`.
    ///
    /// # Errors
    /// When it is neither, or cannot be read. Damaged frames are no error: they are listed.
    pub fn of(path: &Path, selection: &Selection) -> Result<Self, InspectError> {
        // Opening a pipe would otherwise wait for its writer.
        let flags = (OFlags::NONBLOCK | OFlags::NOCTTY).bits() as i32;
        let file = File::options().read(true).custom_flags(flags).open(path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(InspectError::Foreign);
        }
        let source = InspectedFile { file, length: metadata.len() };
        // A log starts with a frame's head, which cannot pass for a term's header, whereas a term
        // can end with any payload.
        match crate::archive::inspect(&source, selection) {
            Err(InspectError::Foreign) => log::inspect(&source, selection),
            other => other,
        }
    }

    /// Where to start walking to come to the first selected frame.
    pub(crate) fn seek(&self, selection: &Selection) -> Option<u64> {
        let first = *selection.sequences.start();
        self.index.iter().rfind(|entry| entry.sequence < first).map(|entry| entry.at)
    }

    /// Keeps the next frame if it is selected, and returns whether to go on.
    pub(crate) fn offer(&mut self, frame: FrameInfo, selection: &Selection) -> bool {
        let (first, last) = selection.sequences.clone().into_inner();
        match frame.sequence {
            Some(sequence) if sequence > last => return false,
            // What came before it lies before the range too.
            Some(sequence) if sequence < first => self.frames.clear(),
            _ if self.frames.len() < selection.frames => self.frames.push(frame),
            _ => self.more = true,
        }
        !self.more
    }
}

/// A file, and its length when it was opened.
pub(crate) struct InspectedFile {
    file: File,
    pub length: u64,
}

impl InspectedFile {
    pub fn array<const N: usize>(&self, at: u64) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.file.read_exact_at(&mut bytes, at).map(|()| bytes)
    }

    pub fn bytes(&self, at: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, at).map(|()| bytes)
    }
}
