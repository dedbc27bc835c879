//! Building a message in place.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;

use super::{Refusal, Reservation, Writer};
use crate::Sequence;
use crate::frame::{HEADER_LENGTH, WHOLE};

/// Space in the log for one message. Fill it as a `[u8]`, then [`commit`](Claim::commit) it.
///
/// The space starts out holding old bytes of the stream. A claim that is dropped uncommitted
/// becomes padding, and on a shared publication its sequence number goes unused. Subscribers wait
/// for an open claim, so commit promptly.
#[must_use = "a claim publishes nothing until it is committed"]
pub struct Claim<'a> {
    writer: &'a mut Writer,
    reserved: Reservation,
    /// The length of the envelope, and of the message after it.
    envelope: usize,
    length: usize,
}

impl Writer {
    /// Reserves a message of `length` bytes, to be written in place.
    ///
    /// # Errors
    /// See [`Refusal`].
    #[inline]
    pub fn claim(&mut self, length: usize) -> Result<Claim<'_>, Refusal> {
        self.reserve_claim(length)?;
        Ok(self.take_claim(length))
    }

    /// The first half of [`Writer::claim`], for a caller that retries in a loop and so cannot
    /// return a borrow from inside it.
    ///
    /// # Errors
    /// See [`Refusal`].
    #[inline(always)]
    pub fn reserve_claim(&mut self, length: usize) -> Result<(), Refusal> {
        let length = length.saturating_add(self.seal_envelope()?);
        if length > self.max_payload {
            return Err(Refusal::TooLong { limit: self.max_claim() });
        }
        let span = self.frame_span(length);
        let reserved = self.reserve(span, 1)?;
        if !self.is_shared() {
            // Relaxed: the pin is only reported here, and no other thread keeps this line in its
            // cache.
            self.words().pin.store(reserved.position + 1, Relaxed);
        }
        self.open_claim = Some((reserved, span));
        Ok(())
    }

    /// The second half of [`Writer::claim`].
    ///
    /// # Panics
    /// Unless [`Writer::reserve_claim`] has just succeeded for this length and topic.
    #[inline]
    pub fn take_claim(&mut self, length: usize) -> Claim<'_> {
        let envelope = self.envelope().len();
        let whole = length.saturating_add(envelope);
        let is_named = self.envelope.as_ref().is_none_or(|envelope| envelope.is_named);
        let fits = |&(_, span): &(_, usize)| {
            is_named && whole <= self.max_payload && span == self.frame_span(whole)
        };
        let (reserved, _) = self.open_claim.filter(fits).expect("a claim was reserved");
        Claim { writer: self, reserved, envelope, length }
    }
}

impl Claim<'_> {
    /// The number that the message will have.
    pub fn sequence(&self) -> Sequence {
        Sequence(self.reserved.sequence)
    }

    /// Publishes the message, and returns its number.
    #[inline(always)]
    pub fn commit(self) -> Sequence {
        self.writer.open_claim = None;
        if self.envelope > 0 {
            // The time of sending is now, rather than when the claim was made.
            self.writer.envelope.iter_mut().for_each(|envelope| envelope.stamp());
            let at = self.reserved.position + HEADER_LENGTH as u64;
            // SAFETY: the claim is not committed yet, and starts with room for this envelope, whose
            // length cannot change while the writer is borrowed.
            unsafe { self.writer.log.region.write(at, self.writer.envelope()) };
        }
        let end = self.writer.commit(self.reserved, WHOLE, self.envelope + self.length, || {});
        self.writer.finish(end, self.reserved.sequence.wrapping_add(1));
        self.sequence()
    }

    #[inline]
    fn payload_position(&self) -> u64 {
        self.reserved.position + (HEADER_LENGTH + self.envelope) as u64
    }
}

impl Deref for Claim<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the reservation belongs to this writer until it is committed or padded. Both need
        // the writer, which the claim has borrowed.
        unsafe { self.writer.log.region.slice(self.payload_position(), self.length) }
    }
}

impl DerefMut for Claim<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`; and `&mut self` makes this the only slice.
        unsafe { self.writer.log.region.slice_mut(self.payload_position(), self.length) }
    }
}

impl Drop for Claim<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.writer.open_claim.is_some() {
            self.writer.abandon_claim();
        }
    }
}

impl std::fmt::Debug for Claim<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Claim").field("length", &self.length).finish_non_exhaustive()
    }
}
