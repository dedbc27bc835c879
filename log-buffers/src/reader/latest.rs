//! Reading only the newest message of a log, or the newest of each name in it.
//!
//! The reader works in rounds. It walks the headers that are new, copies the newest whole message of
//! each name, and delivers those copies in the log's order. Like any droppable reader, it keeps what
//! it has read only if the floor has not passed it meanwhile. A message that is longer than the log
//! is never whole in it, so a reader with nothing else to deliver copies an unfinished message as it
//! is written.

use std::collections::{HashMap, VecDeque};

use super::{Found, Item, Reader};
use crate::frame::{FIRST, HEADER_LENGTH, LAST, LOST, PAD, WHOLE};
use crate::params::INDEX_STRIDE;
use crate::{MAX_ENVELOPE, Position};

/// The table of names is emptied between rounds once it has this many.
const MAX_NAMES: usize = 1 << 16;
/// How often one call starts again after being overtaken.
const ATTEMPTS: usize = 4;
/// How many frames are walked between two looks at the floor.
const FRAMES_PER_CHECK: usize = 256;

#[derive(Default)]
pub(super) struct Latest {
    /// The copies of this round that have yet to be delivered.
    ready: VecDeque<Found>,
    /// The whole messages that this round's walk has found. Those that are superseded are `None`.
    candidates: Vec<Option<Cursor>>,
    /// For each name, the round in which it was last seen, and its index among the candidates.
    names: HashMap<Box<[u8]>, (u64, usize)>,
    round: u64,
    /// The unfinished message that the reader's buffer has the beginning of.
    following: Option<Cursor>,
    /// The start of the message whose name is wanted.
    envelope: Vec<u8>,
    skipped: u64,
    /// How many messages were skipped before they reached this log, if it is a feed.
    skipped_by_feed: u64,
}

impl Latest {
    fn skip(&mut self, messages: u64) {
        self.skipped = self.skipped.saturating_add(messages);
    }
}

/// A message, and how far it has been copied.
#[derive(Clone, Copy)]
struct Cursor {
    start: u64,
    sequence: u64,
    next: u64,
}

#[derive(PartialEq)]
enum Copied {
    Whole,
    Unfinished,
    Lost,
}

/// What a walk has found, apart from its candidates.
struct Walk {
    /// The start of an unfinished message, or else the end of the frames.
    end: u64,
    unfinished: Option<Cursor>,
    /// The number after that of the last whole message.
    next_sequence: u64,
    /// How many whole messages were of unwanted names.
    unwanted: u64,
}

