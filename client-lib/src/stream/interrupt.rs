//! Ending waits from another thread.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use termline_log::Bell;

use crate::Error;
use crate::stream::wait::lock;
use crate::stream::watch::Watch;

/// Ends the waits of a client's publications and subscriptions, as a program that is shutting down
/// needs to. [`Client::interrupter`](crate::Client::interrupter) gives it.
#[derive(Clone, Debug)]
pub struct Interrupter {
    // Relaxed: the bell's system calls order the wake-up, and it publishes nothing but itself.
    interrupted: Arc<AtomicBool>,
    /// Also rings for the driver's news.
    bell: Bell,
    /// Those that wait without that bell.
    watches: Arc<Mutex<Vec<Weak<Watch>>>>,
}

impl Interrupter {
    pub(crate) fn new() -> Result<Self, Error> {
        let bell = Bell::new().map_err(|error| Error::io("set up a client", error))?;
        Ok(Self::with_bell(bell))
    }

    pub(crate) fn with_bell(bell: Bell) -> Self {
        Self { interrupted: Arc::default(), bell, watches: Arc::default() }
    }

    /// An interrupter with the same bell, which is interrupted separately.
    pub(crate) fn sibling(&self) -> Self {
        Self::with_bell(self.bell.clone())
    }

    /// From now on, their calls fail with [`Error::Interrupted`] rather than wait, and so do those
    /// that are waiting. Whatever needs no wait still works.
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

    pub(crate) fn bell(&self) -> &Bell {
        &self.bell
    }
}
