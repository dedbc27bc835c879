//! The longest message for each way of writing, and where a message is split.

use std::sync::atomic::Ordering::Relaxed;

use super::Writer;
use crate::frame::HEADER_LENGTH;

/// The longest message that Aeron's clients handle, at any term length.
const AERON_MAX_MESSAGE: usize = 16 << 20;
/// No hint splits a frame of this length, so the writer of a short message need not read the hint.
pub(super) const MIN_FRAME_HINT: usize = 256;

impl Writer {
    /// The longest message that [`Writer::claim`] takes: one frame.
    pub fn max_claim(&self) -> usize {
        self.max_payload.saturating_sub(self.envelope().len())
    }

    /// The longest message that an offer takes just now.
    pub fn max_offer(&self) -> usize {
        self.max_whole().saturating_sub(self.envelope().len())
    }

    /// As [`Writer::max_offer`], with the envelope.
    pub(super) fn max_whole(&self) -> usize {
        let (span, frame) = (self.max_span(), self.frame_span(self.max_payload));
        let whole = span / frame * self.max_payload;
        let last = (span % frame).saturating_sub(HEADER_LENGTH);
        (whole + last).min(self.message_limit())
    }

    /// The longest message that can be appended just now, using [`Writer::stream`] if necessary.
    pub fn max_message(&self) -> usize {
        let streamed = self.message_limit().saturating_sub(self.envelope().len());
        if self.is_shared() { self.max_offer() } else { streamed }
    }

    /// The longest payload of a frame under [`Log::set_frame_hint`](crate::Log::set_frame_hint).
    #[inline]
    pub(super) fn hinted_payload(&self) -> usize {
        // Relaxed: any value makes valid frames.
        let hint = self.log.trailer().signals.frame_hint.load(Relaxed) as usize;
        if hint == 0 || !self.for_network {
            return self.max_payload;
        }
        let frame = hint.max(MIN_FRAME_HINT) & !(self.alignment - 1);
        (frame - HEADER_LENGTH).min(self.max_payload)
    }

    /// How to offer a message of `length` bytes: the payload of each full frame, and the space that
    /// all of the frames take.
    #[inline]
    pub(super) fn split(&self, length: usize) -> (usize, usize) {
        if length <= self.short_payload {
            return (length, self.frame_span(length));
        }
        let in_frames_of = |most: usize| {
            let full_frames = (length - 1) / most;
            (
                most,
                full_frames * self.frame_span(most) + self.frame_span(length - full_frames * most),
            )
        };
        match in_frames_of(self.hinted_payload()) {
            (_, span) if span > self.max_span() => in_frames_of(self.max_payload),
            hinted => hinted,
        }
    }

    pub(super) fn max_span(&self) -> usize {
        self.log.params().term_length >> u32::from(self.is_shared())
    }

    pub(super) fn message_limit(&self) -> usize {
        let params = self.log.params();
        match self.foreign_lag() {
            Some(_) => params.max_message.min(params.term_length / 8).min(AERON_MAX_MESSAGE),
            None => params.max_message,
        }
    }
}
