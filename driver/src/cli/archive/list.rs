//! `termline archive list`.

use bytesize::ByteSize;
use serde::Serialize;
use termline_client::ArchiveError;
use termline_driver::stats::{MirroringStats, RecordingStats};
use termline_log::archive::{Archive, RecordingName, Timestamp};

use crate::cli::Failure;
use crate::cli::console::{note, print, print_json};
use crate::cli::table::{row, sections, table};

/// One recording, with the field names of `--json`.
#[derive(Default, Serialize)]
struct Listing {
    name: String,
    state: &'static str,
    channel: Option<String>,
    stream: Option<i32>,
    channels: Vec<(String, i32)>,
    messages: u64,
    first_sequence: u64,
    next_sequence: u64,
    durable: u64,
    first_time: Option<String>,
    latest_time: Option<String>,
    terms: usize,
    bytes: u64,
    format: Option<u32>,
    copies: Option<u8>,
    mirroring: Option<MirroringStats>,
    error: Option<String>,
}

/// Lists the recordings. An unreadable recording is an error, but the others are still listed.
/// `running` has what only the archive's driver knows of their mirrors.
pub fn run(
    archive: &Archive,
    names: &[RecordingName],
    running: &[RecordingStats],
    json: bool,
) -> Result<(), Failure> {
    let describe = |name: &RecordingName| {
        Listing::of(archive, name, running.iter().find(|it| it.name == name.as_str()))
            .unwrap_or_else(|error| Listing {
                name: name.to_string(),
                state: "unreadable",
                error: Some(error.to_string()),
                ..Listing::default()
            })
    };
    let listings: Vec<_> = names.iter().map(describe).collect();
    if json {
        print_json(&listings)?;
    } else {
        let headings = [
            "NAME",
            "STATE",
            "CHANNEL",
            ">STREAM",
            ">MESSAGES",
            ">FIRST",
            ">SIZE",
            "FROM",
            "UNTIL",
        ];
        print(&table(headings, listings.iter().flat_map(Listing::rows)))?;
        let mirrored = listings.iter().filter_map(|it| Some((&*it.name, it.mirroring.as_ref()?)));
        print(&sections(&[("Mirrors", crate::cli::mirroring::copies(mirrored))]))?;
    }
    let mut outcome = Ok(());
    for error in listings.iter().filter_map(|listing| listing.error.as_ref()) {
        note(format_args!("error: {error}"));
        outcome = Err(Failure::Reported);
    }
    outcome
}

impl Listing {
    fn of(
        archive: &Archive,
        name: &RecordingName,
        running: Option<&RecordingStats>,
    ) -> Result<Self, ArchiveError> {
        let summary = archive.summary(name)?;
        let (settings, error) = match archive.settings(name) {
            Ok(settings) => (settings, None),
            Err(error) => (None, Some(error.to_string())),
        };
        let (stored, error) = match termline_driver::stored_mirroring(archive, name) {
            Ok(stored) => (stored, error),
            Err(error) => (None, Some(error.to_string())),
        };
        let mirroring = running.and_then(|it| it.mirroring.clone()).or(stored);
        let is_cut_off = running.is_some_and(|it| it.error.is_some());
        let (first, next) = (summary.messages.start.0, summary.messages.end.0);
        Ok(Self {
            name: name.to_string(),
            state: match (&settings, &mirroring) {
                (_, None | Some(MirroringStats { source: None, .. })) if summary.being_written => {
                    "recording"
                }
                (_, Some(it)) if !it.splits.is_empty() => "split",
                (_, Some(it)) if it.superseded_by.is_some() => "superseded",
                _ if summary.being_written && !is_cut_off => "mirroring",
                (_, Some(it)) if it.started => "waiting",
                (Some(settings), _) if settings.started => "waiting",
                _ => "stopped",
            },
            copies: settings.as_ref().map(|settings| settings.copies),
            mirroring,
            stream: settings.as_ref().map(|settings| settings.stream.0),
            channels: settings
                .iter()
                .flat_map(|it| it.sources())
                .map(|(it, id)| (it.into(), id.0))
                .collect(),
            channel: settings.map(|settings| settings.channel),
            messages: next.saturating_sub(first),
            first_sequence: first,
            next_sequence: next,
            durable: summary.durable.0,
            first_time: summary.first_time.and_then(rfc_3339),
            latest_time: summary.latest_time.and_then(rfc_3339),
            terms: summary.terms,
            bytes: summary.bytes,
            format: (summary.version > 0).then_some(summary.version),
            error,
        })
    }

    /// The recording's row, and one for each further channel.
    fn rows(&self) -> impl Iterator<Item = [String; 9]> {
        let others = self.channels.iter().skip(1);
        let others =
            others.map(|(it, stream)| row([&"", &"", it, stream, &"", &"", &"", &"", &""]));
        [self.row()].into_iter().chain(others)
    }

    fn row(&self) -> [String; 9] {
        let to_the_second = |time: &Option<String>| {
            let whole = time.as_deref().and_then(|time| time.split(['.', 'Z']).next());
            whole.map(|whole| format!("{whole}Z")).unwrap_or_default()
        };
        let Self { name, state, messages, first_sequence, .. } = self;
        let channel = self.channel.as_deref().unwrap_or_default();
        let stream = self.stream.map(|stream| stream.to_string()).unwrap_or_default();
        let size = ByteSize(self.bytes);
        let [from, until] = [&self.first_time, &self.latest_time].map(to_the_second);
        row([name, state, &channel, &stream, messages, first_sequence, &size, &from, &until])
    }
}

fn rfc_3339(time: Timestamp) -> Option<String> {
    jiff::Timestamp::from_nanosecond(time.0.into()).ok().map(|time| time.to_string())
}
