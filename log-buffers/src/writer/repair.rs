//! Cleaning up after a shared writer that left inside a claim.
//!
//! Every claim below the lowest pin of the other writers is either committed or abandoned, and the
//! commit marks show which. The departed writer's own pin stays until its hole is padded.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::WriterSlot;
use crate::commit::commit_pad;
use crate::sync::fence;
use crate::terms::SharedTail;
use crate::{LogKind, MAX_WRITERS, WriterSlots};

/// The state of a writer slot whose owner has left.
const DEPARTED: u64 = 3;

/// What [`WriterSlots::remove`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Repair {
    /// Whether the slot is free. If not, a live writer's claim blocks the repair: call again soon.
    pub done: bool,
    /// How many holes were padded.
    pub holes: usize,
}

impl WriterSlots<'_> {
    /// Frees a writer's slot, after padding any space that the writer claimed and did not commit.
    /// One thread must make all such calls for a log.
    ///
    /// # Safety
    /// The writer must never write again: its `Writer` was dropped or never made, or its process
    /// has left the driver.
    pub unsafe fn remove(self, slot: WriterSlot) -> Repair {
        if self.params().kind != LogKind::Shared {
            return Repair { done: true, holes: 0 };
        }
        let repair = self.repair(slot);
        if repair.done {
            // ORDER(writer-slot)
            self.trailer().writers[usize::from(slot.0) % MAX_WRITERS].state.store(0, Release);
        }
        // The writer may also have died between a commit and its wake-up.
        self.log.ring();
        repair
    }

    /// Ends the turn and the claim of a slot's writer, which must never write again.
    pub(super) fn repair(self, slot: WriterSlot) -> Repair {
        let (trailer, index) = (self.trailer(), usize::from(slot.0) % MAX_WRITERS);
        // Relaxed: only this thread reads the state.
        trailer.writers[index].state.store(DEPARTED, Relaxed);
        // ORDER(rotator). The exchange fails unless this writer was opening a term.
        let _ = trailer.terms.rotator.compare_exchange(index as u64 + 1, 0, Release, Relaxed);
        let repair = match self.open_claim(slot) {
            Some(pin) => self.pad_holes(pin.0),
            None => Repair { done: true, holes: 0 },
        };
        if repair.done {
            // ORDER(pin)
            trailer.writers[index].pin.store(0, Release);
        }
        repair
    }

    fn pad_holes(self, pin: u64) -> Repair {
        let (trailer, params, frames) = (self.trailer(), self.params(), self.log.frames());
        // ORDER(join): the pin may be an old position. Either a writer that is opening a term sees
        // the pin and stops, or the floor read below keeps this walk out of the buffer being
        // reused.
        fence(SeqCst);
        // ORDER(claim): the tail is read first, so the pins cover every claim below the tail.
        let SharedTail { term, word, sequence } = self.log.terms().shared_tail();
        let (length, unit) = (params.term_length, params.alignment());
        let term_start = term.min(crate::MAX_TERMS) * length as u64;
        let tail = term_start + word.offset(params).min(length) as u64;
        let is_live = |slot: usize| trailer.writers[slot].state.load(Relaxed) != DEPARTED;
        let live = self.pins().filter(|&(slot, _)| is_live(slot)).map(|(_, pin)| pin).min();
        let safe = live.map_or(tail, |live| live.min(tail));

        let mut holes = 0;
        let oldest = self.log.floor().0.max(self.log.terms().floor_for(term).min(term_start));
        let mut position = pin.max(oldest) & !(unit as u64 - 1);
        while position < safe {
            if let Some(head) = frames.committed(position) {
                position += frames.span(head).clamp(unit, frames.room_at(position)) as u64;
                continue;
            }
            let limit = safe.min(params.term_end(position));
            let mut units = (position..limit).step_by(unit).skip(1);
            let next = units.find(|&at| frames.committed(at).is_some());
            let end = next.unwrap_or(limit).next_multiple_of(unit as u64);
            // The hole may consist of several claims, and a reader may have joined between two of
            // them, so every unit gets a PAD. Going backwards avoids writing inside a committed
            // PAD.
            for index in (position / unit as u64..end / unit as u64).rev() {
                commit_pad(self.log, index * unit as u64, end);
            }
            holes += 1;
            position = end;
        }

        let sealed = &trailer.term(term).sealed;
        // Relaxed: a live writer's seal comes before the ORDER(pin) that was read above.
        let unsealed = word.offset(params) > length && sealed.load(Relaxed) == 0;
        if unsealed && live.is_none() {
            // ORDER(sealed). Void claims are in this count too, so some numbers go unused.
            sealed.store(sequence.wrapping_add(1), Release);
            return Repair { done: true, holes };
        }
        // A writer makes one claim at a time, but if several writers have left, the padded hole may
        // have been another's.
        let departed = self.pins().filter(|&(slot, _)| !is_live(slot)).count();
        Repair { done: !unsealed && (safe == tail || (holes > 0 && departed == 1)), holes }
    }
}
