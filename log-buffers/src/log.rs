//! A handle on one log, and what all of its users share.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crate::region::Region;
use crate::terms::TailWord;
use crate::trailer::{END_SHIFT, Trailer};
use crate::{Bell, EndReason, LogError, LogKind, LogParams, Position, Sequence, Tail};

/// One session's log. Clones share the mapping, which lasts until the last clone is dropped.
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
    /// Makes a log in this process's own memory. Without a bell, nobody can sleep on the log.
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
        let shared = TailWord::at(term, params.term_offset(start), params).0;
        let tail = if params.kind == LogKind::Shared { shared } else { start };
        trailer.tail.word.store(tail, Relaxed);
        if params.queue {
            self.queue().place_cursor();
        }
        self
    }

    /// The log's settings.
    #[inline]
    pub fn params(&self) -> &LogParams {
        &self.params
    }

    /// The bell that wakes those who sleep on the log.
    pub fn bell(&self) -> Option<&Bell> {
        self.bell.as_ref()
    }

    /// Wakes everyone who sleeps on the log, so that they check the log again.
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
        // ORDER(ended): whoever sees the reason sees every frame committed before it. The update
        // fails if a reason is already set, and that reason stays.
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
        // Relaxed: callers that rely on the floor fence first; see ORDER(floor) and ORDER(join).
        Position(self.trailer().terms.floor.load(Relaxed))
    }

    /// How far the driver has sent the log.
    pub fn head(&self) -> Position {
        // Relaxed: the value is only reported.
        Position(self.trailer().head.load(Relaxed))
    }

    /// Tells writers whether an Aeron peer receives the log, and by how much the peer's reported
    /// position may lag permanently. Call this before counting the peer as a receiver.
    pub fn set_foreign_lag(&self, lag: Option<usize>) {
        // Relaxed: published by the ORDER(receivers) update that follows.
        self.trailer().signals.foreign_lag.store(lag.map_or(0, |lag| lag.max(1) as u64), Relaxed);
    }

    /// Asks the writers of a log that goes to the network to split messages into frames of at most
    /// `length` bytes, padding included. A length under 256 counts as 256.
    ///
    /// Longer frames still come from a claim, from a message that fits its term only in full frames,
    /// and from a client of the first release.
    pub fn set_frame_hint(&self, length: Option<usize>) {
        let (word, hint) =
            (&self.trailer().signals.frame_hint, length.map_or(0, |length| length.max(1) as u64));
        // Relaxed: a writer may use either value. A needless store would take the cache line from the
        // writers, which read it for each message.
        if word.load(Relaxed) != hint {
            word.store(hint, Relaxed);
        }
    }

    /// How many messages of a retained topic the driver could not keep.
    pub fn unretained(&self) -> u64 {
        // Relaxed: the count rises before the keeper's ORDER(reader-position) passes the message.
        self.trailer().counters.unretained.load(Relaxed)
    }

    /// Counts a message that the driver could not keep. Call this before releasing the message.
    pub fn count_unretained(&self) {
        // Relaxed: as in `unretained`.
        self.trailer().counters.unretained.fetch_add(1, Relaxed);
    }

    #[inline]
    pub(crate) fn trailer(&self) -> &Trailer {
        self.region.trailer()
    }

    /// The position after the last claim, and the number of the next message. Both may be stale at
    /// once, and the sequence may be ahead of the position.
    pub fn tail(&self) -> Tail {
        let tail = &self.trailer().tail;
        if self.params.kind == LogKind::Shared {
            return self.terms().shared_tail().to_tail(&self.params);
        }
        // ORDER(tail): the frames below the tail are complete, and `sequence` is at least as
        // new.
        let position = tail.word.load(Acquire).min(self.params().max_position());
        Tail { position: Position(position), sequence: Sequence(tail.sequence.load(Acquire)) }
    }
}
