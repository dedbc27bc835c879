//! What many messages have in common, which a term stores in a mark and labels refer to.
//!
//! ```text
//! +-----------+-------+-------+-----      +----------+-------------+-------+
//! | kind: u64 | field | field | ...       | tag: u32 | length: u32 | bytes |
//! +-----------+-------+-------+-----      +----------+-------------+-------+
//! ```
//!
//! Fields that are absent are left out, and unknown tags are passed over.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use crate::archive::{ArchiveError, Result};
use crate::{Declaration, Encoding, Schema, StreamId};

/// The most bytes of a stored [`Description`].
pub const MAX_DESCRIPTION: usize = 16 << 20;

/// The first word of the mark.
const KIND: [u8; 8] = 6u64.to_le_bytes();

const ENCODING: u32 = 1;
const SCHEMA_NAME: u32 = 2;
const SCHEMA_FORMAT: u32 = 3;
const SCHEMA_DATA: u32 = 4;
/// The stream id, and then the channel.
const SOURCE: u32 = 5;
/// The channel's id, the schema's id, and then the name.
const IMPORTED: u32 = 6;
const METADATA_KEY: u32 = 7;
const METADATA_VALUE: u32 = 8;
const FILE_PROFILE: u32 = 9;
/// The record's number, and then its name.
const FILE_METADATA: u32 = 10;
const FILE_SCHEMA: u32 = 11;

/// The contents of a [`Description`]. All text is kept as it is given, and may be empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Details<'a> {
    /// The name of the messages' encoding.
    pub encoding: &'a str,
    /// The schema's name, format and data.
    pub schema: Option<(&'a str, &'a str, &'a [u8])>,
    /// The channel and stream, among the several of a recording, that the messages came by.
    pub source: Option<(&'a str, StreamId)>,
    /// The channel of another program's file that the messages came from.
    pub imported: Option<Imported<'a>>,
    /// Keys and values, in order.
    pub metadata: Vec<(&'a str, &'a str)>,
    /// The part of another program's file that this stands for. No message refers to such a
    /// description.
    pub file_part: Option<FilePart<'a>>,
}

/// A part of another program's file that is no channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FilePart<'a> {
    /// The file's header.
    Header {
        /// The conventions that the file follows, such as `ros2`.
        profile: &'a str,
    },
    /// A record whose keys and values are in [`Details::metadata`].
    Metadata {
        /// Its place among the file's metadata records, which keeps equal ones apart.
        number: u32,
        /// Its name.
        name: &'a str,
    },
    /// The schema in [`Details::schema`], which no channel uses.
    Schema {
        /// The file's number for it.
        id: u32,
    },
}

/// A channel as another program's file has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Imported<'a> {
    /// The name, which need not be a valid topic.
    pub name: &'a str,
    /// Distinguishes the channels that have one name.
    pub channel_id: u32,
    /// The file's number for the schema.
    pub schema_id: u32,
}

