//! Reading a log: whole messages in order, and an account of anything missed.
//!
//! A reader that holds the log delivers each single-frame message in place, without a copy. A
//! droppable reader copies each frame, and keeps the copy only if the floor has not passed the
//! frame meanwhile.

mod latest;
mod slow_path;
mod topic;
mod walk;

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use latest::Latest;

use crate::frame::{HEADER_LENGTH, Head, LINE, SLACK, WHOLE, WIRE_ALIGNMENT};
use crate::slots::Owner;
use crate::topic::Envelope;
use crate::{
    Declaration, EndReason, JoinError, JoinPoint, Log, LogKind, Loss, Message, Position,
    ReaderSlot, Sequence, TopicPattern,
};

/// What a reader found next.
#[derive(Clone, Copy, Debug)]
pub enum Item<'a> {
    /// A message or, if fragments were asked for, a fragment.
    Message(Message<'a>),
    /// Messages that will never come. Reading continues after the loss.
    Loss(Loss),
    /// The session is over, and nothing follows.
    End(EndReason),
}

/// An [`Item`] that does not borrow.
#[derive(Clone, Copy)]
enum Found {
    /// The payload of the frame at `position`.
    InLog {
        position: u64,
        length: usize,
        sequence: u64,
        flags: u8,
    },
    /// A part of [`Reader::buffer`].
    InBuffer {
        part: (usize, usize),
        position: u64,
        sequence: u64,
        flags: u8,
    },
    Loss(Loss),
    End(EndReason),
}

/// One subscriber's progress through one log.
pub struct Reader {
    log: Log,
    slot: ReaderSlot,
    /// The position of the next frame.
    position: u64,
    /// The span of the last plain message, slack included.
    stride: u64,
    /// The position that is stored in the slot.
    published: u64,
    /// The number that the next message should have.
    expected: u64,
    /// Whether plain messages must take the slow path too.
    slow: bool,
    droppable: bool,
    fragments: bool,
    /// Messages with lower numbers are passed over.
    skip_below: u64,
    /// A loss that has not been reported yet, in bytes.
    lost: Option<u64>,
    /// Whether the last frame read was a gap in an image, with an unknown number of messages.
    uncounted: bool,
    /// Whether message `expected` is owed to the subscriber, even if it began before `position`.
    owed: bool,
    /// Whether the subscriber has the messages below `skip_below` from an earlier reader.
    continued: bool,
    /// The subscriber has every message from here on.
    intact_from: u64,
    /// The value of `intact_from` that this reader last stored in the slot.
    stated_intact_from: Option<u64>,
    /// The position and sequence of a message whose last fragment is still to come.
    partial: Option<(u64, u64)>,
    buffer: Vec<u8>,
    current: Option<Found>,
    finished: bool,
    declaration: Option<Arc<Declaration>>,
    /// Whether each message starts with an envelope.
    enveloped: bool,
    /// The envelope of the message that was last found.
    envelope: Envelope,
    /// The names to deliver, if the log may have others.
    filter: Option<TopicPattern>,
    /// Whether the message in [`Reader::partial`] is of another name, and so is not copied.
    unwanted: bool,
    /// Set if only the newest messages are delivered.
    latest: Option<Box<Latest>>,
}

impl Reader {
    /// Attaches to a join point from [`ReaderSlots::add`](crate::ReaderSlots::add). With
    /// `fragments`, long messages are delivered frame by frame and not reassembled.
    ///
    /// # Errors
    /// When the join point does not match its slot, or is already attached.
    pub fn attach(log: Log, point: JoinPoint, fragments: bool) -> Result<Self, JoinError> {
        let words = log.readers().words(point.slot);
        if !words.take_from(Owner::Vacant) {
            return Err(JoinError::BadSlot);
        }
        let position = point.position.0;
        let placed = words.position() == position
            && position <= log.params().max_position()
            && position.is_multiple_of(log.params().alignment() as u64);
        let Some(role) = words.state().role().filter(|_| placed) else {
            words.leave_to(Owner::Vacant);
            return Err(JoinError::BadSlot);
        };
        let intact_from = if point.sequence.0 == 0 { 0 } else { words.intact_from() };
        Ok(Self {
            log,
            slot: point.slot,
            position,
            stride: 0,
            published: position,
            expected: point.sequence.0,
            slow: true,
            droppable: !role.holds,
            fragments,
            skip_below: if point.exact { point.sequence.0 } else { 0 },
            lost: None,
            uncounted: false,
            owed: point.exact,
            continued: false,
            intact_from,
            stated_intact_from: None,
            partial: None,
            buffer: Vec::new(),
            current: None,
            finished: false,
            declaration: None,
            enveloped: false,
            envelope: Envelope::default(),
            filter: None,
            unwanted: false,
            latest: None,
        })
    }

