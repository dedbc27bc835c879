//! Appending messages with labels, and the descriptions that those refer to.

use super::{BOOKMARK_SHARE, RecordingWriter};
use crate::archive::descriptions::WrittenDescriptions;
use crate::archive::format::frame::Frame;
use crate::archive::{
    ArchiveError, Description, Label, MAX_RECORDED_MESSAGE, Places, Result, Timestamp,
};
use crate::{MAX_TOPIC_NAME, Position, Sequence, SessionId};

/// Descriptions make a term no longer than this.
const MAX_STRETCHED_TERM: usize = 256 << 20;

/// What a writer needs for terms of version 2.
#[derive(Debug, Default)]
pub(super) struct Labels {
    descriptions: WrittenDescriptions,
    /// The length of all descriptions in the newest term.
    described_bytes: usize,
    buffer: Vec<u8>,
}

impl Labels {
    pub fn begin_term(&mut self) {
        (self.descriptions, self.described_bytes) = Default::default();
    }
}

impl RecordingWriter {
    /// Changes to format 2 for good, from the next message or mark on. That may need a new term, so
    /// call this before a [`make_room`](Self::make_room) that is meant for a message with a label.
    #[inline]
    pub fn use_labels(&mut self) {
        if self.labels.is_none() {
            (self.labels, self.term_end) = (Some(Labels::default()), 0);
        }
    }

    /// As [`append`](Self::append), with a label. The recording then [uses labels](Self::use_labels).
    ///
    /// # Errors
    /// As [`append`](Self::append), or [`ArchiveError::LabelTooLong`].
    pub fn append_labelled(
        &mut self,
        payload: &[u8],
        session: SessionId,
        position: Position,
        time: Timestamp,
        label: &Label<'_>,
    ) -> Result<Sequence> {
        if payload.len() > MAX_RECORDED_MESSAGE {
            return Err(ArchiveError::TooLong { length: payload.len() });
        }
        if label.topic.len() > MAX_TOPIC_NAME {
            let length = label.topic.len();
            return Err(ArchiveError::LabelTooLong {
                part: "topic",
                length,
                limit: MAX_TOPIC_NAME,
            });
        }
        self.use_labels();
        self.make_room()?;
        let places = label.description.map(|description| self.place(description, time));
        let (term, labels) = self.term.as_mut().zip(self.labels.as_mut()).expect("room was made");
        label.encode(places, &mut labels.buffer);
        let (length, sequence) = (labels.buffer.len() + payload.len(), term.end.sequence);
        let frame = Frame { length, is_mark: false, session, sequence, time, position };
        term.push(&frame, &labels.buffer, payload);
        self.oldest_message.get_or_insert(time);
        self.bookmarks.on_labelled(session, position, payload.len(), label);
        self.retained.on_message(payload, session, sequence, time, label);
        Ok(sequence)
    }

    /// Stores a description that may never get a message, unless the newest term has it. Readers
    /// find it as a [`Mark::Described`](crate::archive::Mark::Described).
    ///
    /// # Errors
    /// As [`make_room`](Self::make_room).
    pub fn describe(&mut self, description: &Description, time: Timestamp) -> Result<()> {
        self.use_labels();
        self.make_room()?;
        self.place(description, time);
        Ok(())
    }

    /// Where the open term has `description`, which is stored first if that is due.
    #[inline]
    pub(super) fn place(&mut self, description: &Description, time: Timestamp) -> Places {
        let (term, labels) = self.term.as_mut().zip(self.labels.as_mut()).expect("room was made");
        labels.descriptions.places(description, term.end.offset, || {
            let (start, end) = term.push_mark(description.bytes(), SessionId(0), time);
            // Otherwise a schema that is longer than a term would be stored for each message.
            labels.described_bytes += end - start;
            let stretched = (BOOKMARK_SHARE * labels.described_bytes).min(MAX_STRETCHED_TERM);
            self.term_end = self.term_end.max(stretched);
            (start, end)
        })
    }
}
