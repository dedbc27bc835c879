//! The right to move a consumer's place, on this host or on another node.

use std::hash::{BuildHasher, RandomState};
use std::task::{Poll, Waker};
use std::time::Duration;

use termline_log::archive::StoredPlace;

use super::files::Holding;
use super::remote::RemoteHold;
use crate::Error;

pub(super) enum Hold {
    Local(Box<Holding>),
    Remote(RemoteHold),
}

impl Hold {
    /// Begins to store a place.
    pub fn store(&mut self, place: StoredPlace, durable: bool) -> Result<(), Error> {
        match self {
            Self::Local(holding) => holding.store(place, durable),
            Self::Remote(remote) => remote.store(place, durable),
        }
    }

    /// Waits until the last place is known to be stored.
    pub fn wait(&mut self, timeout: Duration) -> Result<(), Error> {
        match self {
            Self::Local(_) => Ok(()),
            Self::Remote(remote) => remote.wait(timeout),
        }
    }

    /// As [`wait`](Self::wait), and wakes `waker` rather than wait.
    pub fn poll(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        match self {
            Self::Local(_) => Poll::Ready(Ok(())),
            Self::Remote(remote) => remote.poll(waker),
        }
    }

    /// Returns once a later holder would take the messages before `place.handed_out` for repeats.
    pub fn cover(&mut self, place: StoredPlace, timeout: Duration) -> Result<(), Error> {
        match self {
            Self::Local(holding) => holding.store(place, false),
            Self::Remote(remote) => remote.cover(place, timeout),
        }
    }

    /// Fails if the hold is known to be lost.
    pub fn check(&self) -> Result<(), Error> {
        match self {
            Self::Local(_) => Ok(()),
            Self::Remote(remote) => remote.check(),
        }
    }

    /// How long a call without a timeout waits for a node.
    pub fn patience(&self) -> Duration {
        match self {
            Self::Local(_) => Duration::ZERO,
            Self::Remote(remote) => remote.patience,
        }
    }

    /// Stores the last place. If that fails, the next holder is given marked repeats.
    pub fn close(&mut self, place: StoredPlace) {
        match self {
            Self::Local(holding) => _ = holding.store(place, false),
            Self::Remote(remote) => remote.close(place),
        }
    }
}

/// How a refusal names this process.
pub(super) fn this_process() -> String {
    let name = std::fs::read_to_string("/proc/self/comm").unwrap_or_default();
    format!("process {} ({})", std::process::id(), name.trim_end())
}

/// A random number other than 0, by which a node knows a holder that comes back.
pub(super) fn new_token() -> u64 {
    RandomState::new().hash_one((std::process::id(), std::time::SystemTime::now())) | 1
}