enum Setback {
    Overtaken,
    Corrupt,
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
        self.latest
            .as_ref()
            .map_or(0, |latest| latest.skipped.saturating_add(latest.skipped_by_feed))
    }

    #[inline(never)]
    pub(super) fn next_latest(&mut self) -> Option<Found> {
        let mut latest = self.latest.take_if(|_| !self.finished)?;
        self.lost = None;
        // ORDER(ended): it is read before the frames, so that it is not seen ahead of one.
        let ended = self.log.ended();
        let round = if latest.ready.is_empty() { self.make_round(&mut latest) } else { Ok(()) };
        let found = match (latest.ready.pop_front(), round, ended) {
            (Some(found), ..) => {
                if let Item::Message(message) = self.view(found)
                    && let Some(declaration) = message.declaration().filter(|_| self.enveloped)
                    && let Some((_, by_feed)) = declaration.open(message)
                {
                    latest.skipped_by_feed = by_feed;
                }
                Some(found)
            }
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
        let by_name = self.declaration.as_ref().is_some_and(|it| !it.pattern.is_name());
        for attempt in 0..ATTEMPTS {
            // A publisher that outruns the walk leaves time only for the last few messages.
            let start = if by_name && attempt == 0 { None } else { self.near_the_tail() };
            match self.walk(start, by_name, latest) {
                Ok(walk) if self.copy_candidates(&walk, latest) => return Ok(()),
                Ok(_) | Err(Setback::Overtaken) => {}
                Err(Setback::Corrupt) => return Err(Setback::Corrupt),
            }
        }
        Err(Setback::Overtaken)
    }

    /// The start of an indexed message that is followed by at least one more, if that is new.
    fn near_the_tail(&self) -> Option<u64> {
        let wanted = self.log.tail().sequence.0.checked_sub(2)?;
        let indexed = wanted - wanted % INDEX_STRIDE;
        let held = self.position.max(self.log.floor().0);
        (indexed > self.expected).then(|| self.log.frames().look_up(wanted, held)).flatten()
    }

    /// Finds the newest whole message of each name, from `start` or the reader's position on.
    fn walk(
        &self,
        start: Option<u64>,
        by_name: bool,
        latest: &mut Latest,
    ) -> Result<Walk, Setback> {
        latest.candidates.clear();
        latest.round += 1;
        if latest.names.len() >= MAX_NAMES {
            latest.names.clear();
        }
        let (frames, Position(tail)) = (self.log.frames(), self.log.tail().position);
        let mut at = start.unwrap_or(self.position).max(self.floor_after_reading());
        // The frames of a followed message have been walked as far as they have been copied.
        let mut open = latest.following.filter(|it| it.next == at);
        let (mut checked, mut walked) = (at, 0);
        let (mut next_sequence, mut unwanted) = (self.expected, 0);
        let limit = tail.min(at.saturating_add(self.log.params().capacity() as u64));
        while let Some(head) = (at < limit).then(|| frames.committed(at)).flatten() {
            walked += 1;
            let fits = head.fits(frames.room_at(at));
            if !fits || walked % FRAMES_PER_CHECK == 0 {
                if self.floor_after_reading() > std::mem::replace(&mut checked, at) {
                    return Err(Setback::Overtaken);
                }
                if !fits {
                    return Err(Setback::Corrupt);
                }
            }
            let (sequence, flags) = (frames.sequence_at(at), head.flags());
            if head.kind() == PAD {
                open = open.filter(|_| flags & LOST == 0);
            } else if flags & FIRST != 0 {
                open = Some(Cursor { start: at, sequence, next: at });
            }
            if head.kind() != PAD
                && flags & LAST != 0
                && let Some(message) = open.take().filter(|it| it.sequence == sequence)
                && sequence >= self.skip_below
            {
                next_sequence = sequence.wrapping_add(1);
                if !by_name {
                    latest.candidates.clear();
                    latest.candidates.push(Some(message));
                } else if !self.enter_by_name(message, latest) {
                    unwanted += 1;
                }
            }
            at = self.after(at, head);
        }
        if self.floor_after_reading() > checked {
            return Err(Setback::Overtaken);
        }
        Ok(Walk { end: at, unfinished: open, next_sequence, unwanted })
    }

    /// Makes a whole message the candidate for its name. Returns false if the name is not wanted.
    fn enter_by_name(&self, message: Cursor, latest: &mut Latest) -> bool {
        let Latest { envelope, names, candidates, round, .. } = latest;
        envelope.clear();
        if message.next > message.start {
            envelope.extend(self.buffer.iter().take(MAX_ENVELOPE));
        }
        let lost = self.copy_on(&mut { message }, envelope, MAX_ENVELOPE) == Copied::Lost;
        let name = self.declaration.as_ref().and_then(|it| it.name_in(envelope)).filter(|_| !lost);
        // A message whose name has been overwritten counts as skipped.
        let Some(name) = name else { return true };
        if self.filter.as_ref().is_some_and(|filter| !filter.matches_bytes(name)) {
            return false;
        }
        let entry = (*round, candidates.len());
        match names.get_mut(name).map(|known| std::mem::replace(known, entry)) {
            Some((seen_in, index)) if seen_in == *round => candidates[index] = None,
            Some(_) => {}
            None => _ = names.insert(name.into(), entry),
        }
        candidates.push(Some(message));
        true
    }

    /// Copies a walk's candidates or, if it has none, follows its unfinished message. Returns false if
    /// it had candidates and all have been overwritten.
    fn copy_candidates(&mut self, walk: &Walk, latest: &mut Latest) -> bool {
        let mut buffer = std::mem::take(&mut self.buffer);
        let mut messages = latest.candidates.iter().flatten().copied().peekable();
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
                self.position = walk.end;
            }
        }
        self.buffer = buffer;
        first.is_none() || !latest.ready.is_empty()
    }

    fn copy_on(&self, message: &mut Cursor, out: &mut Vec<u8>, most: usize) -> Copied {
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
