//! The reader's slow path: padding, fragments, loss, being overtaken, and the end.

use std::sync::atomic::Ordering::{Acquire, SeqCst};

use super::{Found, Reader};
use crate::frame::{FIRST, HEADER_LENGTH, Head, LAST, LINE, LOST, PAD, UNKNOWN_SEQUENCE, WHOLE};
use crate::sync::fence;
use crate::{EndReason, LogKind, Loss, Missed, Position, Tail};

impl Reader {
    #[inline]
    pub(super) fn next_slowly(&mut self) -> Option<Found> {
        // An idle reader spins through here, so this path returns after two loads.
        if !self.slow
            && self.log.ended().is_none()
            && self.log.frames().committed(self.position).is_none()
        {
            return None;
        }
        let found = if self.latest.is_some() { self.next_latest() } else { self.search() };
        if self.lost.is_some() || matches!(found, Some(Found::Loss(_))) {
            self.note_loss();
        }
        if self.stated_intact_from.replace(self.intact_from) != Some(self.intact_from) {
            self.log.readers().words(self.slot).set_intact_from(self.intact_from);
        }
        self.slow = self.droppable
            || self.finished
            || self.lost.is_some()
            || self.partial.is_some()
            || self.skip_below > 0;
        found
    }

    /// Tells publishers of a loss that ends at the reader's position.
    #[cold]
    fn note_loss(&mut self) {
        self.intact_from = self.intact_from.max(self.position);
        if self.log.readers().status(self.slot).is_some_and(|(role, _)| role.receivers > 0) {
            let (end, none) = (Position(self.position), Missed::default());
            self.log.receivers().note_losses(match self.droppable {
                true => Missed { dropped_before: end, ..none },
                false => Missed { lost_before: end, ..none },
            });
        }
    }

    #[inline(never)]
    fn search(&mut self) -> Option<Found> {
        // The slot does not move during the search, so a reader that holds the log meets at most a
        // log's worth of frames.
        let mut budget = 2 * self.log.params().capacity() as u64;
        while !self.finished {
            if budget == 0 {
                // More frames remain, so a caller that is about to sleep must be woken.
                self.log.ring();
                break;
            }
            // ORDER(ended), ORDER(tail): both are read before the frame, so that neither is seen
            // ahead of a frame.
            let ended = self.log.ended();
            let tail = self.lost.and_then(|_| self.log.terms().settled_tail());
            let position = self.position;
            let frame = self.log.frames().committed(position);
            let frame = frame.map(|head| {
                (head, self.log.frames().sequence_at(position), self.after(position, head))
            });
            if !self.was_overtaken() {
                let Some((head, sequence, end)) = frame else { return self.at_tail(ended, tail) };
                if !head.fits(self.log.frames().room_at(position)) {
                    return self.end_as_corrupt();
                }
                if let Some(found) = self.take(head, sequence, end) {
                    return Some(found);
                }
            }
            let most = self.log.params().term_length as u64;
            budget = budget.saturating_sub((self.position - position).clamp(1, most));
        }
        None
    }

    /// Handles the well-formed frame from the reader's position to `end`.
    fn take(&mut self, head: Head, sequence: u64, end: u64) -> Option<Found> {
        let (position, flags) = (self.position, head.flags() & WHOLE);
        if head.kind() == PAD {
            self.position = end;
            if head.flags() & LOST == 0 {
                return None;
            }
            self.lose(position, end);
            self.uncounted = sequence == UNKNOWN_SEQUENCE;
            return if self.uncounted { None } else { self.report_loss(Some(sequence)) };
        }

        self.uncounted = false;
        if flags & FIRST != 0 {
            // If an earlier message is unfinished, its writer has abandoned it.
            self.partial = None;
            if sequence >= self.skip_below {
                if let Some(loss) = self.report_loss(Some(sequence)) {
                    return Some(loss);
                }
                self.skip_below = 0;
                self.expected = sequence;
                self.partial = Some((position, sequence));
                self.buffer.clear();
                self.unwanted = flags != WHOLE && self.begins_unwanted(head);
            }
        }
        let Some((start, _)) = self.partial.filter(|&(_, wanted)| wanted == sequence) else {
            // This frame continues a message whose beginning the reader did not get. A loss that
            // was reported while the message was being written could not count the message, because
            // its writer might still have abandoned it.
            if self.owed && sequence >= self.expected.max(self.skip_below) {
                self.lost.get_or_insert(0);
            }
            self.lost = self.lost.map(|bytes| bytes.saturating_add(end - position));
            if !self.continued || sequence >= self.skip_below {
                self.intact_from = self.intact_from.max(end);
            }
            self.position = end;
            return None;
        };

        let length = head.length() - HEADER_LENGTH;
        let alone = self.fragments || flags == WHOLE;
        let lent = alone && !self.droppable;
        if !lent && !self.unwanted && !self.copy(length, end, alone) {
            return None;
        }
        self.position = end;
        if flags & LAST != 0 {
            self.partial = None;
            self.expected = sequence.wrapping_add(1);
        }
        let part = (0, self.buffer.len());
        match (lent, alone) {
            _ if self.unwanted => None,
            (true, _) => Some(Found::InLog { position, length, sequence, flags }),
            (false, true) => Some(Found::InBuffer { part, position, sequence, flags }),
            _ if flags & LAST == 0 => None,
            _ => Some(Found::InBuffer { part, position: start, sequence, flags: WHOLE }),
        }
    }

