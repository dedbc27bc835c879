//! Placing a new reader: at the tail, at the oldest message, or at a sequence found by the index.

use std::sync::atomic::Ordering::Acquire;

use crate::frame::{DATA, FIRST, Head, LAST, align};
use crate::params::INDEX_STRIDE;
use crate::slots::Owner;
use crate::{JoinError, Log, LogKind, Position, ReaderSlot, Role, Sequence};

/// Each failure means that writers passed the chosen position within a few instructions.
const JOIN_ATTEMPTS: usize = 64;
/// An index entry is missing where its number went unused or was lost, so earlier ones are tried.
const INDEX_LOOKS: u64 = if cfg!(loom) { 1 } else { 4 };

/// Where a subscriber starts in a session that is already running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// With the next message to be published.
    #[default]
    Live,
    /// With the oldest message that is still in the log.
    Earliest,
    /// With this message, waiting for it if it has not been published yet.
    Sequence(Sequence),
}

/// A reader's place in a log, from which a [`Reader`](crate::Reader) is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JoinPoint {
    /// The slot that holds the place.
    pub slot: ReaderSlot,
    /// Where reading starts.
    pub position: Position,
    /// The number of the first message to deliver, as far as it is known.
    pub sequence: Sequence,
    /// Whether messages before `sequence` must be passed over.
    pub exact: bool,
}

impl Log {
    /// Gives a new reader a slot. From then on the slot has its effect, whether or not a
    /// [`Reader`](crate::Reader) has been made from the seat.
    ///
    /// # Errors
    /// When every slot is taken, or the wanted sequence has been overwritten.
    pub fn add_reader(&self, start: Start, role: Role) -> Result<JoinPoint, JoinError> {
        let point = self.join(start, role)?;
        self.reader_words(point.slot).leave_to(Owner::Vacant);
        Ok(point)
    }

    /// As [`Log::add_reader`], but the caller keeps the slot: no `Reader` can take it.
    pub(crate) fn join(&self, start: Start, role: Role) -> Result<JoinPoint, JoinError> {
        if self.params().queue {
            // Its receivers change the headers of committed frames.
            return Err(JoinError::BadSlot);
        }
        let slot = self.reserve_reader()?;
        let point = self.place(slot, start).inspect_err(|_| self.depart(slot))?;
        self.publish_position(self.reader_words(slot), point.position.0);
        self.admit(slot, role);
        Ok(point)
    }

    /// Seats `slot` as a holder, so that the frames it walks stay put, and finds the start.
    fn place(&self, slot: ReaderSlot, start: Start) -> Result<JoinPoint, JoinError> {
        let attempt = |_| {
            let (tail, next) = self.tail();
            let position = if start == Start::Live { tail } else { self.floor().min(tail) };
            self.place_slot(slot, Role::SENDER, position.0).then_some((position.0, next))
        };
        let (held, next) = (0..JOIN_ATTEMPTS).find_map(attempt).ok_or(JoinError::Overtaken)?;
        // The tail is read before the walk, so that a walk which finds nothing started no later.
        let earliest = match self.messages_from(held).next() {
            Some((_, found)) => Sequence(found),
            // An open claim stopped the walk, and messages may lie behind it.
            None if self.params().kind == LogKind::Shared && start != Start::Live => {
                // ORDER(term-open): the slot keeps the term's words from being reused.
                let words = self.trailer().term(self.params().term_of(held));
                Sequence(words.first_sequence.load(Acquire))
            }
            None => next,
        };
        let point = JoinPoint { slot, position: Position(held), sequence: earliest, exact: false };
        let Start::Sequence(wanted) = start else { return Ok(point) };

        let untouched = held == self.params().start_position.0;
        if wanted < if untouched { self.params().start_sequence.min(earliest) } else { earliest } {
            return Err(JoinError::Gone { wanted, earliest });
        }
        let newest = wanted.0.min(next.0.saturating_sub(1));
        let from = (0..INDEX_LOOKS)
            .find_map(|back| self.look_up(newest.checked_sub(back * INDEX_STRIDE)?, held));
        let reach = (INDEX_LOOKS * INDEX_STRIDE) as usize;
        let nearby = self.messages_from(from.unwrap_or(held)).take(reach);
        let found = nearby.take_while(|&(_, sequence)| sequence <= wanted.0).last();
        let position = Position(found.map_or(held, |(position, _)| position));
        Ok(JoinPoint { slot, position, sequence: wanted, exact: true })
    }

    /// The indexed position of a message fewer than [`INDEX_STRIDE`] before `sequence`, if that
    /// message is at or after `held`.
    pub(crate) fn look_up(&self, sequence: u64, held: u64) -> Option<u64> {
        // ORDER(index)
        let position = self.region.index(sequence / INDEX_STRIDE).load(Acquire);
        let plausible = (held..self.tail().0.0).contains(&position);
        let indexed = plausible.then(|| self.messages_from(position).next()).flatten()?;
        (indexed == (position, sequence - sequence % INDEX_STRIDE)).then_some(position)
    }

    /// The position and sequence of each message that starts at or after `position`.
    pub(crate) fn messages_from(&self, position: u64) -> impl Iterator<Item = (u64, u64)> {
        self.fragments_from(position)
            .filter(|(_, head)| head.flags() & FIRST != 0)
            .map(|(position, _)| (position, self.sequence_at(position)))
    }

    /// The position and head of each committed DATA frame from `position` on.
    pub(crate) fn fragments_from(&self, position: u64) -> impl Iterator<Item = (u64, Head)> {
        let limit = position.saturating_add(self.params().capacity() as u64);
        let first = self.frame_at(position).map(|head| (position, head));
        let frames = std::iter::successors(first, move |&(position, head)| {
            let next = position + self.span(head) as u64;
            Some((next, self.frame_at(next).filter(|_| next < limit)?))
        });
        frames.filter(|(_, head)| head.kind() == DATA)
    }

    /// `position` itself, unless that is in the middle of a message. Then it is that message's end,
    /// or lies just beyond what has been written of it.
    pub(crate) fn after_partial_message(&self, position: u64) -> u64 {
        if position < self.floor().0 {
            return position;
        }
        let rest = self.fragments_from(position).take_while(|(_, head)| head.flags() & FIRST == 0);
        let end = |(at, head): (u64, Head)| {
            at + self.span(head) as u64 + u64::from(head.flags() & LAST == 0)
        };
        rest.last().map_or(position, end)
    }

    /// The head of the frame at `position`, if it is committed and well formed.
    #[inline(always)]
    pub(crate) fn frame_at(&self, position: u64) -> Option<Head> {
        self.committed(position).filter(|head| head.fits(self.room_at(position)))
    }

    /// The bytes from `position` to the end of its term.
    #[inline]
    pub(crate) fn room_at(&self, position: u64) -> usize {
        self.params().term_length - self.params().term_offset(position)
    }

    /// The distance from a frame to the next that is committed on its own.
    #[inline]
    pub(crate) fn span(&self, head: Head) -> usize {
        align(head.length(), self.params().alignment())
    }
}
