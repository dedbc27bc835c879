//! One recording's directory, and the files in it.
//!
//! Files are opened relative to the directory's descriptor and never through a symbolic link, so
//! nothing outside the archive is touched, and a new recording of the same name is not mistaken
//! for this one.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{self, AtFlags, Dir, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::format::header::{PAIR_LENGTH, Progress};
use super::{ArchiveError, RecordingName, Result};

pub const PROGRESS: &str = "progress";
pub const TERM_SUFFIX: &str = ".term";
const TERM_DIGITS: usize = 12;
/// A multiple of every disk's sector and every file system's block, as direct reads and whole-block
/// writes need.
pub const BLOCK: usize = 64 << 10;
const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

#[derive(Debug)]
pub struct Folder {
    pub fd: OwnedFd,
    archive: PathBuf,
    name: RecordingName,
    /// Whether files that are opened for reading bypass the page cache.
    direct: bool,
}

impl Folder {
    pub fn open(archive: &Path, name: &RecordingName) -> Result<Self> {
        let path = archive.join(name.as_str());
        let (archive, name) = (archive.to_owned(), name.clone());
        match fs::open(&path, DIRECTORY, Mode::empty()) {
            Ok(fd) => Ok(Self { fd, archive, name, direct: false }),
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {
                Err(ArchiveError::NotFound { name, archive })
            }
            Err(cause) => Err(ArchiveError::io("open", path, cause)),
        }
    }

    /// Opens the folder, creating it first if necessary.
    pub fn create(archive: &Path, name: &RecordingName) -> Result<Self> {
        let path = archive.join(name.as_str());
        if let Err(cause) = std::fs::create_dir(&path)
            && cause.kind() != ErrorKind::AlreadyExists
        {
            return Err(ArchiveError::io("create", path, cause));
        }
        // Syncs even if the folder existed, because its creator may have failed before syncing.
        sync_directory(archive)?;
        Self::open(archive, name).map_err(|error| match error {
            ArchiveError::NotFound { .. } => ArchiveError::io("record into", path, Errno::NOTDIR),
            other => other,
        })
    }

    /// Makes later reads bypass the page cache, if the file system supports that. The cache is not
    /// dropped, because after a failed sync it may hold the only copy of some messages.
    pub fn bypass_cache(mut self) -> Result<Self> {
        let sample = self.terms()?.last().map_or(PROGRESS.into(), |&number| term_name(number));
        // Any other error recurs, and is reported, when the file is read.
        self.direct = !matches!(self.open_direct(&sample), Ok(None));
        Ok(self)
    }

    /// Opens a file for direct I/O. Returns `None` if the file system does not support it.
    pub fn open_direct(&self, name: &str) -> Result<Option<NamedFile>> {
        none_on(ErrorKind::InvalidInput, self.file(name, OFlags::RDONLY | OFlags::DIRECT))
    }

    pub fn bypasses_cache(&self) -> bool {
        self.direct
    }

    pub fn name(&self) -> &RecordingName {
        &self.name
    }

    pub fn path(&self) -> PathBuf {
        self.archive.join(self.name.as_str())
    }

    pub fn term_path(&self, number: u64) -> PathBuf {
        self.path().join(term_name(number))
    }

    /// Takes the exclusive right to change the terms, until this value is dropped.
    pub fn lock(self) -> Result<Self> {
        if !lock_soon(&self.fd).map_err(|cause| ArchiveError::io("lock", self.path(), cause))? {
            return Err(ArchiveError::InUse { name: self.name });
        }
        self.check_exists()?;
        Ok(self)
    }

    /// Whether anyone holds [`Folder::lock`].
    pub fn is_locked(&self) -> bool {
        fs::openat(&self.fd, ".", DIRECTORY, Mode::empty()).is_ok_and(|probe| {
            fs::flock(probe, FlockOperation::NonBlockingLockShared) == Err(Errno::WOULDBLOCK)
        })
    }

    /// Fails if the recording has been deleted since it was opened.
    pub fn check_exists(&self) -> Result<()> {
        let identity = |stat: fs::Stat| (stat.st_dev, stat.st_ino);
        if fs::lstat(self.path()).map(identity) == fs::fstat(&self.fd).map(identity) {
            return Ok(());
        }
        Err(ArchiveError::NotFound { name: self.name.clone(), archive: self.archive.clone() })
    }

