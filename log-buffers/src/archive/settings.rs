//! What a recording records and how, kept so that it resumes when the driver restarts.

use std::time::Duration;

use rustix::fs::OFlags;

use super::folder::Folder;
use super::format::block::{self, Magic};
use super::format::description::take_number;
use super::format::{ARCHIVE_VERSION, PLAIN_VERSION};
use super::time::nanoseconds;
use super::{ArchiveError, DEFAULT_TERM_LENGTH, Result, Retention};
use crate::StreamId;

const FILE: &str = "settings";
const DRAFT: &str = "settings.new";
const MAGIC: Magic = *b"TERMCONF";
const MAX_CHANNEL: usize = 4096;
/// The most channels of one recording.
pub const MAX_CHANNELS: usize = 256;
/// In version 2, each channel follows its stream id and its length.
const MAX_BODY: usize = MAX_CHANNELS * (8 + MAX_CHANNEL);
const STARTED: u64 = 1 << 32;
/// Where the number of mirrors that must have a message lies, in the word of the stream.
const MIRRORS_SHIFT: u32 = 40;
const NO_LIMIT: u64 = u64::MAX;

/// When a recorder syncs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Messages are acknowledged once written, and synced within this interval.
    Interval(Duration),
    /// Messages are acknowledged only once synced.
    BeforeAcknowledging,
}

impl Default for Durability {
    fn default() -> Self {
        Self::Interval(Duration::from_secs(1))
    }
}

/// A recording's source and policies. Reading the messages does not need the settings.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The channel to record.
    pub channel: String,
    /// The stream to record.
    pub stream: StreamId,
    /// The other channels and streams of a recording that has several.
    pub others: Vec<(String, StreamId)>,
    /// Whether a driver should be recording.
    pub started: bool,
    /// When to sync. An interval of zero is stored as [`Durability::BeforeAcknowledging`].
    pub durability: Durability,
    /// How much to keep.
    pub retention: Retention,
    /// The size at which a term is ended.
    pub term_length: usize,
    /// On how many nodes a message must be durable before it is acknowledged.
    pub copies: u8,
}

impl Settings {
    /// A started recording with the default policies.
    pub fn new(channel: impl Into<String>, stream: StreamId) -> Self {
        Self {
            channel: channel.into(),
            stream,
            others: Vec::new(),
            started: true,
            durability: Durability::default(),
            retention: Retention::default(),
            term_length: DEFAULT_TERM_LENGTH,
            copies: 1,
        }
    }

    /// Whether the recording's messages have [labels](super::Label), and so need format 2.
    pub fn needs_labels(&self) -> bool {
        self.channel.starts_with("topic:") || !self.others.is_empty()
    }

    /// Every channel and its stream.
    pub fn sources(&self) -> impl Iterator<Item = (&str, StreamId)> {
        let others = self.others.iter().map(|(channel, stream)| (&**channel, *stream));
        [(&*self.channel, self.stream)].into_iter().chain(others)
    }

    pub(super) fn load(folder: &Folder) -> Result<Option<Self>> {
        let Some(file) = folder.read(FILE)? else { return Ok(None) };
        let bytes = file.read_vec(0, block::LENGTH + MAX_BODY + 1)?;
        if let Some(found) = block::other_version(MAGIC, &bytes) {
            return Err(ArchiveError::Version { file: file.path, found });
        }
        Self::from_bytes(&bytes).map(Some).ok_or(ArchiveError::BadSettings { file: file.path })
    }

    /// Replaces the file in one durable step.
    pub(super) fn store(&self, folder: &Folder, has_lineage: bool) -> Result<()> {
        let draft = folder.file(DRAFT, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
        draft.write(&self.encode(has_lineage), 0)?;
        draft.sync()?;
        folder.rename(DRAFT, FILE)?;
        folder.sync()
    }

    pub(super) fn validate(&self) -> Result<()> {
        if self.others.len() >= MAX_CHANNELS {
            let count = self.others.len() + 1;
            return Err(ArchiveError::TooManyChannels { count, limit: MAX_CHANNELS });
        }
        match self.sources().map(|(channel, _)| channel.len()).max().unwrap_or(0) {
            0..=MAX_CHANNEL => check_term_length(self.term_length),
            length => Err(ArchiveError::ChannelTooLong { length, limit: MAX_CHANNEL }),
        }
    }

    /// The contents of a settings file.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.encode(false)
    }

    /// A release that knows no mirrors must refuse a recording that has or needs any.
    fn encode(&self, has_lineage: bool) -> Vec<u8> {
        let listed = |(channel, stream): (&str, StreamId)| {
            let head = [stream.0 as u32, channel.len() as u32].map(u32::to_le_bytes);
            [head.as_flattened(), channel.as_bytes()].concat()
        };
        let (version, body) = match self.needs_labels() || has_lineage || self.copies > 1 {
            true => (ARCHIVE_VERSION, self.sources().flat_map(listed).collect()),
            false => (PLAIN_VERSION, self.channel.as_bytes().to_vec()),
        };
        let words = [
            u64::from(self.stream.0 as u32)
                | if self.started { STARTED } else { 0 }
                | u64::from(self.copies.saturating_sub(1)) << MIRRORS_SHIFT,
            match self.durability {
                Durability::Interval(interval) => nanoseconds(interval),
                Durability::BeforeAcknowledging => 0,
            },
            self.retention.max_age.map_or(NO_LIMIT, nanoseconds),
            self.retention.max_bytes.unwrap_or(NO_LIMIT),
            self.term_length as u64,
            crc32fast::hash(&body).into(),
        ];
        [&block::encode(MAGIC, version, words), &*body].concat()
    }

    /// The settings in the contents of a settings file, if they are intact.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (version, [source, interval, age, size, term_length, checksum]) =
            block::decode(MAGIC, bytes)?;
        let body = &bytes[block::LENGTH..];
        let (channel, others) = if version == PLAIN_VERSION {
            (str::from_utf8(body).ok()?.to_owned(), Vec::new())
        } else {
            let mut sources = decode_sources(body)?.into_iter();
            (sources.next()?.0, sources.collect())
        };
        let limit = |value| (value != NO_LIMIT).then_some(value);
        let settings = Self {
            channel,
            others,
            stream: StreamId(source as i32),
            started: source & STARTED != 0,
            durability: match interval {
                0 => Durability::BeforeAcknowledging,
                _ => Durability::Interval(Duration::from_nanos(interval)),
            },
            retention: Retention {
                max_age: limit(age).map(Duration::from_nanos),
                max_bytes: limit(size),
            },
            term_length: term_length as usize,
            copies: ((source >> MIRRORS_SHIFT) as u8).saturating_add(1),
        };
        (checksum == u64::from(crc32fast::hash(body))).then_some(settings)
    }
}

fn decode_sources(mut body: &[u8]) -> Option<Vec<(String, StreamId)>> {
    let mut sources = Vec::new();
    while !body.is_empty() {
        let (stream, length) = (take_number(&mut body)?, take_number(&mut body)?);
        let channel = str::from_utf8(body.split_off(..length as usize)?).ok()?;
        sources.push((channel.to_owned(), StreamId(stream as i32)));
    }
    Some(sources)
}

pub(super) fn check_term_length(length: usize) -> Result<()> {
    super::TERM_LENGTHS.contains(&length).then_some(()).ok_or(ArchiveError::TermLength { length })
}
