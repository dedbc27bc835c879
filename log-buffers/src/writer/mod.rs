//! Appending to a publisher's log.
//!
//! Flow control works by whole terms: a term is opened only when every reader that holds the log
//! has left the buffer that the term reuses. Inside an open term a writer checks no reader, and no
//! term is ever cleared. [`LogKind`] says how readers distinguish new frames from old bytes.

mod claim;
mod exclusive;
mod frames;
mod gather;
mod guest;
mod limits;
mod line;
mod offer;
mod repair;
mod shared;
mod slot;
mod stream;
mod topic;

use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

pub use claim::Claim;
use gather::Gather;
pub use guest::{GuestId, WriterPlace};
use limits::MIN_FRAME_HINT;
pub use repair::Repair;
pub use slot::WriterSlot;
pub use stream::Streaming;

use crate::commit::{Stamp, commit_padding};
use crate::frame::{HEADER_LENGTH, LINE, align};
use crate::topic::EnvelopeBuffer;
use crate::trailer::WriterWords;
use crate::wake::Notifier;
use crate::{EndReason, JoinError, Log, LogKind, MAX_WRITERS, Position};

const RESERVED: u64 = 1;
const ATTACHED: u64 = 2;

/// Why a message was not appended. No part of the message was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The slowest reader has not made room yet.
    BackPressure,
    /// The log has no receiver.
    NoReceiver,
    /// The message is too long for this call.
    TooLong {
        /// The longest message that the call takes.
        limit: usize,
    },
    /// The session has ended.
    Ended(EndReason),
    /// The session has used its last term.
    Exhausted,
    /// The log takes many topics, and the message's has not been named.
    NoTopic,
}

/// Space that a writer owns and must fill.
#[derive(Clone, Copy)]
struct Reservation {
    position: u64,
    sequence: u64,
}

/// One publisher's access to a log.
pub struct Writer {
    log: Log,
    /// The writer's own slot, or the one that a guest borrowed last.
    slot: usize,
    guest: Option<GuestId>,
    /// 1 if an offer needs a receiver, else 0.
    needed: u64,
    alignment: usize,
    /// The longest payload of a single frame.
    max_payload: usize,
    /// The longest payload that is a single frame under any frame hint.
    short_payload: usize,
    /// Whether the log is exclusive, starts frames on cache lines, and allows frames of two lines.
    takes_two_lines: bool,
    /// Whether the log goes to the network. Only then does it pay to fetch the log into the cache
    /// ahead of long frames.
    for_network: bool,
    /// Exclusive: the tail. Shared: the end of this writer's last claim.
    position: u64,
    /// Exclusive: the number of the next message.
    sequence: u64,
    /// The stamp for the term of the last reservation. In an exclusive log, that is the open term.
    stamp: Stamp,
    /// Shared: the last claim was void, so the next claim must wait for a new term. Always set
    /// in a guest, whose claims all take the slow path.
    term_was_full: bool,
    /// Where this writer's first claim began, once there is a claim.
    first: Option<u64>,
    /// The end of this writer's last message, or 0.
    written: u64,
    /// A zero-copy claim that has been neither committed nor padded, and its span.
    open_claim: Option<(Reservation, usize)>,
    notifier: Notifier,
    /// What goes in front of each message, in a log that has envelopes.
    envelope: Option<Box<EnvelopeBuffer>>,
}

impl Writer {
    /// Attaches to a slot from [`WriterSlots::add`](crate::WriterSlots::add). Offers are refused
    /// while there is no receiver, unless `unattended` is set.
    ///
    /// # Errors
    /// When the slot was not reserved, or is already attached.
    pub fn attach(log: Log, slot: WriterSlot, unattended: bool) -> Result<Self, JoinError> {
        let slot = usize::from(slot.0);
        let words = log.trailer().writers.get(slot).filter(|_| log.params().kind != LogKind::Image);
        let words = words.ok_or(JoinError::BadSlot)?;
        // ORDER(writer-slot)
        let taken = words.state.compare_exchange(RESERVED, ATTACHED, AcqRel, Relaxed);
        taken.map_err(|_| JoinError::BadSlot)?;
        Ok(Self::new(log, slot, None, unattended))
    }

    /// As [`Writer::attach`], to a place from [`WriterSlots::admit`](crate::WriterSlots::admit).
    ///
    /// # Errors
    /// As for `attach`, and when a log that is not shared is said to have a guest.
    pub fn attach_at(log: Log, place: WriterPlace, unattended: bool) -> Result<Self, JoinError> {
        match place {
            WriterPlace::Slot(slot) => Self::attach(log, slot, unattended),
            WriterPlace::Guest(id) if log.params().kind == LogKind::Shared => {
                Ok(Self::new(log, guest::first_slot(id), Some(id), unattended))
            }
            WriterPlace::Guest(_) => Err(JoinError::BadSlot),
        }
    }

    fn new(log: Log, slot: usize, guest: Option<GuestId>, unattended: bool) -> Self {
        let params = *log.params();
        let shared = params.kind == LogKind::Shared;
        let mut writer = Self {
            slot,
            guest,
            needed: u64::from(!unattended),
            alignment: params.alignment(),
            max_payload: 0,
            short_payload: 0,
            takes_two_lines: false,
            for_network: params.is_for_network(),
            position: if shared { log.tail().position.0 } else { params.start_position.0 },
            sequence: params.start_sequence.0,
            stamp: Stamp::new(&log, params.start_position.0),
            term_was_full: true,
            first: (!shared).then_some(params.start_position.0),
            written: 0,
            open_claim: None,
            notifier: Notifier::new(),
            envelope: None,
            log,
        };
        let frame = params.max_frame.min(writer.max_span());
        writer.max_payload = (frame - HEADER_LENGTH).min(params.max_message);
        writer.short_payload = writer.max_payload.min(MIN_FRAME_HINT - HEADER_LENGTH);
        writer.takes_two_lines =
            !shared && writer.alignment == LINE && HEADER_LENGTH + writer.max_payload >= 2 * LINE;
        writer
    }

