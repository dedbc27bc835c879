//! Completing a frame of a publisher's log.
//!
//! Every address is computed before the first store. The processor can stall a load that follows a
//! store into the log, and a few such stalls cost more than the rest of an offer.

use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::frame::{HEADER_LENGTH, Head, LINE, PAD, SLACK, WHOLE, align};
use crate::frames::mark_of;
use crate::region::{CommitMark, Word};
use crate::{Log, LogKind};

/// The page length that Aeron Archive assumes, on any machine.
const PAGE: u64 = 4096;

/// The header fields that all frames of one term share, computed once.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    /// A header's second word, minus the frame's position.
    place: u64,
    /// A header's third word.
    ids: u64,
    /// The commit mark, in a shared log.
    pub mark: Option<u32>,
    wire_aligned: bool,
    pub term_end: u64,
    /// In an exclusive log, a position ahead of the tail whose word has been zeroed, or 0.
    zeroed: u64,
}

impl Stamp {
    /// The stamp for the term that holds `position`.
    #[inline]
    pub fn new(log: &Log, position: u64) -> Self {
        let params = log.params();
        Self {
            place: (u64::from(params.session.0 as u32) << 32)
                .wrapping_sub(params.term_start(position)),
            ids: u64::from(params.stream.0 as u32)
                | u64::from(params.term_id(position) as u32) << 32,
            mark: (params.kind == LogKind::Shared).then(|| mark_of(params.term_of(position))),
            wire_aligned: params.wire_aligned,
            term_end: params.term_end(position),
            zeroed: 0,
        }
    }

    /// Zeroes the word that must be zero before a frame of one line is committed at `tail`.
    ///
    /// Calling this just after a commit fetches the cache line before the next message comes.
    /// Otherwise that cache miss would add to the next message's latency.
    #[inline(always)]
    pub fn zero_ahead(&mut self, log: &Log, tail: u64) {
        let ahead = tail + LINE as u64;
        if ahead < self.term_end {
            // Relaxed: published by that frame's ORDER(commit).
            log.region.word(ahead).store(0, Relaxed);
            self.zeroed = ahead;
        }
    }

    /// Whether [`Stamp::zero_ahead`] has prepared for a frame of one line at `position`. That frame then
    /// fits the term.
    #[inline(always)]
    pub fn is_ready_for_line(&self, position: u64) -> bool {
        self.zeroed == position + LINE as u64
    }

    /// Commits that frame, whose payload is in place. It needs no [`Site`].
    #[inline(always)]
    pub fn commit_line(&self, header: &[Word; 4], position: u64, head: Head, sequence: u64) {
        self.write(header, position, sequence);
        // ORDER(commit): publishes the frame, and the zero after it.
        header[0].store(head.0, Release);
    }

    /// Writes a header except for its head word. Relaxed: published by ORDER(commit).
    #[inline(always)]
    pub fn write(&self, [_, place, ids, number]: &[Word; 4], position: u64, sequence: u64) {
        place.store(self.place.wrapping_add(position), Relaxed);
        ids.store(self.ids, Relaxed);
        number.store(sequence, Relaxed);
    }
}

/// The addresses that committing one frame writes.
pub(crate) struct Site<'a> {
    header: &'a [Word; 4],
    /// The PAD that fills the frame's last cache line, if the frame needs one.
    slack: Option<&'a [Word; 4]>,
    completion: Completion<'a>,
    stamp: Stamp,
    position: u64,
    /// The position after the frame.
    pub end: u64,
}

/// What distinguishes the frame from old bytes; see [`LogKind`].
enum Completion<'a> {
    CommitMark(&'a CommitMark, u32),
    /// The next frame's head, unless that word is in the next term or is already zero.
    ZeroAfter(Option<&'a Word>),
}

impl<'a> Site<'a> {
    /// The site of a frame of `length` bytes at `position`.
    #[inline(always)]
    pub fn new(log: &'a Log, stamp: &Stamp, position: u64, length: usize) -> Self {
        // In this form, a caller that knows that the frame fills its line never reads the alignment.
        let half_line = (length - 1) % LINE < HEADER_LENGTH;
        let saved = if half_line && stamp.wire_aligned { HEADER_LENGTH } else { 0 };
        let end = position + (align(length, LINE) - saved) as u64;
        let has_slack = half_line && !stamp.wire_aligned;
        Self {
            header: log.region.header(position),
            slack: has_slack.then(|| log.region.header(end - HEADER_LENGTH as u64)),
            completion: match stamp.mark {
                Some(mark) => Completion::CommitMark(log.region.mark(position), mark),
                None => Completion::ZeroAfter(
                    (end != stamp.term_end && end != stamp.zeroed).then(|| log.region.word(end)),
                ),
            },
            stamp: *stamp,
            position,
            end,
        }
    }

    /// Commits the frame, whose payload is in place.
    #[inline(always)]
    pub fn commit(&self, head: Head, sequence: u64) {
        self.stamp.write(self.header, self.position, sequence);
        if let Some(slack) = self.slack {
            self.stamp.write(slack, self.end - HEADER_LENGTH as u64, 0);
            slack[0].store(SLACK.0, Relaxed);
        }
        // ORDER(commit): each Release here publishes the frame, and the zero after it.
        match self.completion {
            Completion::CommitMark(mark, value) => {
                self.header[0].store(head.0, Relaxed);
                mark.store(value, Release);
            }
            Completion::ZeroAfter(next) => {
                next.inspect(|next| next.store(0, Relaxed));
                self.header[0].store(head.0, Release);
            }
        }
    }
}

/// Commits PADs over `start..end` of a publisher's log.
pub(crate) fn commit_padding(log: &Log, mut start: u64, end: u64) {
    while start < end {
        start = commit_pad(log, start, end);
    }
}

/// Commits one PAD from `start` towards `end`, and returns where it ends.
///
/// In a log that goes to the network, no PAD crosses a multiple of [`PAGE`]. Aeron Archive stores only
/// a PAD's header, and takes a recording for torn if its last frame reaches into a page of zeros. A
/// recording can stop after any frame, so a short PAD after a long one would not be enough.
pub(crate) fn commit_pad(log: &Log, start: u64, end: u64) -> u64 {
    let page_end = (start + 1).next_multiple_of(PAGE);
    let end = if log.params().is_for_network() { end.min(page_end) } else { end };
    let length = (end - start) as usize;
    Site::new(log, &Stamp::new(log, start), start, length).commit(Head::new(PAD, WHOLE, length), 0);
    end
}
