//! Reading a log as datagrams: as runs of frames here, and as slices in `slice`.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crate::frame::{FIRST, HEADER_LENGTH, Head, PAD, WHOLE};
use crate::slice::Checkpoints;
use crate::{Cut, JoinError, Log, LogKind, Position, ReaderSlot, Role, Sequence, Start};

/// A run of whole frames that fits one datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// How many bytes to send. A long PAD sends only its header, and ends the run.
    pub length: usize,
    /// How far the run reaches in the log.
    pub span: usize,
}

/// The sender's access to a log. A tap keeps frames that may be retransmitted from being
/// overwritten.
pub struct Tap {
    pub(crate) log: Log,
    slot: ReaderSlot,
    held: u64,
    /// The end of what has been handed out. Every frame from the oldest up to here has been seen
    /// committed.
    pub(crate) cut: Cut,
    /// The furthest that the cut's frame has been. Unlike a position given to `fork`, this is known
    /// to be a frame boundary, so no frame may cross it.
    pub(crate) frontier: u64,
    pub(crate) checkpoints: Checkpoints,
}

impl Tap {
    /// Takes a slot at the oldest frame of `log`. The slot is freed on drop.
    ///
    /// # Errors
    /// When every slot is taken.
    pub fn attach(log: Log) -> Result<Self, JoinError> {
        let point = log.readers().join(Start::Earliest, Role::SENDER)?;
        let start = point.position.0;
        let (cut, checkpoints) = (Cut::at_frame(start), Checkpoints::new(log.params()));
        Ok(Self { log, slot: point.slot, held: start, cut, frontier: start, checkpoints })
    }

    /// Makes another tap that holds the same frames as this tap, and hands out frames from
    /// `position` on. `position` should be the start of a frame that this tap has seen.
    ///
    /// # Errors
    /// When every slot is taken, or a writer has begun to reclaim what this tap holds.
    pub fn fork(&self, position: Position) -> Result<Self, JoinError> {
        let slot = self.log.readers().reserve()?;
        // A writer that has raised the floor may have checked the new slot already, and may check
        // this tap's slot only after this tap has moved on. The writer would then see neither hold.
        if !self.log.readers().place_slot(slot, Role::SENDER, self.held) {
            self.log.readers().depart(slot);
            return Err(JoinError::Overtaken);
        }
        let cut = Cut::at_frame(position.0.min(self.frontier).max(self.oldest().0));
        let mut checkpoints = Checkpoints::new(self.log.params());
        checkpoints.insert(cut.frame);
        Ok(Self { log: self.log.clone(), slot, cut, checkpoints, ..*self })
    }

    /// Counts every frame that `other` has seen as handed out, if `other` is a tap of the same log.
    #[inline]
    pub fn follow(&mut self, other: &Self) {
        if std::ptr::eq(self.log.trailer(), other.log.trailer()) {
            self.frontier = self.frontier.max(other.frontier);
            self.cut = Cut::at_frame(self.frontier);
        }
    }

    /// The log being read.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The oldest frame that can still be sent.
    pub fn oldest(&self) -> Position {
        let params = self.log.params();
        Position(params.term_start(self.held).max(params.start_position.0))
    }

    /// The end of the frames that have been handed out whole.
    pub fn scanned(&self) -> Position {
        self.cut.frame()
    }

    /// The end of what has been handed out, which a slice may leave within the next frame.
    pub fn cut(&self) -> Cut {
        self.cut
    }

    /// The number of the first message that starts at or after `position`, which is
    /// [`Tap::oldest`] or [`Tap::scanned`].
    pub fn sequence_from(&self, position: Position) -> Sequence {
        // The tail is read first, so if the walk finds nothing, no message before that tail was
        // missed.
        let (tail, frames) = (self.log.tail(), self.log.frames());
        frames.first_sequence_from(position.0).unwrap_or_else(|| {
            if self.log.params().kind != LogKind::Shared || position >= tail.position {
                return tail.sequence;
            }
            // An open claim has stopped the walk, and the tail counts that claim's messages.
            let oldest = self.oldest().0;
            let before = frames.fragments_from(oldest).take_while(|&(at, _)| at < position.0);
            let term = self.log.trailer().term(self.log.params().term_of(oldest));
            Sequence(match before.last() {
                Some((at, _)) => frames.sequence_at(at).wrapping_add(1),
                // ORDER(term-open): the slot keeps the term's words from being reused.
                None => term.first_sequence.load(Acquire),
            })
        })
    }

    /// Counts the frames before `position`, which the log's tail has been at, as handed out. Returns
    /// false if one of them is not committed yet. It stops early at a malformed frame.
    pub fn skip_to(&mut self, position: Position) -> bool {
        let (term, capacity) = (self.log.params().term_length, self.log.params().capacity());
        // A corrupt tail must not make this a long walk.
        let end = position.0.min(self.oldest().0.saturating_add(capacity as u64));
        while self.cut.frame < end {
            if !self.has_more() {
                return false;
            }
            if self.next_run((end - self.cut.frame).min(term as u64) as usize).is_none() {
                break;
            }
        }
        true
    }

    /// Whether this tap would keep writers from opening the term after the one that they are in.
    pub fn is_in_the_way(&self) -> bool {
        let params = self.log.params();
        let floor = self.log.terms().floor_for(params.term_of(self.log.tail().position.0) + 1);
        floor > params.start_position.0 && self.held <= floor
    }

