//! The tail: where the next message goes, and what its number will be.

use std::sync::atomic::Ordering::Acquire;

use static_assertions::const_assert;

use crate::frame::LINE;
use crate::params::TERM_COUNT;
use crate::{Log, LogKind, MAX_TERM_LENGTH, MAX_WRITERS, Position, Sequence};

/// The tail of a shared log. One fetch-add on it claims both space and sequences.
///
/// ```text
///  63    62 61                       31 30                        0
/// +--------+---------------------------+---------------------------+
/// | buffer | messages claimed in term  |  lines claimed in term    |
/// +--------+---------------------------+---------------------------+
/// ```
///
/// Once the lines exceed the term it is full, and further claims are void.
#[derive(Clone, Copy)]
pub(crate) struct TailWord(pub u64);

const FIELD_BITS: u32 = 31;
const FIELD: u64 = (1 << FIELD_BITS) - 1;

// Each writer makes at most one void claim per term, so the fields cannot overflow.
const_assert!(((MAX_WRITERS + 1) * (MAX_TERM_LENGTH / LINE)) as u64 <= FIELD);
const_assert!(TERM_COUNT == 1 << (64 - 2 * FIELD_BITS));

impl TailWord {
    pub fn at(term: u64, offset: usize) -> Self {
        Self((term % TERM_COUNT) << (2 * FIELD_BITS) | (offset / LINE) as u64)
    }

    /// What a claim of `span` bytes holding `messages` messages adds.
    #[inline]
    pub fn claim(span: usize, messages: u64) -> u64 {
        messages << FIELD_BITS | (span / LINE) as u64
    }

    #[inline]
    pub fn buffer(self) -> u64 {
        self.0 >> (2 * FIELD_BITS)
    }

    #[inline]
    pub fn messages(self) -> u64 {
        self.0 >> FIELD_BITS & FIELD
    }

    #[inline]
    pub fn offset(self) -> usize {
        (self.0 & FIELD) as usize * LINE
    }
}

impl Log {
    /// The position after the last claim, and the number of the next message.
    /// Either may be stale at once, and the sequence may run ahead of the position.
    pub fn tail(&self) -> (Position, Sequence) {
        let tail = &self.trailer().tail;
        if self.params().kind != LogKind::Shared {
            // ORDER(tail): the frames below it are complete, and `sequence` is at least as new.
            let position = tail.word.load(Acquire).min(self.params().max_position());
            return (Position(position), Sequence(tail.sequence.load(Acquire)));
        }
        let (term, word, sequence) = self.shared_tail();
        (self.shared_position(term, word), Sequence(sequence))
    }

    /// As [`Log::tail`], unless the sequence counts void claims, whose numbers will be used again.
    pub(crate) fn settled_tail(&self) -> Option<(Position, Sequence)> {
        if self.params().kind != LogKind::Shared {
            return Some(self.tail());
        }
        let (term, word, sequence) = self.shared_tail();
        // ORDER(sealed)
        let settled = word.offset() <= self.params().term_length
            || self.trailer().term(term).sealed.load(Acquire) == sequence.wrapping_add(1);
        settled.then(|| (self.shared_position(term, word), Sequence(sequence)))
    }

    fn shared_position(&self, term: u64, word: TailWord) -> Position {
        let length = self.params().term_length;
        let start = term.saturating_mul(length as u64).min(self.params().max_position());
        Position(start + word.offset().min(length) as u64)
    }

    /// The active term of a shared log, its tail word and the next sequence, read consistently.
    pub(crate) fn shared_tail(&self) -> (u64, TailWord, u64) {
        let trailer = self.trailer();
        let mut buffer = TailWord(trailer.tail.word.load(Acquire)).buffer();
        let mut tries = 0;
        loop {
            // ORDER(term-open): each load is at least as new as the one before, so if `opened`
            // reads the same at both ends, what lies between belongs to that term.
            let words = trailer.term(buffer);
            let opened = words.opened.load(Acquire);
            let word = TailWord(trailer.tail.word.load(Acquire));
            let sequence = match words.sealed.load(Acquire) {
                sealed if sealed != 0 && word.offset() > self.params().term_length => sealed - 1,
                _ => words.first_sequence.load(Acquire).wrapping_add(word.messages()),
            };
            tries += 1;
            // A retry takes a rotation within these few loads; only scribbling can exhaust them.
            if (word.buffer() == buffer && words.opened.load(Acquire) == opened) || tries == 1000 {
                return (opened.saturating_sub(1), word, sequence);
            }
            buffer = word.buffer();
        }
    }
}
