//! The system calls that sleep on bells.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use termline_log::Bell;

use crate::Error;

/// How many rings one system call collects, and how many such calls one drain makes at most.
const RINGS_PER_CALL: usize = 64;
const CALLS_PER_DRAIN: usize = 1024;
const NO_EVENT: Event = Event { flags: EventFlags::empty(), data: EventData::new_u64(0) };

/// An edge-triggered epoll set of bells.
#[derive(Debug)]
pub(crate) struct Epoll(OwnedFd);

impl Epoll {
    pub fn new() -> Result<Self, Error> {
        epoll::create(CreateFlags::CLOEXEC).map(Self).map_err(failed)
    }

    /// Adds a bell, with the key that [`Self::drain`] reports for it. If the bell has ever rung, the
    /// next sleep ends at once, so no ring is missed.
    pub fn add(&self, bell: &Bell, key: u64) -> Result<(), Error> {
        let flags = EventFlags::IN | EventFlags::ET;
        epoll::add(&self.0, bell, EventData::new_u64(key), flags).map_err(failed)
    }

    pub fn remove(&self, bell: &Bell) {
        // The call fails only if the bell was not in the set.
        let _ = epoll::delete(&self.0, bell);
    }

    /// Passes `each` the keys of the bells that have rung since the last call. Returns false if
    /// more may be left.
    pub fn drain(&self, mut each: impl FnMut(u64)) -> Result<bool, Error> {
        let mut events = [NO_EVENT; RINGS_PER_CALL];
        for _ in 0..CALLS_PER_DRAIN {
            let now = Timespec::default();
            let count = epoll::wait(&self.0, &mut events[..], Some(&now)).map_err(failed)?;
            events[..count].iter().for_each(|&Event { data, .. }| each(data.u64()));
            if count < events.len() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Sleeps until a bell has rung since the last call, a signal comes, or `limit` has passed.
    pub fn sleep(&self, limit: Option<Duration>) -> Result<(), Error> {
        // epoll counts whole milliseconds, so `ppoll` sleeps for the last fraction of a
        // millisecond.
        let whole = limit.map(|limit| Duration::from_millis(limit.as_millis().min(1 << 30) as u64));
        let mut result = Ok(0);
        if whole == Some(Duration::ZERO) {
            result = poll(&mut [PollFd::new(&self.0, PollFlags::IN)], limit.map(spec).as_ref());
        }
        let mut events = [NO_EVENT; RINGS_PER_CALL];
        match result.and_then(|_| epoll::wait(&self.0, &mut events[..], whole.map(spec).as_ref())) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(failed(error)),
        }
    }
}

impl AsFd for Epoll {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Sleeps until `fd` is readable, a signal comes, or `limit` has passed.
pub(crate) fn until_readable(fd: BorrowedFd<'_>, limit: Option<Duration>) -> Result<(), Error> {
    match poll(&mut [PollFd::new(&fd, PollFlags::IN)], limit.map(spec).as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(()),
        Err(error) => Err(failed(error)),
    }
}

fn spec(time: Duration) -> Timespec {
    Timespec { tv_sec: time.as_secs() as i64, tv_nsec: time.subsec_nanos().into() }
}

fn failed(error: Errno) -> Error {
    Error::io("wait for the stream", io::Error::from(error))
}
