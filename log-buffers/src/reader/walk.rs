//! Finding the newest whole message of each name, for a reader that does not hold the log.
//!
//! The walk reads only headers and names. Any of them may be garbage, so its result counts only if
//! the floor has stayed behind it.

use std::collections::HashMap;

use super::Reader;
use super::latest::Copied;
use crate::frame::{FIRST, HEADER_LENGTH, Head, LAST, LOST, PAD, WHOLE};
use crate::params::INDEX_STRIDE;
use crate::{MAX_ENVELOPE, Position};

/// The table of names is emptied between walks once it has this many.
const MAX_NAMES: usize = 1 << 16;
/// How many frames are walked between two looks at the floor.
const FRAMES_PER_CHECK: usize = 256;

/// A message, and how far it has been copied.
#[derive(Clone, Copy)]
pub(super) struct Cursor {
    pub start: u64,
    pub sequence: u64,
    pub next: u64,
}

/// The newest whole message of each name that a walk has met.
#[derive(Default)]
pub(super) struct Candidates {
    /// After a walk, these are in the log's order.
    pub messages: Vec<Cursor>,
    /// For each name, the walk in which it was last seen, and its index among the messages.
    names: HashMap<Box<[u8]>, (u64, usize)>,
    walks: u64,
    /// The start of the message whose name is being looked up.
    envelope: Vec<u8>,
}

/// What a walk has found, apart from its candidates.
pub(super) struct Walk {
    /// The end of the frames that were walked.
    pub end: u64,
    pub unfinished: Option<Cursor>,
    /// The number after that of the last whole message.
    pub next_sequence: u64,
    /// How many whole messages were of unwanted names.
    pub unwanted: u64,
}

pub(super) enum Setback {
    Overtaken,
    Corrupt,
}

impl Reader {
    /// Walks the new frames. In a log of many names, it stops after `most` wanted messages.
    pub(super) fn walk(
        &self,
        following: Option<Cursor>,
        mut most: usize,
        candidates: &mut Candidates,
    ) -> Result<Walk, Setback> {
        candidates.messages.clear();
        candidates.walks += 1;
        if candidates.names.len() >= MAX_NAMES {
            candidates.names.clear();
        }
        let by_name = self.declaration.as_ref().is_some_and(|it| !it.pattern.is_name());
        let start = if by_name { None } else { self.near_the_tail() };
        let mut at = start.unwrap_or(self.position).max(self.floor_after_reading());
        let (frames, Position(tail)) = (self.log.frames(), self.log.tail().position);
        // The frames of a followed message have been walked as far as they have been copied.
        let mut open = following.filter(|it| it.next == at);
        let (mut checked, mut walked) = (at, 0);
        let (mut next_sequence, mut unwanted) = (self.expected, 0);
        let limit = tail.min(at.saturating_add(self.log.params().capacity() as u64));
        while let Some(head) = (at < limit && most > 0).then(|| frames.committed(at)).flatten() {
            walked += 1;
            let fits = head.fits(frames.room_at(at));
            if !fits || walked % FRAMES_PER_CHECK == 0 {
                if self.floor_after_reading() > std::mem::replace(&mut checked, at) {
                    return Err(Setback::Overtaken);
                }
                match (fits, candidates.messages.is_empty()) {
                    (true, _) => {}
                    (false, true) => return Err(Setback::Corrupt),
                    // The messages before the damage are delivered first.
                    (false, false) => break,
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
                    candidates.messages.clear();
                    candidates.messages.push(message);
                } else if self.enter_by_name(message, head, candidates) {
                    most -= 1;
                } else {
                    unwanted += 1;
                }
            }
            at = self.after(at, head);
        }
        if self.floor_after_reading() > checked {
            return Err(Setback::Overtaken);
        }
        candidates.messages.sort_unstable_by_key(|message| message.start);
        Ok(Walk { end: at, unfinished: open, next_sequence, unwanted })
    }

    /// The start of an indexed message that is followed by at least one more, if that is new.
    fn near_the_tail(&self) -> Option<u64> {
        let wanted = self.log.tail().sequence.0.checked_sub(2)?;
        let indexed = wanted - wanted % INDEX_STRIDE;
        let held = self.position.max(self.log.floor().0);
        (indexed > self.expected).then(|| self.log.frames().look_up(wanted, held)).flatten()
    }

    /// Makes the whole message that ends with the frame `last` the candidate for its name. Returns
    /// false if the name is not wanted.
    fn enter_by_name(&self, message: Cursor, last: Head, candidates: &mut Candidates) -> bool {
        let Candidates { envelope, names, messages, walks } = candidates;
        self.copy_name(message, last, envelope);
        let Some(name) = self.declaration.as_ref().and_then(|it| it.name_in(envelope)) else {
            // Copying or opening the message will show whether it is lost or malformed.
            messages.push(message);
            return true;
        };
        if self.filter.as_ref().is_some_and(|filter| !filter.matches_bytes(name)) {
            return false;
        }
        let entry = (*walks, messages.len());
        match names.get_mut(name) {
            Some(&mut (seen_in, index)) if seen_in == *walks => {
                messages[index] = message;
                return true;
            }
            Some(known) => *known = entry,
            None => _ = names.insert(name.into(), entry),
        }
        messages.push(message);
        true
    }

    /// Copies enough of a message's start to have its name, if it has one.
    fn copy_name(&self, mut message: Cursor, last: Head, out: &mut Vec<u8>) {
        out.clear();
        if last.flags() & WHOLE == WHOLE {
            let (at, length) =
                (message.start + HEADER_LENGTH as u64, last.length() - HEADER_LENGTH);
            self.log.region.snapshot(at, length.min(8), out);
            let end = out.get(1).map_or(0, |&name| 2 + usize::from(name)).min(length);
            return self.log.region.snapshot(at + 8, end.saturating_sub(8), out);
        }
        if message.next > message.start {
            out.extend(self.buffer.iter().take(MAX_ENVELOPE));
        }
        if self.copy_on(&mut message, out, MAX_ENVELOPE) == Copied::Lost {
            out.clear();
        }
    }
}
