//! Reserving space among many writers: one fetch-add on the tail.
//!
//! The one claim that runs over the end of a term pads its part of the term and *seals* the term
//! with the number of the next message. Later claims are void and own nothing. Any writer may then
//! open the next term, once the readers have left that term's buffer.
//!
//! From just before the fetch-add until its commit, a writer *pins* a position at or before its
//! claim. The pin keeps the term from being reused however long the writer is paused, and tells the
//! driver which holes no live writer can own.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::{Refusal, Reservation, Writer};
use crate::MAX_TERMS;
use crate::commit::{Stamp, commit_padding};
use crate::terms::{SharedTail, TailWord};

/// A claim is tried again only after other writers have filled a whole term.
const CLAIM_ATTEMPTS: usize = if cfg!(loom) { 2 } else { 16 };
/// How often to check for a new term. Another writer seals or opens a term in far fewer checks,
/// unless that writer is paused.
const ROTATION_LOOKS: usize = if cfg!(loom) { 1 } else { 512 };

impl Writer {
    #[inline(always)]
    pub(super) fn reserve_shared(
        &mut self,
        span: usize,
        count: u64,
    ) -> Result<Reservation, Refusal> {
        if !self.term_was_full
            && let Some(reserved) = self.try_claim(span, count)
        {
            return Ok(reserved);
        }
        // A writer's first claim always takes this path.
        let reserved = self.reserve_in_next_term(span, count)?;
        self.first.get_or_insert(reserved.position);
        Ok(reserved)
    }

    #[inline(always)]
    pub(super) fn try_claim(&mut self, span: usize, count: u64) -> Option<Reservation> {
        let (trailer, pin) = (self.log.trailer(), &self.words().pin);
        let params = self.log.params();
        let (length, claim) = (params.term_length, TailWord::claim(span, count, params));
        // ORDER(pin): Release, because this store replaces the store that ended the last claim.
        pin.store(self.position + 1, Release);
        // ORDER(claim): whoever sees this claim in the tail sees the pin. ORDER(term-open): the
        // term's words are set, and its old readers are done.
        let word = TailWord(trailer.tail.word.fetch_add(claim, AcqRel));
        let offset = word.offset(params);
        let words = trailer.term(word.buffer());
        let term = words.opened.load(Relaxed).wrapping_sub(1) % MAX_TERMS;
        let reserved = Reservation {
            position: term * length as u64 + offset as u64,
            sequence: words.first_sequence.load(Relaxed).wrapping_add(word.messages()),
        };
        if offset + span > length {
            self.overran(offset, term, reserved.sequence);
            return None;
        }
        pin.store(reserved.position + 1, Release);
        if self.stamp.term_end != (term + 1) * length as u64 {
            self.stamp = Stamp::new(&self.log, reserved.position);
        }
        Some(reserved)
    }

    #[cold]
    fn overran(&mut self, offset: usize, term: u64, sequence: u64) {
        let length = self.log.params().term_length as u64;
        let (start, end) = (term * length + offset as u64, (term + 1) * length);
        if start <= end {
            commit_padding(&self.log, start, end);
            // ORDER(sealed)
            self.log.trailer().term(term).sealed.store(sequence.wrapping_add(1), Release);
        }
        self.term_was_full = true;
        self.release(end);
    }

    #[cold]
    fn reserve_in_next_term(&mut self, span: usize, count: u64) -> Result<Reservation, Refusal> {
        for _ in 0..CLAIM_ATTEMPTS {
            self.await_open_term()?;
            if self.guest.is_none() {
                self.term_was_full = false;
            } else if !self.borrow_for_claim()? {
                continue;
            }
            if let Some(reserved) = self.try_claim(span, count) {
                return Ok(reserved);
            }
        }
        // The attempts ran out although there may be room, so a caller that is about to sleep must
        // be woken.
        self.log.ring();
        Err(Refusal::BackPressure)
    }

    fn await_open_term(&mut self) -> Result<(), Refusal> {
        let length = self.log.params().term_length;
        for _ in 0..ROTATION_LOOKS {
            let SharedTail { term, word, .. } = self.log.terms().shared_tail();
            if word.offset(self.log.params()) <= length {
                return Ok(());
            }
            if term >= MAX_TERMS - 1 {
                return Err(Refusal::Exhausted);
            }
            if self.log.terms().is_held(self.log.terms().floor_for(term + 1)) {
                break;
            }
            if self.try_rotate(term)? {
                return Ok(());
            }
            std::hint::spin_loop();
        }
        Err(Refusal::BackPressure)
    }

    /// Opens the term after `full`, unless another writer is doing so. Every step can be repeated,
    /// so if this writer dies here the driver only has to free the turn.
    fn try_rotate(&mut self, full: u64) -> Result<bool, Refusal> {
        let trailer = self.log.trailer();
        // ORDER(sealed): until the term is sealed, the number of the next message is unknown.
        // Relaxed: returning a slot wakes sleepers, so a guest borrows none for a turn that is taken.
        if trailer.term(full).sealed.load(Acquire) == 0
            || (self.guest.is_some() && trailer.terms.rotator.load(Relaxed) != 0)
        {
            return Ok(false);
        }
        self.borrow_slot()?;
        let trailer = self.log.trailer();
        let (rotator, me) = (&trailer.terms.rotator, self.slot as u64 + 1);
        // ORDER(rotator): the turns follow one another.
        if rotator.compare_exchange(0, me, Acquire, Relaxed).is_err() {
            if self.guest.is_some() {
                self.end_turn();
            }
            return Ok(false);
        }
        let stale = self.log.terms().shared_tail().term != full;
        let opened = !stale && self.log.terms().reclaim_for(full + 1);
        if opened {
            let sequence = trailer.term(full).sealed.load(Acquire).wrapping_sub(1);
            let next = trailer.term(full + 1);
            // ORDER(term-open): `opened` is stored first, as `shared_tail` requires.
            next.opened.store(full + 2, Release);
            next.first_sequence.store(sequence, Release);
            next.sealed.store(0, Release);
            trailer.tail.word.swap(TailWord::at(full + 1, 0, self.log.params()).0, AcqRel);
        }
        // ORDER(rotator)
        rotator.store(0, Release);
        // Writers that found the turn taken may have gone to sleep.
        self.end_turn();
        Ok(opened || stale)
    }
}
