//! Writer slots, as the driver sees them.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::RESERVED;
use crate::{JoinError, LogKind, MAX_WRITERS, Position, WriterSlots};

/// The number of a writer slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WriterSlot(pub u8);

impl WriterSlots<'_> {
    /// The slot and pinned position of each writer that is inside a claim.
    pub(crate) fn pins(self) -> impl Iterator<Item = (usize, u64)> {
        let trailer = self.trailer();
        // Relaxed: a writer is counted before it makes any claim that the caller knows of.
        let used = (trailer.counters.writers.load(Relaxed) as usize).min(MAX_WRITERS);
        // ORDER(pin): a writer that has left a claim has committed it.
        let pins = trailer.writers[..used].iter().map(|words| words.pin.load(Acquire));
        pins.enumerate().filter_map(|(slot, pin)| Some((slot, pin.checked_sub(1)?)))
    }

    /// Reserves a slot for a new publisher.
    ///
    /// # Errors
    /// When every slot is taken. An exclusive log takes one publisher in its life, and an image
    /// takes none.
    pub fn add(self) -> Result<WriterSlot, JoinError> {
        let trailer = self.trailer();
        let limit = match self.params().kind {
            LogKind::Shared => MAX_WRITERS,
            LogKind::Exclusive => 1,
            LogKind::Image => 0,
        };
        // ORDER(writer-slot): the clean-up after the slot's last user is complete.
        let take = |slot: &usize| {
            trailer.writers[*slot].state.compare_exchange(0, RESERVED, AcqRel, Relaxed).is_ok()
        };
        let slot = (0..limit).find(take).ok_or(JoinError::Full { role: "writers", limit })?;
        // Relaxed: other threads see the count with this writer's first claim; see ORDER(claim).
        trailer.counters.writers.fetch_max(slot as u64 + 1, Relaxed);
        Ok(WriterSlot(slot as u8))
    }

    /// A writer's position, if the writer is inside a claim. An exclusive log shows only a
    /// zero-copy `Claim`.
    pub fn open_claim(self, slot: WriterSlot) -> Option<Position> {
        let (_, pin) = self.pins().find(|&(at, _)| at == usize::from(slot.0))?;
        // An exclusive writer never clears its pin. The claim is over once the tail has passed the
        // pin.
        (self.params().kind == LogKind::Shared || pin >= self.log.tail().position.0)
            .then_some(Position(pin))
    }

    /// Whether a writer has the turn to open a shared log's next term. The other writers wait
    /// meanwhile.
    pub fn is_opening_term(self, slot: WriterSlot) -> bool {
        // Relaxed: the result is only reported.
        self.trailer().terms.rotator.load(Relaxed) == u64::from(slot.0) + 1
    }
}
