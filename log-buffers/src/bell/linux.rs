//! The bell and the barriers on Linux.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{Ordering, compiler_fence};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};
use rustix::thread::{MembarrierCommand, membarrier};

/// An eventfd that wakes everyone who waits on a log.
///
/// Waiters add the eventfd to their own epoll sets, edge-triggered, and never read it. Each write
/// is then a new edge for every set. The counter would take 2^64 rings to fill.
#[derive(Clone, Debug)]
pub struct Bell(Arc<OwnedFd>);

impl Bell {
    /// Makes a new bell.
    ///
    /// # Errors
    /// When the process is out of descriptors.
    pub fn new() -> io::Result<Self> {
        Ok(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?.into())
    }

    /// Wakes every waiter.
    pub fn ring(&self) {
        // The write fails only if another process filled the counter. A read then empties the
        // counter for a retry.
        if rustix::io::write(&*self.0, &1u64.to_ne_bytes()).is_err() {
            let _ = rustix::io::read(&*self.0, &mut [0; 8]);
            let _ = rustix::io::write(&*self.0, &1u64.to_ne_bytes());
        }
    }
}

impl From<OwnedFd> for Bell {
    fn from(fd: OwnedFd) -> Self {
        Self(Arc::new(fd))
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Whether [`heavy_barrier`] in another process reaches this process's threads. If not, this
/// process's writers must use real fences.
pub(crate) fn light_barrier_works() -> bool {
    static REGISTERED: OnceLock<bool> = OnceLock::new();
    *REGISTERED.get_or_init(|| membarrier(MembarrierCommand::RegisterGlobalExpedited).is_ok())
}

/// The cheap half of a sequentially consistent fence. The other half is [`heavy_barrier`].
#[inline]
pub(crate) fn light_barrier() {
    compiler_fence(Ordering::SeqCst);
}

/// Makes every running thread of every registered process execute a full fence.
pub(crate) fn heavy_barrier() {
    if membarrier(MembarrierCommand::GlobalExpedited).is_err() {
        // If a sandbox forbids the call, this waits far longer than any store in flight takes to
        // become visible.
        std::thread::sleep(Duration::from_millis(1));
    }
}
