//! Reading a log from its file, as a droppable reader would: copy, then check the floor.

use std::io;
use std::mem::offset_of;
use std::sync::atomic::{Ordering::Acquire, fence};

use crossbeam_utils::CachePadded;

use super::Value::{Absent, Flag, Text};
use super::{
    FrameInfo, IndexInfo, InspectError, InspectedFile, Inspection, Selection, SlotInfo, Value,
    stretch,
};
use crate::frame::{self, HEADER_LENGTH, Head, align};
use crate::frames::mark_of;
use crate::params::{IDENTITY_LENGTH, INDEX_STRIDE, SOURCE};
use crate::slots::State;
use crate::terms::{SharedTail, TailWord};
use crate::trailer::{
    Counters, END_SHIFT, ReaderWords, Signals, TailWords, TermTable, TermWords, Trailer,
    WriterWords,
};
use crate::{EndReason, LogError, LogKind, LogParams, MAX_READERS, MAX_WRITERS, Sequence};

const FLOOR: usize = offset_of!(Trailer, terms) + offset_of!(TermTable, floor);
const BLOCK: usize = size_of::<CachePadded<ReaderWords>>();

struct LogFile<'a> {
    source: &'a InspectedFile,
    params: LogParams,
    /// A copy of the trailer, from before any frame was read.
    trailer: Vec<u8>,
}

pub(super) fn inspect(
    source: &InspectedFile,
    selection: &Selection,
) -> Result<Inspection, InspectError> {
    let at = source.length.checked_sub(IDENTITY_LENGTH as u64).ok_or(InspectError::Foreign)?;
    let identity = source.array(at)?;
    let params = match LogParams::decode(&identity) {
        Ok(params) if params.file_length() as u64 == source.length => params,
        Ok(_) | Err(LogError::NotALog) => return Err(InspectError::Foreign),
        Err(error) => return Err(error.into()),
    };
    let trailer = source.bytes(params.trailer_offset() as u64, size_of::<Trailer>())?;
    // ORDER(tail): the frames below the tail that was copied are complete.
    fence(Acquire);
    let log = LogFile { source, params, trailer };
    let (tail, sequence) = log.tail();
    // A corrupt floor must not make the walk loop over the terms.
    let oldest = tail.saturating_sub(params.capacity() as u64).max(params.start_position.0);
    let floor = log.word(FLOOR).max(oldest) & !(params.alignment() as u64 - 1);
    let mut found = Inspection {
        format: "log",
        header: header(&params, &identity),
        index: log.index(floor..tail)?,
        trailer: log.trailer(tail, sequence),
        slots: log.slots(),
        ..Inspection::default()
    };

    let mut at = found.seek(selection).unwrap_or(floor);
    while at < tail {
        let (mut frame, mut next) = log.frame(at, tail, selection.payload)?;
        // ORDER(floor): if the copy has bytes of a later term, the floor has passed the frame.
        fence(Acquire);
        let floor = u64::from_le_bytes(source.array((params.trailer_offset() + FLOOR) as u64)?);
        if params.term_start(floor) > at {
            (frame, next) = stretch("overwritten", at, params.term_start(floor).min(tail));
        }
        if !found.offer(frame, selection) {
            break;
        }
        at = next;
    }
    Ok(found)
}

fn header(params: &LogParams, identity: &[u8; IDENTITY_LENGTH]) -> super::Fields {
    let source = String::from_utf8_lossy(&identity[SOURCE]);
    let kind = if params.queue { "queue".into() } else { format!("{:?}", params.kind) };
    vec![
        ("version", Value::number(params.version())),
        ("kind", Text(kind.to_lowercase())),
        ("session", Value::number(params.session.0)),
        ("stream", Value::number(params.stream.0)),
        ("source", Text(source.trim_end_matches('\0').into())),
        ("initial_term_id", Value::number(params.initial_term_id)),
        ("term_length", Value::number(params.term_length)),
        ("max_frame", Value::number(params.max_frame)),
        ("max_message", Value::number(params.max_message)),
        ("sequenced", Flag(params.sequenced)),
        ("start_position", Value::number(params.start_position.0)),
        ("start_sequence", Value::number(params.start_sequence.0)),
    ]
}

