//! A shared log whose messages are each taken by one receiver.
//!
//! Senders are ordinary shared writers. Reader slot 0 is the *cursor*: no message before the cursor
//! is waiting. A receiver wins a frame by changing the frame's *state*, which is stored where other
//! logs have the stream id. Any receiver may move the cursor past a frame that has been won. A
//! receiver's own slot holds the log at the oldest message that the receiver has not released.
//!
//! Giving a message back marks the message and moves the cursor back, so that the message is taken
//! next. A receiver does this for itself, and the driver does the same for a receiver that has
//! died.

mod dead_letters;
mod held;
mod reader;

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

pub use dead_letters::DeadLetters;
pub use reader::{MAX_HELD, QueueReader};

use crate::frame::{DATA, LINE};
use crate::region::Word;
use crate::slots::Owner;
use crate::sync::fence;
use crate::trailer::ReaderWords;
use crate::{JoinError, Queue, ReaderSlot, Role};

const CURSOR: ReaderSlot = ReaderSlot(0);
/// The position of a receiver that holds nothing. This is below the `wake_at` of a slot that nobody
/// waits for, so that going idle does not ring the bell.
pub(crate) const IDLE: u64 = u64::MAX - 1;

/// The states of a frame. Any other value is the number of the slot that holds the frame.
const FRESH: u64 = 0;
const RETURNED: u64 = 0x100;
const RELEASED: u64 = 0x200;
/// The message has used up its deliveries, and waits for the driver to move it.
const DEAD: u64 = 0x300;

/// The most untaken messages that are counted one by one: as many as fit the default capacity.
const MAX_COUNTED: u64 = 65_536;

/// A queue's statistics. The numbers are read one after another while messages keep moving.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QueueCounts {
    /// The messages that wait for a receiver.
    pub messages: u64,
    /// The most messages that have waited: exact up to 1,024, and within 64 beyond that.
    pub peak_messages: u64,
    /// The receivers that sleep until a message comes.
    pub waiters: u64,
    /// The most receivers that have slept at once.
    pub peak_waiters: u64,
    /// How many messages have been given back, to be taken again.
    pub returned: u64,
}

impl<'a> Queue<'a> {
    /// Sets up the cursor of a new queue.
    pub(crate) fn place_cursor(self) {
        if let Ok(slot) = self.log.readers().reserve() {
            self.log.readers().place_slot(slot, Role::SENDER, self.params().start_position.0);
        }
    }

    /// Reserves a slot for a new receiver, which is counted from now on.
    ///
    /// # Errors
    /// When every slot is taken, or the log is not a queue.
    pub fn add_receiver(self) -> Result<ReaderSlot, JoinError> {
        if !self.params().queue {
            return Err(JoinError::BadSlot);
        }
        let slot = self.log.readers().reserve()?;
        let words = self.log.readers().words(slot);
        // Relaxed: published by ORDER(owner).
        words.taking.store(IDLE, Relaxed);
        words.waiting.store(0, Relaxed);
        self.log.readers().place_slot(slot, Role::SENDER, IDLE);
        self.log.readers().set_role(slot, Role { receivers: 1, ..Role::SENDER });
        words.leave_to(Owner::QueueReader);
        Ok(slot)
    }

    /// Frees a slot from [`Queue::add_receiver`], and gives back the messages that the slot held.
    /// The first of them has failed a delivery. Returns the number of messages given back.
    ///
    /// # Safety
    /// Nothing may take through the slot any more: its `QueueReader` was dropped or never made, or
    /// its process has left the driver.
    pub unsafe fn remove_receiver(self, slot: ReaderSlot) -> usize {
        // Relaxed: the end of the receiver's connection orders all of the receiver's writes before
        // this load.
        let oldest = self.log.readers().words(slot).taking.load(Relaxed);
        let (mut count, mut first, mut blamed) = (0, None, false);
        for position in self.frames_from(oldest) {
            let state = self.state_of(position);
            let message = self.is_message(position);
            if message && !blamed && state.get() == u64::from(slot.0) {
                blamed = true;
                count += usize::from(!self.fail_delivery(position));
            } else if state.get() == DEAD {
                // The receiver may have died before it handed the message over.
                self.hand_over(position);
            } else {
                count += usize::from(state.change(slot.0.into(), RETURNED).is_ok() && message);
            }
            // The receiver may also have died just after passing a message that another receiver
            // had given back.
            first = first.or((state.get() == RETURNED).then_some(position));
        }
        // Even with nothing to give back, the receiver may have died between moving the cursor and
        // counting the rewind.
        self.rewind(first.unwrap_or(IDLE), count);
        self.log.readers().set_role(slot, Role::SENDER);
        self.log.readers().depart(slot);
        count
    }

    /// Ends a queue at once. The waiting messages are no longer handed out.
    pub fn discard(self) {
        // Relaxed: published by ORDER(ended), or by the bell if the queue had ended.
        self.trailer().counters.discarded.store(1, Relaxed);
        self.log.end(crate::EndReason::Revoked);
    }

    /// Whether the queue has ended, and no sender is still inside a claim. If a take then finds
    /// nothing, the only messages that can still come are those that other receivers give back.
    pub fn has_run_out(self) -> bool {
        self.log.ended().is_some()
            && (self.is_discarded() || self.log.writers().pins().next().is_none())
    }

    /// Whether [`Queue::discard`] has been called.
    #[inline]
    pub fn is_discarded(self) -> bool {
        // Relaxed: as in `discard`.
        self.trailer().counters.discarded.load(Relaxed) != 0
    }

