//! Writing a topic's log, in which each message may start with an envelope.

use std::sync::atomic::Ordering::Relaxed;

use super::{Refusal, Reservation, Writer};
use crate::frame::{DATA, HEADER_LENGTH, Head, LINE, SLACK, WHOLE};
use crate::topic::EnvelopeBuffer;
use crate::{Declaration, Forwarded, Sequence, TopicError};

impl Writer {
    /// Makes the writer put envelopes in front of its messages, if `declaration` calls for them. Call
    /// this before the first message.
    #[must_use]
    pub fn of_topic(mut self, declaration: &Declaration) -> Self {
        self.envelope = declaration.is_enveloped().then(|| EnvelopeBuffer::new(declaration).into());
        self
    }

    /// Names the topic of the following messages. Returns `None` if the log has no envelopes.
    #[inline(always)]
    pub fn set_topic(&mut self, name: &str) -> Option<Result<(), TopicError>> {
        Some(self.envelope.as_mut()?.set_name(name))
    }

    /// The topic of the following messages, in a log of many names.
    pub fn topic(&self) -> Option<&str> {
        self.envelope.as_ref()?.name()
    }

    /// Gives the envelope for the next message of a feed.
    pub fn set_forwarded(&mut self, message: Forwarded<'_>) {
        self.envelope.iter_mut().for_each(|envelope| envelope.set_forwarded(message));
    }

    #[inline(always)]
    pub(super) fn envelope(&self) -> &[u8] {
        self.envelope_words().as_flattened()
    }

    #[inline(always)]
    fn envelope_words(&self) -> &[[u8; 8]] {
        self.envelope.as_ref().map_or(&[], |envelope| envelope.words())
    }

    /// Completes the envelope for a message that is about to be written, and returns its length.
    #[inline(always)]
    pub(super) fn seal_envelope(&mut self) -> Result<usize, Refusal> {
        let Some(envelope) = &mut self.envelope else { return Ok(0) };
        if !envelope.is_named {
            return Err(Refusal::NoTopic);
        }
        envelope.stamp();
        Ok(8 * envelope.words().len())
    }

    #[inline(never)]
    pub(super) fn offer_enveloped(&mut self, payload: &[u8]) -> Result<Sequence, Refusal> {
        self.try_append_lines(payload).map_or_else(|| self.offer_any_enveloped(payload), Ok)
    }

    /// Appends a message whose frame takes two cache lines at the tail of an exclusive log, unless
    /// anything is unusual. That is the size of a short message with a name.
    #[inline(always)]
    fn try_append_lines(&mut self, payload: &[u8]) -> Option<Sequence> {
        let words = self.envelope.as_ref().filter(|it| it.is_named && !it.stamps)?.words();
        let (position, sequence) = (self.position, self.sequence);
        let (length, end) =
            (HEADER_LENGTH + 8 * words.len() + payload.len(), position + 2 * LINE as u64);
        let is_usual = (LINE + 1..=2 * LINE).contains(&length)
            && self.takes_two_lines
            && end < self.stamp.term_end
            && self.is_open();
        if !is_usual {
            return None;
        }
        self.prefetch_short(position, 2 * LINE);
        let (region, stamp) = (&self.log.region, self.stamp);
        let (header, slack_at) = (region.header(position), end - HEADER_LENGTH as u64);
        let (slack, after) = (region.header(slack_at), region.word(end));
        // SAFETY: the lines are at the tail of an open term, and are not committed yet.
        unsafe { region.write_after_words(position + HEADER_LENGTH as u64, words, payload) };
        // Relaxed: published by ORDER(commit).
        if length <= 2 * LINE - HEADER_LENGTH {
            stamp.write(slack, slack_at, 0);
            slack[0].store(SLACK.0, Relaxed);
        }
        after.store(0, Relaxed);
        stamp.commit_line(header, position, Head::new(DATA, WHOLE, length), sequence);
        self.log.frames().index_message(sequence, position);
        (self.written, self.sequence) = (end, sequence.wrapping_add(1));
        self.release_exclusive(end, sequence.wrapping_add(1));
        Some(Sequence(sequence))
    }

    #[inline(never)]
    fn offer_any_enveloped(&mut self, payload: &[u8]) -> Result<Sequence, Refusal> {
        let length = self.envelope().len() + payload.len();
        if length > self.short_payload && length > self.hinted_payload() {
            return self.offer_vectored(&[payload]);
        }
        self.seal_envelope()?;
        let reserved = self.reserve(self.frame_span(length), 1)?;
        let end = self.write_enveloped(reserved, payload);
        self.finish(end, reserved.sequence.wrapping_add(1));
        Ok(Sequence(reserved.sequence))
    }

    /// As [`Writer::write_message`], with the envelope in front.
    #[inline(always)]
    pub(super) fn write_enveloped(&self, at: Reservation, payload: &[u8]) -> u64 {
        let (words, start) = (self.envelope_words(), at.position + HEADER_LENGTH as u64);
        // SAFETY: the caller reserved a frame for both here, and it is not committed yet.
        let fill = || unsafe { self.log.region.write_after_words(start, words, payload) };
        self.commit(at, WHOLE, 8 * words.len() + payload.len(), fill)
    }
}
