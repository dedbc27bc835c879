//! The messages about topics.

use std::io;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_log::{Declaration, Encoding, Feed, Schema, SessionId, TopicError, TopicPattern};

/// What a client can ask about topics, apart from a plain `Publish` or `Subscribe`.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "the fields are the arguments of the client's calls")]
pub enum TopicCommand {
    /// As `Publish`, with a schema for the channel's encoding.
    Publish { channel: String, shared: bool, unattended: bool, schema: WireSchema },
    /// The publication with the request's number has moved to a larger log, and is about to close.
    /// Not answered.
    Outgrown,
    /// Answered by `Topics`, after measuring rates for `window_ms`.
    List { pattern: String, window_ms: u32 },
    /// Answered by `Count`, once every node has cleared its retained values of these names.
    Clear { pattern: String },
}

/// The wire form of a [`Schema`].
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct WireSchema(String, String, Vec<u8>);

impl From<&Schema> for WireSchema {
    fn from(schema: &Schema) -> Self {
        Self(schema.name().into(), schema.format().into(), schema.data().into())
    }
}

impl TryFrom<WireSchema> for Schema {
    type Error = TopicError;

    fn try_from(WireSchema(name, format, data): WireSchema) -> Result<Self, TopicError> {
        Self::new(&name, &format, data)
    }
}

/// How a subscriber reads one session of a topic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TopicJoin {
    /// What the session's publishers have declared.
    pub declaration: Arc<Declaration>,
    /// The names that the subscriber wants.
    pub wanted: TopicPattern,
}

/// The pattern, the encoding, whether it is stamped and retained, the feed, and the wanted names.
type WireJoin =
    (String, Option<(String, Option<WireSchema>)>, bool, bool, Option<(i32, bool)>, String);

impl BorshSerialize for TopicJoin {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        let Declaration { pattern, encoding, stamped, retained, feed, .. } = &*self.declaration;
        let encoding = encoding.as_ref().map(|it| (it.name().into(), it.schema().map(Into::into)));
        let feed = feed.map(|feed| (feed.session.0, feed.is_snapshot));
        let wire: WireJoin =
            (pattern.to_string(), encoding, *stamped, *retained, feed, self.wanted.to_string());
        wire.serialize(writer)
    }
}

impl BorshDeserialize for TopicJoin {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let (pattern, encoding, stamped, retained, feed, wanted) =
            WireJoin::deserialize_reader(reader)?;
        let checked = || -> Result<Self, TopicError> {
            let encoding = match encoding {
                None => None,
                Some((name, None)) => Some(Encoding::new(&name)?),
                Some((name, Some(it))) => Some(Encoding::new(&name)?.with_schema(it.try_into()?)),
            };
            let feed = feed.map(|(id, is_snapshot)| Feed { session: SessionId(id), is_snapshot });
            let pattern = pattern.parse()?;
            let declaration =
                Arc::new(Declaration { pattern, encoding, stamped, retained, feed, channel: None });
            Ok(Self { declaration, wanted: wanted.parse()? })
        };
        checked().map_err(io::Error::other)
    }
}

/// The wire form of a [`TopicInfo`](crate::TopicInfo).
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "see `TopicInfo`")]
pub struct TopicFacts {
    pub name: String,
    pub publishers: Vec<String>,
    pub subscribers: Vec<String>,
    pub encoding: Option<String>,
    pub schema: Option<String>,
    pub retained: bool,
    /// Messages in a thousand seconds.
    pub millirate: Option<u64>,
}
