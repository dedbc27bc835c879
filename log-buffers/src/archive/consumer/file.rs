//! A consumer's file, and the lock on it.
//!
//! ```text
//!  0           512         1024
//! | even block | odd block | who holds the lock, as text |
//! ```
//!
//! Writes alternate between the blocks, which lie in different sectors. The intact block with the
//! higher count is the place, so a torn write leaves the one before it.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::fs::{self, AtFlags, Dir, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::{ConsumerEntry, ConsumerError, ConsumerName, MAX_CONSUMERS, StoredPlace};
use crate::Sequence;
use crate::archive::folder::{Folder, NamedFile, lock_soon, term_name};
use crate::archive::format::PLAIN_VERSION;
use crate::archive::format::block::{self, Magic};
use crate::archive::{ArchiveError, Result};

const FOLDER: &str = "consumers";
const MAGIC: Magic = *b"TERMCONS";
const SECTOR: usize = 512;
const HOLDER_AT: usize = 2 * SECTOR;
const MAX_HOLDER: usize = 256;
const REWOUND: u64 = 1;
/// Stands for the boot of a host that does not give its id, and equals no other.
const UNKNOWN_BOOT: u64 = 1;

/// The contents of one block.
#[derive(Clone, Copy, Debug)]
struct State {
    count: u64,
    place: StoredPlace,
    /// The host's boot in which unsynced places are being written, or 0 once the last is written.
    boot: u64,
    /// Identifies the last holder that read messages, or is 0.
    token: u64,
}

impl State {
    fn encode(&self) -> block::Block {
        let Self { count, place: StoredPlace { next, handed_out, rewound }, boot, token } = *self;
        let flags = if rewound { REWOUND } else { 0 };
        block::encode(MAGIC, PLAIN_VERSION, [count, next.0, handed_out.0, flags, boot, token])
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (_, [count, next, handed_out, flags, boot, token]) = block::decode(MAGIC, bytes)?;
        let (next, handed_out) = (Sequence(next), Sequence(handed_out));
        let place = StoredPlace { next, handed_out, rewound: flags & REWOUND != 0 };
        Some(Self { count, place, boot, token })
    }

    /// Returns `None` for a file in which no place has been stored yet.
    fn read(file: &NamedFile) -> Result<Option<Self>> {
        /// A read that overlaps writes of both blocks fails their checksums, and is tried again.
        const ATTEMPTS: usize = 3;
        for _ in 0..ATTEMPTS {
            let bytes = file.read_vec(0, HOLDER_AT)?;
            if bytes.is_empty() {
                return Ok(None);
            }
            if let Some(found) = bytes.chunks(SECTOR).find_map(|it| block::other_version(MAGIC, it))
            {
                return Err(ArchiveError::Version { file: file.path.clone(), found });
            }
            let states = bytes.chunks(SECTOR).filter_map(Self::decode);
            if let Some(mut state) = states.max_by_key(|state| state.count) {
                // A power loss may have taken later places with it.
                if state.boot != 0 && (state.boot == UNKNOWN_BOOT || state.boot != this_boot()) {
                    state.place.handed_out = Sequence(u64::MAX);
                }
                return Ok(Some(state));
            }
        }
        Err(ConsumerError::Damaged { file: file.path.clone() }.into())
    }
}

/// The exclusive right to move a consumer's place. The kernel releases it when this value is
/// dropped or the process ends.
#[derive(Debug)]
pub struct ConsumerFile {
    recording: Folder,
    consumers: Consumers,
    name: ConsumerName,
    file: NamedFile,
    holder: String,
    /// What this holder last wrote.
    written: Option<State>,
}

