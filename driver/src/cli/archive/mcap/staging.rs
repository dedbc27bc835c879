//! A hidden archive inside the real one, where a recording is made before it gets its name.
//!
//! It has a lock of its own, so a driver may be recording into the real archive meanwhile.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use rustix::fs::{CWD, FlockOperation, RenameFlags, flock, renameat_with};
use rustix::io::Errno;
use tempfile::TempDir;
use termline_log::archive::{Archive, ArchiveLock, RecordingName};

use super::{McapFailure, sync_directory};
use crate::cli::Failure;
use crate::cli::archive::failure;
use crate::cli::console::note;

const PREFIX: &str = ".import-";

/// Dropping it removes all that was not published.
pub struct Staging {
    directory: TempDir,
    pub lock: ArchiveLock,
}

impl Staging {
    pub fn new(archive: &Archive) -> Result<Self, Failure> {
        let failed = || Failure::io(format!("write in {:?}", archive.path()));
        let path = std::path::absolute(archive.path()).map_err(failed())?;
        let missing = path.ancestors().take_while(|directory| !directory.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&path).map_err(failed())?;
        path.ancestors().skip(1).take(missing).try_for_each(sync_directory)?;
        for entry in fs::read_dir(&path).map_err(failed())? {
            let entry = entry.map_err(failed())?;
            if entry.file_name().to_string_lossy().starts_with(PREFIX)
                && entry.file_type().is_ok_and(|kind| kind.is_dir())
            {
                remove_if_abandoned(&entry.path());
            }
        }
        let directory = TempDir::with_prefix_in(PREFIX, path).map_err(failed())?;
        Ok(Self { lock: Archive::new(directory.path()).lock().map_err(failure)?, directory })
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    /// Moves the closed recording into `archive`, unless something there has its name.
    pub fn publish(self, archive: &Archive, name: &RecordingName) -> Result<(), Failure> {
        let [from, to] = [self.path(), archive.path()].map(|path| path.join(name.as_str()));
        let renamed = match renameat_with(CWD, &from, CWD, &to, RenameFlags::NOREPLACE) {
            // The file system lacks the flag. A plain rename replaces only an empty directory.
            Err(Errno::INVAL) => rustix::fs::rename(&from, &to),
            other => other,
        };
        match renamed {
            Err(Errno::EXIST | Errno::NOTEMPTY) => Err(taken(archive, name)),
            other => other.map_err(Failure::io(format!("create {to:?}"))),
        }?;
        sync_directory(archive.path())
    }
}

pub fn taken(archive: &Archive, name: &RecordingName) -> Failure {
    McapFailure::NameTaken { name: name.clone(), archive: archive.path().into() }.into()
}

/// Removes what a killed import left. A running import holds its lock before it makes any file.
fn remove_if_abandoned(path: &Path) {
    if fs::read_dir(path).is_ok_and(|mut files| files.next().is_some())
        && let Ok(directory) = File::open(path)
        && flock(&directory, FlockOperation::NonBlockingLockExclusive).is_ok()
        && let Err(cause) = fs::remove_dir_all(path)
    {
        note(format_args!("warning: cannot remove the unfinished import {path:?}: {cause}"));
    }
}
