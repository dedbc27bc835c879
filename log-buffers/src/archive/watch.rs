//! Sleeping until a recording's files change. The writer takes no part in it, so a follower can
//! neither slow it down nor miss its successor.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

/// How often to look when the user has no inotify instance left (128 by default).
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How often to look anyway: inotify does not see another host write a network file system.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Watch(Option<OwnedFd>);

impl Watch {
    pub fn new(folder: &Path) -> Self {
        let changes = WatchFlags::MODIFY | WatchFlags::CREATE | WatchFlags::MOVE_SELF;
        let fd = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        Self(fd.filter(|fd| inotify::add_watch(fd, folder, changes).is_ok()))
    }

    /// Returns when anything has changed since the last call, after `timeout`, or sooner.
    pub fn wait(&self, timeout: Duration) {
        let Some(fd) = &self.0 else { return std::thread::sleep(timeout.min(POLL_INTERVAL)) };
        let timeout = timeout.min(LONGEST_SLEEP);
        let timeout =
            Timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos().into() };
        // A failure of either call, such as a signal, only makes the caller look again early. So
        // do events that are left over.
        if poll(&mut [PollFd::new(fd, PollFlags::IN)], Some(&timeout)) == Ok(1) {
            let _ = rustix::io::read(fd, &mut [0; 4096]);
        }
    }
}
