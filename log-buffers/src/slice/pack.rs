//! Cutting slices from a log.

use super::{
    ANY, BLOCK, FILLER, FRAGMENT, MAX_TAG, MEDIUM, NO_SLACK, REST, SHORT, WIRE_ALIGNED, copy_blocks,
};
use crate::frame::{
    DATA, FIRST, HEADER_LENGTH, Head, LINE, PAD, SLACK, WHOLE, WIRE_ALIGNMENT, align,
};
use crate::{LogKind, Position, Sequence, Tap};

/// A part of a payload that is at least this long stays in the log, and is gathered from there.
const MIN_GATHERED: usize = 512;

/// A place where a slice can begin: the start of a frame, or any byte of a payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cut {
    pub(crate) frame: u64,
    pub(crate) position: u64,
}

impl Cut {
    pub(crate) fn at_frame(frame: u64) -> Self {
        Self { frame, position: frame }
    }

    /// The start of the frame that the cut is in.
    pub fn frame(self) -> Position {
        Position(self.frame)
    }

    /// The position of the cut itself.
    pub fn position(self) -> Position {
        Position(self.position)
    }
}

/// A slice that has been written to a [`SliceBuffer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slice {
    /// Where it begins.
    pub start: Cut,
    /// The sequence that its first record counts on from.
    pub previous: Sequence,
    /// Its length, with the gathered parts.
    pub length: usize,
    /// How many of its bytes are in the buffer.
    pub copied: usize,
}

/// Room for one slice. Tags and short payloads are copied in, and long payloads are only named.
pub struct SliceBuffer<'a, G> {
    /// It must be [`Slice::SPARE`] longer than `room`.
    pub bytes: &'a mut [u8],
    /// The greatest length of the slice, which must be at least [`Slice::MIN_ROOM`].
    pub room: usize,
    /// The longest DATA frame, from 64 bytes to 64 KiB. A slice ends before a longer one.
    pub max_frame: usize,
    /// Is given each long payload: the offset in `bytes` where it belongs, and its position and
    /// length for [`Tap::bytes`].
    pub gather: G,
}

impl Slice {
    /// How many bytes after the end of a slice may be overwritten.
    pub const SPARE: usize = BLOCK;
    /// The least room in which a slice can make progress.
    pub const MIN_ROOM: usize = MAX_TAG + 2;
}

/// A tag with its fields.
struct Tag {
    bytes: [u8; MAX_TAG],
    length: usize,
}

impl Tag {
    fn new(tag: u8, fields: &[&[u8]]) -> Self {
        let mut this = Self { bytes: [tag; MAX_TAG], length: 1 };
        for field in fields {
            this.bytes[this.length..][..field.len()].copy_from_slice(field);
            this.length += field.len();
        }
        this
    }
}

/// A slice that is being written.
struct Packer<'a, G> {
    out: SliceBuffer<'a, G>,
    cut: Cut,
    /// The sequence of the last DATA frame.
    previous: u64,
    copied: usize,
    /// The room that is left.
    left: usize,
    /// No frame is begun unless it ends by this position. Of a PAD, only the header has to.
    limit: u64,
    /// No byte from this position on is taken.
    end: u64,
}

impl Tap {
    /// Cuts the next new slice. It begins no frame that would end after `limit`.
    #[inline]
    pub fn next_slice(
        &mut self,
        limit: Position,
        out: SliceBuffer<impl FnMut(usize, Position, usize)>,
    ) -> Option<Slice> {
        let mut cut = self.cut;
        let slice = self.pack(&mut cut, limit.0, u64::MAX, out)?;
        self.hand_out(cut);
        Some(slice)
    }

    /// Cuts a slice again from what was handed out between `cut` and `end`, and advances `cut`.
    pub fn earlier_slice(
        &self,
        cut: &mut Cut,
        end: Position,
        out: SliceBuffer<impl FnMut(usize, Position, usize)>,
    ) -> Option<Slice> {
        let held = cut.frame() >= self.oldest();
        held.then(|| self.pack(cut, u64::MAX, end.0.min(self.cut.position), out))?
    }

