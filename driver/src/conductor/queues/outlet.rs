//! The conductor's own sender on a dead-letter queue.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use mio::unix::SourceFd;
use mio::{Interest, Registry};
use termline_log::{Log, Writer, WriterSlot};

use super::dead_letters::Obstacle;
use crate::mailbox::MAIL;
use crate::protocol::LogId;

/// A writer. While it exists, each ring of its log's bell wakes the conductor.
pub(super) struct Outlet {
    pub log: LogId,
    // Dropped before its slot.
    pub writer: Writer,
    _slot: Slot,
    _alarm: Option<Alarm>,
}

impl Outlet {
    pub fn open((id, log): (LogId, &Log), registry: &Registry) -> Result<Self, Obstacle> {
        // Checked first, as the ring of a slot that is freed at once would wake the log's sleepers
        // at every try.
        if log.ended().is_some() {
            return Err(Obstacle::Ended);
        }
        let slot = Slot(log.clone(), log.writers().add().map_err(Obstacle::other)?);
        let writer = Writer::attach(log.clone(), slot.1, true).map_err(Obstacle::other)?;
        let alarm = log.bell().map(|bell| Alarm::set(bell, registry)).transpose();
        Ok(Self { log: id, writer, _slot: slot, _alarm: alarm.map_err(Obstacle::other)? })
    }
}

struct Slot(Log, WriterSlot);

impl Drop for Slot {
    fn drop(&mut self) {
        // SAFETY: the slot's writer has been dropped, or was never made. It has no open claim, so
        // there is no repair to follow up.
        let _ = unsafe { self.0.writers().remove(self.1) };
    }
}

struct Alarm {
    /// A copy of the bell's descriptor, as several queues may wait for one bell.
    bell: OwnedFd,
    registry: Registry,
}

impl Alarm {
    fn set(bell: impl AsFd, registry: &Registry) -> std::io::Result<Self> {
        let (bell, registry) = (bell.as_fd().try_clone_to_owned()?, registry.try_clone()?);
        registry.register(&mut SourceFd(&bell.as_raw_fd()), MAIL, Interest::READABLE)?;
        Ok(Self { bell, registry })
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // This fails only for a descriptor that is not registered.
        let _ = self.registry.deregister(&mut SourceFd(&self.bell.as_raw_fd()));
    }
}
