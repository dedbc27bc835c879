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

/// How often to check the directory without inotify. By default a user has only 128 inotify
/// instances.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Says when [`Directory::check`] is worth calling.
pub(crate) struct Watch {
    inotify: Option<OwnedFd>,
    /// When to check next. `None` means at the next inotify event.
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
        // The first check finds what changed before the watch began.
        Self { inotify: inotify.ok(), due: Some(Instant::now()) }
    }

    /// The longest that the conductor may sleep. `None` means until the next event.
    pub fn timeout(&self) -> Option<Duration> {
        self.due.map(|due| due.saturating_duration_since(Instant::now()))
    }

    pub fn on_event(&mut self) {
        self.due = Some(Instant::now());
    }

    /// Returns the logs whose files have been removed, or `None` if nothing can have changed since
    /// the last call.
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
    // Moving any ancestor, whether a folder or a link, takes the directory away from its path. The
    // entries of the ancestors are not watched, so other programs' files do not wake the driver.
    let own = WatchFlags::MOVE_SELF | WatchFlags::DELETE_SELF | WatchFlags::MASK_ADD;
    for step in path.components().as_path().ancestors().chain(resolved.ancestors()) {
        match inotify::add_watch(&fd, step, own | WatchFlags::DONT_FOLLOW) {
            // A folder that this user may pass through but not read cannot be watched.
            Ok(_) | Err(Errno::ACCESS) => {}
            Err(error) => return Err(error.into()),
        }
    }
    // The kernel delays DELETE_SELF while a folder is open. The folder's entries must be deleted
    // first, so watch those.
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
