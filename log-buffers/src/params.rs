//! A log's fixed parameters, and the file layout that follows from them.
//!
//! ```text
//! +--------+--------+--------+--------+-------+-------+---------------+----------+
//! | term 0 | term 1 | term 2 | term 3 | marks | index | state trailer | identity |
//! +--------+--------+--------+--------+-------+-------+---------------+----------+
//! ```
//!
//! Marks exist only in a shared log. The identity is the last [`IDENTITY_LENGTH`] bytes. It ends
//! with the format version and the magic number, so that every version can find both before mapping
//! the file.

#![cfg_attr(loom, expect(dead_code, reason = "a model has no file"))]

use crate::frame::{LINE, WIRE_ALIGNMENT, align};
use crate::trailer::Trailer;
use crate::{LogError, Position, Sequence, SessionId, StreamId};

/// The version of the log format that every client reads and writes.
pub const FORMAT_VERSION: u32 = 1;
/// The version of a [wire-aligned](LogParams::wire_aligned) log, which a client that knows only
/// [`FORMAT_VERSION`] would misread.
pub(crate) const WIRE_ALIGNED_VERSION: u32 = 2;
/// How many terms a log rotates through.
pub const TERM_COUNT: u64 = 4;
/// The shortest term. Loom models use tiny ones to reach a rotation in a few steps.
pub const MIN_TERM_LENGTH: usize = if cfg!(loom) { 128 } else { 64 << 10 };
/// The longest term.
pub const MAX_TERM_LENGTH: usize = 1 << 30;
/// A session ends after this many terms, as in Aeron.
pub const MAX_TERMS: u64 = 1 << 31;
/// A log's message limit unless another is given.
pub const DEFAULT_MAX_MESSAGE: usize = 64 << 20;
/// The largest value that a log's message limit may be given.
pub const MAX_MESSAGE_LIMIT: usize = 1 << 30;

/// The index holds the position of every sequence that is a multiple of this.
pub(crate) const INDEX_STRIDE: u64 = 64;
pub(crate) const IDENTITY_LENGTH: usize = 256;
const MAGIC: [u8; 8] = *b"TERMLINE";
pub(crate) const SOURCE: std::ops::Range<usize> = 64..IDENTITY_LENGTH - 12;

/// Who writes a log, which decides how a reader learns that a frame is complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogKind {
    /// One publisher, which zeroes the word after each frame before committing the frame. A
    /// non-zero head is therefore always new.
    Exclusive = 1,
    /// Many publishers. Each frame is committed by writing its term's number to a mark outside the
    /// terms, which no payload can imitate.
    Shared = 2,
    /// The driver's copy of a stream from the network. Frames below the tail are complete.
    Image = 3,
}

/// The settings and identity of one log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogParams {
    /// Who writes the log.
    pub kind: LogKind,
    /// The session that the log holds.
    pub session: SessionId,
    /// The stream that the session belongs to.
    pub stream: StreamId,
    /// The id of the term at position 0.
    pub initial_term_id: i32,
    /// The length of each term: a power of two.
    pub term_length: usize,
    /// The longest frame that a writer makes, a multiple of the log's alignment; longer messages are
    /// fragmented.
    pub max_frame: usize,
    /// The longest message.
    pub max_message: usize,
    /// Where the log begins.
    pub start_position: Position,
    /// The number of the first message.
    pub start_sequence: Sequence,
    /// Whether the publisher numbered the messages. If not, the receiving driver counts them.
    pub sequenced: bool,
    /// Whether the log is a queue: a shared log whose messages are each taken by one receiver. A
    /// queue's stream is 0.
    pub queue: bool,
    /// Whether publishers start frames on multiples of 32, as Aeron's do, and so write no slack PADs.
    /// It is false for a queue and for an image.
    pub wire_aligned: bool,
}

impl LogParams {
    /// A log that starts at position 0, in which a message that fits a term is one frame.
    pub fn new(kind: LogKind, term_length: usize) -> Self {
        Self {
            kind,
            session: SessionId(0),
            stream: StreamId(0),
            initial_term_id: 0,
            term_length,
            max_frame: term_length,
            max_message: DEFAULT_MAX_MESSAGE,
            start_position: Position(0),
            start_sequence: Sequence(0),
            sequenced: true,
            queue: false,
            wire_aligned: false,
        }
    }

    /// The id of the term that holds `position`.
    #[inline]
    pub fn term_id(&self, position: u64) -> i32 {
        self.initial_term_id.wrapping_add(self.term_of(position) as i32)
    }

    /// How many whole terms lie before `position`.
    #[inline]
    pub fn term_of(&self, position: u64) -> u64 {
        position >> self.term_length.trailing_zeros()
    }

    /// The offset of `position` in its term.
    #[inline]
    pub fn term_offset(&self, position: u64) -> usize {
        position as usize & (self.term_length - 1)
    }

    /// Where the term that holds `position` starts.
    #[inline]
    pub fn term_start(&self, position: u64) -> u64 {
        position & !(self.term_length as u64 - 1)
    }

    /// Where the term that holds `position` ends.
    #[inline]
    pub fn term_end(&self, position: u64) -> u64 {
        self.term_start(position) + self.term_length as u64
    }

    /// The position at which a session must end.
    pub fn max_position(&self) -> u64 {
        MAX_TERMS * self.term_length as u64
    }

    /// The length of the log's file.
    pub fn file_length(&self) -> usize {
        align(self.trailer_offset() + size_of::<Trailer>() + IDENTITY_LENGTH, 4096)
    }

