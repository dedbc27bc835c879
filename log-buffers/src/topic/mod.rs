//! What a log needs to know of topics: their names, what a publisher declares, and the envelope in
//! front of a message. `docs/topics.md` describes the whole.

mod encoding;
mod envelope;
mod name;
mod pattern;

pub use encoding::{Encoding, MAX_SCHEMA, Schema};
pub(crate) use envelope::{Envelope, EnvelopeBuffer, NO_TIME, now};
pub use envelope::{Forwarded, MAX_ENVELOPE};
pub(crate) use name::as_text;
pub use name::{MAX_TOPIC_NAME, TopicError, check_topic_name};
pub use pattern::TopicPattern;

use crate::{SessionId, StreamId};

/// What the publishers of a topic's session have declared. A reader needs it to make sense of the
/// session's messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Declaration {
    /// The session's one name, or a pattern that covers its names.
    pub pattern: TopicPattern,
    /// What the messages are.
    pub encoding: Option<Encoding>,
    /// Whether each message has the time at which it was sent.
    pub stamped: bool,
    /// Whether the driver keeps the last message of each name.
    pub retained: bool,
    /// Set in a *feed*, which is a log that a driver fills with another session's messages.
    pub feed: Option<Feed>,
    /// Set for a replayed message that has no topic: the recorded channel and stream that it came by.
    pub channel: Option<(Box<str>, StreamId)>,
}

/// What a feed stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feed {
    /// The session that published the messages.
    pub session: SessionId,
    /// Whether the feed has only retained values, and ends after them.
    pub is_snapshot: bool,
}

impl Declaration {
    /// A declaration of nothing but the names.
    pub fn new(pattern: TopicPattern) -> Self {
        Self { pattern, encoding: None, stamped: false, retained: false, feed: None, channel: None }
    }

    /// Whether each message starts with an envelope. Otherwise the log is like any other.
    #[inline]
    pub fn is_enveloped(&self) -> bool {
        self.stamped || self.feed.is_some() || !self.pattern.is_name()
    }

    /// Whether the log has only retained values, and ends after them.
    pub fn is_snapshot(&self) -> bool {
        self.feed.is_some_and(|feed| feed.is_snapshot)
    }
}
