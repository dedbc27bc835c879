//! MCAP files that the tests make, and what a file holds.

use std::collections::BTreeMap;
use std::io::Cursor;

use mcap::read::{ChunkFlattener, Summary};
use mcap::records::{Channel, MessageHeader, Metadata, Record, SchemaHeader};
use mcap::{Attachment, Compression, WriteOptions, Writer};

pub const COMPRESSIONS: [(&str, Option<Compression>); 3] =
    [("none", None), ("zstd", Some(Compression::Zstd)), ("lz4", Some(Compression::Lz4))];

const SECOND: u64 = 1_000_000_000;

pub type Draft = Writer<Cursor<Vec<u8>>>;

pub fn file(compression: Option<Compression>, chunk: u64, fill: impl Fn(&mut Draft)) -> Vec<u8> {
    let options = WriteOptions::new().profile("ros2").library("").compression(compression);
    let options = options.compression_threads(0).chunk_size(Some(chunk));
    let mut writer = options.create(Cursor::default()).unwrap();
    fill(&mut writer);
    writer.finish().unwrap();
    writer.into_inner().into_inner()
}

/// Like a ROS 2 bag, with every oddity that must survive. Message N has the time N seconds.
pub fn bag(compression: Option<Compression>) -> Vec<u8> {
    file(compression, 300, |writer| {
        let metadata = BTreeMap::from([("version".into(), "9".into())]);
        let metadata = Metadata { name: "rosbag2".into(), metadata };
        writer.write_metadata(&metadata).unwrap();
        writer.add_schema_with_id(7, "std_msgs/msg/String", "ros2msg", b"string data").unwrap();
        writer.add_schema_with_id(9, "unused", "", b"\xff").unwrap();
        for (id, schema, name, durability) in [
            (0, 7, "/tf_static", "1"),
            (2, 7, "/map", "transient_local"),
            (3, 7, "/scan", "2"),
            (4, 7, "/scan", "2"),
            (5, 0, "/odd//*/", "volatile"),
            (6, 0, "odd/_", "volatile"),
            (u16::MAX, 7, "/silent", "10"),
        ] {
            let profiles = format!("- history: 1\n  durability: {durability}\n  depth: 1");
            let metadata = BTreeMap::from([("offered_qos_profiles".into(), profiles)]);
            writer.add_channel_with_id(id, schema, name, "cdr", &metadata).unwrap();
        }
        for (channel_id, n) in [0, 2, 3, 4, 5, 3].into_iter().zip(0..) {
            let (sequence, publish_time) = (u32::MAX - n as u32, [0, 77, u64::MAX][n as usize % 3]);
            let header = MessageHeader { channel_id, sequence, log_time: n * SECOND, publish_time };
            writer.write_to_known_channel(&header, n.to_string().as_bytes()).unwrap();
        }
        let (name, media_type, data) = ("map.png".into(), "image/png".into(), vec![1; 99].into());
        writer.attach(&Attachment { log_time: 0, create_time: 0, name, media_type, data }).unwrap();
        writer.write_metadata(&metadata).unwrap();
    })
}

/// One channel, whose message N has the text N and the Nth of these times in seconds.
pub fn series(compression: Option<Compression>, times: &[u64]) -> Vec<u8> {
    file(compression, 70, |writer| {
        let channel_id = writer.add_channel(0, "/a", "", &BTreeMap::new()).unwrap();
        for (time, sequence) in times.iter().zip(0..) {
            let (log_time, publish_time) = (time * SECOND, 0);
            let header = MessageHeader { channel_id, sequence, log_time, publish_time };
            writer.write_to_known_channel(&header, sequence.to_string().as_bytes()).unwrap();
        }
    })
}

pub fn find(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).position(|window| window == part).unwrap()
}

/// Changes the first byte of the first `part`.
pub fn spoil(mut bytes: Vec<u8>, part: &[u8]) -> Vec<u8> {
    let at = find(&bytes, part);
    bytes[at] ^= 1;
    bytes
}

#[derive(Debug, Default, PartialEq)]
pub struct Contents {
    pub profile: String,
    pub schemas: BTreeMap<u16, (SchemaHeader, Vec<u8>)>,
    pub channels: BTreeMap<u16, Channel>,
    pub metadata: Vec<Metadata>,
    pub messages: Vec<(MessageHeader, Vec<u8>)>,
    pub compressions: Vec<String>,
}

impl Contents {
    /// Reads a file, which must have a summary that counts and indexes its messages.
    pub fn of(file: &[u8]) -> Self {
        let mut all = Self::default();
        for record in ChunkFlattener::new(file).unwrap() {
            match record.unwrap() {
                Record::Header(header) => all.profile = header.profile,
                Record::Schema { header, data } => {
                    all.schemas.insert(header.id, (header, data.into()));
                }
                Record::Channel(channel) => drop(all.channels.insert(channel.id, channel)),
                Record::Metadata(metadata) => all.metadata.push(metadata),
                Record::Message { header, data } => all.messages.push((header, data.into())),
                Record::ChunkIndex(index) => all.compressions.push(index.compression),
                _ => {}
            }
        }
        all.compressions.dedup();
        let summary = Summary::read(file).unwrap().unwrap();
        assert_eq!(summary.stats.unwrap().message_count, all.messages.len() as u64);
        assert!(!summary.chunk_indexes.is_empty());
        all
    }

    pub fn names(&self) -> Vec<&str> {
        self.channels.values().map(|channel| channel.topic.as_str()).collect()
    }

    pub fn payloads(&self) -> String {
        self.messages.iter().map(|(_, data)| str::from_utf8(data).unwrap()).collect()
    }
}
