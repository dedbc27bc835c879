//! Taking messages from a queue, and releasing them.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use super::held::{Held, HeldMessages};
use super::{FRESH, IDLE, RELEASED, RETURNED};
use crate::frame::{HEADER_LENGTH, LINE, PAD};
use crate::frames::mark_of;
use crate::slots::Owner;
use crate::sync::fence;
use crate::trailer::ReaderWords;
use crate::{EndReason, JoinError, Log, Message, Position, ReaderSlot, Sequence};

/// How many messages one receiver can hold at once.
pub const MAX_HELD: usize = 1024;
/// Up to this depth, every take measures the queue.
const EXACT_DEPTH: u64 = 1024;
/// Beyond that depth, one take in this many measures the queue.
const SAMPLE_INTERVAL: u64 = 64;

/// One receiver's access to a queue. Dropping the reader [gives back](Self::give_back) the
/// messages that it holds.
pub struct QueueReader {
    log: Log,
    slot: ReaderSlot,
    held: HeldMessages,
    /// The position that is stored in the slot.
    hold: u64,
}

impl QueueReader {
    /// Attaches to a slot from [`Queue::add_receiver`](crate::Queue::add_receiver).
    ///
    /// # Errors
    /// When the slot was not reserved for a queue's receiver, or is already attached.
    pub fn attach(log: Log, slot: ReaderSlot) -> Result<Self, JoinError> {
        if !log.params().queue || !log.readers().words(slot).take_from(Owner::QueueReader) {
            return Err(JoinError::BadSlot);
        }
        Ok(Self { log, slot, held: HeldMessages::default(), hold: IDLE })
    }

    /// The queue's log.
    #[inline]
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// How many messages this receiver has taken and not released.
    #[inline]
    pub fn held(&self) -> usize {
        self.held.len()
    }

    /// Takes the first waiting message, unless there is none or [`MAX_HELD`] are held.
    /// [`QueueReader::newest`] then returns the message.
    #[inline]
    pub fn take(&mut self) -> bool {
        let position = self.log.queue().cursor().position();
        // Prefetching makes the frame's first cache lines arrive together with its mark.
        self.log.region.prefetch(position);
        self.log.region.prefetch(position.wrapping_add(LINE as u64));
        self.is_committed(position) && self.take_committed()
    }

    fn take_committed(&mut self) -> bool {
        let mut taken = false;
        // In each round the cursor has been moved, by this receiver or another.
        for _ in 0..2 * self.log.params().capacity() / LINE {
            let position = self.log.queue().cursor().position();
            if !self.is_committed(position)
                || self.held.len() == MAX_HELD
                || self.log.queue().is_discarded()
            {
                self.hold_only_what_is_taken();
                return false;
            }
            taken = self.secure(position) && self.visit(position);
            if taken {
                break;
            }
        }
        self.hold_only_what_is_taken();
        if !taken {
            // The rounds ran out although a message may be waiting, so a caller that is about to
            // sleep must be woken.
            self.log.ring();
        }
        taken
    }

    /// Whether a frame is committed at `position`, assuming that the position is still in the log.
    /// This reads only the mark, so that winning the frame fetches the frame's cache line only
    /// once.
    #[inline]
    fn is_committed(&self, position: u64) -> bool {
        let params = self.log.params();
        // ORDER(commit)
        let mark = self.log.region.mark(position).load(Acquire);
        mark == mark_of(params.term_of(position))
            && position < params.max_position()
            && position.is_multiple_of(LINE as u64)
    }

    /// Holds the log at `position`, where the cursor was, and returns whether the cursor is still
    /// there.
    #[inline]
    fn secure(&mut self, position: u64) -> bool {
        let lowest = self.held.lowest();
        if lowest <= position {
            return true;
        }
        // ORDER(secure): a writer that sees the cursor move on from here sees this hold.
        self.move_hold(position, lowest);
        let secured = self.log.queue().cursor().position() == position;
        if secured {
            // Relaxed: published by ORDER(death) when the frame is won.
            self.words().taking.store(position, Relaxed);
        }
        secured
    }

    /// Tries to win the frame at the cursor, and moves the cursor past the frame. Returns whether a
    /// message was won.
    #[inline]
    fn visit(&mut self, position: u64) -> bool {
        let (log, me) = (&self.log, u64::from(self.slot.0));
        let state = log.queue().state_of(position);
        let won = match state.change(FRESH, me) {
            Ok(()) => Some(false),
            Err(RETURNED) => state.change(RETURNED, me).ok().map(|()| true),
            Err(_) => None,
        };
        let usable = |head: &crate::frame::Head| head.is_plain_message() || head.kind() == PAD;
        let Some(head) = log.frames().frame_at(position).filter(usable) else {
            log.end(EndReason::Corrupt);
            log.queue().discard();
            return false;
        };
        let message = won.filter(|_| head.kind() != PAD);
        if won.is_some() && message.is_none() {
            state.set(RELEASED);
        }

        let (cursor, next) = (log.queue().cursor(), position + log.frames().span(head) as u64);
        // ORDER(reader-position). The exchange fails if another receiver has moved the cursor in
        // either direction.
        if cursor.position.compare_exchange(position, next, AcqRel, Relaxed).is_ok() {
            // ORDER(pass), ORDER(wake-at)
            fence(SeqCst);
            log.readers().ring_if_awaited(cursor, next);
            if won.is_none() && state.get() == RETURNED {
                log.queue().rewind(position, 0);
            }
        }
        let Some(redelivered) = message else { return false };
        let failures = if redelivered { log.queue().failures(position) } else { 0 };
        let length = head.length() - HEADER_LENGTH;
        self.held.push(Held { position, length, redelivered, failures });
        if !redelivered {
            self.measure_depth(position, next);
        }
        true
    }

