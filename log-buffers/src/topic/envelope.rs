//! The envelope in front of each message of some topics' logs. Numbers are little-endian.
//!
//! ```text
//! +-------+-------------+------+----------------------+-----------+--------------------------+
//! | flags | name length | name | zeros, to 8 x n bytes | time: i64 | sequence, skipped: 2 u64 |
//! +-------+-------------+------+----------------------+-----------+--------------------------+
//!                                                       if STAMPED        if FORWARDED
//! ```
//!
//! An empty name stands for the one name of the session.

use std::time::{SystemTime, UNIX_EPOCH};

use super::{Declaration, MAX_TOPIC_NAME, TopicError, TopicPattern, check_topic_name};
use crate::{Message, Sequence};

const STAMPED: u8 = 1;
const FORWARDED: u8 = 2;
const RETAINED: u8 = 4;

/// The most bytes that an envelope adds to a message.
pub const MAX_ENVELOPE: usize = (2 + MAX_TOPIC_NAME).next_multiple_of(8) + 24;
/// Stands for the time of a message that has no stamp.
pub(crate) const NO_TIME: i64 = i64::MIN;

/// The nanoseconds since 1970.
#[inline]
pub(crate) fn now() -> i64 {
    match SystemTime::now().duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i64,
        Err(before) => -(before.duration().as_nanos() as i64),
    }
}

/// What a feed passes on with another session's message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Forwarded<'a> {
    /// The message's topic.
    pub name: &'a str,
    /// When the message was sent, in nanoseconds since 1970.
    pub sent: Option<i64>,
    /// The message's number in its own session.
    pub sequence: Sequence,
    /// How many messages the feed has skipped in all.
    pub skipped: u64,
    /// Whether this is a retained value, rather than a live message.
    pub retained: bool,
}

/// The envelope that a writer puts in front of its next message.
pub(crate) struct EnvelopeBuffer {
    bytes: [u8; MAX_ENVELOPE],
    length: usize,
    /// Whether the next message has a topic.
    pub is_named: bool,
    stamps: bool,
    pattern: TopicPattern,
}

impl EnvelopeBuffer {
    pub fn new(declaration: &Declaration) -> Self {
        let (pattern, is_named) = (declaration.pattern.clone(), declaration.pattern.is_name());
        let stamps = declaration.stamped && declaration.feed.is_none();
        let mut buffer = Self { bytes: [0; MAX_ENVELOPE], length: 0, is_named, stamps, pattern };
        buffer.start(u8::from(stamps) * STAMPED, &[]);
        buffer
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// The name that [`EnvelopeBuffer::set_name`] last took, if the log has many.
    pub fn name(&self) -> Option<&str> {
        let name = std::str::from_utf8(&self.bytes[2..][..usize::from(self.bytes[1])]).ok();
        name.filter(|name| self.is_named && !name.is_empty())
    }

    /// Names the topic of the following messages. After an error they have none.
    #[inline]
    pub fn set_name(&mut self, name: &str) -> Result<(), TopicError> {
        self.is_named = false;
        let name = self.pattern.check_member(name)?;
        if !self.pattern.is_name() {
            self.start(self.bytes[0], name.as_bytes());
        }
        self.is_named = true;
        Ok(())
    }

    pub fn set_forwarded(&mut self, message: Forwarded<'_>) {
        let Forwarded { name, sent, sequence, skipped, retained } = message;
        let flags = FORWARDED + u8::from(sent.is_some()) * STAMPED + u8::from(retained) * RETAINED;
        self.start(flags, &name.as_bytes()[..name.len().min(MAX_TOPIC_NAME)]);
        sent.inspect(|&sent| self.set_time(sent));
        for word in [sequence.0, skipped] {
            self.bytes[self.length..][..8].copy_from_slice(&word.to_le_bytes());
            self.length += 8;
        }
        self.is_named = true;
    }

    /// Stamps the envelope with the time, if the publisher has asked for that.
    #[inline]
    pub fn stamp(&mut self) {
        if self.stamps {
            self.set_time(now());
        }
    }

    fn set_time(&mut self, time: i64) {
        self.bytes[self.length - 8..self.length].copy_from_slice(&time.to_le_bytes());
    }

    #[inline]
    fn start(&mut self, flags: u8, name: &[u8]) {
        let end = (2 + name.len()).next_multiple_of(8);
        self.bytes[end - 8..end].fill(0);
        (self.bytes[0], self.bytes[1]) = (flags, name.len() as u8);
        crate::region::copy(&mut self.bytes[2..2 + name.len()], name);
        self.length = end + if flags & STAMPED != 0 { 8 } else { 0 };
    }
}

impl TopicPattern {
    /// Checks that a publication on this pattern can send to `name`, and returns the name without a
    /// leading `/`.
    ///
    /// # Errors
    /// When the name is malformed, or does not match.
    #[doc(hidden)]
    #[inline]
    pub fn check_member<'a>(&self, name: &'a str) -> Result<&'a str, TopicError> {
        let name = check_topic_name(name)?;
        if self.matches_bytes(name.as_bytes()) { Ok(name) } else { Err(self.outside(name)) }
    }

    #[cold]
    fn outside(&self, name: &str) -> TopicError {
        let problem = format!(
            "it is outside this publication's {:?}; publish on a pattern that covers it",
            self.as_str()
        );
        TopicError::new("topic", name, problem)
    }
}

impl Declaration {
    /// The name in the envelope at the start of `bytes`, unless they end too soon.
    #[inline]
    pub(crate) fn name_in<'a>(&'a self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        match bytes {
            [_, 0, ..] => Some(self.pattern.as_str().as_bytes()),
            [_, length, rest @ ..] => rest.get(..usize::from(*length)),
            _ => None,
        }
    }

    /// Takes the envelope off a message of an enveloped log. Also returns how many messages a feed has
    /// skipped so far. `None` means that the envelope is malformed.
    #[inline(always)]
    pub(crate) fn open<'a>(&'a self, message: Message<'a>) -> Option<(Message<'a>, u64)> {
        let bytes = message.payload();
        let &[flags, length] = bytes.first_chunk()?;
        let length = usize::from(length);
        let (head, mut rest) = bytes.split_at_checked((2 + length).next_multiple_of(8))?;
        let mut word = || {
            let (word, after) = rest.split_first_chunk()?;
            rest = after;
            Some(u64::from_le_bytes(*word))
        };
        let sent = if flags & STAMPED != 0 { Some(word()? as i64) } else { None };
        let (mut session, mut sequence, mut skipped) = (message.session(), message.sequence(), 0);
        if flags & FORWARDED != 0 {
            (session, sequence, skipped) = (self.feed?.session, Sequence(word()?), word()?);
        }
        let opened = Message::new(rest, session, message.position(), sequence)
            .of_topic(Some(self))
            .named(&head[2..2 + length], sent, flags & RETAINED != 0);
        Some((opened, skipped))
    }
}
