//! `termline archive`.

pub mod list;
#[cfg(feature = "mcap")]
mod mcap;
mod verify;

use std::path::{Path, PathBuf};

use serde_json::json;
use termline_client::{ArchiveError, Client, Error};
use termline_log::archive::{Archive, RecordingName};

use super::Failure;
use super::arguments::{Named, parser};
use super::console::{counted, note, print_json};

const EXAMPLES: &str = "\
Examples:
  termline archive list
  termline archive list --node london
  termline archive verify orders
  termline archive verify --archive /mnt/backup/archive --json
  termline archive reindex orders
  termline archive delete orders";

/// List, verify, reindex, delete, import or export recordings
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,

    /// Use this archive, with no driver [default: ask the driver for its own]
    #[arg(long, global = true, value_name = "DIR")]
    archive: Option<PathBuf>,

    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Show what each recording holds
    List(list::Args),
    /// Check every byte on the disk, and change none; the exit status is 1 if anything is wrong
    Verify(Selection),
    /// Rebuild the lost indexes and headers of a recording that is not running
    Reindex(Named),
    /// Delete a recording that is not running
    Delete(Named),
    /// Make a recording from an MCAP file, such as a ROS 2 bag
    #[cfg(feature = "mcap")]
    #[command(after_help = "Examples:\n  termline archive import drive drive_0.mcap")]
    Import(mcap::import::Args),
    /// Write a recording, or part of it, to a new MCAP file
    #[cfg(feature = "mcap")]
    #[command(after_help = "Examples:\n  termline archive export drive drive.mcap\n  \
        termline archive export drive front.mcap --topic 'camera/front/**' --since 10m")]
    Export(mcap::export::Args),
}

#[derive(Debug, clap::Args)]
struct Selection {
    /// The recording [default: all]
    #[arg(value_parser = parser::<RecordingName>())]
    name: Option<RecordingName>,
}

/// Why an archive cannot be found or changed, or failed verification.
#[derive(Debug, thiserror::Error)]
pub enum ArchiveFailure {
    #[error("{cause}, or use the files with `--archive {archive:?}`")]
    NoDriver { cause: Error, archive: PathBuf },
    #[error("there is no archive at {0:?}; check --archive")]
    Absent(PathBuf),
    #[error("the recording {0} is running; stop it first with `termline record stop {0}`")]
    Running(RecordingName),
    #[error("verification failed for {}; {remedy}", .names.join(", "))]
    Unsound { names: Vec<String>, remedy: String },
    #[cfg(feature = "mcap")]
    #[error(transparent)]
    Mcap(mcap::McapFailure),
}

/// The archive that was `given`, or else the archive of the driver in `dir`.
pub fn locate(dir: &Path, given: Option<&Path>) -> Result<Archive, Failure> {
    if let Some(path) = given {
        return Ok(Archive::new(path));
    }
    match (Client::connect_to(dir), termline_driver::default_archive()) {
        (Err(cause @ Error::NoDriver { .. }), Some(archive)) => {
            Err(ArchiveFailure::NoDriver { cause, archive }.into())
        }
        (client, _) => Ok(Archive::new(client?.archive_dir()?)),
    }
}

pub fn run(dir: &Path, Args { action, archive: given, json }: Args) -> Result<(), Failure> {
    let archive = || locate(dir, given.as_deref());
    let report = |result| if json { print_json(&result) } else { Ok(()) };
    match action {
        Action::List(args) => list::run(dir, given.as_deref(), args, json),
        // A mistyped path must not be reported as a sound archive.
        Action::Verify(_) if given.is_some() && !archive()?.path().exists() => {
            Err(ArchiveFailure::Absent(archive()?.path().into()).into())
        }
        Action::Verify(selection) => {
            let archive = archive()?;
            verify::run(&archive, &selection.names(&archive)?, json)
        }
        Action::Reindex(Named { name }) => {
            let terms = archive()?.reindex(&name).map_err(failure)?;
            note(format_args!("reindexed {} of {name}", counted(terms, "term")));
            report(json!({ "name": name.as_str(), "terms": terms }))
        }
        Action::Delete(Named { name }) => {
            archive()?.delete(&name).map_err(failure)?;
            note(format_args!("the recording {name} is deleted"));
            report(json!({ "deleted": name.as_str() }))
        }
        #[cfg(feature = "mcap")]
        Action::Import(args) => report(mcap::import::run(&archive()?, args)?),
        #[cfg(feature = "mcap")]
        Action::Export(args) => report(mcap::export::run(&archive()?, args)?),
    }
}

impl Selection {
    fn names(self, archive: &Archive) -> Result<Vec<RecordingName>, Failure> {
        let names = archive.names().map_err(failure)?;
        match self.name {
            Some(name) if names.contains(&name) => Ok(vec![name]),
            Some(name) => {
                Err(failure(ArchiveError::NotFound { name, archive: archive.path().into() }))
            }
            None => {
                if names.is_empty() {
                    note(format_args!("there are no recordings in {:?}", archive.path()));
                }
                Ok(names)
            }
        }
    }
}

fn failure(error: ArchiveError) -> Failure {
    match error {
        ArchiveError::InUse { name, .. } => ArchiveFailure::Running(name).into(),
        other => Error::Archive(other).into(),
    }
}