    /// Updates the peak depth. A queue is deepest just before a take. Relaxed: the peak is only
    /// reported.
    #[inline]
    fn measure_depth(&self, position: u64, next: u64) {
        let (peak, sequence) =
            (&self.log.trailer().counters.peak_messages, self.log.frames().sequence_at(position));
        let known = peak.load(Relaxed);
        let due = known < EXACT_DEPTH || sequence.is_multiple_of(SAMPLE_INTERVAL);
        // The tail is on the senders' cache line, so it is not read while the receivers keep up.
        if known == 0 || (due && self.is_committed(next)) {
            let depth = self.log.tail().sequence.0.saturating_sub(sequence);
            if depth > known {
                peak.fetch_max(depth, Relaxed);
            }
        }
    }

    /// The message that was taken last, if it is still held, and whether it is a redelivery.
    #[inline]
    pub fn newest(&self) -> Option<(Message<'_>, bool)> {
        let &Held { position, length, redelivered, .. } = self.held.newest()?;
        // SAFETY: the frame is committed, and the slot holds the frame until a `&mut self` call
        // releases it.
        let payload = unsafe { self.log.region.slice(position + HEADER_LENGTH as u64, length) };
        let (session, sequence) =
            (self.log.params().session, Sequence(self.log.frames().sequence_at(position)));
        Some((Message::new(payload, session, Position(position), sequence), redelivered))
    }

    /// Which delivery of the [newest](Self::newest) message this is: one more than have failed.
    #[inline]
    pub fn deliveries(&self) -> u32 {
        self.held.newest().map_or(0, |held| held.failures.saturating_add(1))
    }

    /// Releases the `count` messages that have been held longest, or all if there are fewer.
    #[inline]
    pub fn release(&mut self, count: usize) {
        self.set_oldest(count, RELEASED);
        self.hold_only_what_is_taken();
    }

    /// Gives back all held messages, and counts a failed delivery for the one held longest.
    pub fn give_back(&mut self) {
        self.fail_oldest();
    }

    /// As [`Self::give_back`], and returns true if that was the message's last delivery. The driver
    /// collects its [`DeadLetters`](crate::DeadLetters) when it is told so, or the receiver closes.
    pub fn fail_oldest(&mut self) -> bool {
        let lowest = self.held.lowest();
        let Some(failed) = self.held.pop() else { return false };
        let (dead, others) = (self.log.queue().fail_delivery(failed), self.held.len());
        self.set_oldest(others, RETURNED);
        self.log.queue().rewind(lowest, others + usize::from(!dead));
        self.hold_only_what_is_taken();
        dead
    }

    /// Gives back all held messages, which nobody has worked on, without counting a delivery.
    pub fn give_back_unused(&mut self) {
        let (lowest, count) = (self.held.lowest(), self.held.len());
        if count > 0 {
            self.set_oldest(count, RETURNED);
            self.log.queue().rewind(lowest, count);
            self.hold_only_what_is_taken();
        }
    }

    /// Stops holding the oldest `count` messages, and sets their frames to `state`.
    #[inline]
    fn set_oldest(&mut self, count: usize, state: u64) {
        for position in (0..count).map_while(|_| self.held.pop()) {
            self.log.queue().state_of(position).set(state);
        }
    }

    /// Publishes whether this receiver is sleeping until a message comes. Relaxed: this is only
    /// reported.
    pub fn set_waiting(&self, waiting: bool) {
        self.words().waiting.store(waiting.into(), Relaxed);
        if waiting {
            self.log.trailer().counters.peak_waiters.fetch_max(self.log.queue().waiters(), Relaxed);
        }
    }

    #[inline]
    fn words(&self) -> &ReaderWords {
        self.log.readers().words(self.slot)
    }

    #[inline]
    fn hold_only_what_is_taken(&mut self) {
        let lowest = self.held.lowest();
        if lowest != self.hold {
            self.move_hold(lowest, lowest);
        }
    }

    /// Moves the slot to `hold`. `taking` is where the driver would start to look for this
    /// receiver's messages, and must always be a position that the slot certainly holds.
    #[inline]
    fn move_hold(&mut self, hold: u64, taking: u64) {
        // ORDER(death): this store follows the state changes of the frames being left, and precedes
        // the new hold.
        self.words().taking.store(taking, Release);
        self.log.readers().publish_position(self.words(), hold);
        self.hold = hold;
    }
}

impl Drop for QueueReader {
    fn drop(&mut self) {
        self.give_back();
    }
}
