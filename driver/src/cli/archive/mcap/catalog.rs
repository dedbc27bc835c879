//! All that an MCAP file holds besides its messages, which a first reading gathers.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};

use mcap::records::{Channel, Metadata, Record, SchemaHeader};
use termline_log::archive::{
    ArchiveError, Description, Details, FilePart, Imported, MAX_DESCRIPTION, Timestamp,
};
use termline_log::check_topic_name;

use super::records::Item;
use super::{Fault, MAX_CATALOG, Stop, names};
use crate::cli::console::{counted, note};

/// What a record, or a pair in its metadata, is taken to cost in memory besides its text.
const OVERHEAD: usize = 128;
/// How many attachments, and how many renamed channels, are named one by one.
const MAX_NAMED: usize = 20;

#[derive(Default)]
pub struct Catalog {
    profile: String,
    schemas: BTreeMap<u16, (SchemaHeader, Vec<u8>)>,
    channels: BTreeMap<u16, Channel>,
    metadata: Vec<Metadata>,
    bytes: usize,
    attachment_names: Vec<String>,
    pub attachments: u64,
    pub unknown_records: u64,
    /// How many messages come after one with a later time.
    pub out_of_order: u64,
    /// How many messages have a time that a recording cannot express.
    distant: u64,
    /// The least and the greatest time of the messages.
    pub times: Option<(Timestamp, Timestamp)>,
}

/// How a channel's messages are labelled.
pub struct Labelling {
    pub topic: String,
    pub is_retained: bool,
    pub description: Description,
}

impl Catalog {
    pub fn add(&mut self, item: Item<'_>) -> Result<(), Stop> {
        match item {
            Item::Record(record) => return self.add_record(record),
            Item::Unknown => self.unknown_records += 1,
            Item::Attachment(name) => {
                self.attachments += 1;
                self.attachment_names.push(name);
                self.attachment_names.truncate(MAX_NAMED);
            }
        }
        Ok(())
    }

    fn add_record(&mut self, record: Record<'_>) -> Result<(), Stop> {
        let pairs = |map: &BTreeMap<String, String>| -> usize {
            map.iter().map(|(key, value)| OVERHEAD + key.len() + value.len()).sum()
        };
        match record {
            Record::Header(header) => self.profile = header.profile,
            // Id 0 stands for no schema, and readers are to ignore such a record.
            Record::Schema { header, .. } if header.id == 0 => {}
            Record::Schema { header, data } => {
                let (id, size) =
                    (header.id, header.name.len() + header.encoding.len() + data.len());
                if define(&mut self.schemas, "schema", id, (header, data.into_owned()))? {
                    self.charge(size)?;
                }
            }
            Record::Channel(channel) => {
                let Channel { id, schema_id, topic, message_encoding, metadata } = &channel;
                // Each channel's description has its own copy of the schema.
                let schema = match self.schemas.get(schema_id) {
                    Some((header, data)) => header.name.len() + header.encoding.len() + data.len(),
                    None if *schema_id == 0 => 0,
                    None => {
                        let problem = format!("channel {id} has the unknown schema {schema_id}");
                        return Err(Stop::malformed(problem));
                    }
                };
                let size = schema + topic.len() + message_encoding.len() + pairs(metadata);
                if define(&mut self.channels, "channel", *id, channel)? {
                    self.charge(size)?;
                }
            }
            Record::Metadata(record) => {
                self.charge(record.name.len() + pairs(&record.metadata))?;
                self.metadata.push(record);
            }
            Record::Message { header, .. } => {
                if !self.channels.contains_key(&header.channel_id) {
                    return Err(unknown_channel(header.channel_id));
                }
                let time = Timestamp(header.log_time as i64);
                let (least, greatest) = self.times.unwrap_or((time, time));
                self.times = Some((least.min(time), greatest.max(time)));
                self.out_of_order += u64::from(time < greatest);
                self.distant += u64::from((header.log_time | header.publish_time) >> 63 == 1);
            }
            _ => {}
        }
        Ok(())
    }

    fn charge(&mut self, size: usize) -> Result<(), Stop> {
        self.bytes += OVERHEAD + size;
        let (what, limit) = if OVERHEAD + size > MAX_DESCRIPTION {
            ("the schema and metadata of one channel or record", MAX_DESCRIPTION)
        } else if self.bytes > MAX_CATALOG {
            ("the schemas, channels and metadata", MAX_CATALOG)
        } else {
            return Ok(());
        };
        Err(Stop::Fault(Fault::TooLarge { what, limit }))
    }

