//! Rebuilding frames from a slice.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::{ANY, BLOCK, FILLER, FRAGMENT, NO_SLACK, REST, SHORT, WIRE_ALIGNED, copy_blocks};
use crate::commit::Stamp;
use crate::frame::{DATA, FIRST, HEADER_LENGTH, Head, LINE, SLACK, WHOLE, WIRE_ALIGNMENT, align};
use crate::{ImageWriter, Log, Position, Sequence};

/// The part of a log that a slice covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Where the slice ends, which may be within a payload.
    pub end: Position,
    /// The first position from the slice's start on at which a frame starts. It may be after `end`.
    pub first_frame: Position,
    /// The last position up to `end` at which a frame starts, if the slice shows one.
    pub last_frame: Option<Position>,
}

impl ImageWriter {
    /// Makes a slice malformed if it begins a DATA frame that is longer than `length`.
    pub fn set_max_frame(&mut self, length: usize) {
        self.max_frame = length;
    }

    /// The extent of the slice that begins at `start` and holds `records`, unless it is malformed.
    pub fn measure(&self, start: Position, records: &[u8]) -> Option<Extent> {
        Unpacker::new(self, start.0, 0, 0..0).run(records)
    }

    /// Writes the frames of a slice, as far as they are above the tail and in open terms, and returns
    /// its extent. If the slice is malformed, the frames before the fault may have been written.
    #[inline]
    pub fn unpack(
        &mut self,
        start: Position,
        previous: Sequence,
        records: &[u8],
    ) -> Option<Extent> {
        Unpacker::new(self, start.0, previous.0, self.tail..self.limit).run(records)
    }
}

struct Unpacker<'a> {
    log: &'a Log,
    max_frame: usize,
    /// Whether the slice is of a wire-aligned log, which has no slack PADs.
    wire_aligned: bool,
    /// The stamp for the term of `position`.
    stamp: Stamp,
    position: u64,
    /// The sequence of the last DATA frame.
    previous: u64,
    /// Positions that only the image's one writer uses: above the tail, where no reader looks yet,
    /// and in open terms, whose old readers have left. It is empty, or ends where a term does.
    writable: Range<u64>,
}

impl<'a> Unpacker<'a> {
    #[inline(always)]
    fn new(image: &'a ImageWriter, position: u64, previous: u64, writable: Range<u64>) -> Self {
        let &ImageWriter { ref log, max_frame, .. } = image;
        let stamp = Stamp::new(log, position);
        Self { log, max_frame, wire_aligned: false, stamp, position, previous, writable }
    }

    #[inline(always)]
    fn run(mut self, mut records: &[u8]) -> Option<Extent> {
        let start = self.position;
        let mut first_frame = Position(start);
        if let [WIRE_ALIGNED, rest @ ..] = records {
            (self.wire_aligned, records) = (true, rest);
        }
        if let [tag, low, high, rest @ ..] = records
            && tag & !NO_SLACK == REST
        {
            let length = usize::from(u16::from_le_bytes([*low, *high]));
            records = rest;
            first_frame = Position(self.frame_end(length, *tag & NO_SLACK == 0)?);
            if !self.payload(length, first_frame.0, &mut records) {
                let end = Position(self.position);
                return (end.0 > start).then_some(Extent { end, first_frame, last_frame: None });
            }
        } else if !start.is_multiple_of(WIRE_ALIGNMENT as u64) {
            return None;
        }
        let last_frame = loop {
            match self.wire_aligned {
                true => self.short_messages::<WIRE_ALIGNMENT>(&mut records),
                false => self.short_messages::<LINE>(&mut records),
            }
            let frame = self.position;
            if matches!(records, [] | [FILLER, ..]) || !self.record(&mut records)? {
                break Some(Position(frame));
            }
        };
        let end = Position(self.position);
        (end.0 > start).then_some(Extent { end, first_frame, last_frame })
    }

