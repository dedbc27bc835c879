//! Reserving space when there is one writer: the tail is a private variable.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::{Refusal, Reservation, Writer};
use crate::MAX_TERMS;
use crate::commit::{Stamp, commit_padding};

impl Writer {
    #[inline(always)]
    pub(super) fn reserve_exclusive(&mut self, span: usize) -> Result<Reservation, Refusal> {
        if self.position + span as u64 > self.stamp.term_end {
            self.open_next_term()?;
        }
        Ok(Reservation { position: self.position, sequence: self.sequence })
    }

    /// Pads the rest of the open term and opens the next term, if the next term is free.
    #[cold]
    fn open_next_term(&mut self) -> Result<(), Refusal> {
        let start = self.stamp.term_end;
        let term = self.log.params().term_of(start);
        if term >= MAX_TERMS {
            return Err(Refusal::Exhausted);
        }
        if !self.log.terms().reclaim_for(term) {
            return Err(Refusal::BackPressure);
        }
        commit_padding(&self.log, self.position, start);
        self.log.region.word(start).store(0, Relaxed);
        // ORDER(term-open): publishes the zero. Without the zero, a reader would mistake the
        // buffer's old first frame for a new frame.
        self.log.trailer().term(term).opened.store(term + 1, Release);
        self.stamp = Stamp::new(&self.log, start);
        self.position = start;
        Ok(())
    }
}
