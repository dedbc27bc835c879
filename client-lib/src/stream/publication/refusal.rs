//! Turning a writer's refusal into an error, with the remedy for a message that is too long.

use termline_log::{MAX_ENVELOPE, Refusal, Writer};

use crate::OfferError;
use crate::error::Remedy;

#[inline(always)]
pub(super) fn explain(writer: &Writer, refusal: Refusal) -> OfferError {
    match refusal {
        Refusal::TooLong { limit } => too_long(writer, limit),
        other => OfferError::of(other),
    }
}

/// The error for a message over `limit`, which is one of `writer`'s limits.
#[cold]
pub(super) fn too_long(writer: &Writer, limit: usize) -> OfferError {
    let params = writer.log().params();
    // A frame for the network is as long as a datagram, but at most an eighth of a term.
    let is_one_datagram = limit < params.max_frame && params.max_frame < params.term_length / 8;
    let remedy = match limit < writer.max_message() {
        true if is_one_datagram => Remedy::SendOrMtu,
        true => Remedy::SendOrTermLength,
        false if limit + MAX_ENVELOPE < params.max_message => Remedy::TermLength,
        false => Remedy::MaxMessage,
    };
    OfferError::TooLong { limit, remedy }
}