    /// Appends the next frame's payload to the buffer. If the frame is lost, moves on and returns
    /// false.
    fn copy(&mut self, length: usize, end: u64, alone: bool) -> bool {
        let payload = self.position + HEADER_LENGTH as u64;
        if alone {
            self.buffer.clear();
        } else if self.buffer.len() + length > self.log.params().max_message {
            self.lose(self.position, end);
            self.position = end;
            return false;
        }
        if self.droppable {
            self.log.region.snapshot(payload, length, &mut self.buffer);
            return !self.was_overtaken();
        }
        // SAFETY: the frame is committed, and this reader's slot holds it.
        self.buffer.extend_from_slice(unsafe { self.log.region.slice(payload, length) });
        true
    }

    /// Whether the bytes that a droppable reader has just read may have been overwritten. If so,
    /// the reader moves to the start of the newest term, where it has the most time to catch up.
    fn was_overtaken(&mut self) -> bool {
        if !self.droppable {
            return false;
        }
        let (params, floor) = (self.log.params(), self.floor_after_reading());
        if floor <= self.position {
            return false;
        }
        let newest = params.term_start(self.log.tail().position.0.saturating_sub(1));
        let rejoin = newest.max(floor);
        self.lose(self.position, rejoin);
        self.position = rejoin;
        true
    }

    /// The position below which the bytes that were just read may have been overwritten.
    pub(super) fn floor_after_reading(&self) -> u64 {
        // ORDER(floor): if any byte read was newer than the frame, the floor read below is newer
        // too. In a shared log, that byte's writer may differ from the writer that raised the floor
        // and fenced. Only sequentially consistent fences order accesses through a third thread.
        let params = self.log.params();
        fence(if params.kind == LogKind::Shared { SeqCst } else { Acquire });
        self.log.floor().0.min(params.max_position()) & !(LINE as u64 - 1)
    }

    /// Counts `start..end` as lost, together with any message in progress.
    fn lose(&mut self, start: u64, end: u64) {
        let start = self.partial.take().map_or(start, |(position, _)| position);
        self.lost = Some(self.lost.unwrap_or(0).saturating_add(end - start));
        self.owed = true;
    }

    /// Reports the pending loss, if any, which ends just before message `next`.
    fn report_loss(&mut self, next: Option<u64>) -> Option<Found> {
        let bytes = self.lost.take()?;
        let params = self.log.params();
        let next = next.filter(|_| params.sequenced);
        let messages = next.map(|next| next.saturating_sub(self.expected));
        self.expected = next.map_or(self.expected, |next| next.max(self.expected));
        // A run that held only padding, or only messages that were to be skipped, is not a loss.
        (messages != Some(0)).then_some(Found::Loss(Loss::new(params.session, bytes, messages)))
    }

    /// Reports a pending loss or the end when there is no frame to read. `tail` was read before the
    /// check for a frame.
    fn at_tail(&mut self, ended: Option<EndReason>, tail: Option<Tail>) -> Option<Found> {
        if self.lost.is_some() {
            let next = match tail {
                Some(tail) if tail.position.0 == self.position => tail.sequence,
                // The tail is moving, and whoever moves it will wake this reader.
                _ if ended.is_none() => return None,
                _ => self.log.tail().sequence,
            };
            let counted = self.log.params().kind != LogKind::Image
                || (!self.uncounted && next.0 > self.expected);
            if let Some(loss) = self.report_loss(counted.then_some(next.0)) {
                return Some(loss);
            }
        }
        self.finish(ended?)
    }

    pub(super) fn finish(&mut self, reason: EndReason) -> Option<Found> {
        self.finished = true;
        Some(Found::End(reason))
    }
}
