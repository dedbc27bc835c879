//! Moving a slot forward, and being woken when a slot reaches a position.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::State;
use crate::sync::fence;
use crate::trailer::ReaderWords;
use crate::{MAX_READERS, Position, ReaderSlots};

impl ReaderSlots<'_> {
    /// Asks for the bell to ring no later than when every reader that holds the log has reached
    /// `position` or left. Check the readers once more before sleeping.
    pub fn expect_at(self, position: Position) {
        self.expect(State::HOLDS, position.0);
    }

    /// As [`ReaderSlots::expect_at`], for the receivers that a flush waits for.
    pub(crate) fn expect_receivers_at(self, position: u64) {
        self.expect(State::AWAITED, position);
    }

    /// Asks only the slowest reader. The waiter needs them all, and each ring also wakes every reader
    /// that has caught up, so asking n readers would cost on the order of n² wake-ups.
    fn expect(self, flags: u64, position: u64) {
        if self.params().queue {
            // A hold that is ahead or idle now may move back before the caller's next check.
            return ask(self.present(flags), position);
        }
        // A flush does not wait for a remote driver without subscribers, whose slot stands still.
        let counts = |words: &ReaderWords| flags != State::AWAITED || words.state().receivers() > 0;
        let is_behind = |words: &&ReaderWords| words.position() < position && counts(words);
        // Each repetition rules one reader out. One that joins or leaves meanwhile rings by itself.
        for _ in 0..=MAX_READERS {
            let slowest =
                self.present(flags).filter(is_behind).min_by_key(|words| words.position());
            ask(slowest, position);
            // A reader that has just got there may have missed the request, and another must ring.
            if slowest.as_ref().is_none_or(is_behind) {
                return;
            }
        }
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

/// Has each of `readers` ring the bell when it reaches `position`.
fn ask<'a>(readers: impl IntoIterator<Item = &'a ReaderWords>, position: u64) {
    for words in readers {
        // Relaxed: the fence below orders this update.
        words.wake_at.fetch_min(position, Relaxed);
    }
    // ORDER(wake-at): pairs with the fence in `publish_position`.
    fence(SeqCst);
}