    /// The log being written.
    #[inline]
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The end of this writer's last message, if it has written one.
    pub fn written(&self) -> Option<Position> {
        (self.written != 0).then_some(Position(self.written))
    }

    /// The part of the log that holds this writer's messages, if it has written one.
    pub fn run(&self) -> Option<Range<Position>> {
        Some(Position(self.first?)..self.written()?)
    }

    /// How far an Aeron receiver's reported position may lag, if the log has such a receiver. Aeron
    /// confirms a message only after this many more bytes have passed. [`Writer::pad`] can supply
    /// those bytes.
    pub fn foreign_lag(&self) -> Option<usize> {
        // Relaxed: set before ORDER(receivers).
        let lag = self.log.trailer().signals.foreign_lag.load(Relaxed) as usize;
        (lag != 0).then_some(lag.min(self.log.params().term_length / 8))
    }

    /// Appends more than `length` bytes of padding, up to a quarter of a term.
    ///
    /// # Errors
    /// See [`Refusal`].
    pub fn pad(&mut self, length: usize) -> Result<(), Refusal> {
        let span =
            align(length.saturating_add(1).min(self.log.params().term_length / 4), self.alignment);
        self.open_claim = Some((self.reserve(span, 0)?, span));
        self.abandon_claim();
        Ok(())
    }

    /// Asks for the bell to ring when a refused offer may succeed. Offer again before sleeping.
    pub fn expect_room(&self) {
        let (params, log) = (self.log.params(), &self.log);
        let term = if self.is_shared() {
            // The obstacle may be another writer's claim, or another writer's turn at opening the
            // term, or the guests that have every pooled slot.
            log.expect_commit();
            log.terms().shared_tail().term.saturating_add(1)
        } else {
            params.term_of(self.stamp.term_end)
        };
        log.readers().expect_at(Position(log.terms().floor_for(term).saturating_add(1)));
    }

    /// Asks for the bell to ring when a receiver gets this writer's last message. Call
    /// [`Receivers::count_at`](crate::Receivers::count_at) again before sleeping.
    pub fn expect_delivery(&self) {
        self.log.readers().expect_receivers_at(self.written);
    }

    /// A count that rises whenever messages were left unread between one receiver and the next.
    pub fn unread_gaps(&self) -> u64 {
        // Relaxed: the count rises before the new receiver's ORDER(slot-state).
        self.log.trailer().counters.unread_gaps.load(Relaxed)
    }

    /// Whether offers are being taken.
    ///
    /// # Errors
    /// When the session has ended, or needs a receiver and has none.
    #[inline(always)]
    pub fn check(&self) -> Result<(), Refusal> {
        if self.status() <= u64::from(u32::MAX) {
            return Ok(());
        }
        Err(self.log.ended().map_or(Refusal::NoReceiver, Refusal::Ended))
    }

    /// Whether an offer needs nothing done first, and will not be refused for the log's status.
    #[inline(always)]
    fn is_open(&self) -> bool {
        self.open_claim.is_none() && self.status() <= u64::from(u32::MAX)
    }

    /// The status word minus `needed`. The result fits 32 bits exactly when offers are being taken.
    #[inline(always)]
    fn status(&self) -> u64 {
        // ORDER(receivers): a receiver counted here has its slot in place for the next rotation.
        self.log.trailer().signals.status.load(Acquire).wrapping_sub(self.needed)
    }

    #[inline(always)]
    fn is_shared(&self) -> bool {
        self.stamp.mark.is_some()
    }

    #[inline(always)]
    fn words(&self) -> &WriterWords {
        &self.log.trailer().writers[self.slot % MAX_WRITERS]
    }

    /// The space that a frame with this much payload takes.
    #[inline(always)]
    fn frame_span(&self, payload_length: usize) -> usize {
        align(HEADER_LENGTH + payload_length, self.alignment)
    }

    /// Reserves `span` bytes within one term, and sequence numbers for `messages` messages.
    #[inline(always)]
    fn reserve(&mut self, span: usize, messages: u64) -> Result<Reservation, Refusal> {
        if self.open_claim.is_some() {
            self.abandon_claim();
        }
        self.check()?;
        if self.is_shared() {
            self.reserve_shared(span, messages)
        } else {
            self.reserve_exclusive(span)
        }
    }

    /// Ends a reservation whose last frame completes a message.
    #[inline(always)]
    fn finish(&mut self, end: u64, next_sequence: u64) {
        self.written = end;
        self.sequence = next_sequence;
        self.release(end);
    }

    /// Ends a reservation that is fully committed.
    #[inline(always)]
    fn release(&mut self, end: u64) {
        if !self.is_shared() {
            return self.release_exclusive(end, self.sequence);
        }
        self.position = end;
        // ORDER(pin)
        self.words().pin.store(0, Release);
        self.end_turn();
    }

    #[inline(always)]
    fn release_exclusive(&mut self, end: u64, next_sequence: u64) {
        self.position = end;
        let tail = &self.log.trailer().tail;
        // ORDER(tail)
        tail.sequence.store(next_sequence, Release);
        tail.word.store(end, Release);
        self.notifier.committed(&self.log);
    }

    /// Turns an unfinished claim, if there is one, into padding.
    #[cold]
    fn abandon_claim(&mut self) {
        if let Some((reserved, span)) = self.open_claim.take() {
            let end = reserved.position + span as u64;
            commit_padding(&self.log, reserved.position, end);
            self.release(end);
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.abandon_claim();
    }
}
