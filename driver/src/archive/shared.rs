//! The driver's archive, and the lock that its recordings and mirrors share.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use termline_log::archive::{Archive, ArchiveLock, Result};

/// Other drivers may name the same archive, so it is locked only while something is written.
pub(super) struct SharedArchive {
    pub archive: Archive,
    lock: Mutex<Weak<ArchiveLock>>,
}

impl SharedArchive {
    pub fn new(archive: Archive) -> Self {
        Self { archive, lock: Mutex::default() }
    }

    /// Takes the archive's lock, or shares it with this driver's other writers.
    pub fn lock(&self) -> Result<Arc<ArchiveLock>> {
        // Poisoning is harmless, because only one assignment is made under this mutex.
        let mut shared = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        let lock = shared.upgrade().map_or_else(|| self.archive.lock().map(Arc::new), Ok)?;
        *shared = Arc::downgrade(&lock);
        Ok(lock)
    }
}
