//! The retained values as they stood at a point of a recording.
//!
//! A writer opens each term with a copy of the last message of every retained topic, so the values at
//! any point follow from one term. Each copy is a mark, which comes after the description that it uses.
//!
//! ```text
//! +-----------+---------------+-----------+-------+---------+
//! | kind: u64 | sequence: u64 | time: i64 | label | message |
//! +-----------+---------------+-----------+-------+---------+
//! ```

use std::collections::HashMap;

use super::format::word;
use super::{
    Archive, ArchiveError, Description, Entry, Label, Mark, RecordingName, RecordingReader, Result,
    Seek, Timestamp,
};
use crate::{Message, Position, Sequence, SessionId};

const KIND: [u8; 8] = 7u64.to_le_bytes();
const HEAD: usize = 24;
/// The most bytes of values, each counted with its name and [`OVERHEAD`]. A driver retains as much
/// by default.
const MAX_BYTES: usize = 64 << 20;
const OVERHEAD: usize = 128;

/// The last recorded message of a retained topic.
#[derive(Clone, Debug)]
pub struct RetainedValue {
    topic: Box<[u8]>,
    payload: Vec<u8>,
    session: SessionId,
    /// The message's number in the recording.
    sequence: Sequence,
    time: Timestamp,
    own_sequence: Option<Sequence>,
    sent: Option<Timestamp>,
    description: Option<Description>,
}

impl RetainedValue {
    /// The value as a message, for which `is_retained` is true, and the time at which it was recorded.
    pub fn message(&self) -> (Message<'_>, Timestamp) {
        let message = Message::new(&self.payload, self.session, Position(0), self.sequence);
        (self.label().apply(message), self.time)
    }

    /// The message's label.
    pub fn label(&self) -> Label<'_> {
        Label {
            topic: &self.topic,
            sequence: self.own_sequence,
            sent: self.sent,
            is_of_retained_topic: true,
            is_retained_value: true,
            description: self.description.as_ref(),
        }
    }

    /// The payload of the mark that copies this value.
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut label = Vec::new();
        self.label().encode(self.description.as_ref().map(|_| [0; 2]), &mut label);
        let (sequence, time) = (self.sequence.0.to_le_bytes(), self.time.0.to_le_bytes());
        [&KIND[..], &sequence, &time, &label, &self.payload].concat()
    }
}

/// Whether a mark's payload starts as the copy of a value does.
pub(super) fn is_in(payload: &[u8]) -> bool {
    payload.starts_with(&KIND)
}

/// The values that follow from a recording's messages and marks.
#[derive(Debug, Default)]
pub(super) struct RetainedValues {
    by_name: HashMap<Box<[u8]>, RetainedValue>,
    bytes: usize,
}

impl RetainedValues {
    /// Reads the values that stood before message `end`, starting with the term whose first message
    /// is `first`. `on_damage` decides whether to go on past damage.
    pub fn collect(
        (archive, name): (&Archive, &RecordingName),
        first: Sequence,
        end: Sequence,
        on_damage: impl Fn(ArchiveError) -> Result<()>,
    ) -> Result<Self> {
        // Reading starts one message earlier, so that no mark at the start of the term is skipped.
        let seek = first.0.checked_sub(1).map_or(Seek::Earliest, |it| Seek::Sequence(Sequence(it)));
        let mut reader = archive.reader(name, seek)?;
        let (mut values, mut described) = (Self::default(), None);
        loop {
            match reader.advance() {
                Ok(true) if values.take(&reader, end, &mut described) => {}
                Ok(_) => return Ok(values),
                Err(ArchiveError::Expired { .. } | ArchiveError::Rewound { .. }) => reader.skip(),
                Err(error @ ArchiveError::Damaged(_)) => {
                    on_damage(error)?;
                    described = None;
                    reader.skip();
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Takes in the reader's entry, unless that is message `end` or a later one.
    fn take(
        &mut self,
        reader: &RecordingReader,
        end: Sequence,
        described: &mut Option<Description>,
    ) -> bool {
        match reader.current() {
            Some(Entry::Message { message, .. }) if message.sequence() >= end => return false,
            Some(Entry::Message { message, time }) => {
                let label = reader.label().unwrap_or_default();
                self.on_message(&message, message.session(), message.sequence(), time, &label);
            }
            Some(Entry::Mark { mark: Mark::Described, .. }) => *described = reader.described(),
            Some(Entry::Mark { mark: Mark::Retained(session), .. }) => {
                let parts = reader.mark_bytes().and_then(<[u8]>::split_first_chunk::<HEAD>);
                if let Some((head, rest)) = parts
                    && let Some((label, places, payload)) = Label::decode(rest)
                {
                    let label = Label { description: places.and(described.as_ref()), ..label };
                    let (sequence, time) = (word(head, 8), word(head, 16) as i64);
                    self.on_message(payload, session, Sequence(sequence), Timestamp(time), &label);
                }
            }
            _ => {}
        }
        true
    }

    /// Keeps a retained topic's message. A name whose new value does not fit is left without one.
    #[inline]
    pub fn on_message(
        &mut self,
        payload: &[u8],
        session: SessionId,
        sequence: Sequence,
        time: Timestamp,
        label: &Label<'_>,
    ) {
        if !label.is_of_retained_topic || label.topic.is_empty() {
            return;
        }
        let cost = |length: usize| OVERHEAD + label.topic.len() + length;
        let old = self.by_name.remove_entry(label.topic);
        self.bytes -= old.as_ref().map_or(0, |(_, old)| cost(old.payload.len()));
        if self.bytes + cost(payload.len()) > MAX_BYTES {
            return;
        }
        self.bytes += cost(payload.len());
        // The old value's memory is used again.
        let (key, topic, mut buffer) = match old {
            Some((key, old)) => (key, old.topic, old.payload),
            None => (label.topic.into(), label.topic.into(), Vec::new()),
        };
        buffer.clear();
        buffer.shrink_to(2 * payload.len() + OVERHEAD);
        buffer.extend_from_slice(payload);
        let value = RetainedValue {
            topic,
            payload: buffer,
            session,
            sequence,
            time,
            own_sequence: label.sequence,
            sent: label.sent,
            description: label.description.cloned(),
        };
        self.by_name.insert(key, value);
    }

    /// Whether `message`, as its publisher numbered it, is the value of its name.
    pub fn has(&self, message: &Message<'_>) -> bool {
        self.by_name.get(message.topic_bytes()).is_some_and(|value| {
            (value.session, value.own_sequence) == (message.session(), Some(message.sequence()))
                && value.payload == message.payload()
        })
    }

    /// The values, with those of one description together.
    pub fn grouped(&self) -> Vec<(SessionId, &RetainedValue)> {
        let mut values = Vec::from_iter(self.by_name.values().map(|it| (it.session, it)));
        values
            .sort_by_key(|(_, it)| (it.description.as_ref().map(Description::digest), it.sequence));
        values
    }
}

impl Archive {
    /// The last message of each retained topic before message `end`, oldest first. This reads one
    /// term, up to that message.
    ///
    /// # Errors
    /// When that part of the recording is damaged or cannot be read.
    pub fn retained(&self, name: &RecordingName, end: Sequence) -> Result<Vec<RetainedValue>> {
        let first = self.start_of_term(name, end)?;
        let values = RetainedValues::collect((self, name), first, end, Err)?;
        let mut values = Vec::from_iter(values.by_name.into_values());
        values.sort_by_key(|value| value.sequence);
        Ok(values)
    }
}