    /// The numbers of the term files, in order.
    pub fn terms(&self) -> Result<Vec<u64>> {
        let failed = |cause| ArchiveError::io("list", self.path(), cause);
        let mut numbers = Vec::new();
        for entry in Dir::read_from(&self.fd).map_err(failed)? {
            numbers.extend(entry.map_err(failed)?.file_name().to_str().ok().and_then(term_number));
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// The length of a term's file, or 0 if the file is gone.
    pub fn term_length(&self, number: u64) -> u64 {
        let stat = fs::statat(&self.fd, term_name(number), AtFlags::SYMLINK_NOFOLLOW);
        stat.map_or(0, |stat| stat.st_size as u64)
    }

    /// Opens a file for reading, if it is there.
    pub fn read(&self, name: &str) -> Result<Option<NamedFile>> {
        let flags = if self.direct { OFlags::DIRECT } else { OFlags::RDONLY };
        none_on(ErrorKind::NotFound, self.file(name, flags))
    }

    pub fn file(&self, name: &str, flags: OFlags) -> Result<NamedFile> {
        // Without NONBLOCK, opening a FIFO of this name would never return.
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let path = self.path().join(name);
        let opened = fs::openat(&self.fd, name, flags, Mode::from_raw_mode(0o666));
        let fd = opened.map_err(|cause| ArchiveError::io("open", &path, cause))?;
        Ok(NamedFile { file: fd.into(), path, direct: flags.contains(OFlags::DIRECT) })
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        fs::unlinkat(&self.fd, name, AtFlags::empty())
            .map_err(|cause| ArchiveError::io("remove", self.path().join(name), cause))
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        fs::renameat(&self.fd, from, &self.fd, to)
            .map_err(|cause| ArchiveError::io("rename", self.path().join(from), cause))
    }

    /// Makes the names of the files durable.
    pub fn sync(&self) -> Result<()> {
        fs::fsync(&self.fd).map_err(|cause| ArchiveError::io("sync", self.path(), cause))
    }

    /// Reads the progress file. Returns `None` if the file is missing or damaged.
    pub fn progress(&self) -> Result<Option<Progress>> {
        /// A read that overlaps the writer's update fails its checksum, and is tried again.
        const ATTEMPTS: usize = 3;
        let Some(file) = self.read(PROGRESS)? else { return Ok(None) };
        for _ in 0..ATTEMPTS {
            if let Some(progress) = Progress::decode(&file.read_array::<PAIR_LENGTH>(0)?) {
                return Ok(Some(progress));
            }
            std::thread::yield_now();
        }
        Ok(None)
    }
}

/// A file with its path, for error messages.
#[derive(Debug)]
pub struct NamedFile {
    pub file: File,
    pub path: PathBuf,
    /// Whether reads bypass the page cache.
    pub direct: bool,
}

impl NamedFile {
    pub fn error(&self, action: &'static str, cause: impl Into<io::Error>) -> ArchiveError {
        ArchiveError::io(action, &self.path, cause)
    }

    pub fn length(&self) -> Result<usize> {
        let stat = fs::fstat(&self.file).map_err(|cause| self.error("examine", cause))?;
        Ok(stat.st_size as usize)
    }

    /// The bytes at `offset`, with zeros for those past the end.
    pub fn read_array<const N: usize>(&self, offset: usize) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Up to `limit` bytes from `offset`.
    pub fn read_vec(&self, offset: usize, limit: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; limit.min(self.length()?.saturating_sub(offset))];
        let length = self.fill(&mut bytes, offset)?;
        bytes.truncate(length);
        Ok(bytes)
    }

    /// Reads from `offset` until `bytes` is full or the file ends, and returns the count.
    pub fn fill(&self, bytes: &mut [u8], offset: usize) -> Result<usize> {
        if !self.direct {
            return self.read_fully(bytes, offset);
        }
        // The address, the offset and the length of a direct read must all be aligned.
        let lead = offset % BLOCK;
        let length = (lead + bytes.len()).next_multiple_of(BLOCK);
        let mut buffer = vec![0; length + BLOCK];
        let address = buffer.as_ptr().addr();
        let blocks = &mut buffer[address.next_multiple_of(BLOCK) - address..][..length];
        let filled = self.read_fully(blocks, offset - lead)?.saturating_sub(lead).min(bytes.len());
        bytes[..filled].copy_from_slice(&blocks[lead..][..filled]);
        Ok(filled)
    }

    fn read_fully(&self, bytes: &mut [u8], offset: usize) -> Result<usize> {
        let mut filled = 0;
        while filled < bytes.len() {
            match self.file.read_at(&mut bytes[filled..], (offset + filled) as u64) {
                Ok(0) => break,
                // A direct read that ends inside a sector has reached the end of the file. Another
                // read from there would be misaligned.
                Ok(count) if self.direct && count % 512 != 0 => return Ok(filled + count),
                Ok(count) => filled += count,
                Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
                Err(cause) => return Err(self.error("read", cause)),
            }
        }
        Ok(filled)
    }

    pub fn write(&self, bytes: &[u8], offset: usize) -> Result<()> {
        self.file.write_all_at(bytes, offset as u64).map_err(|cause| self.error("write", cause))
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync_data().map_err(|cause| self.error("sync", cause))
    }
}

/// Turns a failure of this `kind` into `None`.
fn none_on(kind: ErrorKind, opened: Result<NamedFile>) -> Result<Option<NamedFile>> {
    match opened {
        Err(ArchiveError::Io { cause, .. }) if cause.kind() == kind => Ok(None),
        other => other.map(Some),
    }
}

pub fn term_name(number: u64) -> String {
    format!("{number:0TERM_DIGITS$}{TERM_SUFFIX}")
}

fn term_number(name: &str) -> Option<u64> {
    let digits = name.strip_suffix(TERM_SUFFIX)?;
    let exact = digits.len() == TERM_DIGITS && digits.bytes().all(|byte| byte.is_ascii_digit());
    digits.parse().ok().filter(|_| exact)
}

pub fn sync_directory(path: &Path) -> Result<()> {
    let synced = File::open(path).and_then(|directory| directory.sync_all());
    synced.map_err(|cause| ArchiveError::io("sync", path, cause))
}

/// Takes an exclusive lock, or returns false. Retries for half a second, to outlast brief holders:
/// a probe, a process that is exiting, or a child between fork and exec.
pub fn lock_soon(file: impl AsFd) -> io::Result<bool> {
    for pause_ms in [1, 2, 4, 8, 16, 32, 64, 128, 256, 0] {
        match fs::flock(&file, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => return Ok(true),
            Err(Errno::WOULDBLOCK) => std::thread::sleep(Duration::from_millis(pause_ms)),
            Err(cause) => return Err(cause.into()),
        }
    }
    Ok(false)
}
