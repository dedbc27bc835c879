//! Reader slots: who holds the log back and who counts as a receiver, from joining to leaving.
//!
//! A slot holds the term that contains the byte *before* its position. A reader can therefore
//! publish the end of a message and keep using the message's bytes.

mod gaps;
mod missed;
mod progress;
mod receivers;
mod remote;

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

pub use missed::Missed;
pub use receivers::{Departures, ReceiverCounts, ReceiverStatus};

use crate::sync::fence;
use crate::trailer::ReaderWords;
use crate::{JoinError, MAX_READERS, Position, ReaderSlots};

/// The number of a reader slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReaderSlot(pub u8);

/// What a slot stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Role {
    /// Writers wait for the slot rather than overwrite messages that it has not taken.
    pub holds: bool,
    /// A flush waits for the slot.
    pub awaited: bool,
    /// How many receivers the slot counts as.
    pub receivers: u16,
    /// The receiver wants only the latest message. It misses nothing that it wants, so a publisher
    /// counts it as having everything, however far behind it is.
    pub skips: bool,
}

impl Role {
    /// A subscriber that never loses anything.
    pub const TETHERED: Self = Self { holds: true, awaited: true, receivers: 1, skips: false };
    /// A subscriber that is overtaken rather than waited for.
    pub const DROPPABLE: Self = Self { holds: false, awaited: false, receivers: 1, skips: false };
    /// A subscriber to the latest message.
    pub const LATEST: Self = Self { skips: true, ..Self::DROPPABLE };
    /// The driver's sender, which holds the frames that it may have to send.
    pub const SENDER: Self = Self { holds: true, awaited: false, receivers: 0, skips: false };
}

/// The contents of [`ReaderWords::state`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct State(pub u64);

impl State {
    const FREE: Self = Self(0);
    const RESERVED: Self = Self(1);
    const PRESENT: u64 = 2;
    /// The receivers have left, but their last position still counts in [`ReceiverCounts`].
    const DEPARTED: u64 = 4;
    const HOLDS: u64 = 8;
    const AWAITED: u64 = 16;
    const SKIPS: u64 = 32;

    fn present(role: Role) -> Self {
        let flags = u64::from(role.holds) * Self::HOLDS + u64::from(role.awaited) * Self::AWAITED;
        let skips = u64::from(role.skips) * Self::SKIPS;
        Self(Self::PRESENT | flags | skips | u64::from(role.receivers) << 16)
    }

    fn has(self, flags: u64) -> bool {
        self.0 & flags == flags
    }

    pub fn role(self) -> Option<Role> {
        let (holds, awaited) = (self.has(Self::HOLDS), self.has(Self::AWAITED));
        let (receivers, skips) = (self.receivers(), self.has(Self::SKIPS));
        self.has(Self::PRESENT).then_some(Role { holds, awaited, receivers, skips })
    }

    fn receivers(self) -> u16 {
        (self.0 >> 16) as u16
    }
}

/// The contents of [`ReaderWords::owner`]. Slot numbers can be copied and made up, so the owner
/// word keeps safe code from moving or freeing a slot that someone else relies on.
#[derive(Clone, Copy)]
pub(crate) enum Owner {
    /// The slot is being set up or updated, or a `Reader` or a `Tap` has it.
    Taken = 0,
    /// The slot waits for its `Reader`.
    Vacant = 1,
    /// The slot stands for receivers on another host.
    Remote = 2,
    /// The slot waits for its `QueueReader`.
    QueueReader = 3,
}

impl ReaderWords {
    /// Becomes the slot's only user, if the slot was left to `owner`.
    pub(crate) fn take_from(&self, owner: Owner) -> bool {
        // ORDER(owner): the slot is fully set up.
        self.owner.compare_exchange(owner as u64, Owner::Taken as u64, Acquire, Relaxed).is_ok()
    }

    pub(crate) fn leave_to(&self, owner: Owner) {
        // ORDER(owner)
        self.owner.store(owner as u64, Release);
    }

    pub(crate) fn state(&self) -> State {
        // ORDER(slot-state): the position is at least as new as the state.
        State(self.state.load(Acquire))
    }

    pub(crate) fn position(&self) -> u64 {
        // ORDER(reader-position): the reader is done with the terms before the term that it holds.
        self.position.load(Acquire)
    }
}

impl<'a> ReaderSlots<'a> {
    /// Frees a slot from [`ReaderSlots::add`].
    ///
    /// # Safety
    /// Nothing may read through the slot any more: its `Reader` was dropped or never made, or its
    /// process has left the driver.
    pub unsafe fn remove(self, slot: ReaderSlot) {
        self.depart(slot);
    }