impl LogFile<'_> {
    fn word(&self, offset: usize) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|i| self.trailer[offset + i]))
    }

    /// As `Log::tail`.
    fn tail(&self) -> (u64, u64) {
        let word = self.word(offset_of!(TailWords, word));
        if self.params.kind != LogKind::Shared {
            let sequence = self.word(offset_of!(TailWords, sequence));
            return (word.min(self.params.max_position()), sequence);
        }
        let (word, length) = (TailWord(word), self.params.term_length);
        let each = offset_of!(Trailer, terms) + offset_of!(TermTable, each);
        let term =
            |field| self.word(each + word.buffer() as usize * size_of::<TermWords>() + field);
        let sequence = match term(offset_of!(TermWords, sealed)) {
            sealed @ 1.. if word.offset(&self.params) > length => sealed - 1,
            _ => term(offset_of!(TermWords, first_sequence)).wrapping_add(word.messages()),
        };
        let term = term(offset_of!(TermWords, opened)).saturating_sub(1);
        (SharedTail { term, word, sequence }.to_tail(&self.params).position.0, sequence)
    }

    fn trailer(&self, tail: u64, sequence: u64) -> super::Fields {
        let status = self.word(offset_of!(Trailer, signals) + offset_of!(Signals, status));
        let ended = EndReason::from_code((status >> END_SHIFT).min(255) as u8);
        let gaps = self.word(offset_of!(Trailer, counters) + offset_of!(Counters, unread_gaps));
        vec![
            ("floor", Value::number(self.word(FLOOR))),
            ("head", Value::number(self.word(offset_of!(Trailer, head)))),
            ("tail", Value::number(tail)),
            ("next_sequence", Value::number(sequence)),
            ("receivers", Value::number(status as u32)),
            ("unread_gaps", Value::number(gaps)),
            ("ended", ended.map_or(Absent, |reason| Text(reason.to_string()))),
        ]
    }

    fn slots(&self) -> Vec<SlotInfo> {
        let readers = (0..MAX_READERS).filter_map(|slot| {
            let word = |field| self.word(offset_of!(Trailer, readers) + slot * BLOCK + field);
            let role = State(word(offset_of!(ReaderWords, state))).role()?;
            let role = match (role.holds, role.awaited) {
                _ if self.params.queue && slot == 0 => "cursor",
                _ if self.params.queue => "receiver",
                (true, true) => "reader",
                (true, false) => "sender",
                (false, true) => "remote reader",
                (false, false) => "droppable reader",
            };
            let position = Some(word(offset_of!(ReaderWords, position)));
            Some(SlotInfo { slot, role, position: position.filter(|&at| at < crate::queue::IDLE) })
        });
        let writers = (0..MAX_WRITERS).filter_map(|slot| {
            let word = |field| self.word(offset_of!(Trailer, writers) + slot * BLOCK + field);
            let position = word(offset_of!(WriterWords, pin)).checked_sub(1);
            let in_use = word(offset_of!(WriterWords, state)) != 0;
            in_use.then_some(SlotInfo { slot, role: "writer", position })
        });
        readers.chain(writers).collect()
    }

    fn offset(&self, position: u64) -> u64 {
        position % self.params.capacity() as u64
    }

    /// The head and sequence of the frame at `at`, if the frame is well formed and has the right
    /// term id.
    fn head(&self, at: u64) -> io::Result<Option<(Head, u64)>> {
        let bytes = self.source.array::<HEADER_LENGTH>(self.offset(at))?;
        let word = |index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
        let (head, room) = (Head(word(0)), self.params.term_end(at) - at);
        let is_current =
            head.kind() == frame::PAD || (word(2) >> 32) as i32 == self.params.term_id(at);
        Ok((head.fits(room as usize) && is_current).then(|| (head, word(3))))
    }

    /// The entries that name a message which is still in the log.
    fn index(&self, live: std::ops::Range<u64>) -> io::Result<Vec<IndexInfo>> {
        let count = self.params.index_count();
        let bytes =
            self.source.bytes(self.params.index_offset() as u64, count * size_of::<u64>())?;
        let mut entries = Vec::new();
        for (slot, &word) in bytes.as_chunks().0.iter().enumerate() {
            let at = u64::from_le_bytes(word);
            // An entry that was never written reads as position 0.
            let is_written = at != 0
                || slot as u64 == self.params.start_sequence.0 / INDEX_STRIDE % count as u64;
            if is_written
                && live.contains(&at)
                && at.is_multiple_of(self.params.alignment() as u64)
                && let Some((head, sequence)) = self.head(at)?
                && head.kind() == frame::DATA
                && sequence % (INDEX_STRIDE * count as u64) == INDEX_STRIDE * slot as u64
            {
                entries.push(IndexInfo { sequence: Sequence(sequence), at });
            }
        }
        entries.sort();
        Ok(entries)
    }

    /// The first position from `at` on that has a commit mark, or else `end`.
    fn next_committed(&self, at: u64, end: u64) -> io::Result<u64> {
        let mark = mark_of(self.params.term_of(at)).to_le_bytes();
        let (mut at, mut units, unit) = (at, 1, self.params.alignment());
        while at < end {
            units = units.min((end - at).div_ceil(unit as u64) as usize);
            let marks = self.params.capacity() as u64 + self.offset(at) / unit as u64 * 4;
            let marks = self.source.bytes(marks, units * mark.len())?;
            if let Some(index) = marks.chunks(mark.len()).position(|it| it == mark) {
                // ORDER(commit)
                fence(Acquire);
                return Ok(at + (index * unit) as u64);
            }
            (at, units) = (at + (units * unit) as u64, 16 << 10);
        }
        Ok(end)
    }

    /// The frame or the stretch without frames at `at`, and its end.
    fn frame(&self, at: u64, tail: u64, shown: usize) -> io::Result<(FrameInfo, u64)> {
        let end = self.params.term_end(at).min(tail);
        if self.params.kind == LogKind::Shared {
            let committed = self.next_committed(at, end)?;
            if committed > at {
                return Ok(stretch("claimed", at, committed));
            }
        }
        // A payload can imitate a frame, so after damage the next certain frame boundary is the
        // next term.
        let Some((head, sequence)) = self.head(at)? else { return Ok(stretch("damaged", at, end)) };
        let (length, is_data) = (head.length() - HEADER_LENGTH, head.kind() == frame::DATA);
        let kind = match (is_data, head.flags() & frame::WHOLE) {
            (false, _) if head.flags() & frame::LOST != 0 => "lost",
            (false, _) => "pad",
            (true, frame::WHOLE) => "message",
            (true, frame::FIRST) => "first fragment",
            (true, frame::LAST) => "last fragment",
            (true, _) => "fragment",
        };
        let shown = if is_data { length.min(shown) } else { 0 };
        let frame = FrameInfo {
            at,
            kind,
            length: length as u64,
            sequence: is_data.then_some(Sequence(sequence)),
            payload: self.source.bytes(self.offset(at) + HEADER_LENGTH as u64, shown)?,
            ..FrameInfo::default()
        };
        Ok((frame, at + align(head.length(), self.params.alignment()) as u64))
    }
}
