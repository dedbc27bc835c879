//! Reading one term file on its own, without the rest of its recording.

use std::io;

use super::{
    Fields, FrameInfo, IndexInfo, InspectError, InspectedFile, Inspection, Selection, Value,
    stretch,
};
use crate::archive::format::frame::{self, ALIGNMENT, Frame, HEADER_LENGTH};
use crate::archive::format::header::{FRAMES_START, Header, PAIR_LENGTH, Seal};
use crate::archive::format::{block, index};
use crate::archive::{Description, Label, Mark, Places, Timestamp};

/// How much is read at a time in the search for a frame after damage.
const SEARCH: usize = 64 << 10;

pub(super) fn inspect(
    source: &InspectedFile,
    selection: &Selection,
) -> Result<Inspection, InspectError> {
    let length = source.length as usize;
    let start = source.bytes(0, length.min(block::LENGTH))?;
    if let Some(found) = block::other_version(Header::MAGIC, &start) {
        return Err(InspectError::Version(found));
    }
    let seal = match length.checked_sub(PAIR_LENGTH) {
        Some(at) => Seal::decode(&source.array(at as u64)?, at),
        None => None,
    };
    let own = Header::decode(&start);
    let header = own.or(seal.map(|seal| seal.header)).ok_or(InspectError::Foreign)?;
    let seal = seal.filter(|seal| seal.header == header);
    let mut found = Inspection {
        format: "term",
        header: vec![
            ("version", Value::number(header.version)),
            ("intact", Value::Flag(own.is_some())),
            ("number", Value::number(header.number)),
            ("salt", Value::Text(format!("{:016x}", header.salt))),
            ("first_sequence", Value::number(header.first_sequence.0)),
            ("latest_before", time(header.latest_before)),
            ("previous_end", Value::number(header.previous_end)),
        ],
        trailer: vec![("sealed", Value::Flag(seal.is_some())), ("length", Value::number(length))],
        ..Inspection::default()
    };
    if let Some(seal) = seal {
        found.trailer.extend([
            ("frames_end", Value::number(seal.end.offset)),
            ("next_sequence", Value::number(seal.end.sequence.0)),
            ("latest", time(seal.latest)),
            ("index_offset", Value::number(seal.index_offset)),
            ("index_entries", Value::number(seal.index_entries)),
        ]);
        let bytes = source.bytes(seal.index_offset as u64, seal.index_entries * index::LENGTH)?;
        let entries = index::decode(&bytes, header.salt).into_iter().map(|entry| entry.point);
        let index = entries.map(|it| IndexInfo { sequence: it.sequence, at: it.offset as u64 });
        found.index.extend(index);
    }

    let term = TermFile { source, salt: header.salt, end: seal.map_or(length, |it| it.end.offset) };
    let mut at = found.seek(selection).map_or(FRAMES_START, |at| at as usize);
    while at < term.end {
        let (frame, next) = match term.frame(at)? {
            Some((frame, bytes)) => {
                (describe(at, &frame, &bytes, &header, selection), at + frame.span())
            }
            None => {
                let next = term.next_frame(at)?;
                let kind =
                    if next == term.end && seal.is_none() { "unfinished" } else { "damaged" };
                (stretch(kind, at as u64, next as u64).0, next)
            }
        };
        if !found.offer(frame, selection) {
            break;
        }
        at = next;
    }
    Ok(found)
}

fn time(time: Timestamp) -> Value {
    if time == Timestamp::MIN { Value::Absent } else { Value::Time(time) }
}

fn describe(
    at: usize,
    frame: &Frame,
    bytes: &[u8],
    header: &Header,
    selection: &Selection,
) -> FrameInfo {
    let payload = &bytes[HEADER_LENGTH..][..frame.length];
    let (kind, label, payload, note) = if frame.is_mark {
        let description = Description::from_bytes(payload).map(|it| format!("description: {it}"));
        let mark = || Mark::decode(frame.session, payload).map(|mark| mark.to_string());
        ("mark", Fields::new(), payload, description.or_else(mark))
    } else if !header.has_labels() {
        ("message", Fields::new(), payload, None)
    } else if let Some((label, places, payload)) = Label::decode(payload) {
        ("message", label_fields(&label, places), payload, None)
    } else {
        ("damaged", Fields::new(), payload, Some("its label is malformed".into()))
    };
    let shown = if note.is_some() { 0 } else { selection.payload.min(payload.len()) };
    FrameInfo {
        at: at as u64,
        kind,
        length: payload.len() as u64,
        sequence: Some(frame.sequence),
        origin: Some((frame.session, frame.time)),
        payload: payload[..shown].into(),
        note,
        label,
    }
}

fn label_fields(label: &Label<'_>, places: Option<Places>) -> Fields {
    let topic = (!label.topic.is_empty()).then(|| String::from_utf8_lossy(label.topic).into());
    vec![
        ("topic", topic.map_or(Value::Absent, Value::Text)),
        ("own_sequence", label.sequence.map_or(Value::Absent, |it| Value::number(it.0))),
        ("sent", label.sent.map_or(Value::Absent, Value::Time)),
        ("retained_topic", Value::Flag(label.is_of_retained_topic)),
        ("retained_value", Value::Flag(label.is_retained_value)),
        ("description_at", places.map_or(Value::Absent, |[first, _]| Value::number(first))),
    ]
}

struct TermFile<'a> {
    source: &'a InspectedFile,
    salt: u64,
    /// Where the frames end.
    end: usize,
}

impl TermFile<'_> {
    /// The frame at `at` and its bytes, if the frame is intact.
    fn frame(&self, at: usize) -> io::Result<Option<(Frame, Vec<u8>)>> {
        let head = self.source.bytes(at as u64, HEADER_LENGTH.min(self.end - at))?;
        let frame = Frame::peek(&head, self.salt, at).filter(|it| at + it.span() <= self.end);
        let Some(frame) = frame else { return Ok(None) };
        let bytes = self.source.bytes(at as u64, frame.span())?;
        Ok(frame::is_intact(&bytes).then_some((frame, bytes)))
    }

    /// Where the first intact frame after `at` starts, or else the end.
    fn next_frame(&self, at: usize) -> io::Result<usize> {
        for start in (at + ALIGNMENT..self.end).step_by(SEARCH) {
            let length = (SEARCH + HEADER_LENGTH).min(self.end - start);
            let bytes = self.source.bytes(start as u64, length)?;
            for offset in (0..length.min(SEARCH)).step_by(ALIGNMENT) {
                let at = start + offset;
                if Frame::peek(&bytes[offset..], self.salt, at).is_some()
                    && self.frame(at)?.is_some()
                {
                    return Ok(at);
                }
            }
        }
        Ok(self.end)
    }
}
