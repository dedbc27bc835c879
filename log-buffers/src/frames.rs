//! Finding committed frames: at a position, by walking the log, or through the index.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::frame::{DATA, FIRST, HEADER_LENGTH, Head, LAST, LINE, SEQUENCE_OFFSET, SLACK, align};
use crate::params::INDEX_STRIDE;
use crate::sync::fence;
use crate::{Frames, LogKind, Position, Sequence};

impl Frames<'_> {
    /// The head of the frame at `position`, if the frame is committed. `position` must be a frame
    /// boundary. The caller must hold the position or check the floor afterwards. The head is not
    /// validated.
    #[inline(always)]
    pub(crate) fn committed(self, position: u64) -> Option<Head> {
        let (trailer, head) = (self.trailer(), self.log.region.word(position));
        let term = self.params().term_of(position);
        // ORDER(commit): each Acquire here makes the frame's header and payload readable.
        let complete = match self.params().kind {
            LogKind::Exclusive => {
                // ORDER(term-open): the first word of an open term has been zeroed.
                if self.params().term_offset(position) == 0
                    && trailer.term(term).opened.load(Acquire) != term + 1
                {
                    return None;
                }
                return Some(Head(head.load(Acquire))).filter(|head| head.0 != 0);
            }
            LogKind::Shared => self.log.region.mark(position).load(Acquire) == mark_of(term),
            LogKind::Image => {
                let below_tail = position < trailer.tail.word.load(Acquire);
                // A corrupt tail must not make a reader loop over the old frames for ever.
                if below_tail && self.params().term_offset(position) == 0 && self.is_stale(position)
                {
                    return Some(Head(0));
                }
                below_tail
            }
        };
        complete.then(|| Head(head.load(Relaxed)))
    }

    /// Whether the term id in the frame at `position` differs from the id of the term around it.
    #[cold]
    fn is_stale(self, position: u64) -> bool {
        let [_, _, ids, _] = self.log.region.header(position);
        // Relaxed: published by ORDER(commit).
        (ids.load(Relaxed) >> 32) as i32 != self.params().term_id(position)
    }

    /// Walks the committed frames that follow the frame at `position`, `stride` apart and with the
    /// same `head`, and passes their positions to `each`. Stops when a frame would end after `end`,
    /// or `each` returns false. Returns the end of the last frame taken. The frame at `position`
    /// must be well formed, and counts as taken.
    ///
    /// Messages of equal length are common. Comparing with a known head lets the processor fetch
    /// many cache lines at once. Reading each length in turn would wait for one line at a time.
    #[inline(always)]
    pub(crate) fn repeats(
        self,
        position: u64,
        head: Head,
        stride: u64,
        end: u64,
        mut each: impl FnMut(u64) -> bool,
    ) -> u64 {
        let (region, kind) = (&self.log.region, self.params().kind);
        let mut end = end.min(self.params().term_end(position));
        if kind == LogKind::Image {
            // ORDER(commit)
            end = end.min(self.trailer().tail.word.load(Acquire));
        }
        // In an image, the place of a slack PAD may hold a frame from Aeron, so the slack is
        // checked.
        let slack = stride > self.span(head) as u64;
        let mark = mark_of(self.params().term_of(position));
        let mut next = position + stride;
        // ORDER(commit), as in `committed`.
        while next + stride <= end
            && (kind != LogKind::Shared || region.mark(next).load(Acquire) == mark)
            && region.word(next).load(Acquire) == head.0
            && (!slack
                || region.word(next + stride - HEADER_LENGTH as u64).load(Relaxed) == SLACK.0)
            && each(next)
        {
            next += stride;
        }
        next
    }

    /// Fetches into the cache the `length` bytes that lie some way ahead of `position`. A log is larger
    /// than a core's cache, and the processor does not run far enough ahead of short copies by itself.
    #[inline(always)]
    pub(crate) fn prefetch_ahead(self, position: u64, length: usize) {
        const DISTANCE: u64 = 3072;
        let mut offset = 0;
        while offset < length {
            self.log.region.prefetch(position + DISTANCE + offset as u64);
            offset += LINE;
        }
    }

    /// The sequence field of the committed frame at `position`.
    #[inline]
    pub(crate) fn sequence_at(self, position: u64) -> u64 {
        // Relaxed: published by ORDER(commit).
        self.log.region.word(position + SEQUENCE_OFFSET).load(Relaxed)
    }

    /// Records where a committed message starts, if its sequence is a multiple of [`INDEX_STRIDE`].
    #[inline]
    pub(crate) fn index_message(self, sequence: u64, position: u64) {
        if sequence.is_multiple_of(INDEX_STRIDE) {
            // ORDER(index): the frame at this position is committed.
            self.log.region.index(sequence / INDEX_STRIDE).store(position, Release);
        }
    }

    /// The indexed position of a message fewer than [`INDEX_STRIDE`] before `sequence`, if that
    /// message is at or after `held`.
    pub(crate) fn look_up(self, sequence: u64, held: u64) -> Option<u64> {
        // ORDER(index)
        let position = self.log.region.index(sequence / INDEX_STRIDE).load(Acquire);
        let plausible = (held..self.log.tail().position.0).contains(&position);
        let indexed = plausible.then(|| self.messages_from(position).next()).flatten()?;
        (indexed == (position, sequence - sequence % INDEX_STRIDE)).then_some(position)
    }

    /// The position and sequence of each message that starts at or after `position`.
    pub(crate) fn messages_from(self, position: u64) -> impl Iterator<Item = (u64, u64)> {
        self.fragments_from(position)
            .filter(|(_, head)| head.flags() & FIRST != 0)
            .map(move |(position, _)| (position, self.sequence_at(position)))
    }

    /// The number of the first message that starts at or after `position`.
    pub(crate) fn first_sequence_from(self, position: u64) -> Option<Sequence> {
        self.messages_from(position).next().map(|(_, sequence)| Sequence(sequence))
    }

    /// The position and head of each committed DATA frame from `position` on.
    pub(crate) fn fragments_from(self, position: u64) -> impl Iterator<Item = (u64, Head)> {
        let limit = position.saturating_add(self.params().capacity() as u64);
        let first = self.frame_at(position).map(|head| (position, head));
        let frames = std::iter::successors(first, move |&(position, head)| {
            let next = position + self.span(head) as u64;
            Some((next, self.frame_at(next).filter(|_| next < limit)?))
        });
        frames.filter(|(_, head)| head.kind() == DATA)
    }

    /// Returns `position`, unless `position` is in the middle of a message. In that case it returns
    /// the message's end or, if the message is unfinished, a position just beyond the part written
    /// so far.
    pub(crate) fn after_partial_message(self, position: u64) -> u64 {
        if position < self.log.floor().0 {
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
    pub(crate) fn frame_at(self, position: u64) -> Option<Head> {
        self.committed(position).filter(|head| head.fits(self.room_at(position)))
    }

    /// The bytes from `position` to the end of its term.
    #[inline]
    pub(crate) fn room_at(self, position: u64) -> usize {
        self.params().term_length - self.params().term_offset(position)
    }

    /// The distance from a frame to the next frame that is committed separately.
    #[inline]
    pub(crate) fn span(self, head: Head) -> usize {
        align(head.length(), self.params().alignment())
    }

    /// The number of the first message that does not lie wholly before `position`, unless that part
    /// of the log has been overwritten. The caller must not be writing to the log.
    pub fn sequence_from(self, position: Position) -> Option<Sequence> {
        let floor = self.log.floor();
        let found = self.walk_to(floor.0, position);
        // ORDER(floor): if another writer overwrote a frame on the way, the floor has moved.
        fence(SeqCst);
        found.filter(|_| self.log.floor() == floor)
    }

    fn walk_to(self, mut at: u64, position: Position) -> Option<Sequence> {
        let mut next = None;
        let limit =
            self.log.tail().position.0.min(at.saturating_add(self.params().capacity() as u64));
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

/// The mark of a committed frame in `term`. Each term has a different mark, and no mark is 0.
#[inline]
pub(crate) fn mark_of(term: u64) -> u32 {
    !(term as u32)
}
