//! Counting failed deliveries, and keeping the messages that have had too many.
//!
//! Only a message's holder writes its count. The holder of a message that fails its last delivery
//! marks it [`DEAD`], and lowers the [`INBOX`] slot to it before letting go. The driver passes that
//! hold on to the [`KEPT`] slot, which only the driver moves, until it has copied the message.

use std::collections::BTreeSet;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::{DEAD, FRESH, IDLE, RELEASED, RETURNED};
use crate::frame::HEADER_LENGTH;
use crate::sync::fence;
use crate::{JoinError, Log, Queue, ReaderSlot, Role};

const INBOX: ReaderSlot = ReaderSlot(1);
const KEPT: ReaderSlot = ReaderSlot(2);
/// The header word whose high half is the session id, exclusive-ored with the count.
const COUNT_WORD: u64 = 8;

impl Queue<'_> {
    /// The most deliveries that a message gets, if there is a limit.
    pub fn max_deliveries(self) -> Option<NonZeroU32> {
        // Relaxed: the limit is set before any client learns of the log.
        NonZeroU32::new(self.trailer().counters.max_deliveries.load(Relaxed) as u32)
    }

    /// How many deliveries of a message have failed. The caller must hold the message.
    #[cold]
    pub(super) fn failures(self, position: u64) -> u32 {
        // ORDER(failures): the caller has won the frame, and so has read the state that its last
        // holder set.
        fence(Acquire);
        let word = self.log.region.word(position + COUNT_WORD).load(Relaxed);
        (word >> 32) as u32 ^ self.params().session.0 as u32
    }

    /// Counts a failed delivery of a message that the caller holds, and gives up the message.
    /// Returns true if that was its last delivery. Otherwise the caller must rewind the cursor.
    #[cold]
    pub(super) fn fail_delivery(self, position: u64) -> bool {
        let before = self.failures(position);
        let (word, failures) =
            (self.log.region.word(position + COUNT_WORD), before.saturating_add(1));
        word.swap(word.load(Relaxed) ^ u64::from(before ^ failures) << 32, Relaxed);
        // ORDER(failures): the next holder sees the count.
        fence(Release);
        let dead = self.max_deliveries().is_some_and(|most| failures >= most.get());
        self.state_of(position).set(if dead { DEAD } else { RETURNED });
        if dead {
            self.hand_over(position);
        }
        dead
    }

    /// Leaves a dead letter to the driver. The caller's slot must still hold it.
    pub(super) fn hand_over(self, position: u64) {
        if self.max_deliveries().is_some() {
            // ORDER(inbox): the driver sees the message's state once it has emptied the inbox.
            self.log.readers().words(INBOX).position.fetch_min(position, AcqRel);
            // ORDER(rewind)
            self.trailer().counters.rewinds.fetch_add(1, Release);
        }
    }
}

/// The driver's hold on the messages of one queue that have used up their deliveries.
pub struct DeadLetters {
    log: Log,
    positions: BTreeSet<u64>,
}

impl DeadLetters {
    /// The reader slot that holds the log at the oldest dead letter.
    pub const SLOT: ReaderSlot = KEPT;

    /// Limits the deliveries of a new queue's messages. This takes two of its reader slots.
    ///
    /// # Errors
    /// When the log is not a queue, or has had a receiver.
    pub fn limit(log: Log, max_deliveries: NonZeroU32) -> Result<Self, JoinError> {
        for slot in [INBOX, KEPT] {
            if !log.params().queue || log.readers().reserve()? != slot {
                return Err(JoinError::BadSlot);
            }
            log.readers().place_slot(slot, Role::SENDER, IDLE);
        }
        // Relaxed: as in `Queue::max_deliveries`.
        log.trailer().counters.max_deliveries.store(max_deliveries.get().into(), Relaxed);
        Ok(Self { log, positions: BTreeSet::new() })
    }

    /// Takes over the dead letters that receivers have left since the last call.
    pub fn collect(&mut self) {
        let (queue, inbox) = (self.log.queue(), self.log.readers().words(INBOX));
        let seen = inbox.position();
        if seen >= IDLE {
            return;
        }
        self.hold(seen);
        // ORDER(rewind)
        self.log.trailer().counters.rewinds.fetch_add(1, Release);
        // ORDER(inbox). If a receiver has lowered the inbox meanwhile, the exchange fails and the
        // inbox keeps its hold. That receiver's notice, or its end, brings another call.
        if inbox.position.compare_exchange(seen, IDLE, AcqRel, Acquire).is_ok() {
            // Frames are won in order, so no dead letter follows a fresh frame.
            let won = queue.frames_from(seen).take_while(|&at| queue.state_of(at).get() != FRESH);
            self.positions.extend(won.filter(|&at| queue.state_of(at).get() == DEAD));
        }
        self.hold(IDLE);
        // A sender may be waiting for the inbox to move.
        self.log.ring();
    }

    /// How many dead letters are kept.
    pub fn count(&self) -> u64 {
        self.positions.len() as u64
    }

    /// Offers the oldest dead letter to `send`, and releases the message if `send` succeeds.
    /// Returns whether there was one.
    ///
    /// # Errors
    /// Those of `send`. The message then stays.
    pub fn move_oldest<E>(&mut self, send: impl FnOnce(&[u8]) -> Result<(), E>) -> Result<bool, E> {
        let Some(&position) = self.positions.first() else { return Ok(false) };
        let Some(head) = self.log.frames().frame_at(position).filter(|it| it.is_plain_message())
        else {
            self.log.end(crate::EndReason::Corrupt);
            self.log.queue().discard();
            self.positions.clear();
            return Ok(false);
        };
        let (start, length) = (position + HEADER_LENGTH as u64, head.length() - HEADER_LENGTH);
        // SAFETY: the frame is committed, and the kept slot holds it until the end of this call.
        send(unsafe { self.log.region.slice(start, length) })?;
        self.log.queue().state_of(position).set(RELEASED);
        self.positions.remove(&position);
        self.hold(IDLE);
        Ok(true)
    }

    /// Holds the log at the oldest dead letter, or at `position` if that is lower.
    fn hold(&self, position: u64) {
        let lowest = self.positions.first().map_or(position, |&first| first.min(position));
        self.log.readers().publish_position(self.log.readers().words(KEPT), lowest);
    }
}
