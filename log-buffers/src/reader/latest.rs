//! Reading only the newest message of a log, or the newest of each name in it.
//!
//! The reader works in rounds. It walks the headers that are new, copies the newest whole message of
//! each name, and delivers those copies in the log's order. Like any droppable reader, it keeps what
//! it has read only if the floor has not passed it meanwhile. A message that is longer than the log
//! is never whole in it, so a reader with nothing else to deliver copies an unfinished message as it
//! is written.

use std::collections::VecDeque;

use super::walk::{Candidates, Cursor, Setback, Walk};
use super::{Found, Reader};
use crate::frame::{HEADER_LENGTH, LAST, PAD, WHOLE};

/// How many wanted messages each attempt at a round may walk. A publisher of many names can outrun
/// the walk. Jumping to the tail would then miss the last message of a quiet name, so the later
/// attempts make do with the first few messages.
const ATTEMPTS: [usize; 4] = [usize::MAX, usize::MAX, 64, 1];

#[derive(Default)]
pub(super) struct Latest {
    /// The copies of this round that have yet to be delivered.
    ready: VecDeque<Found>,
    candidates: Candidates,
    /// The unfinished message that the reader's buffer has the beginning of.
    following: Option<Cursor>,
    skipped: u64,
}

impl Latest {
    fn skip(&mut self, messages: u64) {
        self.skipped = self.skipped.saturating_add(messages);
    }
}

#[derive(PartialEq)]
pub(super) enum Copied {
    Whole,
    Unfinished,
    Lost,
}

impl Reader {
    /// Makes a droppable reader deliver only the newest message of each name, whole, and count the
    /// others instead of reporting losses. Call this before the first read. It has no effect on a
    /// reader that holds the log.
    pub fn set_latest(&mut self) {
        self.latest = self.droppable.then(Box::default);
    }

    /// How many messages the reader has skipped for newer ones. It includes messages of any name that
    /// were overwritten before the reader saw them.
    pub fn skipped(&self) -> u64 {
        self.latest.as_ref().map_or(0, |it| it.skipped.saturating_add(self.envelope.skipped))
    }

    #[inline(never)]
    pub(super) fn next_latest(&mut self) -> Option<Found> {
        let mut latest = self.latest.take_if(|_| !self.finished)?;
        self.lost = None;
        // ORDER(ended): it is read before the frames, so that it is not seen ahead of one.
        let ended = self.log.ended();
        let round = if latest.ready.is_empty() { self.make_round(&mut latest) } else { Ok(()) };
        let found = match (latest.ready.pop_front(), round, ended) {
            (Some(found), ..) => Some(found),
            (None, Err(Setback::Corrupt), _) => self.end_as_corrupt(),
            (None, Err(Setback::Overtaken), _) => {
                // More frames remain, so a caller that is about to sleep must be woken.
                self.log.ring();
                None
            }
            (None, Ok(()), Some(reason)) => {
                latest.skip(self.log.tail().sequence.0.saturating_sub(self.expected));
                self.finish(reason)
            }
            (None, Ok(()), None) => None,
        };
        self.latest = Some(latest);
        found
    }

    fn make_round(&mut self, latest: &mut Latest) -> Result<(), Setback> {
        for most in ATTEMPTS {
            match self.walk(latest.following, most, &mut latest.candidates) {
                Ok(walk) if self.copy_candidates(&walk, latest) => return Ok(()),
                Ok(_) | Err(Setback::Overtaken) => {}
                Err(Setback::Corrupt) => return Err(Setback::Corrupt),
            }
        }
        Err(Setback::Overtaken)
    }

    /// Copies a walk's candidates or, if it has none, follows its unfinished message. Returns false if
    /// it had candidates and all have been overwritten.
    fn copy_candidates(&mut self, walk: &Walk, latest: &mut Latest) -> bool {
        let mut buffer = std::mem::take(&mut self.buffer);
        let mut messages = latest.candidates.messages.iter().copied().peekable();
        let (first, mut start) = (messages.peek().copied(), 0);
        // The buffer stays only if it has the beginning of the first message to copy.
        if first.or(walk.unfinished).is_none_or(|it| it.next == it.start) {
            buffer.clear();
        }
        for mut message in messages {
            if self.copy_on(&mut message, &mut buffer, usize::MAX) == Copied::Whole {
                let Cursor { start: position, sequence, .. } = message;
                let part = (std::mem::replace(&mut start, buffer.len()), buffer.len());
                latest.ready.push_back(Found::InBuffer { part, position, sequence, flags: WHOLE });
            }
            buffer.truncate(start);
        }
        let passed = walk.next_sequence.saturating_sub(self.expected);
        latest.skip(passed.saturating_sub(walk.unwanted + latest.ready.len() as u64));
        (self.expected, self.position, latest.following) = (walk.next_sequence, walk.end, None);
        if let Some(mut message) = walk.unfinished {
            self.position = message.start;
            if first.is_none() {
                let copied = self.copy_to(&mut message, walk.end, &mut buffer, usize::MAX);
                latest.following = (copied == Copied::Unfinished).then_some(message);
                // In an image, the slack after the last frame may have come since the walk.
                self.position = latest.following.map_or(walk.end, |it| it.next);
            }
        }
        self.buffer = buffer;
        first.is_none() || !latest.ready.is_empty()
    }

    pub(super) fn copy_on(&self, message: &mut Cursor, out: &mut Vec<u8>, most: usize) -> Copied {
        self.copy_to(message, u64::MAX, out, most)
    }

    /// Appends a message's further frames before `end` to `out`, until that has `most` bytes.
    fn copy_to(&self, message: &mut Cursor, end: u64, out: &mut Vec<u8>, most: usize) -> Copied {
        let (frames, longest) = (self.log.frames(), self.log.params().max_message);
        // A message that is begun here shares `out` with earlier ones.
        let before = if message.next == message.start { out.len() } else { 0 };
        while message.next < end && out.len() < most {
            let at = message.next;
            let Some(head) = frames.frame_at(at) else { return Copied::Lost };
            let is_data = head.kind() != PAD;
            if is_data {
                let length = head.length() - HEADER_LENGTH;
                if out.len() - before + length > longest {
                    return Copied::Lost;
                }
                let length = length.min(most - out.len());
                self.log.region.snapshot(at + HEADER_LENGTH as u64, length, out);
            }
            message.next = self.after(at, head);
            if self.floor_after_reading() > at {
                return Copied::Lost;
            }
            if is_data && head.flags() & LAST != 0 {
                return Copied::Whole;
            }
        }
        Copied::Unfinished
    }
}
