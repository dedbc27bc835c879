//! Waking the conductor when its directory changes.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use mio::{Registry, Token};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;
use termline_client::control::LOG_FOLDER;

use super::{Directory, log_id};
use crate::protocol::LogId;

/// The token with which a watch wakes its owner.
pub(crate) const WATCH: Token = Token(usize::MAX);

/// How often to look without inotify, of which a user has only 128 instances by default.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Says when [`Directory::check`] is worth calling.
pub(crate) struct Watch {
    inotify: Option<OwnedFd>,
    /// When to look next, if not at the next event.
    due: Option<Instant>,
}

impl Watch {
    pub fn new(directory: &Directory, registry: &Registry) -> Self {
        let inotify = subscribe(directory, registry).inspect_err(|error| {
            tracing::warn!(
                "cannot watch {:?}, so it is checked every second: {error}; check the limits \
                 in fs.inotify",
                directory.path()
            );
        });
        // The first look finds what changed before the watch began.
        Self { inotify: inotify.ok(), due: Some(Instant::now()) }
    }

    /// How long the conductor may sleep, if not until the next event.
    pub fn timeout(&self) -> Option<Duration> {
        self.due.map(|due| due.saturating_duration_since(Instant::now()))
    }

    pub fn on_event(&mut self) {
        self.due = Some(Instant::now());
    }

    /// If anything may have changed since the last call, the logs whose files have been removed.
    pub fn take_changes(&mut self) -> Option<Vec<LogId>> {
        self.due.take_if(|due| *due <= Instant::now())?;
        let mut removed = Vec::new();
        if let Some(Err(error)) = self.inotify.as_ref().map(|fd| drain(fd, &mut removed)) {
            tracing::warn!("cannot watch the directory, so it is checked every second: {error}");
            self.inotify = None;
        }
        self.due = self.inotify.is_none().then(|| Instant::now() + POLL_INTERVAL);
        Some(removed)
    }
}

fn subscribe(directory: &Directory, registry: &Registry) -> io::Result<OwnedFd> {
    let fd = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
    let (path, resolved) = (directory.path(), directory.path().canonicalize()?);
    // Moving any folder or link on the way takes the directory from its path. Their entries are
    // not watched, so other programs' files wake nobody.
    let own = WatchFlags::MOVE_SELF | WatchFlags::DELETE_SELF | WatchFlags::MASK_ADD;
    for step in path.components().as_path().ancestors().chain(resolved.ancestors()) {
        match inotify::add_watch(&fd, step, own | WatchFlags::DONT_FOLLOW) {
            // A folder that this user may pass through but not read cannot be watched.
            Ok(_) | Err(Errno::ACCESS) => {}
            Err(error) => return Err(error.into()),
        }
    }
    // The kernel holds DELETE_SELF back while a folder is open, but its entries must go first.
    let entries = own | WatchFlags::DELETE | WatchFlags::MOVED_FROM | WatchFlags::MOVED_TO;
    inotify::add_watch(&fd, path, entries)?;
    inotify::add_watch(&fd, path.join(LOG_FOLDER), entries)?;
    crate::epoll::watch(registry, &fd, WATCH)?;
    Ok(fd)
}

/// Reads all events. The kernel bounds their number.
fn drain(fd: &OwnedFd, removed: &mut Vec<LogId>) -> io::Result<()> {
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut events = inotify::Reader::new(fd, &mut buffer);
    loop {
        match events.next() {
            Ok(event) => removed.extend(event.file_name().and_then(log_id)),
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => return Ok(()),
            Err(error) => return Err(error.into()),
        }
    }
}
