//! `termline archive import` and `export`: recordings from and to MCAP files.
//!
//! Each channel of a file becomes a description that its messages' labels refer to. The header,
//! the metadata records and the schemas that no channel uses become descriptions without messages.
//! An import stores them all before the first message, which is where an export looks for them.

mod catalog;
mod channels;
pub mod export;
pub mod import;
mod names;
mod records;
mod sorter;
mod staging;

use std::fmt::Display;
use std::io;
use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressStyle};
use termline_client::Damage;
use termline_log::archive::RecordingName;

use super::ArchiveFailure;
use crate::cli::console::note;
use crate::cli::{Failure, signals};

/// The most bytes of schemas, channels and metadata that are held in memory.
const MAX_CATALOG: usize = 256 << 20;

/// Why an import or an export failed.
#[derive(Debug, thiserror::Error)]
pub enum McapFailure {
    #[error("{file:?} is not an MCAP file: {cause}; check the path")]
    NotMcap { file: PathBuf, cause: &'static str },
    #[error("cannot import {file:?}, at byte {offset}: {fault}")]
    Unreadable { file: PathBuf, offset: u64, fault: Fault },
    #[error("{0:?} exists; remove it, or choose another name")]
    Exists(PathBuf),
    #[error(
        "{name} exists in {archive:?}; choose another name, or remove it with `termline archive \
         delete {name}`"
    )]
    NameTaken { name: RecordingName, archive: PathBuf },
    #[error("{0}; restore the file from a copy, or go on past it with --skip-damage")]
    Damaged(Damage),
    #[error("the recording has more {0} than one MCAP file can take; export part with --topic")]
    TooMany(&'static str),
    #[error("there is no space left to write {0:?}; free some, and import again")]
    Full(PathBuf),
}

/// What is wrong at one place in a file.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error(
        "the checksum of {part} is {found:08x}, and the file says {stored:08x}; the file is \
         damaged, so use another copy"
    )]
    Checksum { part: &'static str, stored: u32, found: u32 },
    #[error("{0}; the file is damaged, so use another copy")]
    Malformed(String),
    #[error("a chunk has the compression {0:?}; convert the file to zstd, lz4 or none")]
    Compression(String),
    #[error(
        "a message has {length} bytes, over the limit of {limit}; if the file is sound, raise \
         --max-message"
    )]
    LongMessage { length: u64, limit: u64 },
    #[error("{what} take over {limit} bytes; remove some from the file")]
    TooLarge { what: &'static str, limit: usize },
}

impl From<McapFailure> for Failure {
    fn from(failure: McapFailure) -> Self {
        ArchiveFailure::Mcap(failure).into()
    }
}

/// Why the reading of a file ends before its footer.
enum Stop {
    /// The file ends here.
    Cut,
    Fault(Fault),
    Failure(Failure),
}

impl Stop {
    fn malformed(problem: impl Into<String>) -> Self {
        Self::Fault(Fault::Malformed(problem.into()))
    }
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

fn check_signal() -> Result<(), Failure> {
    if signals::interrupted() {
        return Err(Failure::Interrupted("before the end; nothing was kept".into()));
    }
    Ok(())
}

fn sync_directory(path: &std::path::Path) -> Result<(), Failure> {
    let synced: io::Result<()> = std::fs::File::open(path).and_then(|it| it.sync_all());
    synced.map_err(Failure::io(format!("sync {path:?}")))
}

/// A bar on standard error, if that is a terminal. Dropping it removes it.
struct Bar(ProgressBar);

impl Bar {
    fn new(action: &'static str, length: u64) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left");
        let style = style.expect("the template is valid");
        Self(ProgressBar::new(length).with_style(style).with_message(action))
    }

    fn set(&self, position: u64) {
        self.0.set_position(position);
    }

    fn warn(&self, warning: impl Display) {
        self.0.suspend(|| note(format_args!("warning: {warning}")));
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
