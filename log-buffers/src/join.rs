//! Placing a new reader: at the tail, at the oldest message, or at a sequence found by the index.

use std::sync::atomic::Ordering::Acquire;

use crate::params::INDEX_STRIDE;
use crate::slots::Owner;
use crate::{JoinError, LogKind, Position, ReaderSlot, ReaderSlots, Role, Sequence, Tail};

/// How often to try placing a reader. An attempt fails only if writers pass the chosen position
/// within a few instructions.
const JOIN_ATTEMPTS: usize = 64;
/// How many index entries to try, going backwards. An entry is missing if its number was unused or
/// lost.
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

impl ReaderSlots<'_> {
    /// Gives a new reader a slot. The slot takes effect at once, even before a
    /// [`Reader`](crate::Reader) has been made from the join point.
    ///
    /// # Errors
    /// When every slot is taken, or the wanted sequence has been overwritten.
    pub fn add(self, start: Start, role: Role) -> Result<JoinPoint, JoinError> {
        let point = self.join(start, role)?;
        self.words(point.slot).leave_to(Owner::Vacant);
        Ok(point)
    }

    /// As [`ReaderSlots::add`], but the caller keeps the slot: no `Reader` can take it.
    pub(crate) fn join(self, start: Start, role: Role) -> Result<JoinPoint, JoinError> {
        if self.params().queue {
            // A queue's receivers change the headers of committed frames, so a queue has no plain
            // readers.
            return Err(JoinError::BadSlot);
        }
        let slot = self.reserve()?;
        let point = self.place(slot, start).inspect_err(|_| self.depart(slot))?;
        self.publish_position(self.words(slot), point.position.0);
        self.admit(slot, role);
        Ok(point)
    }

    /// Makes `slot` hold the log, so that the frames being walked are not overwritten, and finds
    /// the start.
    fn place(self, slot: ReaderSlot, start: Start) -> Result<JoinPoint, JoinError> {
        let attempt = |_| {
            let Tail { position: tail, sequence: next } = self.log.tail();
            let position = if start == Start::Live { tail } else { self.log.floor().min(tail) };
            self.place_slot(slot, Role::SENDER, position.0).then_some((position.0, next))
        };
        let (held, next) = (0..JOIN_ATTEMPTS).find_map(attempt).ok_or(JoinError::Overtaken)?;
        // The tail was read before the walk, so if the walk finds nothing, no message before that
        // tail was missed.
        let earliest = match self.log.frames().first_sequence_from(held) {
            Some(found) => found,
            // An open claim stopped the walk, and messages may follow the claim.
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
        let lowest = if untouched { self.params().start_sequence.min(earliest) } else { earliest };
        if wanted < lowest {
            return Err(JoinError::Gone { wanted, earliest });
        }
        let newest = wanted.0.min(next.0.saturating_sub(1));
        let from = (0..INDEX_LOOKS).find_map(|back| {
            self.log.frames().look_up(newest.checked_sub(back * INDEX_STRIDE)?, held)
        });
        let reach = (INDEX_LOOKS * INDEX_STRIDE) as usize;
        let nearby = self.log.frames().messages_from(from.unwrap_or(held)).take(reach);
        let found = nearby.take_while(|&(_, sequence)| sequence <= wanted.0).last();
        let position = Position(found.map_or(held, |(position, _)| position));
        Ok(JoinPoint { slot, position, sequence: wanted, exact: true })
    }
}