    /// Counts a queue's messages and waiters.
    pub fn counts(self) -> QueueCounts {
        let messages = self.count_messages();
        let counters = &self.trailer().counters;
        // Relaxed: these values are only reported.
        QueueCounts {
            messages,
            peak_messages: counters.peak_messages.fetch_max(messages, Relaxed).max(messages),
            waiters: self.waiters(),
            peak_waiters: counters.peak_waiters.load(Relaxed),
            returned: counters.returned.load(Relaxed),
        }
    }

    /// How many of the newest messages may be unreleased: all messages from the oldest that is
    /// waiting or held. Returns `None` if an open claim or a moving receiver hides that oldest
    /// message just now.
    pub fn unreleased(self) -> Option<u64> {
        let rewinds = self.rewinds();
        // The cursor is read first, and a receiver holds a message before it moves the cursor on.
        let oldest = self.log.readers().holders().map(ReaderWords::position).min()?;

        let count = match self.frames_from(oldest).find(|&at| self.is_message(at)) {
            Some(at) => self.claimed_from(at)?,
            None => self.log.writers().pins().next().is_none().then_some(0)?,
        };
        // If the floor has passed `oldest`, the frames that were read may belong to a later term.
        (rewinds == self.rewinds() && self.log.floor().0 <= oldest).then_some(count)
    }

    /// Counts the waiting messages. Beyond [`MAX_COUNTED`] it subtracts sequences, and so counts
    /// dropped claims too.
    fn count_messages(self) -> u64 {
        let (mut fresh, mut returned) = (0, 0);

        for position in self.frames_from(self.cursor().position()).filter(|&at| self.is_message(at))
        {
            match self.state_of(position).get() {
                // Frames are won in order, so all later frames are waiting too.
                FRESH if fresh == MAX_COUNTED => {
                    let rest = self.claimed_from(position).unwrap_or(0);
                    return rest.saturating_add(fresh + returned);
                }
                FRESH => fresh += 1,
                RETURNED => returned += 1,
                _ => {}
            }
        }
        fresh + returned
    }

    fn is_message(self, position: u64) -> bool {
        self.log.frames().frame_at(position).is_some_and(|head| head.kind() == DATA)
    }

    /// How many sequences have been claimed from the message at `position` on.
    fn claimed_from(self, position: u64) -> Option<u64> {
        self.log.tail().sequence.0.checked_sub(self.log.frames().sequence_at(position))
    }

    fn waiters(self) -> u64 {
        // Relaxed: the count is only reported.
        self.log.readers().holders().filter(|words| words.waiting.load(Relaxed) != 0).count() as u64
    }

    #[inline]
    pub(crate) fn cursor(self) -> &'a ReaderWords {
        self.log.readers().words(CURSOR)
    }

    /// The committed frames from `position` on.
    fn frames_from(self, position: u64) -> impl Iterator<Item = u64> {
        let valid = position < self.params().max_position() && position.is_multiple_of(LINE as u64);
        let mut next = valid.then_some(position);
        let frames = std::iter::from_fn(move || {
            let (position, head) =
                next.and_then(|at| Some((at, self.log.frames().frame_at(at)?)))?;
            next = Some(position + self.log.frames().span(head) as u64);
            Some(position)
        });
        frames.take(self.params().capacity() / LINE)
    }

    /// Moves the cursor back to a message that has been given back. The caller must still hold the
    /// message.
    fn rewind(self, position: u64, returned: usize) {
        // ORDER(pass): either this thread sees that the cursor has passed the message, or the next
        // receiver to pass the message sees its new state.
        fence(SeqCst);
        // ORDER(reader-position)
        self.cursor().position.fetch_min(position, AcqRel);
        let counters = &self.trailer().counters;
        // ORDER(rewind): a writer that sees the caller's hold released also sees this count.
        counters.rewinds.fetch_add(1, Release);
        // Relaxed: the count is only reported.
        counters.returned.fetch_add(returned as u64, Relaxed);
        self.log.ring();
    }

    /// A count that rises whenever a hold passes from a receiver back to the cursor. A scan of the
    /// slots can miss such a hold, unless this count is the same before and after the scan.
    pub(crate) fn rewinds(self) -> u64 {
        // ORDER(rewind)
        if self.params().queue { self.trailer().counters.rewinds.load(Acquire) } else { 0 }
    }

    #[inline]
    fn state_of(self, position: u64) -> FrameState<'a> {
        let term = u64::from(self.params().term_id(position) as u32) << 32;
        FrameState { word: self.log.region.word(position + 16), term }
    }
}

/// The word of a committed frame's header that holds its state and its term id.
struct FrameState<'a> {
    word: &'a Word,
    term: u64,
}

impl FrameState<'_> {
    #[inline]
    fn get(&self) -> u64 {
        // Relaxed: ORDER(pass) orders this load where that matters.
        self.word.load(Relaxed) ^ self.term
    }

    /// Changes the state from `from` to `to`, or fails with the actual state.
    #[inline]
    fn change(&self, from: u64, to: u64) -> Result<(), u64> {
        // The exchange only decides who has the frame, whose bytes ORDER(commit) has published.
        // ORDER(death): whenever the process is killed, `taking` has been stored before this
        // change.
        let changed =
            self.word.compare_exchange(self.term ^ from, self.term ^ to, Release, Relaxed);
        changed.map(drop).map_err(|word| word ^ self.term)
    }

    /// Sets the state. Only the frame's holder may call this.
    #[inline]
    fn set(&self, state: u64) {
        // Relaxed: as in `change`.
        self.word.swap(self.term ^ state, Relaxed);
    }
}
