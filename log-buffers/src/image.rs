//! Rebuilding a stream from the network in an image log.
//!
//! Datagrams are copied in above the tail, where no reader looks, in any order. The caller tracks
//! which ranges have arrived, and moves the tail over the ranges that have become contiguous.

use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use crate::commit::Stamp;
use crate::frame::{DATA, FIRST, Head, LAST, LOST, PAD, UNKNOWN_SEQUENCE, WHOLE, WIRE_ALIGNMENT};
use crate::{JoinError, Log, LogKind, MAX_TERMS, Position, Sequence};

impl Log {
    /// Declares that this image's messages below `sequence` may have been delivered from an earlier
    /// image. Call this before any reader is added.
    pub fn set_repeats_before(&self, sequence: Sequence) {
        // Relaxed: published by ORDER(slot-state).
        self.trailer().counters.repeats_before.store(sequence.0, Relaxed);
    }

    /// What [`Log::set_repeats_before`] was given, or 0.
    pub fn repeats_before(&self) -> Sequence {
        Sequence(self.trailer().counters.repeats_before.load(Relaxed))
    }
}

/// The driver's access to an image log.
pub struct ImageWriter {
    pub(crate) log: Log,
    pub(crate) tail: u64,
    /// The end of the last open term.
    pub(crate) limit: u64,
    /// The longest DATA frame that a slice may begin.
    pub(crate) max_frame: usize,
    /// The number of the next message.
    sequence: u64,
    /// Whether the last DATA frame left its message unfinished. The publisher may still abandon
    /// that message and reuse its number, so readers are not yet told that the number is used.
    unfinished: bool,
}

impl ImageWriter {
    /// Becomes the only writer of `log`.
    ///
    /// # Errors
    /// When the log is not an image, or has had a writer.
    pub fn attach(log: Log) -> Result<Self, JoinError> {
        let params = *log.params();
        let state = &log.trailer().writers[0].state;
        // The exchange only decides who the writer is. Nothing has been written before it.
        if params.kind != LogKind::Image || state.compare_exchange(0, 1, AcqRel, Relaxed).is_err() {
            return Err(JoinError::BadSlot);
        }
        let tail = params.start_position.0;
        Ok(Self {
            log,
            tail,
            limit: params.term_end(tail),
            max_frame: params.max_frame,
            sequence: params.start_sequence.0,
            unfinished: false,
        })
    }

    /// The log being written.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The end of the contiguous frames.
    pub fn tail(&self) -> Position {
        Position(self.tail)
    }

    /// Opens terms up to `wanted` as far as the readers allow, and returns the end of the last open
    /// term.
    pub fn open_to(&mut self, wanted: Position) -> Position {
        while self.limit < wanted.0 {
            let term = self.log.params().term_of(self.limit);
            // No reader holds the frames above the tail, so those frames need a separate check.
            if term >= MAX_TERMS
                || self.log.terms().floor_for(term) > self.tail
                || !self.log.terms().reclaim_for(term)
            {
                break;
            }
            self.limit += self.log.params().term_length as u64;
        }
        Position(self.limit)
    }

    /// Copies `bytes` to `position`, leaving out any part below the tail. Returns false, and copies
    /// nothing, unless the bytes lie within one open term.
    pub fn insert(&mut self, position: Position, bytes: &[u8]) -> bool {
        if position.0 >= self.limit || bytes.len() > self.log.frames().room_at(position.0) {
            return false;
        }
        let known = self.tail.saturating_sub(position.0);
        if let Some(new) = bytes.get(known as usize..) {
            // SAFETY: the run is in an open term, whose old readers have left, and at or above
            // the tail, where no reader looks yet. There is one `ImageWriter`.
            unsafe { self.log.region.write(position.0 + known, new) };
        }
        true
    }

    /// Publishes, numbers and indexes the inserted frames that lie wholly between the tail and `to`.
    /// Returns false if it stopped early at an invalid frame.
    pub fn advance(&mut self, to: Position) -> bool {
        let (log, to) = (&self.log, to.0.min(self.limit));
        let sequenced = log.params().sequenced;
        let (mut position, mut next) = (self.tail, self.sequence);
        let mut valid = true;
        while position < to {
            // Relaxed: this thread wrote these words.
            let [head, place, term, sequence] = log.region.header(position);
            let head = Head(head.load(Relaxed));
            valid = head.fits(log.frames().room_at(position))
                && place.load(Relaxed) as u32 as usize == log.params().term_offset(position)
                && (term.load(Relaxed) >> 32) as i32 == log.params().term_id(position);
            let stride = head.length().next_multiple_of(WIRE_ALIGNMENT) as u64;
            if !valid || position + stride > to {
                break;
            }
            if head.kind() == DATA {
                let first = head.flags() & FIRST != 0;
                if !sequenced {
                    sequence.store(next.wrapping_sub(u64::from(!first)), Relaxed);
                }
                let number = sequence.load(Relaxed);
                if first {
                    log.frames().index_message(number, position);
                }
                (next, self.unfinished) = (number.wrapping_add(1), head.flags() & LAST == 0);
            }
            let (end, ids) = (to.min(log.params().term_end(position)), term.load(Relaxed));
            let mut place = place.load(Relaxed);
            position += stride;
            // Frames with the same head as the last are checked without waiting to load each
            // length.
            while sequenced && head.is_plain_message() && position + stride <= end {
                place = place.wrapping_add(stride);
                let [first, second, third, number] =
                    log.region.header(position).each_ref().map(|word| word.load(Relaxed));
                if [first, second, third] != [head.0, place, ids] {
                    break;
                }
                log.frames().index_message(number, position);
                (next, position) = (number.wrapping_add(1), position + stride);
            }
        }
        self.publish(position, next);
        valid
    }

    /// Marks everything from the tail to `to` as lost, as far as terms are open, so that readers
    /// report the loss. `next` is the number of the first message at or after `to`, if known.
    pub fn skip(&mut self, to: Position, next: Option<Sequence>) {
        let to = to.0 & !(WIRE_ALIGNMENT as u64 - 1);
        while self.tail < to.min(self.limit) {
            let (start, end) = (self.tail, to.min(self.log.params().term_end(self.tail)));
            let next = next.filter(|_| end == to).map(|next| next.0);
            let header @ [head, ..] = self.log.region.header(start);
            Stamp::new(&self.log, start).write(header, start, next.unwrap_or(UNKNOWN_SEQUENCE));
            // Relaxed: published by ORDER(commit) just below.
            head.store(Head::new(PAD, WHOLE | LOST, (end - start) as usize).0, Relaxed);
            self.unfinished &= next.is_none();
            self.publish(end, next.unwrap_or(self.sequence));
        }
    }

    /// Wakes sleeping readers. Call it after a batch of [`advance`](Self::advance)s.
    pub fn notify(&self) {
        self.log.wake_sleepers();
    }

    fn publish(&mut self, tail: u64, sequence: u64) {
        (self.tail, self.sequence) = (tail, sequence);
        let words = &self.log.trailer().tail;
        // ORDER(tail), ORDER(commit)
        words.sequence.store(sequence.wrapping_sub(self.unfinished.into()), Release);
        words.word.store(tail, Release);
    }
}
