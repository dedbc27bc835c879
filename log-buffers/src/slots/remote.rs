//! Slots that stand for receivers on another host.

use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use super::{Departures, Missed, Owner, ReaderSlot, Role, State};
use crate::trailer::ReaderWords;
use crate::{JoinError, Log, Position};

/// A view of the reader slots that stand for receivers on other hosts.
#[derive(Clone, Copy)]
pub struct RemoteSlots<'a> {
    pub(crate) log: &'a Log,
}

impl RemoteSlots<'_> {
    /// Adds a slot for receivers on another host, which are at `position`.
    ///
    /// # Errors
    /// When every slot is taken.
    pub fn add(self, position: Position, receivers: u16) -> Result<ReaderSlot, JoinError> {
        let slot = self.log.readers().reserve()?;
        let role = Role { holds: false, awaited: true, receivers };
        self.log.readers().place_slot(slot, Role { receivers: 0, ..role }, position.0);
        self.log.readers().admit(slot, role);
        self.log.readers().words(slot).leave_to(Owner::Remote);
        Ok(slot)
    }

    /// Records news from the receivers behind a slot from [`RemoteSlots::add`]; any other slot is
    /// left alone. One thread at a time may update or remove a slot.
    pub fn update(self, slot: ReaderSlot, position: Position, receivers: u16, missed: Missed) {
        let words = self.log.readers().words(slot);
        if !words.take_from(Owner::Remote) {
            return;
        }
        let recount = words.state().role().filter(|role| role.receivers != receivers);
        let recount = |if_fewer: bool| {
            if let Some(role) = recount.filter(|role| (receivers < role.receivers) == if_fewer) {
                self.log.readers().set_role(slot, Role { receivers, ..role });
            }
        };
        // In this order, a flush that looks in between never counts a receiver that lacks anything.
        self.set_missed(words, receivers, missed);
        recount(true);
        self.log.readers().publish_position(words, position.0);
        recount(false);
        words.leave_to(Owner::Remote);
    }

    fn set_missed(self, words: &ReaderWords, receivers: u16, missed: Missed) {
        // It never falls, so that it need not change in one step with the count of receivers.
        let from = missed.before.0.max(words.stated_intact_from().unwrap_or(0));
        // Relaxed: published by ORDER(reader-position).
        words.whole.store(receivers.saturating_sub(missed.receivers).into(), Relaxed);
        words.set_intact_from(from);
        if missed != Missed::default() {
            self.log.receivers().note_losses(missed);
        }
    }

    /// Frees a slot from [`RemoteSlots::add`]; any other slot is left alone.
    pub fn remove(self, slot: ReaderSlot) {
        if self.log.readers().words(slot).take_from(Owner::Remote) {
            self.log.readers().depart(slot);
        }
    }

    /// Records that receivers on another host have left, for [`Receivers::count_at`](crate::Receivers::count_at).
    pub fn note_departed(self, Departures { position, receivers, missed }: Departures) {
        // With every slot in use there is no room for history, here or for local departures.
        if let Ok(slot) = self.log.readers().reserve() {
            self.set_missed(self.log.readers().words(slot), receivers, missed);
            // ORDER(reader-position). `read_to` is published by ORDER(receivers).
            self.log.readers().words(slot).position.store(position.0, Release);
            // The other host does not say where they joined, so they are given the benefit.
            self.log.readers().words(slot).joined.store(0, Relaxed);
            self.log.trailer().counters.read_to.fetch_max(position.0.saturating_add(1), Relaxed);
            self.log.readers().set_state(
                slot,
                State(State::DEPARTED | State::AWAITED | u64::from(receivers) << 16),
            );
        }
    }

    /// Takes back the departure from `slot` at `position`, of receivers that have come back and
    /// would otherwise count twice. Nothing happens if the slot has been used again.
    pub fn forget_departure(self, slot: ReaderSlot, position: Position) {
        let words = self.log.readers().words(slot);
        let state = words.state();
        if state.has(State::DEPARTED) && words.position() == position.0 {
            // ORDER(slot-state). It fails if another thread is taking the slot.
            let _ = words.state.compare_exchange(state.0, State::FREE.0, AcqRel, Relaxed);
        }
    }
}
