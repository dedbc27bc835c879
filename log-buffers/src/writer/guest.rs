//! Writers of a shared log that have no slot of their own.
//!
//! A *guest* borrows a slot from a pool for the length of one claim, or of one turn at opening a
//! term. Meanwhile it uses the slot as any writer does, so nobody else needs to know about guests.
//!
//! The driver moves a slot's `borrower` word between 0 and [`VACANT`]. A guest swaps its id for
//! `VACANT`, and stores `VACANT` again. If the guest leaves first, the driver does that for it.

use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::{ATTACHED, Refusal, Repair, Writer, WriterSlot};
use crate::{JoinError, LogKind, MAX_WRITERS, WriterSlots};

/// How many writers get a slot of their own although they could be guests. The slots between these
/// and the pool are kept for writers that cannot be guests.
const OWN_SLOTS: usize = MAX_WRITERS / 2;
/// The slots that are pooled while a log has guests, unless a writer owns them.
const POOL: Range<usize> = MAX_WRITERS - MAX_WRITERS.div_ceil(4)..MAX_WRITERS;
/// The `borrower` of a pooled slot that no guest has.
const VACANT: u64 = 1;

/// Tells a guest from the log's other guests, including those that have yet to be removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GuestId(pub u64);

impl GuestId {
    /// The `borrower` of a slot that this guest has.
    fn word(self) -> u64 {
        self.0 | 1 << 63
    }
}

/// What a writer has been given in a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WriterPlace {
    /// A slot of its own.
    Slot(WriterSlot),
    /// The right to borrow pooled slots.
    Guest(GuestId),
}

impl WriterSlots<'_> {
    /// Finds a place for a writer that can be a guest, and would then be `guest`. The thread that
    /// removes the log's writers must make all such calls.
    ///
    /// # Errors
    /// As for [`add`](Self::add). A shared log is full only if writers own all of its slots.
    pub fn admit(self, guest: GuestId) -> Result<WriterPlace, JoinError> {
        // Relaxed: only this thread frees a slot, or takes a free one.
        let is_free = |slot: usize| self.trailer().writers[slot].state.load(Relaxed) == 0;
        let is_crowded = self.params().kind == LogKind::Shared && !(0..OWN_SLOTS).any(is_free);
        if is_crowded && self.open_pool() {
            return Ok(WriterPlace::Guest(guest));
        }
        self.add().map(WriterPlace::Slot)
    }

    /// Pools the free slots of [`POOL`], and returns whether the pool has any slot.
    fn open_pool(self) -> bool {
        let trailer = self.trailer();
        // Relaxed: as in `add`.
        trailer.counters.writers.fetch_max(POOL.end as u64, Relaxed);
        for words in &trailer.writers[POOL] {
            // ORDER(writer-slot)
            if words.state.compare_exchange(0, ATTACHED, AcqRel, Relaxed).is_ok() {
                // ORDER(borrow): the slot is counted before a guest pins it.
                words.borrower.store(VACANT, Release);
            }
        }
        // Relaxed: only this thread moves the word to or from 0.
        trailer.writers[POOL].iter().any(|words| words.borrower.load(Relaxed) != 0)
    }

    /// Frees the pooled slots. Call this only when every guest has been removed.
    pub fn close_pool(self) {
        for words in &self.trailer().writers[POOL] {
            // ORDER(borrow)
            if words.borrower.compare_exchange(VACANT, 0, Acquire, Relaxed).is_ok() {
                // ORDER(writer-slot)
                words.state.store(0, Release);
            }
        }
    }

    /// The slot that a writer has just now. A guest has none between its claims.
    pub fn slot_of(self, place: WriterPlace) -> Option<WriterSlot> {
        let guest = match place {
            WriterPlace::Slot(slot) => return Some(slot),
            WriterPlace::Guest(guest) => guest,
        };
        // Relaxed: the result is only reported, or the guest has left and writes nothing more.
        let is_held =
            |slot: &usize| self.trailer().writers[*slot].borrower.load(Relaxed) == guest.word();
        POOL.into_iter().find(is_held).map(|slot| WriterSlot(slot as u8))
    }

    /// As [`remove`](Self::remove), for a writer that may be a guest.
    ///
    /// # Safety
    /// As for `remove`.
    pub unsafe fn vacate(self, place: WriterPlace) -> Repair {
        let repair = match (place, self.slot_of(place)) {
            // SAFETY: the caller's promise.
            (WriterPlace::Slot(slot), _) => return unsafe { self.remove(slot) },
            (_, None) => Repair { done: true, holes: 0 },
            (_, Some(slot)) => {
                let repair = self.repair(slot);
                if repair.done {
                    let words = &self.trailer().writers[usize::from(slot.0)];
                    // Relaxed: only this thread reads the state.
                    words.state.store(ATTACHED, Relaxed);
                    // ORDER(borrow)
                    words.borrower.store(VACANT, Release);
                }
                repair
            }
        };
        // Other guests may be waiting for the slot, and this one may have died before a wake-up.
        self.log.ring();
        repair
    }
}

impl Writer {
    /// Borrows a slot, if this writer is a guest. Each return of a slot is followed by the wake-up
    /// of a commit, so a guest that finds none can sleep as for any back pressure.
    pub(super) fn borrow_slot(&mut self) -> Result<(), Refusal> {
        let Some(guest) = self.guest else { return Ok(()) };
        let writers = &self.log.trailer().writers;
        let take = |slot: &usize| {
            let borrower = &writers[*slot].borrower;
            // Relaxed: the load only spares a busy slot's cache line.
            // ORDER(borrow): the last borrower's claim and pin come before this guest's.
            borrower.load(Relaxed) == VACANT
                && borrower.compare_exchange(VACANT, guest.word(), Acquire, Relaxed).is_ok()
        };
        // The search starts at the last slot used, whose line is likely to be in this core's cache.
        let mut slots = (self.slot..POOL.end).chain(POOL.start..self.slot);
        self.slot = slots.find(take).ok_or(Refusal::BackPressure)?;
        Ok(())
    }

    /// Borrows a slot for a guest's claim. Returns false, without a slot, if the term is full.
    pub(super) fn borrow_for_claim(&mut self) -> Result<bool, Refusal> {
        self.borrow_slot()?;
        // This reading includes any void claim of the slot's earlier borrowers, so a slot makes at
        // most one in each term.
        let (tail, params) = (self.log.terms().shared_tail(), self.log.params());
        if tail.word.offset(params) > params.term_length {
            self.end_turn();
            return Ok(false);
        }
        // The guest's last claim may be long past, and so old a pin would hold up other writers.
        self.position = tail.to_tail(params).position.0;
        Ok(true)
    }

    /// Returns a guest's slot, and wakes whoever waits for what this writer was doing.
    #[inline(always)]
    pub(super) fn end_turn(&mut self) {
        if self.guest.is_some() {
            // ORDER(borrow)
            self.words().borrower.store(VACANT, Release);
        }
        self.notifier.committed(&self.log);
    }
}

/// Where a guest first looks for a slot. Guests start apart, so that they seldom meet.
pub(super) fn first_slot(guest: GuestId) -> usize {
    POOL.start + (guest.0 % POOL.len() as u64) as usize
}
