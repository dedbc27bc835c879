//! The tail, where the next message goes, and the reuse of old terms.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use static_assertions::const_assert;

use crate::frame::WIRE_ALIGNMENT;
use crate::params::TERM_COUNT;
use crate::sync::fence;
use crate::{LogKind, LogParams, MAX_TERM_LENGTH, MAX_WRITERS, Position, Sequence, Terms};

/// The end of what has been written to a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tail {
    /// The position after the last claim.
    pub position: Position,
    /// The number of the next message.
    pub sequence: Sequence,
}

/// The tail of a shared log. One fetch-add on it claims both space and sequences.
///
/// ```text
///  63    62 61                       31 30                        0
/// +--------+---------------------------+---------------------------+
/// | buffer | messages claimed in term  |  units claimed in term    |
/// +--------+---------------------------+---------------------------+
/// ```
///
/// A unit is as long as the log's alignment. Once the claimed units exceed the term's length, the term
/// is full and further claims are void.
#[derive(Clone, Copy)]
pub(crate) struct TailWord(pub u64);

const FIELD_BITS: u32 = 31;
const FIELD: u64 = (1 << FIELD_BITS) - 1;

// Each writer slot makes at most one void claim per term, however many guests borrow it. A claim is
// at most half a term, so the fields cannot overflow.
const_assert!(((MAX_WRITERS / 2 + 2) * (MAX_TERM_LENGTH / WIRE_ALIGNMENT)) as u64 <= FIELD);
const_assert!(TERM_COUNT == 1 << (64 - 2 * FIELD_BITS));

impl TailWord {
    pub fn at(term: u64, offset: usize, params: &LogParams) -> Self {
        Self((term % TERM_COUNT) << (2 * FIELD_BITS) | (offset >> params.unit_shift()) as u64)
    }

    /// The value that a claim of `span` bytes and `messages` messages adds to the word.
    #[inline]
    pub fn claim(span: usize, messages: u64, params: &LogParams) -> u64 {
        messages << FIELD_BITS | (span >> params.unit_shift()) as u64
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
    pub fn offset(self, params: &LogParams) -> usize {
        ((self.0 & FIELD) as usize) << params.unit_shift()
    }
}

/// A consistent reading of a shared log's tail.
#[derive(Clone, Copy)]
pub(crate) struct SharedTail {
    /// The active term.
    pub term: u64,
    pub word: TailWord,
    /// The number of the next message.
    pub sequence: u64,
}

impl SharedTail {
    pub fn to_tail(self, params: &LogParams) -> Tail {
        let start = self.term.saturating_mul(params.term_length as u64).min(params.max_position());
        let position = Position(start + self.word.offset(params).min(params.term_length) as u64);
        Tail { position, sequence: Sequence(self.sequence) }
    }
}

impl Terms<'_> {
    /// Frees the buffer that `term` will use, unless someone holds its old contents. Only one
    /// thread at a time may call this.
    pub(crate) fn reclaim_for(self, term: u64) -> bool {
        let floor = self.floor_for(term);
        if floor <= self.params().start_position.0 {
            return true;
        }
        // Checking before raising the floor keeps the history available while a slow reader holds
        // it.
        if self.is_held(floor) {
            return false;
        }
        // ORDER(floor): a droppable reader that copied overwritten bytes sees this floor.
        // ORDER(join): either a joining reader sees this floor, or the second check sees the
        // reader.
        self.trailer().terms.floor.store(floor, Relaxed);
        fence(SeqCst);
        !self.is_held(floor)
    }

    /// Where the floor must be before `term` can be written.
    pub(crate) fn floor_for(self, term: u64) -> u64 {
        term.saturating_sub(TERM_COUNT - 1).saturating_mul(self.params().term_length as u64)
    }

    /// Whether a reader or an unfinished claim needs bytes below `floor`.
    pub(crate) fn is_held(self, floor: u64) -> bool {
        if floor <= self.params().start_position.0 {
            return false;
        }
        // ORDER(secure): a queue's cursor is read before its receivers' slots are counted.
        let rewinds = self.log.queue().rewinds();
        (self.params().queue && self.log.queue().cursor().position() <= floor)
            || self.log.readers().holders().any(|words| words.position() <= floor)
            || self.log.queue().rewinds() != rewinds
            || (self.params().kind == LogKind::Shared
                && self.log.writers().pins().any(|(_, pin)| pin <= floor))
    }

    /// One of a writer's checks of whether the first term is held. A writer makes three checks, and
    /// misleading all three would take more thread switches than a model can explore.
    #[cfg(loom)]
    pub fn is_first_term_held(self) -> bool {
        self.is_held(self.params().term_length as u64)
    }

    /// The tail, or `None` while its sequence includes void claims, whose numbers will be reused.
    pub(crate) fn settled_tail(self) -> Option<Tail> {
        if self.params().kind != LogKind::Shared {
            return Some(self.log.tail());
        }
        let tail @ SharedTail { term, word, sequence } = self.shared_tail();
        // ORDER(sealed)
        let settled = word.offset(self.params()) <= self.params().term_length
            || self.trailer().term(term).sealed.load(Acquire) == sequence.wrapping_add(1);
        settled.then(|| tail.to_tail(self.params()))
    }

    /// The active term of a shared log, its tail word and the next sequence, read consistently.
    pub(crate) fn shared_tail(self) -> SharedTail {
        let trailer = self.trailer();
        let mut buffer = TailWord(trailer.tail.word.load(Acquire)).buffer();
        let mut tries = 0;
        loop {
            // ORDER(term-open): each load is at least as new as the previous load. If `opened` is
            // the same before and after, the values in between belong to that term.
            let words = trailer.term(buffer);
            let opened = words.opened.load(Acquire);
            let word = TailWord(trailer.tail.word.load(Acquire));
            let sequence = match words.sealed.load(Acquire) {
                sealed if sealed != 0 && word.offset(self.params()) > self.params().term_length => {
                    sealed - 1
                }
                _ => words.first_sequence.load(Acquire).wrapping_add(word.messages()),
            };
            tries += 1;
            // A retry needs a rotation within these few loads, so only a corrupt trailer can
            // exhaust the tries.
            if (word.buffer() == buffer && words.opened.load(Acquire) == opened) || tries == 1000 {
                return SharedTail { term: opened.saturating_sub(1), word, sequence };
            }
            buffer = word.buffer();
        }
    }
}