impl ConsumerFile {
    pub(super) fn hold(
        recording: Folder,
        name: &ConsumerName,
        holder: &str,
        create: bool,
    ) -> Result<Self> {
        /// Each further attempt needs the file to have been deleted during the one before.
        const ATTEMPTS: usize = 8;
        let names = || (recording.name().clone(), name.clone());
        let not_found = || {
            let (recording, consumer) = names();
            ArchiveError::from(ConsumerError::NotFound { recording, consumer })
        };
        if create {
            Consumers::create(&recording)?;
        }
        let consumers = Consumers::open(&recording)?.ok_or_else(not_found)?;
        for _ in 0..ATTEMPTS {
            let mut file = consumers.file(name, OFlags::RDWR)?;
            if file.is_none() && create {
                if consumers.names()?.len() >= MAX_CONSUMERS {
                    return Err(ConsumerError::TooMany { recording: names().0 }.into());
                }
                file = consumers.file(name, OFlags::RDWR | OFlags::CREATE)?;
            }
            let file = file.ok_or_else(not_found)?;
            if !lock_soon(&file.file).map_err(|cause| file.error("lock", cause))? {
                let ((recording, consumer), holder) = (names(), read_holder(&file));
                return Err(ConsumerError::Held { recording, consumer, holder }.into());
            }
            let stat = fs::fstat(&file.file).map_err(|cause| file.error("examine", cause))?;
            if stat.st_nlink > 0 {
                let (name, holder) = (name.clone(), holder.to_owned());
                let held = Self { recording, consumers, name, file, holder, written: None };
                // An empty file stays empty until it has a place.
                if stat.st_size > 0 {
                    held.file.write(&held.holder_text(), HOLDER_AT)?;
                }
                return Ok(held);
            }
        }
        Err(not_found())
    }

    /// The stored place. A new consumer has none.
    ///
    /// # Errors
    /// [`ConsumerError::Damaged`], or when the file cannot be read or its format is newer.
    pub fn place(&self) -> Result<Option<StoredPlace>> {
        Ok(State::read(&self.file)?.map(|state| state.place))
    }

    /// The token that was last given to [`begin`](Self::begin), or 0 if the place was since replaced.
    ///
    /// # Errors
    /// As [`place`](Self::place).
    pub fn token(&self) -> Result<u64> {
        Ok(State::read(&self.file)?.map_or(0, |state| state.token))
    }

    /// Durably stores `place`, and that later places may be lost with the host's power. Call this
    /// before [`store`](Self::store).
    ///
    /// # Errors
    /// When the file cannot be written or synced.
    pub fn begin(&mut self, place: StoredPlace, token: u64) -> Result<()> {
        self.write_durably(place, this_boot(), token)
    }

    /// Stores a place with one write, so that it survives a kill.
    ///
    /// # Errors
    /// When the file cannot be written. The earlier place then stays.
    ///
    /// # Panics
    /// If [`begin`](Self::begin) has not succeeded.
    pub fn store(&mut self, place: StoredPlace) -> Result<()> {
        let last = self.written.expect("`begin` comes first");
        if last.place == place { Ok(()) } else { self.write(State { place, ..last }) }
    }

    /// Makes the stored place durable, and first the messages before it.
    ///
    /// # Errors
    /// When a sync fails, or the recording has been deleted.
    pub fn sync(&self) -> Result<()> {
        self.recording.check_exists()?;
        // Every earlier term was synced before the next was begun.
        if let Some(&newest) = self.recording.terms()?.last()
            && let Some(term) = self.recording.read(&term_name(newest))?
        {
            term.sync()?;
        }
        self.file.sync()
    }

    /// Durably replaces the place, even a damaged one, for somebody who reads no messages.
    ///
    /// # Errors
    /// When the file cannot be written or synced, or its format is newer.
    pub fn replace(&mut self, place: StoredPlace) -> Result<()> {
        self.write_durably(place, 0, 0)
    }

    pub(super) fn cut_back(&mut self, end: Sequence) -> Result<()> {
        let Some(State { place, token, .. }) = State::read(&self.file)? else { return Ok(()) };
        self.write_durably(place.within(end), 0, token)
    }

    pub(super) fn delete(self) -> Result<()> {
        fs::unlinkat(&self.consumers.fd, self.name.as_str(), AtFlags::empty())
            .map_err(|cause| self.file.error("remove", cause))?;
        self.consumers.sync()
    }

    fn write_durably(&mut self, place: StoredPlace, boot: u64, token: u64) -> Result<()> {
        match State::read(&self.file) {
            Ok(Some(State { count, .. })) => self.write(State { count, place, boot, token })?,
            Ok(None) | Err(ArchiveError::Consumer(ConsumerError::Damaged { .. })) => {
                let state = State { count: 0, place, boot, token };
                let mut bytes = [0; HOLDER_AT + MAX_HOLDER];
                for at in [0, SECTOR] {
                    bytes[at..][..block::LENGTH].copy_from_slice(&state.encode());
                }
                bytes[HOLDER_AT..].copy_from_slice(&self.holder_text());
                self.file.write(&bytes, 0)?;
                self.written = Some(state);
            }
            Err(error) => return Err(error),
        }
        self.file.sync()?;
        // Whoever made the names may have died before syncing them.
        self.consumers.sync()?;
        self.recording.sync()
    }

