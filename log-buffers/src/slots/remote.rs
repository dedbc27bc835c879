//! Slots that stand for receivers on another host.

use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use super::{Departures, Missed, Owner, ReaderSlot, Role, State};
use crate::trailer::ReaderWords;
use crate::{JoinError, Log, Position};

impl Log {
    /// Adds a slot for receivers on another host, which are at `position`.
    ///
    /// # Errors
    /// When every slot is taken.
    pub fn add_remote(&self, position: Position, receivers: u16) -> Result<ReaderSlot, JoinError> {
        let slot = self.reserve_reader()?;
        let role = Role { holds: false, awaited: true, receivers };
        self.place_slot(slot, Role { receivers: 0, ..role }, position.0);
        self.admit(slot, role);
        self.reader_words(slot).leave_to(Owner::Remote);
        Ok(slot)
    }

    /// Records news from the receivers behind a slot from [`Log::add_remote`]; any other slot is
    /// left alone. One thread at a time may update or remove a slot.
    pub fn update_remote(
        &self,
        slot: ReaderSlot,
        position: Position,
        receivers: u16,
        missed: Missed,
    ) {
        let words = self.reader_words(slot);
        if !words.take_from(Owner::Remote) {
            return;
        }
        let recount = words.state().role().filter(|role| role.receivers != receivers);
        let recount = |if_fewer: bool| {
            if let Some(role) = recount.filter(|role| (receivers < role.receivers) == if_fewer) {
                self.set_role(slot, Role { receivers, ..role });
            }
        };
        // In this order, a flush that looks in between never counts a receiver that lacks anything.
        self.set_missed(words, receivers, missed);
        recount(true);
        self.publish_position(words, position.0);
        recount(false);
        words.leave_to(Owner::Remote);
    }

    fn set_missed(&self, words: &ReaderWords, receivers: u16, missed: Missed) {
        // It never falls, so that it need not change in one step with the count of receivers.
        let from = missed.before.0.max(words.stated_intact_from().unwrap_or(0));
        // Relaxed: published by ORDER(reader-position).
        words.whole.store(receivers.saturating_sub(missed.receivers).into(), Relaxed);
        words.set_intact_from(from);
        if missed != Missed::default() {
            self.note_losses(missed);
        }
    }

    /// Frees a slot from [`Log::add_remote`]; any other slot is left alone.
    pub fn remove_remote(&self, slot: ReaderSlot) {
        if self.reader_words(slot).take_from(Owner::Remote) {
            self.depart(slot);
        }
    }

    /// Records that receivers on another host have left, for [`Log::tally`].
    pub fn note_departed(&self, Departures { position, receivers, missed }: Departures) {
        // With every slot in use there is no room for history, here or for local departures.
        if let Ok(slot) = self.reserve_reader() {
            self.set_missed(self.reader_words(slot), receivers, missed);
            // ORDER(reader-position). `read_to` is published by ORDER(receivers).
            self.reader_words(slot).position.store(position.0, Release);
            // The other host does not say where they joined, so they are given the benefit.
            self.reader_words(slot).joined.store(0, Relaxed);
            self.trailer().roster.read_to.fetch_max(position.0.saturating_add(1), Relaxed);
            self.set_state(
                slot,
                State(State::DEPARTED | State::AWAITED | u64::from(receivers) << 16),
            );
        }
    }

    /// Takes back the departure from `slot` at `position`, of receivers that have come back and
    /// would otherwise count twice. Nothing happens if the slot has been used again.
    pub fn forget_departure(&self, slot: ReaderSlot, position: Position) {
        let words = self.reader_words(slot);
        let state = words.state();
        if state.has(State::DEPARTED) && words.position() == position.0 {
            // ORDER(slot-state). It fails if another thread is taking the slot.
            let _ = words.state.compare_exchange(state.0, State::FREE.0, AcqRel, Relaxed);
        }
    }
}
