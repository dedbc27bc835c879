//! Sleeping until a recording's files change. The writer is not involved, so a follower cannot slow
//! the writer down, and also sees a later writer's changes.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

/// How often to poll when the user has no inotify instance left (the default limit is 128).
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How often to poll even with inotify, which misses another host's writes to a network file
/// system.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Watch(Option<OwnedFd>);

impl Watch {
    pub fn new(folder: &Path) -> Self {
        let changes = WatchFlags::MODIFY | WatchFlags::CREATE | WatchFlags::MOVE_SELF;
        let fd = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        Self(fd.filter(|fd| inotify::add_watch(fd, folder, changes).is_ok()))
    }

    /// Returns when a file has changed since the last call, or after `timeout`. It may return
    /// early.
    pub fn wait(&self, timeout: Duration) {
        let Some(fd) = &self.0 else { return std::thread::sleep(timeout.min(POLL_INTERVAL)) };
        let timeout = Timespec::try_from(timeout.min(LONGEST_SLEEP)).unwrap_or_default();
        // A failure of either call, such as a signal, only makes the caller check again early.
        // Events that are left unread have the same effect.
        if poll(&mut [PollFd::new(fd, PollFlags::IN)], Some(&timeout)) == Ok(1) {
            let _ = rustix::io::read(fd, &mut [0; 4096]);
        }
    }
}
