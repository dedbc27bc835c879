//! A handle on one log, and what all of its users share.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use crate::frame::{HEADER_LENGTH, Head, SEQUENCE_OFFSET, SLACK};
use crate::params::{INDEX_STRIDE, TERM_COUNT};
use crate::region::Region;
use crate::sync::fence;
use crate::tail::TailWord;
use crate::trailer::{END_SHIFT, Trailer};
use crate::{Bell, EndReason, LogError, LogKind, LogParams, Position};

/// One session's log. Clones share the mapping, which lasts until the last is dropped.
#[derive(Clone)]
pub struct Log {
    pub(crate) region: Region,
    params: LogParams,
    bell: Option<Bell>,
}

impl std::fmt::Debug for Log {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Log").field(&self.params).finish()
    }
}

impl Log {
    /// Makes a log in this process's own memory. Without a bell nobody can sleep on it.
    ///
    /// # Errors
    /// When a setting is out of range or memory has run out.
    pub fn anonymous(params: LogParams, bell: Option<Bell>) -> Result<Self, LogError> {
        params.validate()?;
        Ok(Self::over(Region::anonymous(&params)?, params, bell).initialised())
    }

    pub(crate) fn over(region: Region, params: LogParams, bell: Option<Bell>) -> Self {
        Self { region, params, bell }
    }

    /// Sets up a zeroed trailer. Relaxed: nobody else has the log yet.
    pub(crate) fn initialised(self) -> Self {
        let (trailer, params) = (self.trailer(), self.params());
        let start = params.start_position.0;
        let term = params.term_of(start);
        trailer.terms.floor.store(start, Relaxed);
        trailer.head.store(start, Relaxed);
        trailer.term(term).opened.store(term + 1, Relaxed);
        trailer.term(term).first_sequence.store(params.start_sequence.0, Relaxed);
        trailer.tail.sequence.store(params.start_sequence.0, Relaxed);
        let shared = TailWord::at(term, params.term_offset(start)).0;
        trailer
            .tail
            .word
            .store(if params.kind == LogKind::Shared { shared } else { start }, Relaxed);
        if params.queue {
            self.seat_cursor();
        }
        self
    }

    /// The log's settings.
    #[inline]
    pub fn params(&self) -> &LogParams {
        &self.params
    }

    /// What rings when there is news for a sleeper.
    pub fn bell(&self) -> Option<&Bell> {
        self.bell.as_ref()
    }

    /// Wakes everyone who sleeps on the log, so that they look at it again.
    pub fn ring(&self) {
        if let Some(bell) = &self.bell {
            bell.ring();
        }
    }

    /// Ends the session, unless it has ended already. Readers finish what is committed.
    pub fn end(&self, reason: EndReason) {
        let set = |status: u64| {
            (status >> END_SHIFT == 0).then_some(status | (reason as u64) << END_SHIFT)
        };
        // ORDER(ended): whoever sees the reason sees every frame committed before it. It fails
        // if there is a reason, which then stays.
        let _ = self.trailer().signals.status.fetch_update(AcqRel, Acquire, set);
        self.ring();
    }

    /// Why the session ended, if it has.
    #[inline]
    pub fn ended(&self) -> Option<EndReason> {
        // ORDER(ended)
        let code = self.trailer().signals.status.load(Acquire) >> END_SHIFT;
        EndReason::from_code(code.min(255) as u8)
    }

    /// The oldest position that is not being overwritten.
    #[inline]
    pub fn floor(&self) -> Position {
        // Relaxed: callers that rely on it fence first; see ORDER(floor) and ORDER(join).
        Position(self.trailer().terms.floor.load(Relaxed))
    }

    /// How far the driver has sent the log.
    pub fn head(&self) -> Position {
        // Relaxed: it is only reported.
        Position(self.trailer().head.load(Relaxed))
    }

    /// Tells writers whether an Aeron peer receives the log, and by how much its reported position
    /// may lag for good. Call it before counting that peer as a receiver.
    pub fn set_foreign_lag(&self, lag: Option<usize>) {
        // Relaxed: published by the ORDER(receivers) update that follows.
        self.trailer().signals.foreign_lag.store(lag.map_or(0, |lag| lag.max(1) as u64), Relaxed);
    }

    #[inline]
    pub(crate) fn trailer(&self) -> &Trailer {
        self.region.trailer()
    }