    /// The cut at `position`. In a frame's header, that is the frame's start, and after its payload
    /// the payload's last byte. There is none unless `position` has been handed out and is still held.
    pub fn cut_at(&mut self, Position(position): Position) -> Option<Cut> {
        let (frames, oldest) = (self.log.frames(), self.oldest().0);
        if !(oldest..self.cut.position).contains(&position) {
            return None;
        }
        let first = self.log.params().term_start(position).max(oldest);
        let mut frame = self.checkpoints.before(first, position);
        loop {
            let head = frames.frame_at(frame)?;
            let next = frame + frames.span(head) as u64;
            if position < next {
                let byte = position.min(frame + head.length() as u64 - 1);
                let inside = head.kind() == DATA && byte >= frame + HEADER_LENGTH as u64;
                self.checkpoints.insert(frame);
                return Some(Cut { frame, position: if inside { byte } else { frame } });
            }
            frame = next;
        }
    }

    #[inline]
    fn pack(
        &self,
        cut: &mut Cut,
        limit: u64,
        end: u64,
        out: SliceBuffer<impl FnMut(usize, Position, usize)>,
    ) -> Option<Slice> {
        let (start, frames, room) = (*cut, self.log.frames(), out.room);
        let head = frames.frame_at(start.frame)?;
        let begins = start.position == start.frame && head.flags() & FIRST != 0;
        let previous = frames.sequence_at(start.frame).wrapping_sub(begins.into());
        let mut packer = Packer { out, cut: start, previous, copied: 0, left: room, limit, end };
        let wire_aligned = self.log.params().wire_aligned;
        if wire_aligned {
            (packer.out.bytes[0], packer.copied, packer.left) = (WIRE_ALIGNED, 1, room - 1);
        }
        loop {
            match wire_aligned {
                true => self.pack_short_messages::<WIRE_ALIGNMENT, _>(&mut packer),
                false => self.pack_short_messages::<LINE, _>(&mut packer),
            }
            if !self.pack_frame(&mut packer) {
                break;
            }
        }
        *cut = packer.cut;
        let (previous, length) = (Sequence(previous), room - packer.left);
        (*cut != start).then_some(Slice { start, previous, length, copied: packer.copied })
    }

    /// Adds whole messages for as long as they are short and nothing else about them is special.
    #[inline(always)]
    fn pack_short_messages<const UNIT: usize, G>(&self, packer: &mut Packer<G>) {
        let (frames, params) = (self.log.frames(), self.log.params());
        let &mut Packer { cut, mut previous, mut copied, .. } = packer;
        if cut.position != cut.frame || !cut.frame.is_multiple_of(UNIT as u64) {
            return;
        }
        let (mut frame, full, bytes) = (cut.frame, copied + packer.left, &mut *packer.out.bytes);
        let mut stop = packer.limit.min(packer.end).min(params.term_end(frame));
        if frame < self.frontier {
            stop = stop.min(self.frontier);
        }
        let image = params.kind == LogKind::Image;
        if image {
            stop = stop.min(self.log.tail().position.0);
        }
        let longest =
            (SHORT - 1).min((packer.out.max_frame / UNIT * UNIT).saturating_sub(HEADER_LENGTH));
        while frame < stop {
            let Some(head) = frames.committed(frame) else { break };
            let (length, span) =
                (head.length().wrapping_sub(HEADER_LENGTH), align(head.length(), UNIT));
            let plain = head.is_plain_message() && length <= longest && frame + span as u64 <= stop;
            if !plain
                || copied + length >= full
                || frames.sequence_at(frame) != previous.wrapping_add(1)
                || (image && self.lacks_slack(frame, head))
            {
                break;
            }
            // SAFETY: the frame is committed, and its head gives this length.
            unsafe { self.copy_short(frame, length, &mut bytes[copied..]) };
            (previous, copied) = (previous.wrapping_add(1), copied + 1 + length);
            frame = frames.repeats(frame, head, span as u64, stop, |frame| {
                if copied + length >= full || frames.sequence_at(frame) != previous.wrapping_add(1)
                {
                    return false;
                }
                frames.prefetch_ahead(frame, span);
                // SAFETY: `repeats` has found the frame committed, with the same head.
                unsafe { self.copy_short(frame, length, &mut bytes[copied..]) };
                (previous, copied) = (previous.wrapping_add(1), copied + 1 + length);
                true
            });
        }
        (packer.cut, packer.previous) = (Cut::at_frame(frame), previous);
        (packer.copied, packer.left) = (copied, full - copied);
    }