    /// If `position` is in the middle of a message whose start is still held, returns that start.
    /// Otherwise returns `position`.
    pub fn message_start(&self, position: Position) -> Position {
        let held = self.log.frames().fragments_from(self.oldest().0);
        let before = held.take_while(|&(at, _)| at < position.0);
        let open = before.fold(None, |open, (at, head)| match head.flags() & WHOLE {
            FIRST => Some(Position(at)),
            0 => open,
            _ => None,
        });
        open.unwrap_or(position)
    }

    /// Whether a committed frame follows the frames that have been handed out.
    #[inline]
    pub fn has_more(&self) -> bool {
        self.log.frames().committed(self.cut.frame).is_some()
    }

    /// Whether the next frame to hand out is malformed or longer than `max_frame`.
    pub fn is_corrupt(&self, max_frame: usize) -> bool {
        self.has_more() && self.sendable(self.cut, max_frame).is_none()
    }

    /// The head of the frame that `cut` is in, if it is committed and can be sent.
    #[inline(always)]
    pub(crate) fn sendable(&self, cut: Cut, max_frame: usize) -> Option<Head> {
        let frames = self.log.frames();
        frames.frame_at(cut.frame).filter(|&head| {
            let (span, sent) = (frames.span(head), (cut.position - cut.frame) as usize);
            let whole = if head.kind() == PAD { sent == 0 } else { span <= max_frame };
            whole && sent < head.length() && !self.crosses_frontier(cut.frame, span)
        })
    }

    /// The next new frames, in at most `room` bytes. A frame that a slice has begun is sent whole.
    #[inline]
    pub fn next_run(&mut self, room: usize) -> Option<Run> {
        let start = self.cut.frame;
        let run = self.measure(start, room, |position| self.log.frames().committed(position))?;
        self.hand_out(Cut::at_frame(start + run.span as u64));
        Some(run)
    }

    #[inline]
    pub(crate) fn hand_out(&mut self, cut: Cut) {
        (self.cut, self.frontier) = (cut, self.frontier.max(cut.frame));
        self.checkpoints.insert(cut.frame);
    }

    /// Frames that were handed out before, from `position` on, in at most `room` bytes.
    /// There are none if `position` is no longer held, or is evidently not the start of a frame.
    pub fn earlier_run(&self, position: Position, room: usize) -> Option<Run> {
        let params = self.log.params();
        let head = |position: u64| {
            let [head, place, term, _] = self.log.region.header(position);
            // Relaxed: this thread has seen everything below the cut committed.
            let own = position < self.cut.frame
                && place.load(Relaxed) as u32 as usize == params.term_offset(position)
                && (term.load(Relaxed) >> 32) as i32 == params.term_id(position);
            own.then(|| Head(head.load(Relaxed)))
        };
        if position < self.oldest() || !position.0.is_multiple_of(params.alignment() as u64) {
            return None;
        }
        self.measure(position.0, room, head)
            .filter(|run| position.0 + run.span as u64 <= self.cut.frame)
    }

    #[inline]
    fn measure(&self, start: u64, room: usize, head: impl Fn(u64) -> Option<Head>) -> Option<Run> {
        let frames = self.log.frames();
        let term_room = frames.room_at(start);
        let mut length = 0;
        while length < room.min(term_room) {
            let position = start + length as u64;
            let Some(head) = head(position) else { break };
            let (span, left) = (frames.span(head), term_room - length);
            if !head.fits(left) || span > left || self.crosses_frontier(position, span) {
                break;
            }
            if head.kind() == PAD && span > HEADER_LENGTH && length + HEADER_LENGTH <= room {
                return Some(Run { length: length + HEADER_LENGTH, span: length + span });
            }
            if length + span > room {
                break;
            }
            length += span;
            if position >= self.frontier {
                let end =
                    frames.repeats(position, head, span as u64, start + room as u64, |_| true);
                length = (end - start) as usize;
            }
        }
        (length > 0).then_some(Run { length, span: length })
    }

    #[inline]
    fn crosses_frontier(&self, position: u64, span: usize) -> bool {
        position < self.frontier && position + span as u64 > self.frontier
    }

    /// Bytes that were handed out and are still held, within one term.
    #[inline]
    pub fn bytes(&self, position: Position, length: usize) -> Option<&[u8]> {
        let held = position >= self.oldest()
            && length <= self.log.frames().room_at(position.0)
            && position.0.saturating_add(length as u64) <= self.cut.position;
        // SAFETY: the bytes are committed, and the slot holds them until `&mut self` moves it.
        held.then(|| unsafe { self.log.region.slice(position.0, length) })
    }

    /// Takes back everything from `position` on. `position` is the start of a run or a slice that
    /// could not be sent.
    pub fn rewind(&mut self, position: Position) {
        if let Some(cut) = self.cut_at(position.max(self.oldest())) {
            self.cut = cut;
        }
    }

    /// Lets writers reuse the terms before the term that holds `position`, and records the head.
    pub fn release_to(&mut self, position: Position) {
        // Relaxed: the head is only reported.
        self.log.trailer().head.store(self.cut.frame, Relaxed);
        let position = position.0.min(self.cut.frame);
        if position > self.held {
            self.held = position;
            self.log.readers().publish_position(self.log.readers().words(self.slot), position);
        }
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.log.readers().depart(self.slot);
    }
}
