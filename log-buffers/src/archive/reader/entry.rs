//! What a reader lends: the entry at which it stands.

use super::RecordingReader;
use crate::archive::format::frame::Frame;
use crate::archive::{Description, Label, Mark, Timestamp};
use crate::{Message, Sequence};

/// A message or a mark in a recording.
#[derive(Clone, Copy, Debug)]
pub enum Entry<'a> {
    /// A message, borrowed from the reader after its checksum has been verified.
    Message {
        /// The sequence is the recording's. The session and position are the publisher's.
        message: Message<'a>,
        /// When the message was recorded.
        time: Timestamp,
    },
    /// Something that happened between messages.
    Mark {
        /// What happened.
        mark: Mark,
        /// The number of the next message.
        sequence: Sequence,
        /// When the mark was recorded.
        time: Timestamp,
    },
}

impl RecordingReader {
    /// The entry that [`advance`](Self::advance) last found.
    #[inline]
    pub fn current(&self) -> Option<Entry<'_>> {
        let (offset, frame) = self.current.as_ref()?;
        let term = self.term.as_ref()?;
        let payload = term.payload(*offset, frame);
        let Frame { session, sequence, time, position, .. } = *frame;
        Some(if frame.is_mark {
            Entry::Mark { mark: Mark::decode(session, payload)?, sequence, time }
        } else if term.header.has_labels() {
            let (label, payload) = self.split(payload)?;
            let message =
                label.apply(Message::new(payload, session, position, sequence).recorded());
            Entry::Message { message, time }
        } else {
            Entry::Message {
                message: Message::new(payload, session, position, sequence).recorded(),
                time,
            }
        })
    }

    /// The label of the [current](Self::current) message. Messages of format 1 have none.
    #[inline]
    pub fn label(&self) -> Option<Label<'_>> {
        let (offset, frame) = self.current.as_ref().filter(|(_, frame)| !frame.is_mark)?;
        let term = self.term.as_ref().filter(|term| term.header.has_labels())?;
        Some(self.split(term.payload(*offset, frame))?.0)
    }

    /// What the [current](Self::current) entry says, if it is a [`Mark::Described`].
    pub fn described(&self) -> Option<Description> {
        let (offset, frame) = self.current.as_ref().filter(|(_, frame)| frame.is_mark)?;
        Description::from_bytes(self.term.as_ref()?.payload(*offset, frame))
    }

    /// The payload of the [current](Self::current) entry, if it is a mark.
    pub(in crate::archive) fn mark_bytes(&self) -> Option<&[u8]> {
        let (offset, frame) = self.current.as_ref().filter(|(_, frame)| frame.is_mark)?;
        Some(self.term.as_ref()?.payload(*offset, frame))
    }

    /// Splits the current frame's payload into the label and the message.
    #[inline]
    fn split<'a>(&'a self, payload: &'a [u8]) -> Option<(Label<'a>, &'a [u8])> {
        let (label, places, message) = Label::decode(payload)?;
        Some((Label { description: places.and(self.descriptions.selected()), ..label }, message))
    }
}
