//! `termline archive export`.

use std::collections::HashSet;
use std::fs::Permissions;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use mcap::WriteOptions;
use mcap::records::MessageHeader;
use serde_json::{Value, json};
use termline_client::{ArchiveError, Error, Replay, ReplayOptions};
use termline_log::TopicPattern;
use termline_log::archive::{
    Archive, Description, Entry, FilePart, RecordingName, Seek, Timestamp,
};

use super::channels::Output;
use super::{Bar, MAX_CATALOG, McapFailure, check_signal, names, sync_directory};
use crate::cli::archive::failure;
use crate::cli::arguments::parser;
use crate::cli::console::{counted, note};
use crate::cli::moment::{Moment, Since, Until};
use crate::cli::{Failure, signals};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The recording
    #[arg(value_parser = parser::<RecordingName>())]
    name: RecordingName,

    /// The MCAP file to make
    file: PathBuf,

    /// Only messages recorded at or after this time: 2025-03-01T09:30:00Z, a local time, an age, or
    /// +10s from the recording's start
    #[arg(long, value_name = "TIME", value_parser = parser::<Since>())]
    since: Option<Since>,

    /// Only messages recorded before this time
    #[arg(long, value_name = "TIME", value_parser = parser::<Until>())]
    until: Option<Until>,

    /// Only the topics that match; may be repeated
    #[arg(long, value_name = "PATTERN", value_parser = parser::<TopicPattern>())]
    topic: Vec<TopicPattern>,

    /// How to compress the file's chunks
    #[arg(long, value_enum, default_value_t)]
    compression: Compression,

    /// The encoding, such as json, of the messages that declare none
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,

    /// Go on past messages that are damaged or have expired, with a warning that names them
    #[arg(long)]
    skip_damage: bool,
}

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
enum Compression {
    #[default]
    Zstd,
    Lz4,
    None,
}

#[derive(Default)]
struct Totals {
    messages: u64,
    holes: u64,
}

/// Exports the recording, and returns the result for `--json`.
pub fn run(archive: &Archive, args: Args) -> Result<Value, Failure> {
    let Args { name, file, .. } = &args;
    let period = args.period(archive)?;
    if matches!(period, [Some(since), Some(until)] if until < since) {
        return Err(Failure::usage("--until is before --since; swap them"));
    }
    signals::catch()?;
    if file.symlink_metadata().is_ok() {
        return Err(McapFailure::Exists(file.clone()).into());
    }
    let preamble = args.preamble(archive)?;
    let directory = file.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut draft = tempfile::Builder::new();
    draft.prefix(".export-").suffix(".part").permissions(Permissions::from_mode(0o666));
    let draft = draft.tempfile_in(directory).map_err(Failure::io(format!("create {file:?}")))?;

    let encoding = args.encoding.as_deref().unwrap_or_default();
    let options = args.options(&preamble);
    let mut output = Output::new((draft.as_file(), file), options, name.as_str(), encoding)?;
    let mut has_metadata = false;
    for details in preamble.iter().map(Description::details) {
        has_metadata |= matches!(details.file_part, Some(FilePart::Metadata { .. }));
        if details.imported.is_none_or(|it| args.wants(names::topic_for(it.name).as_bytes())) {
            output.restore(&details)?;
        }
    }
    let Totals { messages, holes } = args.copy(archive, period, &mut output)?;
    let channels = output.finish()?;
    check_signal()?;
    draft.persist_noclobber(file).map_err(|refusal| match refusal.error.kind() {
        ErrorKind::AlreadyExists => McapFailure::Exists(file.clone()).into(),
        _ => Failure::io(format!("create {file:?}"))(refusal.error),
    })?;
    sync_directory(directory)?;

    if has_metadata && (period != [None, None] || !args.topic.is_empty()) {
        note("note: the metadata records are unchanged, so they describe the whole imported file");
    }
    note(format_args!(
        "exported {} on {} to {file:?}",
        counted(messages, "message"),
        counted(channels, "channel")
    ));
    Ok(json!({ "name": name.as_str(), "messages": messages, "channels": channels, "holes": holes }))
}

impl Args {
    /// The times of `--since` and `--until`.
    fn period(&self, archive: &Archive) -> Result<[Option<Timestamp>; 2], Failure> {
        let start =
            archive.summary(&self.name).map_err(failure)?.first_time.unwrap_or(Timestamp(0));
        let resolve = |moment| match moment {
            Moment::At(time) => std::time::SystemTime::from(time).into(),
            Moment::Offset(offset) => {
                Timestamp(start.0.saturating_add(offset.as_nanos().try_into().unwrap_or(i64::MAX)))
            }
        };
        Ok([self.since.map(|it| resolve(it.0)), self.until.map(|it| resolve(it.0))])
    }

    fn wants(&self, topic: &[u8]) -> bool {
        let matches = |topic| self.topic.iter().any(|pattern| pattern.matches(topic));
        self.topic.is_empty() || (!topic.is_empty() && str::from_utf8(topic).is_ok_and(matches))
    }

