//! The reader slot through which a source shows publishers the subscribers at all its destinations.

use termline_log::{Departures, Log, Missed, Position, ReaderSlot, StallNotice};

use crate::protocol::stream::Progress;

pub(super) struct RemoteSlot {
    log: Log,
    /// Present while there are subscribers.
    slot: Option<ReaderSlot>,
    /// The position and the number of subscribers that the slot shows.
    shown: (Position, u16),
    /// Where the oldest of the subscribers' images began.
    joined: u64,
    /// The departures that the log has been told of.
    left: Departures,
    stall: Option<StallNotice>,
}

impl RemoteSlot {
    pub fn new(log: Log) -> Self {
        let (shown, left) = Default::default();
        Self { log, slot: None, shown, joined: 0, left, stall: None }
    }

    pub fn show(&mut self, progress: Progress) {
        let Progress { consumed, joined, subscribers, missed, left, stall } = progress;
        // Departures are recorded before the slot is removed, or a flush in between would find no
        // receiver.
        Progress::note_departures(&mut self.left, left, &self.log);
        // Subscribers on a newer image get a new slot, so that the log can see a gap between the
        // two.
        let succeeded = std::mem::replace(&mut self.joined, joined) < joined;
        if subscribers > 0 && (succeeded || self.slot.is_none()) {
            let slot = self.log.remotes().add(Position(joined.min(consumed)), subscribers);
            if let Some(former) = slot.ok().and_then(|slot| self.slot.replace(slot)) {
                // The old slot's subscribers count only among the departures or in the new slot.
                let (position, count) = self.shown;
                self.log.remotes().update(former, position, count, Missed::before(position, count));
                self.log.remotes().remove(former);
            }
        }
        self.shown = (Position(consumed), subscribers);
        if let Some(slot) = self.slot {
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
