//! What a source tells its log's publishers of the subscribers at all destinations together.

use termline_log::{Departures, Log, Missed, Position, ReaderSlot, StallNotice};

use crate::protocol::Standing;

pub(super) struct Ledger {
    log: Log,
    /// Stands for the subscribers, while there are any.
    slot: Option<ReaderSlot>,
    /// That slot's position and number of subscribers.
    shown: (Position, u16),
    /// Where their oldest image began.
    joined: u64,
    /// The departures that the log has been told of.
    left: Departures,
    stall: Option<StallNotice>,
}

impl Ledger {
    pub fn new(log: Log) -> Self {
        let (shown, left) = Default::default();
        Self { log, slot: None, shown, joined: 0, left, stall: None }
    }

    pub fn show(&mut self, standing: Standing) {
        let Standing { consumed, joined, subscribers, missed, left, stall } = standing;
        // Those who have left count before they stop being waited for, or a flush finds nobody.
        Standing::note_departures(&mut self.left, left, &self.log);
        // Successors get a slot of their own, so that the log sees whether anything fell in between.
        let succeeded = std::mem::replace(&mut self.joined, joined) < joined;
        if subscribers > 0 && (succeeded || self.slot.is_none()) {
            let slot = self.log.add_remote(Position(joined.min(consumed)), subscribers);
            if let Some(former) = slot.ok().and_then(|slot| self.slot.replace(slot)) {
                // Its subscribers are among the departures or in the new slot, and count only there.
                let (position, count) = self.shown;
                self.log.update_remote(former, position, count, Missed::before(position, count));
                self.log.remove_remote(former);
            }
        }
        self.shown = (Position(consumed), subscribers);
        if let Some(slot) = self.slot {
            self.log.update_remote(slot, Position(consumed), subscribers, missed);
        }
        self.slot.take_if(|_| subscribers == 0).inspect(|&slot| self.log.remove_remote(slot));
        if stall != self.stall.as_ref().map(StallNotice::stall) {
            self.stall = stall.map(|stall| self.log.post_stall(stall));
        }
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.slot.inspect(|&slot| self.log.remove_remote(slot));
    }
}