    fn options(&self, preamble: &[Description]) -> WriteOptions {
        let profile = preamble.iter().find_map(|it| match it.details().file_part {
            Some(FilePart::Header { profile }) => Some(profile),
            _ => None,
        });
        let compression = match self.compression {
            Compression::Zstd => Some(mcap::Compression::Zstd),
            Compression::Lz4 => Some(mcap::Compression::Lz4),
            Compression::None => None,
        };
        WriteOptions::new()
            .profile(profile.unwrap_or_default())
            .library(concat!("termline ", env!("CARGO_PKG_VERSION")))
            .compression(compression)
            // A chunk is too short for zstd to share among threads.
            .compression_threads(0)
    }

    /// The descriptions that an import stored before the first message, each once.
    fn preamble(&self, archive: &Archive) -> Result<Vec<Description>, Failure> {
        let mut reader = archive.reader(&self.name, Seek::Earliest).map_err(failure)?;
        let (mut found, mut seen, mut bytes) = (Vec::new(), HashSet::new(), 0);
        loop {
            check_signal()?;
            match reader.read() {
                Ok(Some(Entry::Mark { .. })) => {}
                Ok(_) => return Ok(found),
                // The copying reports this, if it starts early enough to meet it.
                Err(ArchiveError::Damaged(_)) if self.skip_damage || self.since.is_none() => {
                    reader.skip();
                }
                Err(ArchiveError::Damaged(damage)) if damage.messages.is_empty() => {
                    return Err(McapFailure::Damaged(damage).into());
                }
                Err(ArchiveError::Damaged(_) | ArchiveError::Expired { .. }) => return Ok(found),
                Err(error) => return Err(failure(error)),
            }
            let Some(description) = reader.described() else { continue };
            let details = description.details();
            if (details.imported.is_some() || details.file_part.is_some())
                && seen.insert(description.digest())
            {
                bytes += description.bytes().len();
                if bytes > 2 * MAX_CATALOG {
                    return Err(McapFailure::TooMany("schemas").into());
                }
                found.push(description);
            }
        }
    }

    /// Writes the wanted messages among those that the recording has now.
    fn copy(
        &self,
        archive: &Archive,
        [since, until]: [Option<Timestamp>; 2],
        output: &mut Output<'_>,
    ) -> Result<Totals, Failure> {
        let options = since.into_iter().fold(ReplayOptions::new(), |it, at| it.since(at.into()));
        let mut replay = Replay::open_with(archive.path(), self.name.as_str(), options)?;
        let next = |replay: &Replay| replay.resume_at().map_or(0, |sequence| sequence.0);
        let (first, end) = (next(&replay), replay.end()?.0);
        let bar = Bar::new("exporting", end.saturating_sub(first));
        let (mut totals, mut is_past, mut clamped) = (Totals::default(), false, 0);
        loop {
            check_signal()?;
            let hole = match replay.try_recv().map(|message| message.is_some()) {
                Ok(true) => None,
                Ok(false) => break,
                Err(Error::Loss(loss)) => Some(format!("before message {}: {loss}", next(&replay))),
                Err(Error::Archive(error)) => Some(self.skip(error, &mut replay)?),
                Err(error) => return Err(error.into()),
            };
            if let Some(hole) = hole {
                if !is_past {
                    totals.holes += 1;
                    bar.warn(hole);
                }
                continue;
            }
            let (message, time, label) = replay.delivered().expect("a message was received");
            let (number, label) = (message.sequence(), label.unwrap_or_default());
            if number.0 >= end {
                break;
            }
            bar.set(number.0.saturating_sub(first));
            // Times can step back, so a message past `until` does not end the export.
            is_past = until.is_some_and(|until| time >= until);
            if is_past || since.is_some_and(|since| time < since) || !self.wants(label.topic) {
                continue;
            }
            let mut times = [time, label.sent.unwrap_or(time)].map(|time| time.0);
            // An imported time that looks negative is the file's own, with its top bit set.
            if times.iter().any(|&time| time < 0)
                && label.description.is_none_or(|it| it.details().imported.is_none())
            {
                (times, clamped) = (times.map(|time| time.max(0)), clamped + 1);
            }
            let [log_time, publish_time] = times.map(|time| time as u64);
            let sequence = label.sequence.unwrap_or(number).0 as u32;
            let channel_id = output.channel(&label)?;
            output
                .write(&MessageHeader { channel_id, sequence, log_time, publish_time }, &message)?;
            totals.messages += 1;
        }
        if clamped > 0 {
            let count = counted::<u64>(clamped, "message");
            bar.warn(format_args!("MCAP has no time before 1970, so that is 0 in {count}"));
        }
        Ok(totals)
    }

    /// Moves past what `error` names if that is allowed, and returns the warning.
    fn skip(&self, error: ArchiveError, replay: &mut Replay) -> Result<String, Failure> {
        let warning = match error {
            ArchiveError::Damaged(damage) if self.skip_damage => damage.to_string(),
            ArchiveError::Damaged(damage) => return Err(McapFailure::Damaged(damage).into()),
            ArchiveError::Expired { .. } if self.skip_damage => error.to_string(),
            other => return Err(failure(other)),
        };
        replay.skip();
        Ok(warning)
    }
}