    /// Writes the record of a short message to the start of `out`.
    ///
    /// # Safety
    /// The tap must hold a committed frame at `frame`, whose payload is `length` long.
    #[inline(always)]
    unsafe fn copy_short(&self, frame: u64, length: usize, out: &mut [u8]) {
        let blocks = align(length, BLOCK);
        // SAFETY: the blocks end within the frame, which the caller vouches for.
        let payload = unsafe { self.log.region.slice(frame + HEADER_LENGTH as u64, blocks) };
        out[0] = length as u8;
        copy_blocks(&mut out[1..][..blocks], payload);
    }

    /// Adds as much of the next frame as fits. Returns whether the frame is complete.
    #[inline(always)]
    fn pack_frame(&self, packer: &mut Packer<impl FnMut(usize, Position, usize)>) -> bool {
        let (frames, Cut { frame, position }) = (self.log.frames(), packer.cut);
        if packer.left == 0 || position >= packer.end {
            return false;
        }
        let Some(head) = self.sendable(packer.cut, packer.out.max_frame) else { return false };
        let no_slack = self.log.params().kind == LogKind::Image && self.lacks_slack(frame, head);
        let unit = if no_slack { WIRE_ALIGNMENT } else { 1 << self.log.params().unit_shift() };
        let next = align(frame as usize + head.length(), unit);
        let (next, payload) = (next as u64, frame + HEADER_LENGTH as u64);
        let (from, to) = match head.kind() {
            PAD => (payload, payload),
            _ => (position.max(payload), frame + head.length() as u64),
        };
        if position == frame && (if head.kind() == PAD { payload } else { next }) > packer.limit {
            return false;
        }

        let (length, sequence) = ((to - from) as usize, frames.sequence_at(frame));
        let expected = packer.previous.wrapping_add((head.flags() & FIRST != 0).into());
        let usual = head == Head::new(DATA, head.flags() & WHOLE, head.length());
        let no_slack = u8::from(no_slack) * NO_SLACK;
        let short_length = (length as u16).to_le_bytes();
        let tag = if position != frame {
            Tag::new(REST | no_slack, &[&short_length])
        } else if !usual || sequence != expected || no_slack != 0 {
            Tag::new(ANY | no_slack, &[&head.0.to_le_bytes(), &sequence.to_le_bytes()])
        } else if head.flags() != WHOLE || length >= MEDIUM {
            Tag::new(FRAGMENT | head.flags() >> 6, &[&short_length])
        } else if length >= SHORT {
            Tag::new(SHORT as u8 | short_length[1], &[&short_length[..1]])
        } else {
            Tag::new(length as u8, &[])
        };
        if tag.length > packer.left {
            packer.out.bytes[packer.copied..][..packer.left].fill(FILLER);
            (packer.copied, packer.left) = (packer.copied + packer.left, 0);
            return false;
        }
        packer.out.bytes[packer.copied..][..MAX_TAG].copy_from_slice(&tag.bytes);
        (packer.copied, packer.left) = (packer.copied + tag.length, packer.left - tag.length);
        if head.kind() == DATA {
            packer.previous = sequence;
        }

        let taken = (length.min(packer.left) as u64).min(packer.end.saturating_sub(from)) as usize;
        // Each frame's header tells where the next one is, so without this the misses of the cache would
        // come one at a time. A lone message fetches nothing, which would only hinder its writer.
        if packer.copied > tag.length || position != frame {
            frames.prefetch_ahead(from, taken);
        }
        if taken >= MIN_GATHERED {
            (packer.out.gather)(packer.copied, Position(from), taken);
        } else if taken > 0 {
            // SAFETY: the frame is committed, and the tap's slot holds it.
            let bytes = unsafe { self.log.region.slice(from, taken) };
            packer.out.bytes[packer.copied..][..taken].copy_from_slice(bytes);
            packer.copied += taken;
        }
        packer.left -= taken;
        let complete = taken == length;
        packer.cut = if complete {
            Cut::at_frame(next)
        } else {
            Cut { frame, position: from + taken as u64 }
        };
        complete
    }

    /// Whether an image's frame ends in the first half of a line without a slack PAD that can be sent
    /// with it.
    #[inline]
    fn lacks_slack(&self, frame: u64, head: Head) -> bool {
        let end = frame + align(head.length(), WIRE_ALIGNMENT) as u64;
        !end.is_multiple_of(LINE as u64)
            && (end == self.frontier || self.log.frames().committed(end) != Some(SLACK))
    }
}