impl<'a> Details<'a> {
    /// The details of a declared encoding.
    pub fn of(encoding: &'a Encoding) -> Self {
        let schema = encoding.schema().map(|it| (it.name(), it.format(), it.data()));
        Self { encoding: encoding.name(), schema, ..Self::default() }
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = KIND.to_vec();
        let mut field = |tag: u32, parts: &[&[u8]]| {
            let length = parts.iter().map(|part| part.len()).sum::<usize>() as u32;
            bytes.extend([tag, length].map(u32::to_le_bytes).as_flattened());
            parts.iter().for_each(|part| bytes.extend_from_slice(part));
        };
        // Always written, so that a description has a field.
        field(ENCODING, &[self.encoding.as_bytes()]);
        if let Some((name, format, data)) = self.schema {
            field(SCHEMA_NAME, &[name.as_bytes()]);
            field(SCHEMA_FORMAT, &[format.as_bytes()]);
            field(SCHEMA_DATA, &[data]);
        }
        if let Some((channel, stream)) = self.source {
            field(SOURCE, &[&stream.0.to_le_bytes(), channel.as_bytes()]);
        }
        if let Some(Imported { name, channel_id, schema_id }) = self.imported {
            field(
                IMPORTED,
                &[&channel_id.to_le_bytes(), &schema_id.to_le_bytes(), name.as_bytes()],
            );
        }
        match self.file_part {
            Some(FilePart::Header { profile }) => field(FILE_PROFILE, &[profile.as_bytes()]),
            Some(FilePart::Metadata { number, name }) => {
                field(FILE_METADATA, &[&number.to_le_bytes(), name.as_bytes()]);
            }
            Some(FilePart::Schema { id }) => field(FILE_SCHEMA, &[&id.to_le_bytes()]),
            None => {}
        }
        for (key, value) in &self.metadata {
            field(METADATA_KEY, &[key.as_bytes()]);
            field(METADATA_VALUE, &[value.as_bytes()]);
        }
        bytes
    }

    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (mut rest, mut details) = (bytes.strip_prefix(&KIND)?, Self::default());
        let text = |bytes| str::from_utf8(bytes).ok();
        while !rest.is_empty() {
            let (tag, length) = (take_number(&mut rest)?, take_number(&mut rest)?);
            let mut field = rest.split_off(..length as usize)?;
            match tag {
                ENCODING => details.encoding = text(field)?,
                SCHEMA_NAME => details.schema.get_or_insert_default().0 = text(field)?,
                SCHEMA_FORMAT => details.schema.get_or_insert_default().1 = text(field)?,
                SCHEMA_DATA => details.schema.get_or_insert_default().2 = field,
                SOURCE => {
                    let stream = StreamId(take_number(&mut field)? as i32);
                    details.source = Some((text(field)?, stream));
                }
                IMPORTED => {
                    let (channel_id, schema_id) =
                        (take_number(&mut field)?, take_number(&mut field)?);
                    details.imported = Some(Imported { name: text(field)?, channel_id, schema_id });
                }
                METADATA_KEY => details.metadata.push((text(field)?, "")),
                METADATA_VALUE => details.metadata.last_mut()?.1 = text(field)?,
                FILE_PROFILE => {
                    details.file_part = Some(FilePart::Header { profile: text(field)? })
                }
                FILE_METADATA => {
                    let number = take_number(&mut field)?;
                    details.file_part = Some(FilePart::Metadata { number, name: text(field)? });
                }
                FILE_SCHEMA => {
                    details.file_part = Some(FilePart::Schema { id: take_number(&mut field)? });
                }
                _ => {}
            }
        }
        Some(details)
    }

    /// The encoding, with its schema, as far as a publisher could have declared them.
    fn declared(&self) -> Option<Encoding> {
        let encoding = Encoding::new(self.encoding).ok()?;
        Some(match self.schema.map(|(name, format, data)| Schema::new(name, format, data)) {
            Some(Ok(schema)) => encoding.with_schema(schema),
            _ => encoding,
        })
    }
}

