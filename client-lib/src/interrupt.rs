//! Ending waits from another thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use termline_log::Bell;

use crate::Error;

/// Ends the waits of a client's publications and subscriptions, as a program that is shutting down
/// needs to. [`Client::interrupter`](crate::Client::interrupter) gives it.
#[derive(Clone, Debug)]
pub struct Interrupter {
    // Relaxed: the bell's system calls order the wake-up, and it publishes nothing but itself.
    interrupted: Arc<AtomicBool>,
    /// Also rings for the driver's news.
    bell: Bell,
}

impl Interrupter {
    pub(crate) fn new() -> Result<Self, Error> {
        let bell = Bell::new().map_err(|error| Error::io("set up a client", error))?;
        Ok(Self { interrupted: Arc::default(), bell })
    }

    /// From now on, their calls fail with [`Error::Interrupted`] rather than wait, and so do those
    /// that are waiting. Whatever needs no wait still works.
    pub fn interrupt(&self) {
        self.interrupted.store(true, Relaxed);
        self.bell.ring();
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.interrupted.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    pub(crate) fn bell(&self) -> &Bell {
        &self.bell
    }
}