    /// Whether a publisher's log goes to the network, which is known by its short frames.
    pub(crate) fn is_for_network(&self) -> bool {
        self.max_frame < self.term_length
    }

    /// Every frame that is committed separately starts on a multiple of this.
    #[inline]
    pub fn alignment(&self) -> usize {
        if self.kind == LogKind::Image { WIRE_ALIGNMENT } else { 1 << self.unit_shift() }
    }

    /// The base-2 logarithm of the unit in which publishers take space.
    #[inline]
    pub(crate) fn unit_shift(&self) -> u32 {
        if self.wire_aligned { WIRE_ALIGNMENT.ilog2() } else { LINE.ilog2() }
    }

    /// The lowest format version that describes the log.
    pub(crate) fn version(&self) -> u32 {
        if self.wire_aligned { WIRE_ALIGNED_VERSION } else { FORMAT_VERSION }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.term_length * TERM_COUNT as usize
    }

    pub(crate) fn mark_count(&self) -> usize {
        if self.kind == LogKind::Shared { self.capacity() >> self.unit_shift() } else { 0 }
    }

    /// The number of index entries: enough that an entry is reused only after its frame has left
    /// the log.
    pub(crate) fn index_count(&self) -> usize {
        (self.capacity() / WIRE_ALIGNMENT / INDEX_STRIDE as usize).max(1)
    }

    pub(crate) fn index_offset(&self) -> usize {
        self.capacity() + self.mark_count() * size_of::<u32>()
    }

    pub(crate) fn trailer_offset(&self) -> usize {
        align(self.index_offset() + self.index_count() * size_of::<u64>(), align_of::<Trailer>())
    }

    pub(crate) fn validate(&self) -> Result<(), LogError> {
        let term = self.term_length;
        let alignment = self.alignment();
        let start = self.start_position.0;
        let (setting, value) =
            if !term.is_power_of_two() || !(MIN_TERM_LENGTH..=MAX_TERM_LENGTH).contains(&term) {
                ("term length", term as u64)
            } else if self.wire_aligned && (self.queue || self.kind == LogKind::Image) {
                ("alignment", WIRE_ALIGNMENT as u64)
            } else if !self.max_frame.is_multiple_of(1 << self.unit_shift())
                || !(LINE..=term).contains(&self.max_frame)
            {
                ("frame limit", self.max_frame as u64)
            } else if self.queue
                && (self.kind != LogKind::Shared || self.stream.0 != 0 || self.max_frame != term)
            {
                ("kind of queue", self.kind as u64)
            } else if self.max_message > MAX_MESSAGE_LIMIT {
                ("message limit", self.max_message as u64)
            } else if !start.is_multiple_of(alignment as u64) || start >= self.max_position() {
                ("start position", start)
            } else if self.kind == LogKind::Shared && self.start_sequence.0 > u64::MAX / 2 {
                // A term is sealed with its next sequence plus one, which must not wrap to 0.
                ("start sequence", self.start_sequence.0)
            } else {
                return Ok(());
            };
        Err(LogError::Setting { setting, value })
    }

    /// Encodes the identity block. `source` is truncated to fit.
    pub(crate) fn encode(&self, source: &str) -> [u8; IDENTITY_LENGTH] {
        let mut block = [0; IDENTITY_LENGTH];
        let small = [
            self.kind as u32,
            self.session.0 as u32,
            self.stream.0 as u32,
            self.initial_term_id as u32,
            self.term_length as u32,
            self.max_frame as u32,
            self.max_message as u32,
            u32::from(self.sequenced),
        ];
        let large = [self.start_position.0, self.start_sequence.0, self.queue.into()];
        let bytes = small.iter().flat_map(|word| word.to_le_bytes());
        let bytes = bytes.chain(large.iter().flat_map(|word| word.to_le_bytes()));
        block.iter_mut().zip(bytes).for_each(|(to, from)| *to = from);
        block[SOURCE].iter_mut().zip(source.bytes()).for_each(|(to, from)| *to = from);
        block[SOURCE.end..][..4].copy_from_slice(&self.version().to_le_bytes());
        block[SOURCE.end + 4..].copy_from_slice(&MAGIC);
        block
    }

    pub(crate) fn decode(block: &[u8; IDENTITY_LENGTH]) -> Result<Self, LogError> {
        let small = |at: usize| u32::from_le_bytes(std::array::from_fn(|i| block[at + i]));
        let large = |at: usize| u64::from_le_bytes(std::array::from_fn(|i| block[at + i]));
        if block[SOURCE.end + 4..] != MAGIC {
            return Err(LogError::NotALog);
        }
        let wire_aligned = match small(SOURCE.end) {
            FORMAT_VERSION => false,
            WIRE_ALIGNED_VERSION => true,
            found => return Err(LogError::Version { found }),
        };
        let params = Self {
            kind: match small(0) {
                1 => LogKind::Exclusive,
                2 => LogKind::Shared,
                3 => LogKind::Image,
                _ => return Err(LogError::NotALog),
            },
            session: SessionId(small(4) as i32),
            stream: StreamId(small(8) as i32),
            initial_term_id: small(12) as i32,
            term_length: small(16) as usize,
            max_frame: small(20) as usize,
            max_message: small(24) as usize,
            sequenced: small(28) != 0,
            queue: large(48) != 0,
            wire_aligned,
            start_position: Position(large(32)),
            start_sequence: Sequence(large(40)),
        };
        params.validate()?;
        Ok(params)
    }
}
