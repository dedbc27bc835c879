//! The label in front of each message in a term of version 2.
//!
//! ```text
//!  0       1       2             3
//! +-------+-------+-------------+---------------+-----------+-----------------+------+-------+
//! | flags | words | name length | sequence: u64 | sent: i64 | places: 2 x u32 | name | zeros |
//! +-------+-------+-------------+---------------+-----------+-----------------+------+-------+
//!                                 if NUMBERED     if STAMPED  if DESCRIBED
//! ```
//!
//! The label is `words` times 8 bytes long. Unknown flags, and bytes after the name, are passed over.
//! Every label has the whole name, so no seek, damage or retention can part a message from it, and
//! nobody keeps a table of names.

use super::description::{self, Description};
use super::frame::ALIGNMENT;
use crate::archive::Timestamp;
use crate::{MAX_TOPIC_NAME, Message, Sequence};

const NUMBERED: u8 = 1;
const STAMPED: u8 = 2;
const DESCRIBED: u8 = 4;
const RETAINED_TOPIC: u8 = 8;
const RETAINED_VALUE: u8 = 16;
const HEAD: usize = 3;

/// Where a message's [`Description`] is: in a term, the offsets of two copies.
pub type Places = [u32; 2];

/// What a recording keeps of a message besides its bytes, session, position and time. The default
/// is the label of a plain channel's message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Label<'a> {
    /// The topic's name, of at most 255 bytes. It is empty if the message has no topic.
    pub topic: &'a [u8],
    /// The number that the message's publisher gave it.
    pub sequence: Option<Sequence>,
    /// When the message was sent.
    pub sent: Option<Timestamp>,
    /// Whether the topic is a retained one.
    pub is_of_retained_topic: bool,
    /// Whether the message came as a retained value, and so is no part of its session's run.
    pub is_retained_value: bool,
    /// What the message is, and where it came from.
    pub description: Option<&'a Description>,
}

impl<'a> Label<'a> {
    /// The label of a message that a topic's subscriber has received.
    #[inline]
    pub fn of(message: &Message<'a>, description: Option<&'a Description>) -> Self {
        Self {
            topic: message.topic_bytes(),
            sequence: Some(message.sequence()),
            sent: message.sent_nanos().map(Timestamp),
            is_of_retained_topic: message.declaration().is_some_and(|it| it.retained),
            is_retained_value: message.is_retained(),
            description,
        }
    }

    /// Gives `message` the accessors that it had in a subscription.
    #[inline]
    pub fn apply(&self, message: Message<'a>) -> Message<'a> {
        let declaration = (!self.topic.is_empty()).then(|| {
            description::declaration(
                self.description,
                self.sent.is_some(),
                self.is_of_retained_topic,
            )
        });
        let of_channel = || {
            let declaration = description::declaration(Some(self.description?), false, false);
            declaration.channel.is_some().then_some(declaration)
        };
        let (declaration, sent) = (declaration.or_else(of_channel), self.sent.map(|sent| sent.0));
        message.of_topic(declaration).named(self.topic, sent, self.is_retained_value)
    }

    /// Replaces the contents of `out` with this label, in which `places` stand for the description.
    ///
    /// # Panics
    /// If the topic is over 255 bytes long.
    #[inline]
    pub fn encode(&self, places: Option<Places>, out: &mut Vec<u8>) {
        assert!(self.topic.len() <= MAX_TOPIC_NAME);
        let flags = u8::from(self.sequence.is_some()) * NUMBERED
            + u8::from(self.sent.is_some()) * STAMPED
            + u8::from(places.is_some()) * DESCRIBED
            + u8::from(self.is_of_retained_topic) * RETAINED_TOPIC
            + u8::from(self.is_retained_value) * RETAINED_VALUE;
        out.clear();
        out.extend_from_slice(&[flags, 0, self.topic.len() as u8]);
        let places = places.map(|[first, second]| u64::from(first) | u64::from(second) << 32);
        let words = [self.sequence.map(|it| it.0), self.sent.map(|it| it.0 as u64), places];
        for word in words.into_iter().flatten() {
            out.extend_from_slice(&word.to_le_bytes());
        }
        out.extend_from_slice(self.topic);
        let length = out.len().next_multiple_of(ALIGNMENT);
        out.extend_from_slice(&[0; ALIGNMENT]);
        out.truncate(length);
        out[1] = (length / ALIGNMENT) as u8;
    }

    /// Splits `bytes` into a label, the places of the description that it still lacks, and the
    /// message. `None` means that the label is malformed.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<(Self, Option<Places>, &'a [u8])> {
        let &[flags, words, name_length] = bytes.first_chunk::<HEAD>()?;
        let (label, message) = bytes.split_at_checked(usize::from(words) * ALIGNMENT)?;
        let mut rest = label.get(HEAD..)?;
        let mut word = |flag: u8| {
            if flags & flag == 0 {
                return Some(None);
            }
            let (word, after) = rest.split_first_chunk()?;
            rest = after;
            Some(Some(u64::from_le_bytes(*word)))
        };
        let (sequence, sent, places) = (word(NUMBERED)?, word(STAMPED)?, word(DESCRIBED)?);
        let label = Self {
            topic: rest.get(..usize::from(name_length))?,
            sequence: sequence.map(Sequence),
            sent: sent.map(|sent| Timestamp(sent as i64)),
            is_of_retained_topic: flags & RETAINED_TOPIC != 0,
            is_retained_value: flags & RETAINED_VALUE != 0,
            description: None,
        };
        Some((label, places.map(|word| [word as u32, (word >> 32) as u32]), message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_is_read_as_written_and_a_short_one_is_refused() {
        let full = Label {
            topic: &[b'x'; MAX_TOPIC_NAME],
            sequence: Some(Sequence(u64::MAX)),
            sent: Some(Timestamp(-1)),
            is_of_retained_topic: true,
            is_retained_value: true,
            description: None,
        };
        for (label, places) in [(full, Some([64, 72])), (Label::default(), None)] {
            let mut bytes = Vec::new();
            label.encode(places, &mut bytes);
            assert!((0..bytes.len()).all(|length| Label::decode(&bytes[..length]).is_none()));
            bytes.push(7);
            assert_eq!(Label::decode(&bytes), Some((label, places, &[7][..])));
        }
    }

    #[test]
    fn unknown_flags_and_words_are_passed_over() {
        let (label, _, message) = Label::decode(b"\x80\x02\x01a....morewordpayload").unwrap();
        assert_eq!((label.topic, message), (&b"a"[..], &b"payload"[..]));
    }
}
