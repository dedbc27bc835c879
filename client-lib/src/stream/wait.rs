//! Waiting: spin briefly, then sleep on bells until one rings or the time is up.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use termline_log::Bell;

use crate::Error;

/// Pauses between looks. A reader that looks without pause slows the writer it waits for.
const PAUSES_PER_LOOK: usize = 4;
/// How many rings one system call collects, and how many such calls one drain makes at most.
const RINGS_PER_CALL: usize = 64;
const CALLS_PER_DRAIN: usize = 1024;
const NO_EVENT: Event = Event { flags: EventFlags::empty(), data: EventData::new_u64(0) };

/// What a blocking call should do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Try again.
    Retry,
    /// Ask for the bell, then try again.
    Arm,
    /// Sleep, for at most this long if given, then try again.
    Sleep(Option<Duration>),
    /// Give up.
    Expire,
}

/// The progress of one blocking call. It reads the clock only once the call has to wait.
pub(crate) struct Patience {
    timeout: Duration,
    spin: Duration,
    started: Option<Instant>,
    armed: bool,
}

impl Patience {
    #[inline]
    pub fn new(timeout: Duration, spin: Duration) -> Self {
        Self { timeout, spin, started: None, armed: false }
    }

    /// Call after each attempt that failed.
    pub fn next(&mut self) -> Step {
        let now = Instant::now();
        let waited = now - *self.started.get_or_insert(now);
        if waited >= self.timeout {
            return Step::Expire;
        }
        if waited < self.spin {
            (0..PAUSES_PER_LOOK).for_each(|_| std::hint::spin_loop());
            return Step::Retry;
        }
        self.armed = !self.armed;
        if self.armed {
            return Step::Arm;
        }
        Step::Sleep(Some(self.timeout - waited).filter(|left| left.as_secs() < i32::MAX as u64))
    }
}

/// A set of bells to sleep on.
#[derive(Debug)]
pub(crate) struct Waiter(OwnedFd);

impl Waiter {
    pub fn new<'a>(bells: impl IntoIterator<Item = &'a Bell>) -> Result<Self, Error> {
        let waiter = Self(epoll::create(CreateFlags::CLOEXEC).map_err(failed)?);
        bells.into_iter().try_for_each(|bell| waiter.add(bell))?;
        Ok(waiter)
    }

    /// Adds a bell. If it has ever rung, the next sleep ends at once, so no ring is missed.
    pub fn add(&self, bell: &Bell) -> Result<(), Error> {
        self.add_as(bell, 0)
    }

    /// As [`Self::add`], with the key that [`Self::drain`] gives for it.
    pub fn add_as(&self, bell: &Bell, key: u64) -> Result<(), Error> {
        let flags = EventFlags::IN | EventFlags::ET;
        epoll::add(&self.0, bell, EventData::new_u64(key), flags).map_err(failed)
    }

    pub fn remove(&self, bell: &Bell) {
        // It fails only if the bell was not in the set.
        let _ = epoll::delete(&self.0, bell);
    }

    /// Gives the keys of the bells that have rung since the last call. Returns whether that was all.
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
        // epoll counts whole milliseconds, so the last fraction of one is left to `ppoll`.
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

impl AsFd for Waiter {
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