    /// The header, the metadata records, and the schemas that no channel has.
    pub fn file_parts(&self) -> impl Iterator<Item = Result<Description, ArchiveError>> {
        let used: HashSet<_> = self.channels.values().map(|channel| channel.schema_id).collect();
        let details = |part| {
            let mut details = Details::default();
            details.file_part = Some(part);
            details
        };
        let metadata = self.metadata.iter().zip(0..).map(move |(record, number)| {
            let mut details = details(FilePart::Metadata { number, name: &record.name });
            details.metadata = borrow(&record.metadata);
            details
        });
        let schemas = self.schemas.keys().filter(move |id| !used.contains(id)).map(move |&id| {
            let mut details = details(FilePart::Schema { id: id.into() });
            details.schema = self.schema(id);
            details
        });
        let header = details(FilePart::Header { profile: &self.profile });
        [header].into_iter().chain(metadata).chain(schemas).map(|it| Description::new(&it))
    }

    /// Gives every channel a topic, and says where that is not the channel's name.
    pub fn labellings(&self) -> Result<BTreeMap<u16, Labelling>, ArchiveError> {
        let names = || self.channels.values().map(|channel| channel.topic.as_str());
        let mut taken: HashSet<String> =
            names().filter_map(|name| check_topic_name(name).ok()).map(Into::into).collect();
        let (mut renamed, mut suffix) = (HashMap::new(), 1);
        for name in names().filter(|name| check_topic_name(name).is_err()) {
            if renamed.contains_key(name) {
                continue;
            }
            let stem = names::topic_for(name);
            let mut topic = stem.clone();
            while !taken.insert(topic.clone()) {
                suffix += 1;
                topic = format!("{stem}_{suffix}");
            }
            if renamed.len() < MAX_NAMED {
                let shown: String = name.chars().take(300).collect();
                note(format_args!(
                    "note: {shown:?} is no valid topic, so it replays as {topic:?}; an export \
                     restores its name"
                ));
            }
            renamed.insert(name, topic);
        }
        if let more @ 1.. = renamed.len().saturating_sub(MAX_NAMED) {
            note(format_args!("note: the same goes for {}", counted(more, "more name")));
        }
        let labelling = |(&id, channel): (&u16, &Channel)| {
            let (name, schema_id) = (channel.topic.as_str(), channel.schema_id.into());
            let mut details = Details::default();
            details.encoding = &channel.message_encoding;
            details.schema = self.schema(channel.schema_id);
            details.imported = Some(Imported { name, channel_id: id.into(), schema_id });
            details.metadata = borrow(&channel.metadata);
            let topic = renamed.get(name).cloned().unwrap_or_else(|| names::topic_for(name));
            let is_retained = names::is_retained(&channel.metadata);
            Ok((id, Labelling { topic, is_retained, description: Description::new(&details)? }))
        };
        self.channels.iter().map(labelling).collect()
    }

    fn schema(&self, id: u16) -> Option<(&str, &str, &[u8])> {
        self.schemas.get(&id).map(|(header, data)| (&*header.name, &*header.encoding, &**data))
    }

    /// Warns of all that the recording does not keep as it is.
    pub fn report(&self) {
        for name in &self.attachment_names {
            note(format_args!("warning: the attachment {name:?} is not kept"));
        }
        let unnamed = self.attachments - self.attachment_names.len() as u64;
        for (count, noun) in
            [(unnamed, "more attachment"), (self.unknown_records, "unknown record")]
        {
            if count > 0 {
                note(format_args!("warning: not kept: {}", counted(count, noun)));
            }
        }
        if self.distant > 0 {
            note(format_args!(
                "warning: a time after the year 2262, in {}, replays as one before 1970; an export \
                 restores it",
                counted(self.distant, "message")
            ));
        }
    }
}

pub fn unknown_channel(id: u16) -> Stop {
    Stop::malformed(format!("a message has the unknown channel {id}"))
}

/// Enters a definition, and returns whether it is new. A file may repeat one, but not change it.
fn define<T: PartialEq>(
    table: &mut BTreeMap<u16, T>,
    what: &str,
    id: u16,
    value: T,
) -> Result<bool, Stop> {
    match table.entry(id) {
        Entry::Occupied(known) if *known.get() == value => Ok(false),
        Entry::Occupied(_) => Err(Stop::malformed(format!("{what} {id} is defined in two ways"))),
        Entry::Vacant(place) => {
            place.insert(value);
            Ok(true)
        }
    }
}

fn borrow(map: &BTreeMap<String, String>) -> Vec<(&str, &str)> {
    map.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect()
}
