//! Looking into a log or an archived term file, for `termline dump`.
//!
//! The file is opened read-only and never mapped, and no slot is taken. The file may therefore be
//! in use, damaged or truncated meanwhile, and its users are never held back.

mod log;
mod term;

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::OFlags;

use crate::archive::Timestamp;
use crate::{LogError, Sequence, SessionId};

/// Why a file cannot be inspected.
#[derive(Debug, thiserror::Error)]
pub enum InspectError {
    /// The file has neither format's magic number.
    #[error(
        "it is no log or term file, or too damaged to tell; name a log that `termline stat --json` \
         lists, or a recording's .term file"
    )]
    Foreign,
    /// The file is a log with an unusable identity.
    #[error(transparent)]
    Log(#[from] LogError),
    /// The file is a term file of another version.
    #[error("it has archive format version {0}; use the release that wrote it")]
    Version(u32),
    /// The file cannot be read.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The value of a field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// A count, an id or a position.
    Number(i128),
    /// Text, which may come from an untrusted source.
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
    /// The most frames to list.
    pub frames: usize,
    /// The most bytes to show of each payload.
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
    /// The position in a log, or the offset in a term file.
    pub at: u64,
    /// The kind of frame or stretch, in a word or two.
    pub kind: &'static str,
    /// The length of the payload, or of the stretch.
    pub length: u64,
    /// The message's number.
    pub sequence: Option<Sequence>,
    /// In a term file, the frame's session and the time of recording.
    pub origin: Option<(SessionId, Timestamp)>,
    /// The start of the payload.
    pub payload: Vec<u8>,
    /// What a mark says.
    pub note: Option<String>,
    /// The label of a message in a term file of version 2.
    pub label: Fields,
}

/// A stretch of this `kind` without a frame, and its end.
pub(crate) fn stretch(kind: &'static str, at: u64, end: u64) -> (FrameInfo, u64) {
    (FrameInfo { at, kind, length: end - at, ..FrameInfo::default() }, end)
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
    /// The slot's number among the readers or the writers.
    pub slot: usize,
    /// What the slot stands for.
    pub role: &'static str,
    /// A reader's position, or a writer's pin.
    pub position: Option<u64>,
}

impl Inspection {
    /// Reads the log or term file at `path`.
    ///
    /// # Errors
    /// When the file is neither, or cannot be read. Damaged frames are listed and cause no error.
    pub fn of(path: &Path, selection: &Selection) -> Result<Self, InspectError> {
        // Opening a pipe would otherwise wait for its writer.
        let flags = (OFlags::NONBLOCK | OFlags::NOCTTY).bits() as i32;
        let file = File::options().read(true).custom_flags(flags).open(path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(InspectError::Foreign);
        }
        let source = InspectedFile { file, length: metadata.len() };
        // The term format is tried first. A log starts with a frame's head, which cannot be
        // mistaken for a term's header, whereas a term can end with any payload.
        match term::inspect(&source, selection) {
            Err(InspectError::Foreign) => log::inspect(&source, selection),
            other => other,
        }
    }

    /// Where to start walking to come to the first selected frame.
    pub(crate) fn seek(&self, selection: &Selection) -> Option<u64> {
        let first = *selection.sequences.start();
        self.index.iter().rfind(|entry| entry.sequence < first).map(|entry| entry.at)
    }

    /// Keeps the next frame if it is selected, and returns whether to continue.
    pub(crate) fn offer(&mut self, frame: FrameInfo, selection: &Selection) -> bool {
        let (first, last) = selection.sequences.clone().into_inner();
        match frame.sequence {
            Some(sequence) if sequence > last => return false,
            // The frames kept so far precede this frame, so they are before the range too.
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
