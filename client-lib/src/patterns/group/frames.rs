//! Writes and reads frames of any length on streams, without blocking.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use termline_log::{Bell, EndReason, Item, Position, SessionId};

use super::wire::{Frame, garbled};
use super::{Group, MemberId};
use crate::patterns::chunk::{Chunk, Reassembler};
use crate::{Circuit, Error, OfferError, Publication, Subscription};

/// The longest chunk of a frame. A byte before each chunk says whether it is the last.
const MAX_CHUNK: usize = 16 << 10;
/// The longest frame: a message, with room for an address and a vector clock.
const MAX_FRAME: usize = Group::MAX_MESSAGE + MAX_CHUNK - 1;
/// The most bytes in a batch of frames. A short term takes no more at once.
const MAX_BATCH: usize = 8 << 10;
/// A writer is full once this many bytes wait for room in its log.
const MAX_PENDING: usize = 64 << 10;
/// How many chunks are read from one session before the next session has its turn.
pub(crate) const READ_QUOTA: usize = 64;

pub(super) type FrameAssembler = Reassembler<MAX_FRAME>;

pub(crate) fn split_circuit(circuit: Circuit) -> (FrameWriter, FrameReader) {
    (FrameWriter::new(circuit.publication), FrameReader::new(circuit.subscription))
}

/// Waits for a circuit's first frame. `left` returns the remaining time.
pub(crate) fn receive_first(
    circuit: &mut Circuit,
    left: impl Fn() -> Duration,
) -> Result<Vec<u8>, Error> {
    let mut frame = Reassembler::default();
    while !append(&mut frame, circuit.recv(left())?.payload()).ok_or_else(garbled)? {}
    Ok(std::mem::take(frame.message()))
}

/// Adds a chunk to its frame. Returns whether the frame is complete, or `None` if the chunk is
/// malformed.
pub(super) fn append(frame: &mut FrameAssembler, message: &[u8]) -> Option<bool> {
    let (&last, bytes) = message.split_first()?;
    frame.add(Chunk { bytes, is_last: last != 0 })
}

/// Writes frames to a publication, and queues those that do not fit yet.
pub(crate) struct FrameWriter {
    publication: Publication,
    /// In a shared log, the sender's id, which comes before each chunk.
    sender: Option<[u8; 4]>,
    /// The frames that are not completely written yet.
    pending: VecDeque<PendingFrame>,
    /// The messages that are written, until the peer is seen to have taken them.
    untaken: VecDeque<WrittenMessage>,
    /// How many bytes of the first pending frame are written.
    written: usize,
    /// How many bytes of all pending frames are not written.
    unwritten: usize,
    refusal: Option<OfferError>,
}

struct PendingFrame {
    frame: Frame,
    /// The message's number, if the frame is one of a member's own messages.
    number: Option<u64>,
}

struct WrittenMessage {
    number: u64,
    end: Position,
}

impl FrameWriter {
    pub fn new(publication: Publication) -> Self {
        let (pending, untaken) = Default::default();
        let (sender, refusal) = (None, None);
        Self { publication, sender, pending, untaken, written: 0, unwritten: 0, refusal }
    }

    /// A writer for a log that `sender` shares with others.
    pub fn shared(publication: Publication, sender: MemberId) -> Self {
        Self { sender: Some(sender.0.to_le_bytes()), ..Self::new(publication) }
    }

