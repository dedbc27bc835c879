//! Descriptors that event loops wait on.
//!
//! The client's own bell is in none of them. It rings for the news of every subscription, and Linux
//! lets one file wake at most 500 nested epoll sets. News is passed to a [`Watch`] instead.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use termline_log::Bell;

use crate::stream::epoll::{Epoll, until_readable};
use crate::stream::wait::{Sleep, lock};
use crate::{Error, Interrupter};

/// The key of a hub's own bell, which no watch has.
const OWN: u64 = u64::MAX;

/// A descriptor that is readable from a ring or a notice until it is next drained.
#[derive(Debug)]
pub(crate) struct Hub {
    epoll: Epoll,
    bell: Bell,
    /// The keys of the watches that have been notified.
    notified: Mutex<BTreeSet<u64>>,
}

impl Hub {
    pub fn new() -> Result<Arc<Self>, Error> {
        let bell = Bell::new().map_err(|error| Error::io("make a descriptor to poll", error))?;
        let epoll = Epoll::new()?;
        epoll.add(&bell, OWN)?;
        Ok(Arc::new(Self { epoll, bell, notified: Mutex::default() }))
    }

    /// Makes the descriptor readable.
    pub fn ring(&self) {
        self.bell.ring();
    }

    /// Makes the descriptor unreadable, and gives the keys of the watches that had made it readable.
    pub fn drain(&self, mut each: impl FnMut(u64)) -> Result<(), Error> {
        let emptied = self.epoll.drain(|key| {
            if key != OWN {
                each(key);
            }
        })?;
        if !emptied {
            self.ring();
        }
        // After the bell: a notice that comes too late for this rings it anew.
        let notified = std::mem::take(&mut *lock(&self.notified));
        notified.into_iter().for_each(each);
        Ok(())
    }
}

impl Sleep for Arc<Hub> {
    fn sleep(&mut self, limit: Option<Duration>) -> Result<(), Error> {
        until_readable(self.as_fd(), limit)
    }
}

impl AsFd for Hub {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

impl AsRawFd for Hub {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

/// The place of one publication or subscription in a hub.
#[derive(Debug)]
pub(crate) struct Watch {
    pub hub: Arc<Hub>,
    key: u64,
}

impl Watch {
    pub fn new(hub: Arc<Hub>, key: u64, interrupter: &Interrupter) -> Arc<Self> {
        let watch = Arc::new(Self { hub, key });
        interrupter.add_watch(&watch);
        watch
    }

    pub fn notify(&self) {
        lock(&self.hub.notified).insert(self.key);
        self.hub.ring();
    }

    pub fn add(&self, bell: &Bell) -> Result<(), Error> {
        self.hub.epoll.add(bell, self.key)
    }

    pub fn remove(&self, bell: &Bell) {
        self.hub.epoll.remove(bell);
    }
}
