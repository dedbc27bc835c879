//! The MCAP file that an export writes, and the channel that each label has in it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use mcap::records::{MessageHeader, Metadata};
use mcap::{McapError, WriteOptions, Writer};
use termline_log::archive::{Description, Details, FilePart, Label};

use super::{MAX_CATALOG, McapFailure, names};
use crate::cli::Failure;

/// Ids have 16 bits and start at 1, and the writer cannot hand out the last one.
const MAX_IDS: usize = u16::MAX as usize - 1;

pub struct Output<'a> {
    writer: Writer<BufWriter<&'a File>>,
    path: &'a Path,
    /// The name of a channel that has no topic.
    recording: &'a str,
    /// The encoding of messages that declare none.
    encoding: &'a str,
    /// Channels by their description and whether they are retained, and then by topic.
    ids: HashMap<(Option<u128>, bool), HashMap<Vec<u8>, u16>>,
    known_labels: usize,
    channels: HashSet<u16>,
    schemas: HashSet<u16>,
    schema_bytes: usize,
}

impl<'a> Output<'a> {
    pub fn new(
        (file, path): (&'a File, &'a Path),
        options: WriteOptions,
        recording: &'a str,
        encoding: &'a str,
    ) -> Result<Self, Failure> {
        let writer = options.create(BufWriter::with_capacity(256 << 10, file));
        Ok(Self {
            writer: writer.map_err(failed(path))?,
            path,
            recording,
            encoding,
            ids: HashMap::new(),
            known_labels: 0,
            channels: HashSet::new(),
            schemas: HashSet::new(),
            schema_bytes: 0,
        })
    }

    /// Writes a part of an imported file that has no message, or none yet.
    pub fn restore(&mut self, details: &Details<'_>) -> Result<(), Failure> {
        match details.file_part {
            Some(FilePart::Metadata { name, .. }) => {
                let record = Metadata { name: name.into(), metadata: owned(details) };
                self.writer.write_metadata(&record).map_err(failed(self.path))
            }
            Some(FilePart::Schema { id }) => self.schema(details, Some(id as u16)).map(drop),
            None if details.imported.is_some() => self.add(&Label::default(), details).map(drop),
            _ => Ok(()),
        }
    }

    /// The channel of the messages with this label.
    pub fn channel(&mut self, label: &Label<'_>) -> Result<u16, Failure> {
        let key = (label.description.map(Description::digest), label.is_of_retained_topic);
        if let Some(&id) = self.ids.get(&key).and_then(|topics| topics.get(label.topic)) {
            return Ok(id);
        }
        let id =
            self.add(label, &label.description.map(Description::details).unwrap_or_default())?;
        // Labels that differ can share a channel. The writer finds it again if it is forgotten.
        self.known_labels += 1;
        if self.known_labels > 2 * MAX_IDS {
            (self.ids, self.known_labels) = Default::default();
        }
        self.ids.entry(key).or_default().insert(label.topic.into(), id);
        Ok(id)
    }

    fn add(&mut self, label: &Label<'_>, details: &Details<'_>) -> Result<u16, Failure> {
        let schema = self.schema(details, details.imported.map(|it| it.schema_id as u16))?;
        let mut metadata = owned(details);
        let added = if let Some(imported) = details.imported {
            let id = imported.channel_id as u16;
            self.writer.add_channel_with_id(id, schema, imported.name, details.encoding, &metadata)
        } else if self.channels.len() >= MAX_IDS {
            return Err(McapFailure::TooMany("channels").into());
        } else {
            let name = match (label.topic, details.source) {
                ([], Some((channel, stream))) => format!("{}/{channel}/{stream}", self.recording),
                ([], None) => self.recording.into(),
                (topic, _) => String::from_utf8_lossy(topic).into(),
            };
            if label.is_of_retained_topic {
                metadata.insert(names::RETAINED.into(), "true".into());
            }
            let encoding =
                if details.encoding.is_empty() { self.encoding } else { details.encoding };
            self.writer.add_channel(schema, &name, encoding, &metadata)
        };
        let id = added.map_err(failed(self.path))?;
        self.channels.insert(id);
        Ok(id)
    }

    /// The id of the schema in `details`, which is 0 for none. An imported one keeps its `id`.
    fn schema(&mut self, details: &Details<'_>, id: Option<u16>) -> Result<u16, Failure> {
        let Some((name, format, data)) = details.schema else { return Ok(0) };
        let added = match id {
            Some(id) => self.writer.add_schema_with_id(id, name, format, data),
            None if self.schemas.len() >= MAX_IDS || self.schema_bytes > MAX_CATALOG => {
                return Err(McapFailure::TooMany("schemas").into());
            }
            None => self.writer.add_schema(name, format, data),
        };
        let id = added.map_err(failed(self.path))?;
        self.schema_bytes += if self.schemas.insert(id) { data.len() } else { 0 };
        Ok(id)
    }

    pub fn write(&mut self, header: &MessageHeader, data: &[u8]) -> Result<(), Failure> {
        self.writer.write_to_known_channel(header, data).map_err(failed(self.path))
    }

    /// Writes the summary and makes the file durable. Returns the number of channels.
    pub fn finish(mut self) -> Result<usize, Failure> {
        self.writer.finish().map_err(failed(self.path))?;
        let mut file = self.writer.into_inner();
        let synced = file.flush().and_then(|()| file.get_ref().sync_all());
        synced.map_err(McapError::Io).map_err(failed(self.path))?;
        Ok(self.channels.len())
    }
}

fn owned(details: &Details<'_>) -> BTreeMap<String, String> {
    details.metadata.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}

fn failed(path: &Path) -> impl FnOnce(McapError) -> Failure {
    move |error| {
        // The crate's text for these two hides the cause.
        let cause = match error {
            McapError::Io(cause) => cause,
            McapError::Parse(cause) => io::Error::other(cause.root_cause().to_string()),
            other => io::Error::other(other),
        };
        Failure::io(format!("write {path:?}"))(cause)
    }
}
