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

use super::name::{is_plain_name, short_word};
use super::{Declaration, MAX_TOPIC_NAME, TopicError, TopicPattern};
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
///
/// It is stored and loaded in whole words. A load that spanned two recent stores would wait for
/// every earlier store, including those into the log.
pub(crate) struct EnvelopeBuffer {
    words: [[u8; 8]; MAX_ENVELOPE / 8],
    count: usize,
    /// Whether the next message has a topic.
    pub is_named: bool,
    pub stamps: bool,
    pattern: TopicPattern,
}

impl EnvelopeBuffer {
    pub fn new(declaration: &Declaration) -> Self {
        let (pattern, is_named) = (declaration.pattern.clone(), declaration.pattern.is_name());
        let stamps = declaration.stamped && declaration.feed.is_none();
        let mut buffer =
            Self { words: [[0; 8]; MAX_ENVELOPE / 8], count: 0, is_named, stamps, pattern };
        buffer.start(u8::from(stamps) * STAMPED, &[]);
        buffer
    }

    #[inline(always)]
    pub fn words(&self) -> &[[u8; 8]] {
        &self.words[..self.count]
    }

    /// The name that [`EnvelopeBuffer::set_name`] last took, if the log has many.
    pub fn name(&self) -> Option<&str> {
        let bytes = self.words.as_flattened();
        let name = std::str::from_utf8(&bytes[2..][..usize::from(bytes[1])]).ok();
        name.filter(|name| self.is_named && !name.is_empty())
    }

    /// Names the topic of the following messages. After an error they have none.
    #[inline(always)]
    pub fn set_name(&mut self, name: &str) -> Result<(), TopicError> {
        // With the length in a known range, the compiler leaves no loop and few branches.
        let is_set = match name.len() {
            8..=15 => self.set_plain_name(name.as_bytes()),
            16..=29 => self.set_plain_name(name.as_bytes()),
            _ => false,
        };
        if is_set { Ok(()) } else { self.set_any_name(name) }
    }

    /// Returns false, and changes nothing, unless `name` is in ASCII and in the pattern's subtree.
    #[inline(always)]
    fn set_plain_name(&mut self, name: &[u8]) -> bool {
        let is_good = is_plain_name(name) && self.pattern.has_in_subtree(name);
        if is_good {
            self.start(u8::from(self.stamps) * STAMPED, name);
            self.is_named = true;
        }
        is_good
    }

    #[inline(never)]
    fn set_any_name(&mut self, name: &str) -> Result<(), TopicError> {
        let name = self.pattern.check_member(name).inspect_err(|_| self.is_named = false)?;
        let name = if self.pattern.is_name() { "" } else { name };
        self.start(u8::from(self.stamps) * STAMPED, name.as_bytes());
        self.is_named = true;
        Ok(())
    }

    /// A name that is too long for an envelope leaves the next message without a topic.
    pub fn set_forwarded(&mut self, message: Forwarded<'_>) {
        let Forwarded { name, sent, sequence, skipped, retained } = message;
        self.is_named = name.len() <= MAX_TOPIC_NAME;
        if !self.is_named {
            return;
        }
        let flags = FORWARDED + u8::from(sent.is_some()) * STAMPED + u8::from(retained) * RETAINED;
        self.start(flags, name.as_bytes());
        sent.inspect(|&sent| self.set_time(sent));
        self.words[self.count..][..2].copy_from_slice(&[sequence.0, skipped].map(u64::to_le_bytes));
        self.count += 2;
    }

    /// Stamps the envelope with the time, if the publisher has asked for that.
    #[inline(always)]
    pub fn stamp(&mut self) {
        if self.stamps {
            self.set_time(now());
        }
    }

    fn set_time(&mut self, time: i64) {
        self.words[self.count - 1] = time.to_le_bytes();
    }

    #[inline(always)]
    fn start(&mut self, flags: u8, name: &[u8]) {
        let (length, last) = (name.len(), (name.len() + 1) / 8);
        let word = |at: usize| name[at..].first_chunk().map_or(0, |word| u64::from_le_bytes(*word));
        let first = if length < 8 { short_word(name) } else { word(0) };
        self.words[0] = (u64::from(flags) | (length as u64) << 8 | first << 16).to_le_bytes();
        if last > 0 {
            let mut index = 1;
            while let Some(word) = name[8 * index - 2..].first_chunk().filter(|_| index < last) {
                (self.words[index], index) = (*word, index + 1);
            }
            // The name's last eight bytes, without those that are in the word before.
            let end = if length < 8 { first << 8 } else { word(length - 8) };
            self.words[last] = (end >> (8 * (8 * last + 6 - length))).to_le_bytes();
        }
        self.count = last + 1 + usize::from(flags & STAMPED != 0);
    }
}

/// What a reader has found in a well-formed envelope.
#[derive(Clone, Copy, Default)]
pub(crate) struct Envelope {
    length: usize,
    name_length: usize,
    flags: u8,
    sent: Option<i64>,
    sequence: u64,
    /// How many messages a feed has skipped so far.
    pub skipped: u64,
}

impl Envelope {
    /// Reads the envelope of a message of an enveloped log. `None` means that it is malformed.
    #[inline(always)]
    pub fn of(message: &Message<'_>) -> Option<Self> {
        let bytes = message.payload();
        let &[flags, name_length] = bytes.first_chunk()?;
        let name_length = usize::from(name_length);
        let mut rest = bytes.get((2 + name_length).next_multiple_of(8)..)?;
        let mut envelope = Self { name_length, flags, ..Self::default() };
        if flags != 0 {
            let is_feed = message.declaration()?.feed.is_some();
            if flags & !(if is_feed { STAMPED | FORWARDED | RETAINED } else { STAMPED }) != 0 {
                return None;
            }
            let mut word = || {
                let (word, after) = rest.split_first_chunk()?;
                rest = after;
                Some(u64::from_le_bytes(*word))
            };
            if flags & STAMPED != 0 {
                envelope.sent = Some(word()? as i64);
            }
            if flags & FORWARDED != 0 {
                (envelope.sequence, envelope.skipped) = (word()?, word()?);
            }
        }
        Some(Self { length: bytes.len() - rest.len(), ..envelope })
    }

    /// Takes this envelope off the message in which it was found.
    #[inline(always)]
    pub fn take_off(self, message: Message<'_>) -> Message<'_> {
        let (bytes, declaration) = (message.payload(), message.declaration());
        let (session, sequence) = match declaration.filter(|_| self.flags & FORWARDED != 0) {
            Some(Declaration { feed: Some(feed), .. }) => (feed.session, Sequence(self.sequence)),
            _ => (message.session(), message.sequence()),
        };
        Message::new(&bytes[self.length..], session, message.position(), sequence)
            .of_topic(declaration)
            .named(&bytes[2..2 + self.name_length], self.sent, self.flags & RETAINED != 0)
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
}