    pub fn is_full(&self) -> bool {
        self.unwritten >= MAX_PENDING
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Whether the peer of a circuit has stopped reading.
    pub fn is_abandoned(&self) -> bool {
        self.publication.watched_end().is_some()
            || self.refusal.is_some_and(|refusal| refusal != OfferError::BackPressure)
    }

    /// Why nothing more can be written, unless the cause is that the peer or the driver has ended.
    pub fn fault(&self) -> Option<OfferError> {
        self.refusal.filter(|refusal| {
            !refusal.is_transient() && *refusal != OfferError::Ended(EndReason::DriverStopped)
        })
    }

    /// The number of the first message that the peer has not taken.
    pub fn first_untaken(&mut self) -> Option<u64> {
        if let Some(taken) = self.publication.log().receivers().confirmed() {
            self.untaken.drain(..self.untaken.partition_point(|it| it.end <= taken));
        }
        let written = self.untaken.front().map(|message| message.number);
        written.or_else(|| self.pending.iter().find_map(|frame| frame.number))
    }

    /// Whether the peer has taken everything. If the peer dies first, the home announces that.
    pub fn is_flushed(&mut self) -> bool {
        !self.has_pending() && self.publication.flush(Duration::ZERO).is_ok()
    }

    /// Queues a frame and writes what fits. `number` is given for a member's own messages.
    pub fn push(&mut self, frame: &Frame, number: Option<u64>) {
        // Drop confirmed entries before growing. A log holds a bounded number of messages, so this
        // bounds the list.
        if self.untaken.len() == self.untaken.capacity() && number.is_some() {
            self.first_untaken();
            self.untaken.reserve(self.untaken.len() + READ_QUOTA);
        }
        self.queue(frame, number);
        self.write();
    }

    /// Queues a frame for the next [`write`](Self::write).
    pub fn queue(&mut self, frame: &Frame, number: Option<u64>) {
        self.unwritten += frame.len();
        self.pending.push_back(PendingFrame { frame: frame.clone(), number });
    }

    /// Writes as many chunks as fit, and returns whether any did.
    pub fn write(&mut self) -> bool {
        let before = self.unwritten;
        while self.pending.len() > 1 && self.refusal.is_none() && self.write_batch() {}
        while let Some(PendingFrame { frame, number }) = self.pending.front() {
            let Chunk { bytes, is_last } = Chunk::next(&frame[self.written..], MAX_CHUNK);
            let parts = [self.sender.as_slice().as_flattened(), &[is_last.into()], bytes];
            self.refusal = self.publication.offer_vectored(&parts).err();
            if self.refusal.is_some() {
                break;
            }
            self.unwritten -= bytes.len();
            self.written += bytes.len();
            if is_last {
                let end = self.publication.written();
                self.untaken.extend(number.map(|number| WrittenMessage { number, end }));
                self.written = 0;
                self.pending.pop_front();
            }
            while self.pending.len() > 1 && self.write_batch() {}
        }
        self.unwritten < before
    }

    /// Writes the short frames at the front with one wake-up of the reader, and returns whether any
    /// fit. A member's own messages are left out, because the end of each has to be known.
    fn write_batch(&mut self) -> bool {
        let (mut chunks, mut ranges) = (Vec::new(), Vec::new());
        for PendingFrame { frame, number } in self.pending.iter().take(READ_QUOTA) {
            if self.written > 0 || number.is_some() || chunks.len() + frame.len() > MAX_BATCH {
                break;
            }
            let start = chunks.len();
            for part in [self.sender.as_slice().as_flattened(), &[true.into()], frame] {
                chunks.extend_from_slice(part);
            }
            ranges.push(start..chunks.len());
        }
        let chunks = Vec::from_iter(ranges.into_iter().map(|range| &chunks[range]));
        // The single write that follows meets any refusal again, and notes it.
        let batch = (chunks.len() > 1).then(|| self.publication.offer_batch(&chunks).ok());
        let count = batch.flatten().map_or(0, |batch| batch.count());
        self.unwritten -= self.pending.drain(..count).map(|it| it.frame.len()).sum::<usize>();
        count > 0
    }

    /// Asks for the bell when there is room for pending frames or, if `flushing`, when the peer has
    /// taken everything.
    pub fn arm(&self, flushing: bool) -> Option<&Bell> {
        if self.has_pending() || flushing {
            self.publication.expect_progress(!self.has_pending());
        }
        self.publication.log().bell()
    }

    /// The writer's bells, among them the one that all streams of its client share.
    pub fn bells(&self) -> impl Iterator<Item = &Bell> {
        self.publication.bells()
    }
}

/// Reads frames from every session of a subscription.
pub(crate) struct FrameReader {
    subscription: Subscription,
    partial: HashMap<SessionId, FrameAssembler>,
}

/// The result of one [`FrameReader::read`].
#[derive(Default)]
pub(crate) struct ReadResult {
    pub frames: Vec<(SessionId, Vec<u8>)>,
    /// Why a session ended, if one did. The end came after that session's frames.
    pub end: Option<EndReason>,
    pub progress: bool,
}

impl FrameReader {
    pub fn new(subscription: Subscription) -> Self {
        Self { subscription, partial: HashMap::new() }
    }

    /// Reads up to `quota` chunks from each session.
    pub fn read(&mut self, quota: impl Fn(SessionId) -> usize) -> Result<ReadResult, Error> {
        let (mut result, mut intact) = (ReadResult::default(), true);
        result.progress = self.subscription.poll_each(quota, |session, item| match item {
            Item::Message(message) => {
                let frame = self.partial.entry(session).or_default();
                match append(frame, message.payload()) {
                    Some(true) => result.frames.push((session, std::mem::take(frame.message()))),
                    Some(false) => {}
                    None => intact = false,
                }
            }
            Item::Loss(_) => intact = false,
            Item::End(reason) => {
                intact &= reason != EndReason::Corrupt;
                result.end = Some(reason);
            }
        })?;
        if intact { Ok(result) } else { Err(garbled()) }
    }

    /// Drops the partial frames of sessions that are not `wanted`. A session's end alone does not
    /// drop its partial frame, because the session may resume.
    pub fn retain(&mut self, wanted: impl Fn(SessionId) -> bool) {
        self.partial.retain(|&session, _| wanted(session));
    }

    pub fn arm(&self) -> impl Iterator<Item = &Bell> {
        self.subscription.expect_messages()
    }
}
