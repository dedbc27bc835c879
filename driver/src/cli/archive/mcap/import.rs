//! `termline archive import`.
//!
//! The file is read twice. The first reading checks it and finds its channels, so that a bad file
//! costs no writing, and only a file that is out of order is sorted.

use std::path::PathBuf;

use mcap::records::{MessageHeader, Record};
use serde_json::{Value, json};
use termline_client::service::units;
use termline_log::archive::{
    Archive, ArchiveError, DEFAULT_TERM_LENGTH, Label, MAX_RECORDED_MESSAGE, RecordingName,
    Timestamp,
};
use termline_log::{Position, Sequence, SessionId};

use super::catalog::{Catalog, unknown_channel};
use super::records::{Ending, Item, Source};
use super::sorter::{RUN_LENGTH, Sorter};
use super::staging::{self, Staging};
use super::{McapFailure, check_signal};
use crate::cli::arguments::parser;
use crate::cli::console::{counted, note};
use crate::cli::{Failure, signals};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The recording to make
    #[arg(value_parser = parser::<RecordingName>())]
    name: RecordingName,

    /// The MCAP file to read
    file: PathBuf,

    /// Keep the file's order of messages [default: order them by log time]
    #[arg(long)]
    keep_order: bool,

    /// Refuse a file with a longer message than this, which bounds the memory used; at most 1g
    #[arg(long, value_name = "SIZE", default_value = "128m", value_parser = parse_limit)]
    max_message: u64,
}

fn parse_limit(text: &str) -> Result<u64, String> {
    match units::size(text)? {
        limit if limit <= MAX_RECORDED_MESSAGE as u64 => Ok(limit),
        _ => Err("a recording's messages have at most 1g".into()),
    }
}

/// Imports the file, and returns the result for `--json`.
pub fn run(archive: &Archive, args: Args) -> Result<Value, Failure> {
    let Args { name, file, keep_order, max_message } = args;
    signals::catch()?;
    if archive.path().join(name.as_str()).symlink_metadata().is_ok() {
        return Err(staging::taken(archive, &name));
    }
    let source = Source::open(&file, max_message)?;
    let mut catalog = Catalog::default();
    let ending = source.walk("checking", &mut |item| catalog.add(item))?;
    let channels = catalog.labellings().map_err(failure)?;

    let staging = Staging::new(archive)?;
    let mut writer = staging.lock.writer(&name, DEFAULT_TERM_LENGTH).map_err(failure)?;
    writer.ignore_clock();
    // A later time on these marks would make a seek by time stop at them.
    let start = catalog.times.map_or(Timestamp(0), |(least, _)| least);
    let described = channels.values().map(|channel| Ok(channel.description.clone()));
    for description in catalog.file_parts().chain(described) {
        description.and_then(|it| writer.describe(&it, start)).map_err(failure)?;
    }
    let mut append = |header: &MessageHeader, data: &[u8]| {
        let channel = &channels[&header.channel_id];
        let label = Label {
            topic: channel.topic.as_bytes(),
            sequence: Some(Sequence(header.sequence.into())),
            sent: Some(Timestamp(header.publish_time as i64)),
            is_of_retained_topic: channel.is_retained,
            description: Some(&channel.description),
            ..Label::default()
        };
        let (session, time) = (SessionId(header.channel_id.into()), header.log_time as i64);
        let appended = writer.append_labelled(data, session, Position(0), Timestamp(time), &label);
        appended.map(drop).map_err(failure)
    };
    let sorts = catalog.out_of_order > 0 && !keep_order;
    let mut sorter = sorts.then(|| Sorter::new(staging.path(), RUN_LENGTH)).transpose()?;
    let second = source.walk(if sorts { "sorting" } else { "importing" }, &mut |item| {
        let Item::Record(Record::Message { header, data }) = item else { return Ok(()) };
        if !channels.contains_key(&header.channel_id) {
            return Err(unknown_channel(header.channel_id));
        }
        match &mut sorter {
            Some(sorter) => Ok(sorter.push(&header, &data)?),
            None => Ok(append(&header, &data)?),
        }
    })?;
    if second != ending {
        let cause = std::io::Error::other("it changed meanwhile; import it again");
        return Err(Failure::io(format!("read {file:?}"))(cause));
    }
    sorter.map_or(Ok(()), |sorter| sorter.drain(append))?;
    let messages = writer.appended().0;
    writer.close().map_err(failure)?;
    check_signal()?;
    staging.publish(archive, &name)?;

    catalog.report();
    match ending {
        Ending::Whole { surplus: 0 } => {}
        Ending::Whole { surplus } => {
            note(format_args!("warning: not kept: {} after the footer", counted(surplus, "byte")));
        }
        Ending::Cut => note(format_args!(
            "warning: {file:?} is cut off after {}; its whole messages are imported",
            counted(source.length, "byte")
        )),
    }
    if catalog.out_of_order > 0 {
        note(format_args!(
            "note: the file has {} out of time order; the recording is in {} order",
            counted(catalog.out_of_order, "message"),
            if sorts { "time" } else { "the file's" }
        ));
    }
    note(format_args!(
        "imported {} on {} into {name}",
        counted(messages, "message"),
        counted(channels.len(), "channel")
    ));
    Ok(json!({
        "name": name.as_str(),
        "messages": messages,
        "channels": channels.len(),
        "cut_off": ending == Ending::Cut,
        "out_of_order": catalog.out_of_order,
        "attachments_left_out": catalog.attachments,
        "records_left_out": catalog.unknown_records,
    }))
}

fn failure(error: ArchiveError) -> Failure {
    match error {
        // The archive's own text promises that the recording goes on.
        ArchiveError::Full { file, .. } => McapFailure::Full(file).into(),
        other => crate::cli::archive::failure(other),
    }
}
