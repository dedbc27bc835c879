//! A message that outlives the call that found it.

use std::ops::Deref;

use termline_log::{Message, Position, Sequence, SessionId};

/// A copy of a [`Message`], which can be kept or passed on. It dereferences to its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnedMessage {
    payload: Vec<u8>,
    position: Position,
    sequence: Sequence,
    session: SessionId,
    first: bool,
    last: bool,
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
