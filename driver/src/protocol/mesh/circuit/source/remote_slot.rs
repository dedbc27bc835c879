//! The reader slot through which a source shows publishers the subscribers at all its destinations.

use termline_log::{Log, Missed, Position, ReaderSlot, StallNotice};

use crate::protocol::stream::Progress;

pub(super) struct RemoteSlot {
    log: Log,
    /// Present while there are subscribers.
    slot: Option<ReaderSlot>,
    /// The progress that the log has been shown.
    shown: Progress,
    stall: Option<StallNotice>,
}

impl RemoteSlot {
    pub fn new(log: Log) -> Self {
        Self { log, slot: None, shown: Progress::default(), stall: None }
    }

    /// Takes over a slot that stands for subscribers which are expected at `from`.
    pub fn adopt(&mut self, slot: Option<ReaderSlot>, Position(from): Position) {
        (self.slot, self.shown) = (slot, Progress { joined: from, ..Progress::nobody_at(from) });
    }

    pub fn show(&mut self, progress: Progress) {
        let Progress { consumed, joined, subscribers, missed, left, stall, .. } = progress;
        // Departures are recorded before the slot is removed, or a flush in between would find no
        // receiver.
        self.shown.note_departures(left, self.slot, &self.log);
        // Subscribers on a newer image get a new slot, so that the log can see a gap between the
        // two.
        let has_newer_image = self.shown.joined < joined;
        if subscribers > 0 && (has_newer_image || self.slot.is_none()) {
            // The log cannot tell whether an image began within a message once that place is
            // overwritten. If the subscribers lack something since then, it may be that message.
            let start = joined.max(missed.before.min(self.log.floor()).0).min(consumed);
            let slot = self.log.remotes().add(Position(start), subscribers);
            if let Some(former) = slot.ok().and_then(|slot| self.slot.replace(slot)) {
                // The old slot's subscribers count only among the departures or in the new slot.
                let (position, count) = (Position(self.shown.consumed), self.shown.subscribers);
                self.log.remotes().update(former, position, count, Missed::before(position, count));
                self.log.remotes().remove(former);
            }
        }
        self.shown = Progress { left: self.shown.left, ..progress };
        if let Some(slot) = self.slot {
            if subscribers == 0 {
                self.log.remotes().note_deserted(slot);
            }
            self.log.remotes().update(slot, Position(consumed), subscribers, missed);
        }
        self.slot.take_if(|_| subscribers == 0).inspect(|&slot| self.log.remotes().remove(slot));
        if stall != self.stall.as_ref().map(StallNotice::stall) {
            self.stall = stall.map(|stall| StallNotice::post(&self.log, stall));
        }
    }
}

impl Drop for RemoteSlot {
    fn drop(&mut self) {
        self.slot.inspect(|&slot| self.log.remotes().remove(slot));
    }
}
