//! Descriptors that event loops wait on.
//!
//! The client's own bell is never added to these descriptors. That bell rings for the notices of
//! every subscription, and Linux lets one file wake at most 500 nested epoll sets. Notices are
//! passed to a [`Watch`] instead.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use termline_log::Bell;

use crate::stream::epoll::{Epoll, until_readable};
use crate::stream::wait::{Sleep, lock};
use crate::{Error, Interrupter};

/// The key of a selector's own bell. No watch has this key.
const OWN: u64 = u64::MAX;

/// A descriptor that becomes readable when one of its watches has news, and stays so until drained.
#[derive(Debug)]
pub(crate) struct Selector {
    epoll: Epoll,
    bell: Bell,
    /// The keys of the watches that have been notified.
    notified: Mutex<BTreeSet<u64>>,
}

impl Selector {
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

    /// Makes the descriptor unreadable, and passes `each` the keys of the watches that had news.
    pub fn drain(&self, mut each: impl FnMut(u64)) -> Result<(), Error> {
        let emptied = self.epoll.drain(|key| {
            if key != OWN {
                each(key);
            }
        })?;
        if !emptied {
            self.ring();
        }
        // The keys are taken after the bell is drained, so a notice that misses this call rings the
        // bell again.
        let notified = std::mem::take(&mut *lock(&self.notified));
        notified.into_iter().for_each(each);
        Ok(())
    }
}

impl Sleep for Arc<Selector> {
    fn sleep(&mut self, limit: Option<Duration>) -> Result<(), Error> {
        until_readable(self.as_fd(), limit)
    }
}

impl AsFd for Selector {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

impl AsRawFd for Selector {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

/// The entry of one publication or subscription in a selector.
#[derive(Debug)]
pub(crate) struct Watch {
    pub selector: Arc<Selector>,
    key: u64,
}

impl Watch {
    pub fn new(selector: Arc<Selector>, key: u64, interrupter: &Interrupter) -> Arc<Self> {
        let watch = Arc::new(Self { selector, key });
        interrupter.add_watch(&watch);
        watch
    }

    pub fn notify(&self) {
        lock(&self.selector.notified).insert(self.key);
        self.selector.ring();
    }

    pub fn add(&self, bell: &Bell) -> Result<(), Error> {
        self.selector.epoll.add(bell, self.key)
    }

    pub fn remove(&self, bell: &Bell) {
        self.selector.epoll.remove(bell);
    }
}
