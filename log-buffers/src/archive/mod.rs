//! Recordings on disk: named, append-only runs of whole messages, one file per term.
//!
//! An [`Archive`] is a directory of recordings. The holder of its [`ArchiveLock`] opens a
//! [`RecordingWriter`] for each recording. Any number of [`RecordingReader`]s in any process read
//! the same files, with no driver and without holding the writer back. Every call here may wait for
//! the disk, so make none on a thread that moves other streams' data.
//!
//! ```
//! use termline_log::archive::{Archive, DEFAULT_TERM_LENGTH, Entry, Seek, Timestamp};
//! use termline_log::{Position, Sequence, SessionId};
//!
//! # let directory = tempfile::tempdir()?;
//! let archive = Archive::new(directory.path());
//! let name = "orders".parse()?;
//!
//! let mut writer = archive.lock()?.writer(&name, DEFAULT_TERM_LENGTH)?;
//! writer.append(b"buy", SessionId(7), Position(0), Timestamp::now())?;
//! writer.append(b"sell", SessionId(7), Position(64), Timestamp::now())?;
//! writer.close()?;
//!
//! let mut reader = archive.reader(&name, Seek::Sequence(Sequence(1)))?;
//! assert!(matches!(reader.read()?, Some(Entry::Message { message, .. }) if *message == *b"sell"));
//! assert!(reader.read()?.is_none());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Past its header, a term file is only ever appended to, even by recovery. Readers can therefore
//! read a file that is still being written.

mod bookmark;
mod consumer;
mod descriptions;
mod error;
mod folder;
pub(crate) mod format;
mod mark;
mod mirror;
mod name;
mod reader;
mod recover;
mod retained;
mod retention;
mod rewrite;
mod seek;
mod settings;
mod store;
mod summary;
mod term;
mod term_writer;
mod time;
mod verify;
mod watch;
mod window;
mod writer;

pub use bookmark::{Bookmark, MAX_BOOKMARKS};
pub use consumer::{
    ConsumerEntry, ConsumerError, ConsumerFile, ConsumerName, MAX_CONSUMERS, StoredPlace,
};
pub use descriptions::{MAX_DESCRIPTION_BYTES, MAX_DESCRIPTIONS};
pub use error::{ArchiveError, Damage};
pub use format::description::{Description, Details, FilePart, Imported, MAX_DESCRIPTION};
pub use format::label::{Label, Places};
pub use format::{ARCHIVE_VERSION, DEFAULT_TERM_LENGTH, MAX_RECORDED_MESSAGE, TERM_LENGTHS};
pub use mark::{Cut, Mark};
pub use mirror::{MirrorFeed, MirrorWriter, Piece, Tip};
pub use name::{NameError, RecordingName};
pub use reader::{Entry, RecordingReader};
pub use retained::RetainedValue;
pub use retention::Retention;
pub use seek::Seek;
pub use settings::{Durability, MAX_CHANNELS, Settings};
pub use store::{Archive, ArchiveLock};
pub use summary::Summary;
pub use time::Timestamp;
pub use verify::{Finding, Report};
pub use writer::RecordingWriter;

/// The outcome of an operation on an archive.
pub type Result<T, E = ArchiveError> = std::result::Result<T, E>;