    /// The log being read.
    #[inline]
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The slot that this reader moves.
    pub fn slot(&self) -> ReaderSlot {
        self.slot
    }

    /// Where the first undelivered message starts, and its number.
    pub fn progress(&self) -> (Position, Sequence) {
        let (position, sequence) = self.partial.unwrap_or((self.position, self.expected));
        (Position(position), Sequence(sequence))
    }

    /// Declares that the subscriber wants this session from `sequence` on, and has read up to
    /// `position` if that is known. Anything between that point and this reader's start is reported
    /// as a loss. Nothing before that point is delivered.
    ///
    /// A flush then assumes that the subscriber has every message before `sequence`, unless
    /// [`Reader::missed_before`] says otherwise.
    pub fn continue_from(&mut self, position: Option<Position>, sequence: Sequence) {
        let bytes = position.map_or(0, |position| self.position.saturating_sub(position.0));
        let sequenced = self.log.params().sequenced;
        if bytes > 0 || (sequenced && self.expected > sequence.0) {
            self.lost = Some(bytes);
        }
        if sequenced {
            (self.expected, self.skip_below) = (sequence.0, sequence.0);
        }
        (self.owed, self.slow) = (true, true);
        (self.continued, self.intact_from) = (true, 0);
    }

    /// The position from which the subscriber has had every message, or 0 if it has missed nothing.
    pub fn intact_from(&self) -> Position {
        Position(self.intact_from)
    }

    /// Declares that the subscriber lacks a message from before `position`. Position 0 has no
    /// effect.
    pub fn missed_before(&mut self, position: Position) {
        (self.intact_from, self.slow) = (self.intact_from.max(position.0), true);
    }