    pub(crate) fn words(self, slot: ReaderSlot) -> &'a ReaderWords {
        &self.trailer().readers[usize::from(slot.0) % MAX_READERS]
    }

    /// Whether only one slot has ever been used, which means that a reader is alone or just was.
    #[inline]
    pub(crate) fn has_one(self) -> bool {
        // Relaxed: the result only chooses between two correct ways to read.
        self.trailer().counters.readers.load(Relaxed) == 1
    }

    fn used(self) -> impl Iterator<Item = &'a ReaderWords> {
        let trailer = self.trailer();
        // Relaxed: ORDER(join) and ORDER(receivers) order this load where that matters.
        let used = (trailer.counters.readers.load(Relaxed) as usize).min(MAX_READERS);
        trailer.readers[..used].iter().map(|words| &**words)
    }

    pub(crate) fn holders(self) -> impl Iterator<Item = &'a ReaderWords> {
        self.present(State::HOLDS)
    }

    fn present(self, flags: u64) -> impl Iterator<Item = &'a ReaderWords> {
        self.used().filter(move |words| words.state().has(State::PRESENT | flags))
    }

    /// Takes a slot. The slots of recently departed receivers are reused only if no other is free.
    pub(crate) fn reserve(self) -> Result<ReaderSlot, JoinError> {
        let trailer = self.trailer();
        for forget_below in [self.log.floor().0, u64::MAX] {
            for (slot, words) in trailer.readers.iter().enumerate() {
                let state = words.state();
                let forgotten = state.has(State::DEPARTED) && words.position() < forget_below;
                // The exchange decides which of the driver's threads gets the slot.
                let take =
                    || words.state.compare_exchange(state.0, State::RESERVED.0, AcqRel, Relaxed);
                if (state == State::FREE || forgotten) && take().is_ok() {
                    // Relaxed: published by ORDER(slot-state) and ORDER(join) in `place_slot`.
                    trailer.counters.readers.fetch_max(slot as u64 + 1, Relaxed);
                    words.wake_at.store(u64::MAX, Relaxed);
                    words.intact_from.store(0, Relaxed);
                    words.whole.store(0, Relaxed);
                    #[cfg(not(loom))]
                    words.age.store(0, Relaxed);
                    words.leave_to(Owner::Taken);
                    return Ok(ReaderSlot(slot as u8));
                }
            }
        }
        Err(JoinError::Full { role: "readers", limit: MAX_READERS })
    }

    /// Places a reserved slot, without counting it as a receiver. Returns whether `position` is
    /// still in the log. If so, and the role holds the log, the position stays in the log.
    pub(crate) fn place_slot(self, slot: ReaderSlot, role: Role, position: u64) -> bool {
        let words = self.words(slot);
        // ORDER(reader-position): a writer may see this position together with the state of the
        // slot's last user.
        words.position.store(position, Release);
        // ORDER(slot-state)
        words.state.store(State::present(role).0, Release);
        // ORDER(join): pairs with the fence in `reclaim_for`.
        fence(SeqCst);
        position >= self.log.floor().0
    }

    /// Gives a placed slot its final role, and counts its receivers.
    pub(crate) fn admit(self, slot: ReaderSlot, role: Role) {
        let position = self.log.frames().after_partial_message(self.words(slot).position());
        // Relaxed: published by ORDER(slot-state).
        self.words(slot).joined.store(position, Relaxed);
        self.note_arrival(role, position);
        self.set_role(slot, role);
    }

    pub(crate) fn set_role(self, slot: ReaderSlot, role: Role) {
        self.set_state(slot, State::present(role));
    }

    pub(crate) fn depart(self, slot: ReaderSlot) {
        let words = self.words(slot);
        words.leave_to(Owner::Taken);
        let state = words.state();
        let after = match state.role() {
            Some(role) if role.receivers > 0 => {
                // A droppable reader accepts gaps, so it counts as having reached the tail.
                let reached =
                    if role.awaited { words.position() } else { self.log.tail().position.0 };
                if words.position() < reached && !role.skips {
                    words.set_intact_from(reached);
                    let missed = Missed { dropped_before: Position(reached), ..Missed::default() };
                    self.log.receivers().note_losses(missed);
                }
                // ORDER(reader-position)
                words.position.store(reached, Release);
                self.note_leaving(words, reached);
                State(state.0 & !State::PRESENT | State::DEPARTED | State::AWAITED)
            }
            _ => State::FREE,
        };
        self.set_state(slot, after);
    }

    fn set_state(self, slot: ReaderSlot, after: State) {
        let count = |state: State| u32::from(state.role().map_or(0, |role| role.receivers));
        // ORDER(slot-state)
        let before = State(self.words(slot).state.swap(after.0, AcqRel));
        let recount = |status: u64| {
            let receivers =
                (status as u32).saturating_sub(count(before)).saturating_add(count(after));
            Some(status >> 32 << 32 | u64::from(receivers))
        };
        // ORDER(receivers). The update cannot fail, because `recount` always returns a value.
        let _ = self.trailer().signals.status.fetch_update(AcqRel, Acquire, recount);
        self.log.ring();
    }

    /// The age, in nanoseconds, of a stamped message that the slot's reader took lately. It is negative
    /// if the publisher's clock is ahead.
    pub fn age(self, slot: ReaderSlot) -> Option<i64> {
        // Relaxed: the value is only reported.
        let word = self.words(slot).age.load(Relaxed);
        (word != 0).then_some(word as i64 ^ i64::MIN)
    }

    pub(crate) fn set_age(self, slot: ReaderSlot, age: i64) {
        // Relaxed: as in `age`.
        self.words(slot).age.store((age ^ i64::MIN) as u64, Relaxed);
    }

    /// The role and position of a slot that is in use.
    pub fn status(self, slot: ReaderSlot) -> Option<(Role, Position)> {
        let words = self.words(slot);
        Some((words.state().role()?, Position(words.position())))
    }
}