    /// The head of the frame at `position`, a frame boundary, if that frame is committed.
    /// The caller must hold the position or check the floor afterwards. The head is not validated.
    #[inline(always)]
    pub(crate) fn committed(&self, position: u64) -> Option<Head> {
        let (trailer, head) = (self.trailer(), self.region.word(position));
        let term = self.params.term_of(position);
        // ORDER(commit): each Acquire here makes the frame's header and payload readable.
        let complete = match self.params.kind {
            LogKind::Exclusive => {
                // ORDER(term-open): the first word of an open term has been zeroed.
                if self.params.term_offset(position) == 0
                    && trailer.term(term).opened.load(Acquire) != term + 1
                {
                    return None;
                }
                return Some(Head(head.load(Acquire))).filter(|head| head.0 != 0);
            }
            LogKind::Shared => self.region.mark(position).load(Acquire) == mark_of(term),
            LogKind::Image => {
                let below_tail = position < trailer.tail.word.load(Acquire);
                // A scribbled tail must not lead a reader round and round the old frames.
                if below_tail && self.params.term_offset(position) == 0 && self.is_stale(position) {
                    return Some(Head(0));
                }
                below_tail
            }
        };
        complete.then(|| Head(head.load(Relaxed)))
    }

    /// Whether the frame at `position` names another term than the one that it lies in.
    #[cold]
    fn is_stale(&self, position: u64) -> bool {
        let [_, _, ids, _] = self.region.header(position);
        // Relaxed: published by ORDER(commit).
        (ids.load(Relaxed) >> 32) as i32 != self.params.term_id(position)
    }

    /// Passes `each` the positions of the committed frames that have the same `head` as the one at
    /// `position` and follow it `stride` apart, until one would end after `end` or `each` declines.
    /// Returns the end of the last frame taken. The one at `position` is well formed, and taken.
    ///
    /// Messages of one length are common. Comparing with a known head lets the processor fetch
    /// many lines at once, where reading each length in turn would wait for each.
    #[inline(always)]
    pub(crate) fn repeats(
        &self,
        position: u64,
        head: Head,
        stride: u64,
        end: u64,
        mut each: impl FnMut(u64) -> bool,
    ) -> u64 {
        let (region, kind) = (&self.region, self.params.kind);
        let mut end = end.min(self.params.term_end(position));
        if kind == LogKind::Image {
            // ORDER(commit)
            end = end.min(self.trailer().tail.word.load(Acquire));
        }
        // In an image, what looks like slack may be a frame of Aeron's.
        let slack = stride > self.span(head) as u64;
        let mark = mark_of(self.params.term_of(position));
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

    /// The sequence field of the committed frame at `position`.
    #[inline]
    pub(crate) fn sequence_at(&self, position: u64) -> u64 {
        // Relaxed: published by ORDER(commit).
        self.region.word(position + SEQUENCE_OFFSET).load(Relaxed)
    }

    /// Notes where a committed message starts, if its sequence is one that the index holds.
    #[inline]
    pub(crate) fn index_message(&self, sequence: u64, position: u64) {
        if sequence.is_multiple_of(INDEX_STRIDE) {
            // ORDER(index): the frame at this position is committed.
            self.region.index(sequence / INDEX_STRIDE).store(position, Release);
        }
    }

    /// Gives up the old contents of the buffer that `term` will use, unless someone holds them.
    /// Only one thread at a time may call this.
    pub(crate) fn reclaim_for(&self, term: u64) -> bool {
        let floor = self.floor_for(term);
        if floor <= self.params.start_position.0 {
            return true;
        }
        // Looking first keeps the floor, and with it the history, where a slow reader has it.
        if self.is_held(floor) {
            return false;
        }
        // ORDER(floor): a droppable reader that copied overwritten bytes sees this floor.
        // ORDER(join): either a joining reader sees this floor, or the second look sees the reader.
        self.trailer().terms.floor.store(floor, Relaxed);
        fence(SeqCst);
        !self.is_held(floor)
    }

    /// Where the floor must be before `term` can be written.
    pub(crate) fn floor_for(&self, term: u64) -> u64 {
        term.saturating_sub(TERM_COUNT - 1).saturating_mul(self.params.term_length as u64)
    }
}

/// The mark of a committed frame in `term`. No two terms share one, and none is 0.
#[inline]
pub(crate) fn mark_of(term: u64) -> u32 {
    !(term as u32)
}
