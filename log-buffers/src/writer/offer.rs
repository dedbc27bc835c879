//! Offering messages of any length: singly, in parts or in batches.

use super::{Gather, Refusal, Reservation, Writer};
use crate::Sequence;
use crate::commit::commit_padding;
use crate::frame::FIRST;

impl Writer {
    #[inline(never)]
    pub(super) fn offer_any(&mut self, payload: &[u8]) -> Result<Sequence, Refusal> {
        if payload.len() > self.short_payload && payload.len() > self.hinted_payload() {
            return self.offer_vectored(&[payload]);
        }
        let reserved = self.reserve(self.frame_span(payload.len()), 1)?;
        let sequence = self.append(reserved, payload);
        self.expect_line(payload.len());
        Ok(sequence)
    }

    #[inline(always)]
    pub(super) fn append(&mut self, reserved: Reservation, payload: &[u8]) -> Sequence {
        let end = self.write_message(reserved, payload);
        self.finish(end, reserved.sequence.wrapping_add(1));
        Sequence(reserved.sequence)
    }

    /// Appends one message made of `parts`, in fragments if it is longer than a frame.
    ///
    /// # Errors
    /// See [`Refusal`].
    pub fn offer_vectored(&mut self, parts: &[&[u8]]) -> Result<Sequence, Refusal> {
        let mut source = Gather::new(self.seal_envelope()?, parts);
        let length = source.remaining();
        if length > self.max_payload && length > self.max_whole() {
            return Err(Refusal::TooLong { limit: self.max_offer() });
        }
        let (most, span) = self.split(length);
        let reserved = self.reserve(span, 1)?;
        let mut end = self.write_fragment(reserved, &mut source, most, FIRST);
        while source.remaining() > 0 {
            let next = Reservation { position: end, ..reserved };
            end = self.write_fragment(next, &mut source, most, 0);
        }
        self.finish(end, reserved.sequence.wrapping_add(1));
        Ok(Sequence(reserved.sequence))
    }

    /// Appends the first few of `messages` contiguously, with one claim. Returns the number of the
    /// first message and how many were appended: at least one, unless `messages` is empty.
    ///
    /// # Errors
    /// See [`Refusal`], which applies to the first message.
    ///
    /// # Panics
    /// If a message's `as_ref` grows between two calls. The earlier messages stay published.
    pub fn offer_batch<M: AsRef<[u8]>>(
        &mut self,
        messages: &[M],
    ) -> Result<(Sequence, usize), Refusal> {
        // A short batch leaves little padding if it does not fit the rest of the term.
        let (budget, most) = (self.log.params().term_length / 16, self.hinted_payload());
        let (mut span, mut count, extra) = (0, 0, self.seal_envelope()?);
        for length in messages.iter().map(|message| extra + message.as_ref().len()) {
            if length > most || span + self.frame_span(length) > budget {
                break;
            }
            span += self.frame_span(length);
            count += 1;
        }
        match messages.first() {
            None => return Ok((self.log.tail().sequence, 0)),
            Some(first) if count == 0 => return Ok((self.offer(first.as_ref())?, 1)),
            Some(_) => {}
        }
        let first = self.reserve(span, count as u64)?;
        let (mut next, end) = (first, first.position + span as u64);
        for message in &messages[..count] {
            // `as_ref` is the caller's code, and may panic or answer differently this time.
            let left = (end - next.position) as usize;
            self.open_claim = Some((next, left));
            let payload = message.as_ref();
            let length = extra + payload.len();
            let fits = length <= self.max_payload && self.frame_span(length) <= left;
            assert!(fits, "a message grew while it was offered");
            let position = match extra {
                0 => self.write_message(next, payload),
                _ => self.write_enveloped(next, payload),
            };
            next = Reservation { position, sequence: next.sequence.wrapping_add(1) };
            (self.written, self.sequence) = (position, next.sequence);
        }
        self.open_claim = None;
        commit_padding(&self.log, next.position, end);
        self.finish(end, next.sequence);
        Ok((Sequence(first.sequence), count))
    }
}
