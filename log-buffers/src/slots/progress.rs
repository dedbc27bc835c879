//! Moving a slot forward, and being woken when a slot reaches a position.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::State;
use crate::sync::fence;
use crate::trailer::ReaderWords;
use crate::{Position, ReaderSlots};

impl ReaderSlots<'_> {
    /// Asks for the bell to ring when a reader that holds the log reaches `position`, or leaves.
    /// Check the readers once more before sleeping.
    pub fn expect_at(self, position: Position) {
        self.expect(State::HOLDS, position.0);
    }

    /// As [`ReaderSlots::expect_at`], for the receivers that a flush waits for.
    pub(crate) fn expect_receivers_at(self, position: u64) {
        self.expect(State::AWAITED, position);
    }

    fn expect(self, flags: u64, position: u64) {
        // In a queue, a hold that is ahead or idle now may move back before the caller's next
        // check.
        let in_the_way = |words: &&ReaderWords| self.params().queue || words.position() < position;
        for words in self.present(flags).filter(in_the_way) {
            // Relaxed: the fence below orders this update.
            words.wake_at.fetch_min(position, Relaxed);
        }
        // ORDER(wake-at): pairs with the fence in `publish_position`.
        fence(SeqCst);
    }

    /// Moves a slot forward, and rings the bell if someone waits for the new position.
    #[inline]
    pub(crate) fn publish_position(self, words: &ReaderWords, position: u64) {
        // ORDER(reader-position)
        words.position.store(position, Release);
        // ORDER(wake-at): either the waiter sees the position, or this thread sees the waiter.
        fence(SeqCst);
        self.ring_if_awaited(words, position);
    }

    /// Rings the bell if someone waits for the slot to reach `position`. The caller has stored the
    /// position and fenced.
    #[inline]
    pub(crate) fn ring_if_awaited(self, words: &ReaderWords, position: u64) {
        if position >= words.wake_at.load(Relaxed) {
            // Every waiter wakes and asks again, so resetting the word loses no request.
            words.wake_at.swap(u64::MAX, Relaxed);
            self.log.ring();
        }
    }
}
