//! The datagrams of one turn. Headers and short payloads are copied into the batch, and everything
//! else is sent from the log.

use std::ops::Range;

use termline_log::{LogParams, Position, Run, Slice, SliceBuffer, Tap};

use crate::protocol::path::{MAX_DATAGRAMS, Part, Tunnel};
use crate::protocol::wire::{Ack, Ids, Place, SliceHeader};

/// The most bytes in one turn, apart from its last datagram.
pub(super) const MAX_BATCH_BYTES: usize = 128 << 10;
/// Room for a turn with the longest last datagram, with tunnel prefixes and an acknowledgement.
const CAPACITY: usize = MAX_BATCH_BYTES + (68 << 10);

/// How data goes on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Form {
    /// Whole frames as they lie in the log, which every receiver knows.
    #[default]
    Frames,
    Slices,
}

/// Where a part of a datagram lies.
#[derive(Clone, Copy)]
enum Source {
    /// At this offset in the batch.
    Batch(usize),
    Log(Position),
}

#[derive(Clone, Copy)]
struct Piece {
    source: Source,
    length: usize,
    /// Whether it ends its datagram.
    last: bool,
}

#[derive(Clone)]
pub(super) struct Datagram {
    /// The positions that it covers.
    pub range: Range<u64>,
    /// Its length, without a tunnel's prefix or an acknowledgement.
    pub length: usize,
}

/// Cuts a slice into the buffer that it is given, and returns the slice and where it ends.
pub(super) trait CutSlice:
    FnOnce(SliceBuffer<&mut dyn FnMut(usize, Position, usize)>) -> Option<(Slice, Position)>
{
}

impl<F> CutSlice for F where
    F: FnOnce(SliceBuffer<&mut dyn FnMut(usize, Position, usize)>) -> Option<(Slice, Position)>
{
}

/// All the senders of a transport take turns with one batch.
#[derive(Default)]
pub(in crate::protocol) struct Batch {
    pub(super) form: Form,
    /// The length of a full datagram, without a tunnel's prefix.
    pub(super) mtu: usize,
    pub(super) datagrams: Vec<Datagram>,
    /// The sum of their lengths.
    pub(super) length: usize,
    /// The ranges that [`Batch::keep_ranges`] has kept.
    pub(super) ranges: Vec<Range<u64>>,
    tunnel: Option<Tunnel>,
    bytes: Vec<u8>,
    used: usize,
    pieces: Vec<Piece>,
    /// The offset in `bytes` of the last slice's header.
    header_at: usize,
}

impl Batch {
    /// Takes the memory that sending needs, so that no turn allocates.
    pub(super) fn reserve(&mut self) {
        if self.bytes.is_empty() {
            self.bytes = vec![0; CAPACITY];
            self.datagrams.reserve(MAX_DATAGRAMS);
            self.ranges.reserve(MAX_DATAGRAMS);
            self.pieces.reserve(Part::MAX);
        }
    }

    #[inline]
    pub(super) fn start(&mut self, form: Form, mtu: usize, tunnel: Option<Tunnel>) {
        (self.form, self.mtu, self.tunnel) = (form, mtu, tunnel);
        (self.used, self.length) = (0, 0);
        self.datagrams.clear();
        self.pieces.clear();
    }

    /// Keeps in `ranges` what the first `count` datagrams cover.
    pub(super) fn keep_ranges(&mut self, count: usize) {
        self.ranges.clear();
        for Datagram { range, .. } in &self.datagrams[..count] {
            match self.ranges.last_mut() {
                Some(last) if last.end == range.start => last.end = range.end,
                _ => self.ranges.push(range.clone()),
            }
        }
    }

    /// Whether another datagram may be added, if the turn may have this many datagrams and bytes.
    #[inline]
    pub(super) fn is_below(&self, datagrams: usize, bytes: usize) -> bool {
        self.datagrams.len() < datagrams.min(MAX_DATAGRAMS)
            && self.length < bytes.min(MAX_BATCH_BYTES)
    }

    /// Adds a datagram of whole frames.
    #[inline]
    pub(super) fn push_run(&mut self, position: u64, run: Run) {
        if let Some(tunnel) = self.tunnel {
            self.copy(&tunnel.prefix);
        }
        let source = Source::Log(Position(position));
        self.pieces.push(Piece { source, length: run.length, last: false });
        self.end_datagram(position..position + run.span as u64, run.length);
    }

