//! Ending waits from another thread.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use termline_log::Bell;

use crate::Error;
use crate::stream::wait::lock;
use crate::stream::watch::Watch;

/// Ends the waits of a client's publications and subscriptions, for example when a program shuts
/// down. [`Client::interrupter`](crate::Client::interrupter) returns the client's interrupter.
#[derive(Clone, Debug)]
pub struct Interrupter {
    // Relaxed: the bell's system calls order the wake-up, and the flag publishes no other data.
    interrupted: Arc<AtomicBool>,
    /// The background thread also rings this bell when it fills a mailbox.
    pub(crate) bell: Bell,
    /// The watches of event loops, which do not listen to the bell.
    watches: Arc<Mutex<Vec<Weak<Watch>>>>,
}

impl Interrupter {
    pub(crate) fn new(bell: Bell) -> Self {
        Self { interrupted: Arc::default(), bell, watches: Arc::default() }
    }

    /// An interrupter with the same bell, which is interrupted separately.
    pub(crate) fn sibling(&self) -> Self {
        Self::new(self.bell.clone())
    }

    /// From now on, the client's calls fail with [`Error::Interrupted`] rather than wait, including
    /// calls that are already waiting. A call that needs no wait still works.
    pub fn interrupt(&self) {
        self.interrupted.store(true, Relaxed);
        self.bell.ring();
        lock(&self.watches).iter().filter_map(Weak::upgrade).for_each(|watch| watch.notify());
    }

    pub(crate) fn add_watch(&self, watch: &Arc<Watch>) {
        let mut watches = lock(&self.watches);
        if watches.len() == watches.capacity() {
            watches.retain(|watch| watch.strong_count() > 0);
        }
        watches.push(Arc::downgrade(watch));
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.interrupted.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}
