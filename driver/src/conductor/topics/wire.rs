//! What nodes say to each other about topics: the entries of their catalogues, and their questions.
//! `docs/topics.md` lists them. New variants go at the ends of their enums, and new fields at the
//! ends of their entries.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_client::control::{MAX_DESTINATIONS, WireSchema, to_bytes};
use termline_log::{Encoding, Schema, StreamId, TopicPattern};

use crate::keeper::{Before, Claim, Clock};
use crate::topology::NodeId;

macro_rules! messages {
    ($($item:item)*) => { $(#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)] $item)* };
}

messages! {
    pub(super) enum Entry {
        Publication(Publication),
        Interest(Interest),
        Request(Request),
    }

    /// A session of a topic. Its stream id is random, and names it among its node's.
    pub(super) struct Publication {
        pub stream: i32,
        pub session: i32,
        #[borsh(serialize_with = "write_pattern", deserialize_with = "read_pattern")]
        pub pattern: TopicPattern,
        pub encoding: Option<String>,
        /// The schema's name and digest.
        pub schema: Option<(String, Digest)>,
        pub stamped: bool,
        pub retained: bool,
        pub publishers: u16,
        /// Whether the session has been sent to its end, and stays only for its retained values.
        pub is_over: bool,
        /// The newest claim of its values.
        pub clock: Clock,
        /// If more nodes want the session than can have it, those that do. Otherwise empty.
        pub only_to: Vec<NodeId>,
    }

    /// A subscription or a recording.
    pub(super) struct Interest {
        pub id: u32,
        #[borsh(serialize_with = "write_pattern", deserialize_with = "read_pattern")]
        pub pattern: TopicPattern,
        pub mode: Mode,
    }

    #[derive(Copy)]
    pub(super) enum Mode {
        Lossless,
        Droppable,
        /// The subscriber gets a feed of its own, on the stream that [`feed_stream`] gives.
        Latest,
    }

    /// Asks `origin` for a snapshot of a publication's retained values, on `stream`.
    pub(super) struct Request {
        pub origin: NodeId,
        pub publication: i32,
        pub stream: i32,
        #[borsh(serialize_with = "write_pattern", deserialize_with = "read_pattern")]
        pub pattern: TopicPattern,
        pub before: Before,
    }

    /// The start of a schema's SHA-256.
    #[derive(Copy, Hash)]
    pub(super) struct Digest([u8; 16]);

    pub(super) enum Question {
        /// Answered by a [`WireSchema`], or by nothing if it is unknown.
        Schema(Digest),
        /// Answered by a list of [`Activity`].
        Survey {
            #[borsh(serialize_with = "write_pattern", deserialize_with = "read_pattern")]
            pattern: TopicPattern,
            window_ms: u32,
        },
        /// Answered by the number of values that were removed, as a `u64`.
        Clear(
            #[borsh(serialize_with = "write_pattern", deserialize_with = "read_pattern")]
            TopicPattern,
        ),
        /// Answered by nothing.
        Supersede(Vec<Claim>),
    }

    /// What a survey has found of one publication. Rates are in messages in a thousand seconds.
    pub(in crate::conductor) struct Activity {
        pub stream: i32,
        pub millirate: Option<u64>,
        /// The names under its pattern, each with its rate.
        pub names: Vec<(String, Option<u64>)>,
    }
}

fn write_pattern<W: io::Write>(pattern: &TopicPattern, writer: &mut W) -> io::Result<()> {
    pattern.as_str().serialize(writer)
}

fn read_pattern<R: io::Read>(reader: &mut R) -> io::Result<TopicPattern> {
    String::deserialize_reader(reader)?.parse().map_err(io::Error::other)
}

/// Reads a value, and passes over any fields that a later release has appended.
pub(super) fn parse<T: BorshDeserialize>(mut bytes: &[u8]) -> Option<T> {
    T::deserialize(&mut bytes).ok()
}

/// The stream of the feed that gives a publication's newest messages to one subscriber.
pub(super) fn feed_stream(publication: StreamId, interest: u32) -> StreamId {
    StreamId(publication.0 ^ interest as i32)
}

impl Digest {
    pub fn of(schema: &Schema) -> Self {
        let digest =
            ring::digest::digest(&ring::digest::SHA256, &to_bytes(&WireSchema::from(schema)));
        Self(std::array::from_fn(|at| digest.as_ref()[at]))
    }
}

impl Publication {
    /// Whether the names that it would show are fit to be shown.
    pub fn is_valid(&self) -> bool {
        self.encoding.as_ref().is_none_or(|name| Encoding::new(name).is_ok())
            && self.schema.as_ref().is_none_or(|(name, _)| Schema::new(name, "", []).is_ok())
            && (self.schema.is_none() || self.encoding.is_some())
            && self.only_to.len() <= MAX_DESTINATIONS
    }

    /// Whether both are being published, and give one name different encodings or schemas.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        fn differ<T: PartialEq>(a: &Option<T>, b: &Option<T>) -> bool {
            a.is_some() && b.is_some() && a != b
        }
        self.publishers > 0
            && other.publishers > 0
            && (differ(&self.encoding, &other.encoding) || differ(&self.schema, &other.schema))
            && self.pattern.overlaps(&other.pattern)
    }

    /// The encoding, as an error names it.
    pub fn describe_encoding(&self) -> String {
        let name = self.encoding.as_deref().unwrap_or("none");
        match &self.schema {
            Some((schema, Digest([a, b, c, d, ..]))) => {
                format!("{name} (schema {schema}, digest {a:02x}{b:02x}{c:02x}{d:02x})")
            }
            None => name.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::mesh::MAX_ENTRY;

    #[test]
    fn the_longest_entry_fits_a_slot_and_may_gain_fields() {
        let entry = Entry::Publication(Publication {
            stream: 1,
            session: 2,
            pattern: "p".repeat(255).parse().unwrap(),
            encoding: Some("e".repeat(64)),
            schema: Some(("s".repeat(255), Digest([7; 16]))),
            stamped: true,
            retained: true,
            publishers: 3,
            is_over: false,
            clock: Clock::default(),
            only_to: vec![NodeId(9); MAX_DESTINATIONS],
        });
        let bytes = [to_bytes(&entry), vec![1, 2, 3]].concat();
        assert!(bytes.len() <= MAX_ENTRY);
        assert_eq!(parse(&bytes), Some(entry));
    }

    #[test]
    fn an_interest_has_these_bytes_and_a_bad_pattern_is_refused() {
        let interest = Interest { id: 5, pattern: "a/*".parse().unwrap(), mode: Mode::Latest };
        let bytes = to_bytes(&Entry::Interest(interest));
        assert_eq!(bytes, b"\x01\x05\0\0\0\x03\0\0\0a/*\x02");
        assert_eq!(parse::<Entry>(b"\x01\x05\0\0\0\x03\0\0\0a\n*\x02"), None);
    }
}