/// Takes a little-endian number off the front of `bytes`.
pub(crate) fn take_number(bytes: &mut &[u8]) -> Option<u32> {
    let (number, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(u32::from_le_bytes(*number))
}

/// What many messages have in common: their encoding, their schema and their origin. Make one for
/// each session or channel, not for each message. Clones and comparisons are cheap.
#[derive(Clone)]
pub struct Description(Arc<Stored>);

struct Stored {
    bytes: Vec<u8>,
    digest: u128,
    declarations: Declarations,
}

/// Indexed by whether the message is stamped, and then by whether its topic is retained.
type Declarations = [[Declaration; 2]; 2];

fn declarations(details: &Details<'_>) -> Declarations {
    let any = Declaration::new("**".parse().expect("it is a pattern"));
    let channel = details.source.map(|(channel, stream)| (channel.into(), stream));
    let any = Declaration { encoding: details.declared(), channel, ..any };
    [false, true].map(|stamped| {
        [false, true].map(|retained| Declaration { stamped, retained, ..any.clone() })
    })
}

/// The declaration of a replayed message.
#[inline]
pub(super) fn declaration(of: Option<&Description>, stamped: bool, retained: bool) -> &Declaration {
    static BARE: LazyLock<Declarations> = LazyLock::new(|| declarations(&Details::default()));
    let all = of.map_or_else(|| &*BARE, |description| &description.0.declarations);
    &all[usize::from(stamped)][usize::from(retained)]
}

impl Description {
    /// A description with these details.
    ///
    /// # Errors
    /// [`ArchiveError::LabelTooLong`] if they take over [`MAX_DESCRIPTION`] bytes.
    pub fn new(details: &Details<'_>) -> Result<Self> {
        let bytes = details.encode();
        match bytes.len() {
            ..=MAX_DESCRIPTION => Ok(Self::store(bytes, details)),
            length => Err(ArchiveError::LabelTooLong {
                part: "description",
                length,
                limit: MAX_DESCRIPTION,
            }),
        }
    }

    /// The description of a declared encoding.
    pub fn of(encoding: &Encoding) -> Self {
        let details = Details::of(encoding);
        Self::store(details.encode(), &details)
    }

    /// Reads what [`bytes`](Self::bytes) gave. `None` means that this is no sound description.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let details = (bytes.len() <= MAX_DESCRIPTION).then(|| Details::decode(bytes))??;
        Some(Self::store(bytes.to_vec(), &details))
    }

    fn store(bytes: Vec<u8>, details: &Details<'_>) -> Self {
        static KEYS: LazyLock<[RandomState; 2]> = LazyLock::new(Default::default);
        let [low, high] = KEYS.each_ref().map(|key| u128::from(key.hash_one(&bytes)));
        let declarations = declarations(details);
        Self(Arc::new(Stored { bytes, digest: high << 64 | low, declarations }))
    }

    /// Whether a mark's payload starts as a description does.
    pub(crate) fn is_in(payload: &[u8]) -> bool {
        payload.starts_with(&KIND)
    }

    /// What the description says.
    pub fn details(&self) -> Details<'_> {
        Details::decode(&self.0.bytes).expect("the bytes were encoded or decoded before")
    }

    /// The stored form.
    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// Stands for the contents within this process, so that tables need not compare schemas. The
    /// hash has a secret key, so nobody can make two descriptions collide.
    #[inline]
    pub fn digest(&self) -> u128 {
        self.0.digest
    }
}

impl PartialEq for Description {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

impl Eq for Description {}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { encoding, schema, source, imported, metadata, file_part } = self.details();
        match file_part {
            Some(FilePart::Header { profile }) => write!(f, "a file's profile {profile:?}"),
            Some(FilePart::Metadata { name, .. }) => write!(f, "a file's metadata {name:?}"),
            Some(FilePart::Schema { id }) => write!(f, "a file's unused schema {id}"),
            None => write!(f, "encoding {encoding:?}"),
        }?;
        if let Some((name, format, data)) = schema {
            write!(f, ", schema {name:?} in {format:?} of {} bytes", data.len())?;
        }
        if let Some((channel, stream)) = source {
            write!(f, ", from {channel:?}, stream {stream}")?;
        }
        if let Some(Imported { name, channel_id, .. }) = imported {
            write!(f, ", imported from channel {channel_id} {name:?}")?;
        }
        metadata.iter().try_for_each(|(key, value)| write!(f, ", {key:?} = {value:?}"))
    }
}

impl fmt::Debug for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Description({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn details_are_kept_as_written_and_unknown_fields_are_passed_over() {
        let details = Details {
            encoding: "",
            schema: Some(("a\nb", "odd format", b"\0\xff")),
            source: Some(("ipc", StreamId(-3))),
            imported: Some(Imported { name: "//a b/*", channel_id: 9, schema_id: 4 }),
            metadata: vec![("z", ""), ("", "y"), ("z", "x")],
            file_part: Some(FilePart::Metadata { number: 2, name: "bag" }),
        };
        let mut bytes = Description::new(&details).unwrap().bytes().to_vec();
        bytes.extend(b"\x63\0\0\0\x01\0\0\0?");
        assert_eq!(Description::from_bytes(&bytes).unwrap().details(), details);
        assert_eq!(Description::from_bytes(&bytes[..bytes.len() - 1]), None);
    }

    #[test]
    fn too_long_a_description_is_refused() {
        let data = vec![0; MAX_DESCRIPTION];
        let details = Details { schema: Some(("", "", &data)), ..Details::default() };
        assert!(matches!(Description::new(&details), Err(ArchiveError::LabelTooLong { .. })));
    }
}
