//! The longest message for each way of writing.

use super::Writer;
use crate::frame::{HEADER_LENGTH, LINE, align};

/// The longest message that Aeron's clients handle, at any term length.
const AERON_MAX_MESSAGE: usize = 16 << 20;

impl Writer {
    /// The longest message that [`Writer::claim`] takes: one frame.
    pub fn max_claim(&self) -> usize {
        self.max_payload
    }

    /// The longest message that an offer takes just now.
    pub fn max_offer(&self) -> usize {
        let (span, frame) = (self.max_span(), self.max_payload + HEADER_LENGTH);
        let whole = span / align(frame, LINE) * self.max_payload;
        let last = (span % align(frame, LINE)).saturating_sub(HEADER_LENGTH);
        (whole + last).min(self.message_limit())
    }

    /// The longest message that can be appended just now, using [`Writer::stream`] if necessary.
    pub fn max_message(&self) -> usize {
        if self.is_shared() { self.max_offer() } else { self.message_limit() }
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