    /// Adds a datagram with the slice that `cut` makes, of frames up to `max_frame` long. Returns the
    /// datagram's length.
    #[inline]
    pub(super) fn push_slice(
        &mut self,
        params: &LogParams,
        max_frame: usize,
        cut: impl CutSlice,
    ) -> Option<usize> {
        let prefix = self.tunnel.as_ref().map_or(&[][..], |tunnel| &tunnel.prefix);
        let (header_at, pieces) = (self.used + prefix.len(), &mut self.pieces);
        let (front, bytes) = self.bytes.split_at_mut(header_at + SliceHeader::LENGTH);
        // The end of the batch's bytes that have become pieces.
        let (records_at, mut taken) = (front.len(), self.used);
        let mut gather = |offset: usize, position, length| {
            let copied = records_at + offset - taken;
            pieces.push(Piece { source: Source::Batch(taken), length: copied, last: false });
            pieces.push(Piece { source: Source::Log(position), length, last: false });
            taken += copied;
        };
        let room = self.mtu - SliceHeader::LENGTH;
        let (slice, end) = cut(SliceBuffer { bytes, room, max_frame, gather: &mut gather })?;

        let (start, previous) = (slice.start.position().0, slice.previous);
        let (front, header) = front.split_last_chunk_mut()?;
        SliceHeader { ids: Ids::of(params), place: Place::of(params, start), previous }
            .encode(header);
        front[self.used..].copy_from_slice(prefix);
        (self.header_at, self.used) = (header_at, records_at + slice.copied);
        if taken < self.used {
            let length = self.used - taken;
            self.pieces.push(Piece { source: Source::Batch(taken), length, last: false });
        }
        let length = SliceHeader::LENGTH + slice.length;
        self.end_datagram(start..end.0, length);
        Some(length)
    }

    /// Whether an acknowledgement can follow the last datagram.
    #[inline]
    pub(super) fn has_room_for_ack(&self) -> bool {
        self.datagrams.last().is_some_and(|Datagram { range, length }| match self.form {
            // Nothing can follow the header of a long PAD.
            Form::Frames => {
                *length as u64 == range.end - range.start && length + Ack::LENGTH <= self.mtu
            }
            Form::Slices => length + Ack::FIELDS_LENGTH <= self.mtu,
        })
    }

    /// Appends `ack` to the last datagram.
    pub(super) fn piggyback(&mut self, ack: &Ack) {
        self.mark_last(false);
        match self.form {
            Form::Frames => self.copy(&ack.encode()),
            Form::Slices => {
                SliceHeader::announce_ack(&mut self.bytes[self.header_at..]);
                self.copy(&ack.fields());
            }
        }
        self.mark_last(true);
    }

    /// The bytes of the datagrams. `tap` is the one that they were cut from.
    #[inline]
    pub(super) fn parts<'a>(&'a self, tap: &'a Tap) -> impl Iterator<Item = Part<'a>> {
        self.pieces.iter().map_while(|&Piece { source, length, last }| {
            let bytes = match source {
                Source::Batch(offset) => &self.bytes[offset..][..length],
                Source::Log(position) => tap.bytes(position, length)?,
            };
            Some(Part { bytes, last })
        })
    }

    #[inline]
    fn copy(&mut self, bytes: &[u8]) {
        self.bytes[self.used..][..bytes.len()].copy_from_slice(bytes);
        match self.pieces.last_mut() {
            Some(Piece { source: Source::Batch(_), length, last: false }) => *length += bytes.len(),
            _ => {
                let source = Source::Batch(self.used);
                self.pieces.push(Piece { source, length: bytes.len(), last: false });
            }
        }
        self.used += bytes.len();
    }

    #[inline]
    fn end_datagram(&mut self, range: Range<u64>, length: usize) {
        self.mark_last(true);
        self.datagrams.push(Datagram { range, length });
        self.length += length;
    }

    #[inline]
    fn mark_last(&mut self, last: bool) {
        self.pieces.last_mut().into_iter().for_each(|piece| piece.last = last);
    }
}