    /// Whether [`Item::End`] has been delivered.
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.finished
    }

    /// Hands up to `limit` items to `handler`, then releases them. Returns how many there were.
    #[inline]
    pub fn poll(&mut self, limit: usize, handler: impl FnMut(Item<'_>)) -> usize {
        let count = self.poll_held(limit, handler);
        self.release();
        count
    }

    /// As [`Reader::poll`], but the items do not count as taken until [`Reader::release`], so a
    /// publisher's flush keeps waiting for them. The caller must release before it sleeps.
    #[inline]
    pub fn poll_held(&mut self, limit: usize, mut handler: impl FnMut(Item<'_>)) -> usize {
        self.current = None;
        if self.enveloped {
            return self.poll_enveloped(limit, handler);
        }
        let mut count = 0;
        while count < limit {
            if let Some((head, found)) = self.next_plain() {
                handler(self.view(found));
                count += 1;
                if count < limit {
                    count += self.poll_repeats(head, limit - count, |message, _| {
                        handler(Item::Message(message));
                        true
                    });
                }
            } else if let Some(found) = self.next_slowly() {
                handler(self.view(found));
                count += 1;
            } else {
                break;
            }
        }
        count
    }

    /// Passes up to `limit` messages of the same length as the plain message just taken to `each`,
    /// with the filter, until `each` returns false. Returns how many there were.
    #[inline(always)]
    fn poll_repeats(
        &mut self,
        head: Head,
        limit: usize,
        mut each: impl FnMut(Message<'_>, Option<&TopicPattern>) -> bool,
    ) -> usize {
        let (declaration, filter) = (self.declaration.as_deref(), self.filter.as_ref());
        let Self { log, position, expected, stride, .. } = self;
        let (session, length, stride) =
            (log.params().session, head.length() - HEADER_LENGTH, *stride);
        let (first, end) =
            (*position, position.saturating_add(stride.saturating_mul(limit as u64)));
        let (mut count, sole) = (0, log.readers().has_one());
        log.frames().repeats(first - stride, head, stride, end, |at| {
            if sole {
                // Storing the same value takes the cache line out of the writer's cache. To write
                // the line again the writer then only fetches it, which an EPYC does three to six
                // times as fast as invalidating a shared copy. The slot holds the frame, so the
                // value cannot change. Storing back a shared log's commit marks too gains nothing.
                // ORDER(commit): a reader that joins now may load this store and not the writer's.
                log.region.word(at).store(head.0, Release);
            }
            let sequence = log.frames().sequence_at(at);
            (*position, *expected, count) = (at + stride, sequence.wrapping_add(1), count + 1);
            // SAFETY: as in `view`.
            let payload = unsafe { log.region.slice(at + HEADER_LENGTH as u64, length) };
            let message = Message::new(payload, session, Position(at), Sequence(sequence));
            each(message.of_topic(declaration), filter)
        });
        count
    }

    /// Moves to the next item, if there is one. [`Reader::current`] then returns the item.
    #[inline]
    pub fn advance(&mut self) -> bool {
        self.current = if self.enveloped { self.next_enveloped() } else { self.next() };
        self.release();
        self.current.is_some()
    }

    /// The item that [`Reader::advance`] last found.
    #[inline]
    pub fn current(&self) -> Option<Item<'_>> {
        let item = self.view(self.current?);
        Some(if self.enveloped { self.opened(item) } else { item })
    }

    #[inline(always)]
    fn next(&mut self) -> Option<Found> {
        self.next_plain().map(|(_, found)| found).or_else(|| self.next_slowly())
    }

    /// Tells writers how far this reader has come.
    #[inline]
    pub fn release(&mut self) {
        if self.published != self.position {
            self.published = self.position;
            self.log.readers().publish_position(self.log.readers().words(self.slot), self.position);
        }
    }

    /// How far this reader has come, if it has not [released](Self::release) all of that.
    pub fn held(&self) -> Option<Position> {
        (self.published != self.position).then_some(Position(self.position))
    }

    /// Releases only what had been handed out when [`Reader::held`] returned `position`.
    pub fn release_to(&mut self, position: Position) {
        if self.published < position.0 && position.0 <= self.position {
            self.published = position.0;
            self.log.readers().publish_position(self.log.readers().words(self.slot), position.0);
        }
    }

    /// The next frame, if it is a whole message that can be delivered in place.
    #[inline]
    fn next_plain(&mut self) -> Option<(Head, Found)> {
        let position = self.position;
        let head = self.log.frames().committed(position).filter(|_| !self.slow)?;
        if !head.is_plain_message() || !head.fits(self.log.frames().room_at(position)) {
            return None;
        }
        let sequence = self.log.frames().sequence_at(position);
        self.expected = sequence.wrapping_add(1);
        self.position = self.after(position, head);
        self.stride = self.position - position;
        let length = head.length() - HEADER_LENGTH;
        Some((head, Found::InLog { position, length, sequence, flags: WHOLE }))
    }

    /// The position after a frame and its slack padding. A flush counts the slack as part of the
    /// frame.
    #[inline]
    fn after(&self, position: u64, head: Head) -> u64 {
        let end = position + self.log.frames().span(head) as u64;
        let slack = !end.is_multiple_of(LINE as u64)
            && self.log.params().kind == LogKind::Image
            && self.log.frames().committed(end) == Some(SLACK);
        if slack { end + WIRE_ALIGNMENT as u64 } else { end }
    }

    #[inline]
    fn view(&self, found: Found) -> Item<'_> {
        let (payload, position, sequence, flags) = match found {
            Found::InLog { position, length, sequence, flags } => {
                // SAFETY: only a reader that holds the log produces `InLog`. The frame is
                // committed. The slot is at or before the frame's end, and holds the frame's term
                // until a `&mut self` call moves on.
                let payload =
                    unsafe { self.log.region.slice(position + HEADER_LENGTH as u64, length) };
                (payload, position, sequence, flags)
            }
            Found::InBuffer { part: (start, end), position, sequence, flags } => {
                (&self.buffer[start..end], position, sequence, flags)
            }
            Found::Loss(loss) => return Item::Loss(loss),
            Found::End(reason) => return Item::End(reason),
        };
        let session = self.log.params().session;
        let message = Message::new(payload, session, Position(position), Sequence(sequence));
        Item::Message(message.with_flags(flags).of_topic(self.declaration.as_deref()))
    }
}
