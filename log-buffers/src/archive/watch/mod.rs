//! Sleeping until a recording's files change. The writer is not involved, so a follower cannot slow
//! the writer down, and also sees a later writer's changes.
//!
//! A process has at most two inotify instances. One follower has its own, so that the write wakes
//! it directly. The others share the second through a [`Hub`].

mod events;
mod hub;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime,
};

use super::folder::Folder;
use super::{ArchiveError, Result};
use crate::Bell;
use events::{Inotify, Writer};
use hub::Share;

/// How often to look if no watch can be had, as when the user has no inotify instance left.
const UNWATCHED_INTERVAL: Duration = Duration::from_millis(10);
/// How often to look on a network file system, where inotify misses other hosts' writes.
const NETWORK_INTERVAL: Duration = Duration::from_secs(1);
/// The magic numbers in `linux/magic.h` of NFS, SMB, CIFS, SMB2, FUSE, 9P, Ceph, OCFS2 and AFS, and
/// those of GFS2 and Lustre.
const NETWORK_FILE_SYSTEMS: [u32; 11] = [
    0x6969,
    0x517B,
    0xFF53_4D42,
    0xFE53_4D42,
    0x6573_5546,
    0x0102_1997,
    0x00C3_6400,
    0x7461_636F,
    0x6B41_4653,
    0x0116_1970,
    0x0BD0_0BD0,
];

/// The kernel reports that a dying writer has closed its files before it releases the writer's
/// lock, and does not report the release. So the lock is checked at doubling intervals, from the
/// first of these times to the second.
const FIRST_RECHECK: Duration = Duration::from_millis(1);
const LAST_RECHECK: Duration = Duration::from_secs(30);
/// A new watch looks once more after this time, in case it has just missed such a close.
const SETTLING: Duration = Duration::from_millis(20);

/// Whether a follower has the process's private instance. Relaxed: it guards no data.
static PRIVATE_TAKEN: AtomicBool = AtomicBool::new(false);

#[derive(Debug)]
pub struct Watch {
    source: Option<Source>,
    /// A timerfd, which runs only in the cases above.
    timer: Bell,
    is_periodic: bool,
    /// When the writer closed its files, until its lock is seen to be free.
    closed_at: Option<Instant>,
}

#[derive(Debug)]
enum Source {
    Private(Private),
    Shared(Share),
}

#[derive(Debug)]
struct Private(Inotify);

impl Private {
    fn new(folder: &Folder) -> Option<Self> {
        if PRIVATE_TAKEN.swap(true, Relaxed) {
            return None;
        }
        let made = Inotify::new().inspect_err(|_| PRIVATE_TAKEN.store(false, Relaxed));
        let private = Self(made.ok()?);
        let places = events::places(folder);
        places.iter().all(|place| private.0.add(place).is_ok()).then_some(private)
    }
}

impl Drop for Private {
    fn drop(&mut self) {
        PRIVATE_TAKEN.store(false, Relaxed);
    }
}

impl Watch {
    pub fn new(folder: &Folder) -> Result<Self> {
        let failed = |cause| ArchiveError::io("watch", folder.path(), cause);
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        let timer: OwnedFd = timerfd_create(TimerfdClockId::Monotonic, flags).map_err(failed)?;
        // The timer takes the place of a watch that cannot be had, whatever the cause.
        let shared = || Share::new(folder).ok().map(Source::Shared);
        let source = Private::new(folder).map(Source::Private).or_else(shared);
        let kind = rustix::fs::fstatfs(&folder.fd).map_err(failed)?.f_type as u32;
        let interval = match source {
            None => UNWATCHED_INTERVAL,
            Some(_) if NETWORK_FILE_SYSTEMS.contains(&kind) => NETWORK_INTERVAL,
            Some(_) => Duration::ZERO,
        };
        let is_periodic = !interval.is_zero();
        let watch = Self { source, timer: timer.into(), is_periodic, closed_at: None };
        watch.set_timer(SETTLING, interval).map_err(failed)?;
        Ok(watch)
    }

    /// The descriptors that become readable at a change. They never change.
    pub fn bells(&self) -> impl Iterator<Item = &Bell> {
        let events = self.source.as_ref().map(|source| match source {
            Source::Private(private) => &private.0.fd,
            Source::Shared(share) => share.bell(),
        });
        events.into_iter().chain([&self.timer])
    }

    /// Forgets the changes so far, so that the next change makes a descriptor readable. The caller
    /// must read the recording again before it sleeps.
    pub fn arm(&mut self, folder: &Folder) -> Result<()> {
        self.take_changes(folder).map_err(|cause| ArchiveError::io("watch", folder.path(), cause))
    }

    fn take_changes(&mut self, folder: &Folder) -> io::Result<()> {
        events::reset(&self.timer)?;
        let mut writer = None;
        match &self.source {
            Some(Source::Private(private)) => private.0.drain(|_, it| writer = it.or(writer))?,
            Some(Source::Shared(share)) => writer = share.take()?,
            None => {}
        }
        if let Some(writer) = writer.filter(|_| !self.is_periodic) {
            self.closed_at = (writer == Writer::Closed).then(Instant::now);
        }
        self.closed_at.take_if(|at| at.elapsed() > LAST_RECHECK || !folder.is_locked());
        if let Some(at) = self.closed_at {
            self.set_timer(at.elapsed().max(FIRST_RECHECK), Duration::ZERO)?;
        }
        Ok(())
    }

    /// Returns when something has changed since the arming, or after `timeout`. It may return early.
    pub fn wait(&self, timeout: Duration) {
        let events = self.bells().next().unwrap_or(&self.timer);
        let mut both = [events, &self.timer].map(|bell| PollFd::new(bell, PollFlags::IN));
        // A failure, such as a signal, only makes the caller check again early.
        let _ = poll(&mut both, Timespec::try_from(timeout).ok().as_ref());
    }

    fn set_timer(&self, first: Duration, interval: Duration) -> rustix::io::Result<()> {
        let [it_value, it_interval] =
            [first, interval].map(|time| Timespec::try_from(time).unwrap_or_default());
        let times = Itimerspec { it_interval, it_value };
        timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &times).map(drop)
    }
}
