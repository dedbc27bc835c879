//! The state trailer: every word of a log that changes, apart from frames, marks and the index.
//!
//! Any process that maps the log can corrupt the trailer, so no value in it is trusted to be in
//! range: positions are masked before use, and arithmetic on them wraps or saturates.

use crossbeam_utils::CachePadded;
use static_assertions::const_assert;

use crate::params::TERM_COUNT;
use crate::sync::AtomicU64;

/// How many readers a log can have, counting each remote receiver as one.
pub const MAX_READERS: usize = if cfg!(loom) { 3 } else { 128 };
/// How many writer slots a shared log has. Further publishers are guests, which borrow them.
pub const MAX_WRITERS: usize = if cfg!(loom) { 2 } else { 64 };

#[repr(C)]
#[cfg_attr(loom, derive(Default))]
pub(crate) struct Trailer {
    /// Written by the log's writers, for each message.
    pub tail: CachePadded<TailWords>,
    /// Read for each message and written rarely.
    pub signals: CachePadded<Signals>,
    /// Written by whichever writer opens a term.
    pub terms: CachePadded<TermTable>,
    /// Written by the driver when it hands out slots.
    pub counters: CachePadded<Counters>,
    /// The head: how far the driver has sent the log. Written by the driver's sender.
    pub head: CachePadded<AtomicU64>,
    pub readers: [CachePadded<ReaderWords>; MAX_READERS],
    pub writers: [CachePadded<WriterWords>; MAX_WRITERS],
}

#[repr(C)]
#[cfg_attr(loom, derive(Default))]
pub(crate) struct TailWords {
    /// In a shared log a packed `TailWord`; otherwise the position after the last whole frame.
    pub word: AtomicU64,
    /// The number of the next message. Unused in a shared log.
    pub sequence: AtomicU64,
}

#[repr(C)]
#[cfg_attr(loom, derive(Default))]
pub(crate) struct Signals {
    /// The number of receivers in the low half, and the reason the session ended at `END_SHIFT`.
    pub status: AtomicU64,
    /// Whether anyone sleeps until the next commit; see `wake`.
    pub attention: AtomicU64,
    /// Non-zero while an Aeron peer receives the log: how far its status messages may lag.
    pub foreign_lag: AtomicU64,
    /// Counts the notices of stalled recordings; see `stall`.
    pub stalls: AtomicU64,
    /// The frame length at which writers should split messages, or 0. Written by the driver's sender.
    pub frame_hint: AtomicU64,
    /// Non-zero while a writer wakes a crowd of readers; see `wake`.
    pub ringing: AtomicU64,
}

/// Where the end reason lies in [`Signals::status`].
pub(crate) const END_SHIFT: u32 = 40;

#[repr(C)]
#[cfg_attr(loom, derive(Default))]
pub(crate) struct TermTable {
    /// Bytes below this position may be overwritten. The floor only grows.
    pub floor: AtomicU64,
    /// One more than the slot of the shared writer that is opening a term, or 0.
    pub rotator: AtomicU64,
    pub each: [TermWords; TERM_COUNT as usize],
}

#[repr(C)]
#[cfg_attr(loom, derive(Default))]
pub(crate) struct TermWords {
    /// One more than the number of the term that this buffer holds, or 0 before its first use.
    pub opened: AtomicU64,
    /// Shared logs: the sequence of the term's first claim.
    pub first_sequence: AtomicU64,
    /// Shared logs: one more than the next term's first sequence, or 0 while this term has room.
    pub sealed: AtomicU64,
}

#[repr(C)]
#[cfg_attr(loom, derive(Default))]
pub(crate) struct Counters {
    /// How many reader slots have ever been used, so that scans can stop there.
    pub readers: AtomicU64,
    /// How many writer slots have ever been used.
    pub writers: AtomicU64,
    /// One more than the furthest position that a departed receiver reached, or 0.
    pub read_to: AtomicU64,
    /// How often messages were left unread between one receiver's leaving and another's start.
    pub unread_gaps: AtomicU64,
    /// Queues: how often the cursor has been moved back, and by how many messages in all.
    pub rewinds: AtomicU64,
    pub returned: AtomicU64,
    /// Queues: the most messages, and the most receivers, that have waited.
    pub peak_messages: AtomicU64,
    pub peak_waiters: AtomicU64,
    /// Queues: non-zero once the queue has been destroyed.
    pub discarded: AtomicU64,
    /// The end of the last loss of any tethered receiver, and of any droppable receiver.
    pub lost_before: AtomicU64,
    pub dropped_before: AtomicU64,
    /// Images: messages with lower numbers may have been delivered from an earlier image.
    pub repeats_before: AtomicU64,
    /// Retained topics: how many messages the driver could not keep.
    pub unretained: AtomicU64,
    /// Queues: the most deliveries that a message gets, or 0 for no limit.
    pub max_deliveries: AtomicU64,
}

#[repr(C)]
#[cfg_attr(loom, derive(Default))]
pub(crate) struct ReaderWords {
    /// A `slots::State`. Written by the driver.
    pub state: AtomicU64,
    /// The end of what the reader has taken. Written by the reader.
    pub position: AtomicU64,
    /// The reader rings the bell on reaching this position. A thread that waits for the reader
    /// lowers the value.
    pub wake_at: AtomicU64,
    /// A `slots::Owner`, which ensures that only one user at a time moves the slot.
    pub owner: AtomicU64,
    /// Where the reader started or, if that was inside a message, the message's end. Written by the
    /// driver.
    pub joined: AtomicU64,
    /// Queues: a frame that the slot holds, at or before every message that the receiver has taken.
    pub taking: AtomicU64,
    /// Queues: non-zero while the receiver sleeps.
    pub waiting: AtomicU64,
    /// One more than the position from which the slot's receivers have every message, or 0 if that
    /// position is `joined`. Written by the reader, or by the driver for receivers on another host.
    pub intact_from: AtomicU64,
    /// How many receivers on another host have every message from before `intact_from` too.
    pub whole: AtomicU64,
    /// Stamped topics: a recent message's age in nanoseconds when the reader took it, with the top bit
    /// flipped, or 0. Written by the reader.
    pub age: AtomicU64,
}

#[repr(C)]
#[cfg_attr(loom, derive(Default))]
pub(crate) struct WriterWords {
    /// Free, reserved or attached. Written by the driver, and once by the writer.
    pub state: AtomicU64,
    /// While the writer is inside a claim, one more than a claim boundary at or before that claim;
    /// otherwise 0. In an exclusive log, one more than the position of the last zero-copy claim.
    pub pin: AtomicU64,
    /// 0 unless the slot is pooled, and then which guest has it, if any; see `writer::guest`.
    pub borrower: AtomicU64,
}

// Words with different writers must not share a cache line.
const_assert!(align_of::<CachePadded<AtomicU64>>() >= 64);
#[cfg(not(loom))]
const _: () = {
    use std::mem::offset_of;
    const PADDED: usize = 128;
    assert!(offset_of!(Trailer, signals) == PADDED);
    assert!(offset_of!(Trailer, terms) == 2 * PADDED);
    assert!(offset_of!(Trailer, counters) == 3 * PADDED);
    assert!(offset_of!(Trailer, head) == 4 * PADDED);
    assert!(offset_of!(Trailer, readers) == 5 * PADDED);
    assert!(size_of::<Trailer>() == (5 + MAX_READERS + MAX_WRITERS) * PADDED);
};

impl Trailer {
    #[inline]
    pub fn term(&self, term: u64) -> &TermWords {
        &self.terms.each[(term % TERM_COUNT) as usize]
    }
}