    /// Writes `state` as the successor of the block that has its count.
    fn write(&mut self, state: State) -> Result<()> {
        let state = State { count: state.count.wrapping_add(1), ..state };
        self.file.write(&state.encode(), (state.count % 2) as usize * SECTOR)?;
        self.written = Some(state);
        Ok(())
    }

    fn holder_text(&self) -> [u8; MAX_HOLDER] {
        std::array::from_fn(|at| self.holder.as_bytes().get(at).copied().unwrap_or(0))
    }
}

impl Drop for ConsumerFile {
    fn drop(&mut self) {
        match self.written {
            // If this write fails, more messages than necessary are marked after a reboot.
            Some(state) if state.boot != 0 => _ = self.write(State { boot: 0, ..state }),
            // An empty file is no consumer, and only counts towards the limit if it stays.
            None if fs::fstat(&self.file.file)
                .is_ok_and(|it| it.st_size == 0 && it.st_nlink > 0) =>
            {
                _ = fs::unlinkat(&self.consumers.fd, self.name.as_str(), AtFlags::empty());
            }
            _ => {}
        }
    }
}

/// A recording's folder of consumers. As in [`Folder`], no symbolic link is followed.
#[derive(Debug)]
pub(super) struct Consumers {
    fd: OwnedFd,
    path: PathBuf,
}

impl Consumers {
    pub fn open(recording: &Folder) -> Result<Option<Self>> {
        let (flags, path) =
            (OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, recording.path().join(FOLDER));
        match fs::openat(&recording.fd, FOLDER, flags, Mode::empty()) {
            Ok(fd) => Ok(Some(Self { fd, path })),
            Err(Errno::NOENT) => Ok(None),
            Err(cause) => Err(ArchiveError::io("open", path, cause)),
        }
    }

    fn create(recording: &Folder) -> Result<()> {
        match fs::mkdirat(&recording.fd, FOLDER, Mode::from_raw_mode(0o777)) {
            Ok(()) | Err(Errno::EXIST) => Ok(()),
            Err(cause) => Err(ArchiveError::io("create", recording.path().join(FOLDER), cause)),
        }
    }

    pub fn names(&self) -> Result<Vec<ConsumerName>> {
        let failed = |cause| ArchiveError::io("list", &self.path, cause);
        let mut names = Vec::new();
        for entry in Dir::read_from(&self.fd).map_err(failed)? {
            let entry = entry.map_err(failed)?;
            names.extend(entry.file_name().to_str().ok().and_then(|name| name.parse().ok()));
        }
        names.sort_unstable();
        Ok(names)
    }

    /// Returns `None` if the consumer has gone, or has no place yet.
    pub fn entry(&self, name: ConsumerName) -> Option<ConsumerEntry> {
        let file = match self.file(&name, OFlags::RDONLY) {
            Ok(file) => file?,
            Err(error) => return Some(ConsumerEntry { name, place: Err(error), holder: None }),
        };
        let place = State::read(&file).transpose()?.map(|state| state.place);
        let probe = fs::flock(&file.file, FlockOperation::NonBlockingLockShared);
        let holder = (probe == Err(Errno::WOULDBLOCK)).then(|| read_holder(&file));
        Some(ConsumerEntry { name, place, holder })
    }

    fn file(&self, name: &ConsumerName, flags: OFlags) -> Result<Option<NamedFile>> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let path = self.path.join(name.as_str());
        match fs::openat(&self.fd, name.as_str(), flags, Mode::from_raw_mode(0o666)) {
            Ok(fd) => Ok(Some(NamedFile { file: File::from(fd), path, direct: false })),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(ArchiveError::io("open", path, cause)),
        }
    }

    fn sync(&self) -> Result<()> {
        fs::fsync(&self.fd).map_err(|cause| ArchiveError::io("sync", &self.path, cause))
    }
}

/// The holder's description of itself, made safe to print.
fn read_holder(file: &NamedFile) -> String {
    let bytes = file.read_vec(HOLDER_AT, MAX_HOLDER).unwrap_or_default();
    let text: String =
        String::from_utf8_lossy(&bytes).chars().filter(|c| !c.is_control()).collect();
    if text.is_empty() { "another process".into() } else { text }
}

/// A number that changes whenever this host boots, and is not 0.
fn this_boot() -> u64 {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
    let id = id.and_then(|id| u128::from_str_radix(&id.trim().replace('-', ""), 16).ok());
    id.map_or(UNKNOWN_BOOT, |id| (id as u64 ^ (id >> 64) as u64) | 2)
}
