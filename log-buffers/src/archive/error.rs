//! What can go wrong with an archive. Paths are quoted, so that odd characters stay text.

use std::ops::Range;
use std::path::PathBuf;
use std::{fmt, io};

use super::{ARCHIVE_VERSION, MAX_RECORDED_MESSAGE, RecordingName, TERM_LENGTHS};
use crate::Sequence;

/// Why an operation on an archive failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields mean")]
pub enum ArchiveError {
    /// There is no such recording, or it was deleted while being read.
    #[error("there is no recording named {name} in {archive:?}; check the name and the archive")]
    NotFound { name: RecordingName, archive: PathBuf },
    /// Another driver holds the archive's lock.
    #[error("another driver is writing the archive {archive:?}; stop it or use another archive")]
    #[non_exhaustive]
    Locked { archive: PathBuf },
    /// The recording has a writer.
    #[error("the recording {name} is being written; stop it first")]
    #[non_exhaustive]
    InUse { name: RecordingName },
    /// The disk or the user's quota is full. The same call can be made again.
    #[error("there is no space left to write {file:?}; free some and the recording goes on")]
    #[non_exhaustive]
    Full { file: PathBuf },
    /// A sync failed, so the kernel may have dropped data that it had accepted. The writer cannot
    /// be used any more.
    #[error("cannot sync {file:?}: {cause}; check the disk, then start the recording again")]
    #[non_exhaustive]
    SyncFailed { file: PathBuf, cause: io::Error },
    /// A file was written in a later format.
    #[error(
        "{file:?} has archive format version {found}, and this build reads versions up to \
         {ARCHIVE_VERSION}; use a newer Termline"
    )]
    #[non_exhaustive]
    Version { file: PathBuf, found: u32 },
    /// The reader has reached damage. [`skip`](super::RecordingReader::skip) moves past the damage.
    #[error("{0}; restore the file from a copy, or skip the damage")]
    Damaged(Damage),
    /// Retention removed messages that the reader wanted. [`skip`](super::RecordingReader::skip)
    /// moves past them.
    #[error(
        "{} of {name} expired; the earliest one kept is {}",
        Messages(.messages), .messages.end
    )]
    Expired { name: RecordingName, messages: Range<Sequence> },
    /// Recovery cut off messages that the reader had passed, and their numbers were used again.
    /// [`skip`](super::RecordingReader::skip) continues with the new messages.
    #[error("the recording {name} was cut back to message {to}; replay again from there")]
    Rewound { name: RecordingName, to: Sequence },
    /// The file that says what a recording records cannot be understood.
    #[error("the settings in {file:?} are damaged; start the recording again to replace them")]
    #[non_exhaustive]
    BadSettings { file: PathBuf },
    /// The message does not fit a frame.
    #[error("a message of {length} bytes is over the archive's limit of {MAX_RECORDED_MESSAGE}")]
    #[non_exhaustive]
    TooLong { length: usize },
    /// A message's topic or description does not fit the format.
    #[error("a {part} of {length} bytes is over the archive's limit of {limit}; shorten it")]
    #[non_exhaustive]
    LabelTooLong { part: &'static str, length: usize, limit: usize },
    /// The channels do not fit the settings file.
    #[error("a recording cannot have {count} channels; use at most {limit}")]
    #[non_exhaustive]
    TooManyChannels { count: usize, limit: usize },
    /// The channel does not fit the settings file.
    #[error("a channel of {length} bytes is over the limit of {limit}; shorten it")]
    #[non_exhaustive]
    ChannelTooLong { length: usize, limit: usize },
    /// The term length is out of range.
    #[error(
        "an archive term cannot be {length} bytes long; use {} to {}",
        TERM_LENGTHS.start(), TERM_LENGTHS.end()
    )]
    #[non_exhaustive]
    TermLength { length: usize },
    /// A consumer cannot be opened, moved or deleted.
    #[error(transparent)]
    Consumer(#[from] super::ConsumerError),
    /// The recording's role, or one of its other copies, is in the way.
    #[error("the recording {name} {problem}")]
    #[non_exhaustive]
    Mirroring { name: RecordingName, problem: String },
    /// Any other failure of the file system.
    #[error("cannot {action} {path:?}: {cause}")]
    #[non_exhaustive]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
}

impl ArchiveError {
    #[doc(hidden)]
    pub fn mirroring(name: &RecordingName, problem: impl fmt::Display) -> Self {
        Self::Mirroring { name: name.clone(), problem: problem.to_string() }
    }

    pub(super) fn io(
        action: &'static str,
        path: impl Into<PathBuf>,
        cause: impl Into<io::Error>,
    ) -> Self {
        let (path, cause) = (path.into(), cause.into());
        match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full { file: path },
            _ => Self::Io { action, path, cause },
        }
    }
}

/// A stretch of a recording that fails its checksums or is missing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The term file in which the damage begins.
    pub file: PathBuf,
    /// The offset in that file of the first frame that cannot be read.
    pub offset: u64,
    /// The messages in the damaged stretch. The range is empty if the stretch held only marks.
    pub messages: Range<Sequence>,
}

impl Damage {
    #[doc(hidden)]
    pub fn new(file: PathBuf, offset: u64, messages: Range<Sequence>) -> Self {
        Self { file, offset, messages }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, offset, messages } = self;
        let lost = Messages(messages);
        write!(f, "{file:?} is damaged or missing from byte {offset}: {lost} cannot be read")
    }
}

pub(super) struct Messages<'a>(pub &'a Range<Sequence>);

impl fmt::Display for Messages<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, end) = (self.0.start.0, self.0.end.0);
        match end.saturating_sub(first) {
            0 => write!(f, "a mark before message {first}"),
            1 => write!(f, "message {first}"),
            _ => write!(f, "messages {first} to {}", end - 1),
        }
    }
}
