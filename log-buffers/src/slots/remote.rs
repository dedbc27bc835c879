//! Slots that stand for receivers on another host.

use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use super::{Departures, Missed, Owner, ReaderSlot, Role, State};
use crate::trailer::ReaderWords;
use crate::{JoinError, Position, RemoteSlots};

impl RemoteSlots<'_> {
    /// Adds a slot for receivers on another host, which are at `position`.
    ///
    /// # Errors
    /// When every slot is taken.
    pub fn add(self, position: Position, receivers: u16) -> Result<ReaderSlot, JoinError> {
        let slot = self.log.readers().reserve()?;
        let role = Role { holds: false, awaited: true, receivers, skips: false };
        self.log.readers().place_slot(slot, Role { receivers: 0, ..role }, position.0);
        self.log.readers().admit(slot, role);
        self.log.readers().words(slot).leave_to(Owner::Remote);
        Ok(slot)
    }

    /// Records a status from the receivers behind a slot from [`RemoteSlots::add`]. Any other slot
    /// is left alone. Only one thread at a time may update or remove a slot.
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
        let missed = missed.and(self.take_over(words, position, receivers, missed));
        // With this order of steps, a concurrent flush never counts a receiver that lacks a
        // message.
        self.set_missed(words, receivers, missed);
        recount(true);
        self.log.readers().publish_position(words, position.0);
        recount(false);
        words.leave_to(Owner::Remote);
    }

    /// Keeps a receiver that resumes from counting twice. Each receiver of the slot that newly has
    /// every message may be one that departed, so it takes the place of the departed receiver that
    /// came furthest. Those that have yet to come as far are returned as having missed something.
    fn take_over(
        self,
        words: &ReaderWords,
        at: Position,
        receivers: u16,
        missed: Missed,
    ) -> Missed {
        // Relaxed: only this thread writes these words.
        let known = words.whole.load(Relaxed) as u16;
        let gained = receivers.saturating_sub(missed.receivers).saturating_sub(known);
        for taken in 0..gained {
            let slots = self.log.readers().used();
            let slots =
                slots.map(|words| (words, words.snapshot(self.log.params().start_position)));
            let departed = slots.filter(|(_, it)| it.state.has(State::DEPARTED) && it.whole > 0);
            let Some((words, furthest)) = departed.max_by_key(|(_, it)| it.position) else { break };
            if furthest.position > at.0 {
                return Missed::before(Position(furthest.position), gained - taken);
            }
            words.whole.store(furthest.whole as u64 - 1, Relaxed);
            words.set_intact_from(furthest.position);
        }
        Missed::default()
    }

    fn set_missed(self, words: &ReaderWords, receivers: u16, missed: Missed) {
        // The position never decreases, so it need not change atomically with the count of
        // receivers.
        let from = missed.before.0.max(words.stated_intact_from().unwrap_or(0));
        // Relaxed: published by ORDER(reader-position).
        words.whole.store(receivers.saturating_sub(missed.receivers).into(), Relaxed);
        words.set_intact_from(from);
        if missed != Missed::default() {
            self.log.receivers().note_losses(missed);
        }
    }

    /// Records that the last receivers behind a slot from [`RemoteSlots::add`] have gone. Call this
    /// after noting their departures, and before the update that counts none.
    pub fn note_deserted(self, slot: ReaderSlot) {
        let words = self.log.readers().words(slot);
        if words.take_from(Owner::Remote) {
            if words.state().receivers() > 0 {
                self.log.readers().note_leaving(words, words.position());
            }
            words.leave_to(Owner::Remote);
        }
    }

    /// Frees a slot from [`RemoteSlots::add`]; any other slot is left alone.
    pub fn remove(self, slot: ReaderSlot) {
        if self.log.readers().words(slot).take_from(Owner::Remote) {
            self.log.readers().depart(slot);
        }
    }

    /// Records that receivers on another host have left, so that a flush still counts them. They
    /// were behind the slot `from`, if that still exists.
    pub fn note_departed(self, from: Option<ReaderSlot>, left: Departures) {
        let Departures { position, receivers, missed } = left;
        if let Some(whole) = from.map(|slot| &self.log.readers().words(slot).whole) {
            // The next update then shows a receiver that has come back as a new one.
            let gone = receivers.saturating_sub(missed.receivers).into();
            whole.store(whole.load(Relaxed).saturating_sub(gone), Relaxed);
        }
        // If every slot is in use, the departure is not recorded. The same holds for local
        // departures.
        if let Ok(slot) = self.log.readers().reserve() {
            let words = self.log.readers().words(slot);
            self.set_missed(words, receivers, missed);
            // ORDER(reader-position), for `read_to` too.
            words.position.store(position.0, Release);
            // The other host does not say where the receivers joined. It does report a gap between
            // its subscribers, so together they have what followed the start of their slot.
            let own = if missed.receivers < receivers { 0 } else { missed.before.0 };
            let shared = from.map(|slot| self.log.readers().words(slot).joined.load(Relaxed));
            words.joined.store(shared.map_or(own, |shared| shared.min(own)), Relaxed);
            self.trailer().counters.read_to.fetch_max(position.0.saturating_add(1), Release);
            let state = State(State::DEPARTED | State::AWAITED | u64::from(receivers) << 16);
            self.log.readers().set_state(slot, state);
        }
    }

    /// Erases the departure from `slot` at `position`, because its receivers have come back and
    /// would otherwise count twice. Nothing happens if the slot has been reused.
    pub fn forget_departure(self, slot: ReaderSlot, position: Position) {
        let words = self.log.readers().words(slot);
        let state = words.state();
        if state.has(State::DEPARTED) && words.position() == position.0 {
            // ORDER(slot-state). The exchange fails if another thread is taking the slot.
            let _ = words.state.compare_exchange(state.0, State::FREE.0, AcqRel, Relaxed);
        }
    }
}
