//! Offering a message whose frame is one cache line.
//!
//! On these paths the compiler knows the length's range and the log's kind. They need a third to a
//! half of the general path's instructions.

use std::ops::RangeInclusive;

use super::{Refusal, Writer};
use crate::Sequence;
use crate::frame::{DATA, HEADER_LENGTH, Head, LINE, WHOLE};

/// The lengths that fit, and are copied without a call.
const PAYLOADS: RangeInclusive<usize> = 1..=LINE - HEADER_LENGTH;

impl Writer {
    /// Appends one message.
    ///
    /// # Errors
    /// See [`Refusal`].
    #[inline(always)]
    pub fn offer(&mut self, payload: &[u8]) -> Result<Sequence, Refusal> {
        if PAYLOADS.contains(&payload.len()) && self.is_open() {
            if self.stamp.is_ready_for_line(self.position) {
                return Ok(self.append_line(payload));
            }
            if self.is_shared()
                && !self.term_was_full
                && self.envelope.is_none()
                && payload.len() <= self.max_payload
                && let Some(reserved) = self.try_claim(LINE, 1)
            {
                return Ok(self.append(reserved, payload));
            }
        }
        if self.envelope.is_some() {
            self.offer_enveloped(payload)
        } else {
            self.offer_any(payload)
        }
    }

    /// After a message of one line, lets the next take [`Writer::append_line`].
    #[inline]
    pub(super) fn expect_line(&mut self, length: usize) {
        let fits = self.alignment == LINE && self.max_payload >= *PAYLOADS.end();
        if PAYLOADS.contains(&length) && fits && !self.is_shared() {
            self.stamp.zero_ahead(&self.log, self.position);
        }
    }

    /// As [`Writer::append`] at the tail of an exclusive log, which is ready for a line.
    #[inline(always)]
    fn append_line(&mut self, payload: &[u8]) -> Sequence {
        let (position, sequence) = (self.position, self.sequence);
        let (region, end) = (&self.log.region, position + LINE as u64);
        self.prefetch_short(position, LINE);
        let header = region.header(position);
        // SAFETY: the line is at the tail of an open term, and is not committed yet.
        unsafe { region.write_in_line(position, payload) };
        let head = Head::new(DATA, WHOLE, HEADER_LENGTH + payload.len());
        self.stamp.commit_line(header, position, head, sequence);
        self.log.frames().index_message(sequence, position);
        (self.written, self.sequence) = (end, sequence.wrapping_add(1));
        self.release_exclusive(end, sequence.wrapping_add(1));
        self.stamp.zero_ahead(&self.log, end);
        Sequence(sequence)
    }
}
