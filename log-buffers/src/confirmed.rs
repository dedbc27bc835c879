//! How much of a log its receivers have taken, in messages.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::frame::DATA;
use crate::sync::fence;
use crate::{Log, Position, Sequence};

impl Log {
    /// How far the present receivers have taken the log between them, without a break since the
    /// first of them joined. If all have left, it is how far the furthest came.
    pub fn confirmed(&self) -> Option<Position> {
        let slots = self.trailer().readers.iter();
        let present = slots.filter(|it| it.state().role().is_some_and(|role| role.receivers > 0));
        // Relaxed: ORDER(slot-state).
        let mut runs = Vec::from_iter(present.map(|it| (it.joined.load(Relaxed), it.position())));
        runs.sort_unstable();
        let joined_up = runs.into_iter().reduce(|(first, reached), (joined, position)| {
            (first, if joined <= reached { reached.max(position) } else { reached })
        });
        joined_up.map(|(_, reached)| Position(reached)).or_else(|| self.read_to())
    }

    /// The number of the first message that does not lie wholly before `position`, unless that part
    /// of the log has been overwritten. The caller must not be writing to the log.
    pub fn sequence_from(&self, position: Position) -> Option<Sequence> {
        let floor = self.floor();
        let found = self.walk_to(floor.0, position);
        // ORDER(floor): if another writer overwrote a frame on the way, the floor has moved.
        fence(SeqCst);
        found.filter(|_| self.floor() == floor)
    }

    fn walk_to(&self, mut at: u64, position: Position) -> Option<Sequence> {
        let mut next = None;
        let limit = self.tail().0.0.min(at.saturating_add(self.params().capacity() as u64));
        if position.0 < at || !at.is_multiple_of(self.params().alignment() as u64) {
            return None;
        }
        while let Some(head) = (at < limit).then(|| self.frame_at(at)).flatten() {
            if head.kind() == DATA {
                if at >= position.0 {
                    return Some(Sequence(self.sequence_at(at)));
                }
                next = Some(Sequence(self.sequence_at(at).wrapping_add(1)));
            }
            at += self.span(head) as u64;
        }
        next
    }
}
