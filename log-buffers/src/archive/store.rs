//! The directory that holds the recordings, and the right to write in it.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::fs::{Mode, OFlags};

use super::folder::{Folder, PROGRESS, lock_soon, sync_directory};
use super::mirror::has_lineage;
use super::recover::repair;
use super::settings::check_term_length;
use super::term::Term;
use super::{
    ArchiveError, RecordingName, RecordingReader, RecordingWriter, Report, Result, Seek, Settings,
    Summary,
};
use crate::Sequence;

/// The prefix of a deleted recording's name while its files are being removed.
const DELETED: &str = ".deleted-";

/// A directory of recordings. Reading needs no lock, no driver and no write permission.
#[derive(Clone, Debug)]
pub struct Archive {
    path: PathBuf,
}

impl Archive {
    /// Names an archive, without touching the disk.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
    }

    /// The directory.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The names of the recordings, in order. An archive that does not exist yet has none.
    ///
    /// # Errors
    /// When the directory cannot be listed.
    pub fn names(&self) -> Result<Vec<RecordingName>> {
        let failed = |cause| ArchiveError::io("list", &self.path, cause);
        let entries = match fs::read_dir(&self.path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            other => other.map_err(failed)?,
        };
        let mut names = Vec::new();
        for entry in entries {
            let name = entry.map_err(failed)?.file_name();
            let Some(name) = name.to_str().and_then(|name| name.parse().ok()) else { continue };
            // A recording that cannot be opened is still listed, so that its user gets the error.
            if !matches!(self.folder(&name), Err(ArchiveError::NotFound { .. })) {
                names.push(name);
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    /// Opens a recording for reading.
    ///
    /// # Errors
    /// When there is no such recording, its format is newer, or its files cannot be read.
    pub fn reader(&self, name: &RecordingName, seek: Seek) -> Result<RecordingReader> {
        RecordingReader::open(self.folder(name)?, seek)
    }

    /// The first sequence of the term in which a seek to `sequence` starts.
    pub(super) fn start_of_term(
        &self,
        name: &RecordingName,
        sequence: Sequence,
    ) -> Result<Sequence> {
        let found = super::seek::locate(&self.folder(name)?, Seek::Sequence(sequence))?;
        Ok(found.map_or(Sequence(0), |(term, _)| term.header.first_sequence))
    }

    /// Summarises a recording, reading only the ends of its first and last terms.
    ///
    /// # Errors
    /// As [`Archive::reader`].
    pub fn summary(&self, name: &RecordingName) -> Result<Summary> {
        Summary::of(&self.folder(name)?)
    }

    /// The number after a recording's last message. Only the end of the last term is read.
    ///
    /// # Errors
    /// As [`Archive::reader`].
    pub fn end(&self, name: &RecordingName) -> Result<Sequence> {
        super::summary::end(&self.folder(name)?)
    }

    /// A recording's settings, if any were stored.
    ///
    /// # Errors
    /// As [`Archive::reader`], or [`ArchiveError::BadSettings`].
    pub fn settings(&self, name: &RecordingName) -> Result<Option<Settings>> {
        Settings::load(&self.folder(name)?)
    }

    /// Reads a whole recording and reports its faults, without changing anything. Reads bypass the
    /// page cache, unless the file system has no direct I/O.
    ///
    /// # Errors
    /// As [`Archive::reader`].
    pub fn verify(&self, name: &RecordingName) -> Result<Report> {
        let (written, on_disk) = (self.end(name)?, || self.folder(name)?.bypass_cache());
        Report::of(&on_disk()?, RecordingReader::open(on_disk()?, Seek::Earliest)?, written)
    }

    /// Makes the names of a recording's files durable, and returns whether all its messages are.
    ///
    /// # Errors
    /// As [`Archive::reader`], or when the sync fails.
    pub fn confirm_durable(&self, name: &RecordingName) -> Result<bool> {
        let folder = self.folder(name)?;
        folder.sync()?;
        Summary::of(&folder).map(|summary| summary.durable >= summary.messages.end)
    }

    /// Rebuilds any lost index, seal or header in a recording's finished terms, and returns how
    /// many terms needed repair. No frame is changed.
    ///
    /// # Errors
    /// As [`Archive::reader`], or when the recording has a writer or a file cannot be written.
    pub fn reindex(&self, name: &RecordingName) -> Result<usize> {
        let folder = self.folder(name)?.lock()?.bypass_cache()?;
        let mut finished = folder.terms()?;
        // An unsealed newest term is left to recovery, which reports what it cuts.
        if let Some(&newest) = finished.last()
            && Term::open(&folder, newest)?.is_none_or(|term| term.seal.is_none())
        {
            finished.pop();
        }
        finished.iter().map(|&term| repair(&folder, term).map(usize::from)).sum()
    }

    /// Deletes a recording. Each of its readers finishes its current term, and then gets an error.
    ///
    /// # Errors
    /// When there is no such recording, it has a writer, or its files cannot be removed.
    pub fn delete(&self, name: &RecordingName) -> Result<()> {
        let folder = self.folder(name)?.lock()?;
        // The rename is the deletion, so a crash never leaves half a recording under its name.
        let hidden = self.path.join(format!("{DELETED}{name}"));
        remove_tree(&hidden)?;
        fs::rename(folder.path(), &hidden)
            .map_err(|cause| ArchiveError::io("delete", folder.path(), cause))?;
        sync_directory(&self.path)?;
        remove_tree(&hidden)
    }

    /// Takes the right to record here, creating the directory (mode 0700) if necessary.
    ///
    /// # Errors
    /// [`ArchiveError::Locked`] after half a second, or when the directory cannot be made.
    pub fn lock(&self) -> Result<ArchiveLock> {
        self.create()?;
        let fd = rustix::fs::open(&self.path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
            .map_err(|cause| ArchiveError::io("open", &self.path, cause))?;
        if !lock_soon(&fd).map_err(|cause| ArchiveError::io("lock", &self.path, cause))? {
            return Err(ArchiveError::Locked { archive: self.path.clone() });
        }
        self.finish_deletions();
        Ok(ArchiveLock(Arc::new((self.clone(), fd, Mutex::default()))))
    }

    fn create(&self) -> Result<()> {
        let failed = |cause| ArchiveError::io("create", &self.path, cause);
        let path = std::path::absolute(&self.path).map_err(failed)?;
        let missing = path.ancestors().take_while(|directory| !directory.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&path).map_err(failed)?;
        let synced = path.ancestors().skip(1).take(missing).try_for_each(sync_directory);
        if synced.is_err() {
            // Removing the directories makes the next attempt create and sync them again. The
            // sync's error is the one to report.
            let _ = path.ancestors().take(missing).try_for_each(fs::remove_dir);
        }
        synced
    }

    /// Removes the files that an interrupted deletion left. A failure here only wastes space.
    fn finish_deletions(&self) {
        for entry in fs::read_dir(&self.path).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with(DELETED) {
                let _ = remove_tree(&entry.path());
            }
        }
    }

    /// Opens a recording. A directory without a recording's files is not found, so that naming the
    /// wrong place as the archive cannot delete other data.
    pub(super) fn folder(&self, name: &RecordingName) -> Result<Folder> {
        let folder = Folder::open(&self.path, name)?;
        if is_recording(&folder)? {
            return Ok(folder);
        }
        Err(ArchiveError::NotFound { name: name.clone(), archive: self.path.clone() })
    }
}

/// The exclusive right to record into an archive. The kernel releases the lock when this value, its
/// clones and its writers are dropped, or when the process ends.
#[derive(Clone, Debug)]
pub struct ArchiveLock(Arc<(Archive, OwnedFd, Mutex<()>)>);

impl ArchiveLock {
    /// The archive that is locked.
    pub fn archive(&self) -> &Archive {
        &self.0.0
    }

    /// Opens a recording for appending. A new recording is created, and one that its last writer
    /// did not close is recovered. A term ends with the frame that brings it to `term_length`.
    ///
    /// # Errors
    /// When the recording has a writer, its format is newer, `term_length` is outside
    /// [`TERM_LENGTHS`](super::TERM_LENGTHS), or its files cannot be used.
    pub fn writer(&self, name: &RecordingName, term_length: usize) -> Result<RecordingWriter> {
        check_term_length(term_length)?;
        let writer = RecordingWriter::open(self.clone(), self.create(name)?, term_length)?;
        super::consumer::cut_back(|| self.archive().folder(name), writer.appended())?;
        Ok(writer)
    }

    /// Stores a recording's settings durably, making the recording if it is new.
    ///
    /// # Errors
    /// When a setting is out of range, or the file cannot be written. The old settings then stay.
    pub fn store_settings(&self, name: &RecordingName, settings: &Settings) -> Result<()> {
        settings.validate()?;
        let (folder, _storing) = (self.create(name)?, self.storing());
        settings.store(&folder, has_lineage(&folder)?)
    }

    /// Keeps this process's threads from replacing one file at the same time.
    pub(super) fn storing(&self) -> MutexGuard<'_, ()> {
        self.0.2.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn create(&self, name: &RecordingName) -> Result<Folder> {
        let folder = Folder::create(self.archive().path(), name)?;
        let is_empty = || fs::read_dir(folder.path()).is_ok_and(|mut files| files.next().is_none());
        if !is_recording(&folder)? && !is_empty() {
            let cause = std::io::Error::other("it holds other files; use another name");
            return Err(ArchiveError::io("record into", folder.path(), cause));
        }
        folder.file(PROGRESS, OFlags::WRONLY | OFlags::CREATE)?;
        Ok(folder)
    }
}

fn is_recording(folder: &Folder) -> Result<bool> {
    Ok(folder.read(PROGRESS)?.is_some() || !folder.terms()?.is_empty())
}

fn remove_tree(path: &Path) -> Result<()> {
    match fs::remove_dir_all(path) {
        Err(cause) if cause.kind() != ErrorKind::NotFound => {
            Err(ArchiveError::io("remove", path, cause))
        }
        _ => Ok(()),
    }
}
