//! A message that outlives the call that found it.

use std::ops::Deref;
use std::time::SystemTime;

use termline_log::{Encoding, Message, Position, Sequence, SessionId};

/// A copy of a [`Message`], which can be kept or passed on. It dereferences to its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnedMessage {
    payload: Vec<u8>,
    position: Position,
    sequence: Sequence,
    session: SessionId,
    first: bool,
    last: bool,
    topic: Option<String>,
    encoding: Option<Encoding>,
    sent_at: Option<SystemTime>,
    retained: bool,
}

impl OwnedMessage {
    /// The message's bytes.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// The message's bytes, without a further copy.
    pub fn into_payload(self) -> Vec<u8> {
        self.payload
    }

    /// The session that published the message.
    pub fn session(&self) -> SessionId {
        self.session
    }

    /// Where the message's first frame starts.
    pub fn position(&self) -> Position {
        self.position
    }

    /// The message's number in the session.
    pub fn sequence(&self) -> Sequence {
        self.sequence
    }

    /// As [`Message::topic`].
    pub fn topic(&self) -> Option<&str> {
        self.topic.as_deref()
    }

    /// As [`Message::encoding`].
    pub fn encoding(&self) -> Option<&Encoding> {
        self.encoding.as_ref()
    }

    /// As [`Message::sent_at`].
    pub fn sent_at(&self) -> Option<SystemTime> {
        self.sent_at
    }

    /// As [`Message::is_retained`].
    pub fn is_retained(&self) -> bool {
        self.retained
    }

    /// Whether these bytes begin a message. Always true unless fragments were asked for.
    pub fn is_first_fragment(&self) -> bool {
        self.first
    }

    /// Whether these bytes end a message. Always true unless fragments were asked for.
    pub fn is_last_fragment(&self) -> bool {
        self.last
    }
}

impl From<Message<'_>> for OwnedMessage {
    fn from(message: Message<'_>) -> Self {
        Self {
            payload: message.to_vec(),
            position: message.position(),
            sequence: message.sequence(),
            session: message.session(),
            first: message.is_first_fragment(),
            last: message.is_last_fragment(),
            topic: message.topic().map(Into::into),
            encoding: message.encoding().cloned(),
            sent_at: message.sent_at(),
            retained: message.is_retained(),
        }
    }
}

impl Deref for OwnedMessage {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.payload
    }
}

impl AsRef<[u8]> for OwnedMessage {
    fn as_ref(&self) -> &[u8] {
        &self.payload
    }
}