    /// Takes records for as long as they are short, whole messages that can be written.
    #[inline(always)]
    fn short_messages<const UNIT: usize>(&mut self, records: &mut &[u8]) {
        let &mut Self { log, stamp, mut position, mut previous, .. } = self;
        if !self.writable.contains(&position) || !position.is_multiple_of(UNIT as u64) {
            return;
        }
        let longest = (SHORT - 1).min(self.max_frame.saturating_sub(HEADER_LENGTH));
        while let [tag, rest @ ..] = *records {
            let length = usize::from(*tag);
            let next = position + align(HEADER_LENGTH + length, UNIT) as u64;
            let blocks = rest.get(..align(length, BLOCK));
            let Some(blocks) = blocks.filter(|_| length <= longest && next <= stamp.term_end)
            else {
                break;
            };
            previous = previous.wrapping_add(1);
            log.frames().prefetch_ahead(position, (next - position) as usize);
            write_header(
                log,
                &stamp,
                position,
                Head::new(DATA, WHOLE, HEADER_LENGTH + length),
                previous,
            );
            let payload = position + HEADER_LENGTH as u64;
            // SAFETY: the frame is in the same term as a writable position before it, and the blocks
            // end within the frame.
            copy_blocks(unsafe { log.region.slice_mut(payload, blocks.len()) }, blocks);
            if payload + blocks.len() as u64 != next {
                write_header(log, &stamp, next - HEADER_LENGTH as u64, SLACK, 0);
            }
            (position, *records) = (next, &rest[length..]);
        }
        (self.position, self.previous) = (position, previous);
    }

    /// Takes any one record. Returns whether its frame is complete, or `None` if it is malformed.
    #[inline(always)]
    fn record(&mut self, records: &mut &[u8]) -> Option<bool> {
        let data = |flags: u8, length: u16| {
            let sequence = self.previous.wrapping_add((flags & FIRST != 0).into());
            (Head::new(DATA, flags, HEADER_LENGTH + usize::from(length)), sequence, true)
        };
        let [tag] = take(records)?;
        let (head, sequence, slack) = match tag {
            ..0x80 => data(WHOLE, tag.into()),
            0x80..FRAGMENT => data(WHOLE, u16::from_le_bytes([take::<1>(records)?[0], tag & 0x3f])),
            FRAGMENT..REST => data(tag << 6, u16::from_le_bytes(take(records)?)),
            _ if tag & !NO_SLACK == ANY => {
                let head = Head(u64::from_le_bytes(take(records)?));
                (head, u64::from_le_bytes(take(records)?), tag & NO_SLACK == 0)
            }
            _ => return None,
        };
        let frame = self.position;
        if frame == self.stamp.term_end {
            self.stamp = Stamp::new(self.log, frame);
        }
        let longest = if head.kind() == DATA { self.max_frame } else { usize::MAX };
        let end = self.frame_end(head.length(), slack).filter(|_| head.fits(longest))?;
        if self.writable.contains(&frame) {
            write_header(self.log, &self.stamp, frame, head, sequence);
        }
        if head.kind() == DATA {
            (self.previous, self.position) = (sequence, frame + HEADER_LENGTH as u64);
            return Some(self.payload(head.length() - HEADER_LENGTH, end, records));
        }
        self.position = frame + head.length() as u64;
        Some(self.payload(0, end, records))
    }

    /// Where the next frame starts, if this one has `length` more bytes. It must fit its term.
    #[inline(always)]
    fn frame_end(&self, length: usize, slack: bool) -> Option<u64> {
        let alignment = if slack && !self.wire_aligned { LINE } else { WIRE_ALIGNMENT };
        let end = align(self.position as usize + length, alignment) as u64;
        (length > 0 && end <= self.stamp.term_end).then_some(end)
    }

    /// Takes up to `length` bytes of a frame that is followed by the next at `end`. Returns whether
    /// the records held them all.
    #[inline(always)]
    fn payload(&mut self, length: usize, end: u64, records: &mut &[u8]) -> bool {
        let bytes;
        (bytes, *records) = records.split_at(length.min(records.len()));
        if !bytes.is_empty() && self.writable.contains(&self.position) {
            self.log.frames().prefetch_ahead(self.position, bytes.len());
            // SAFETY: the bytes start at a writable position, and `frame_end` has checked that they
            // end in the same term.
            unsafe { self.log.region.write(self.position, bytes) };
        }
        self.position += bytes.len() as u64;
        if bytes.len() < length {
            return false;
        }
        let slack = self.position.next_multiple_of(WIRE_ALIGNMENT as u64);
        if slack != end && self.writable.contains(&slack) {
            write_header(self.log, &self.stamp, slack, SLACK, 0);
        }
        self.position = end;
        true
    }
}

#[inline(always)]
fn write_header(log: &Log, stamp: &Stamp, position: u64, head: Head, sequence: u64) {
    let header = log.region.header(position);
    // Relaxed: published by ORDER(commit) when the tail passes the frame.
    header[0].store(head.0, Relaxed);
    stamp.write(header, position, sequence);
}

#[inline(always)]
fn take<const N: usize>(records: &mut &[u8]) -> Option<[u8; N]> {
    let bytes;
    (bytes, *records) = records.split_first_chunk()?;
    Some(*bytes)
}
