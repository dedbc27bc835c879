//! What each recording holds, for `termline archive list` on this node or another.

use serde::{Deserialize, Serialize};
use termline_client::ArchiveError;
use termline_log::archive::{Archive, RecordingName};

use crate::stats::{MirroringStats, RecordingStats};

/// One recording, with the field names of `--json`. A `Time` is made from nanoseconds since 1970.
#[doc(hidden)]
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Listing<Time: Default> {
    pub name: String,
    pub state: String,
    pub channel: Option<String>,
    pub stream: Option<i32>,
    pub channels: Vec<(String, i32)>,
    pub messages: u64,
    pub first_sequence: u64,
    pub next_sequence: u64,
    pub durable: u64,
    pub first_time: Option<Time>,
    pub latest_time: Option<Time>,
    pub terms: usize,
    pub bytes: u64,
    pub format: Option<u32>,
    pub copies: Option<u8>,
    pub mirroring: Option<MirroringStats>,
    pub error: Option<String>,
}

impl<Time: Default + From<i64>> Listing<Time> {
    /// Lists the recordings, an unreadable one with its error. `running` has what only the
    /// archive's driver knows of their mirrors.
    pub fn all(
        archive: &Archive,
        names: &[RecordingName],
        running: &[RecordingStats],
    ) -> Vec<Self> {
        let describe = |name: &RecordingName| {
            Self::of(archive, name, running.iter().find(|it| it.name == name.as_str()))
                .unwrap_or_else(|error| Self {
                    name: name.to_string(),
                    state: "unreadable".into(),
                    error: Some(error.to_string()),
                    ..Self::default()
                })
        };
        names.iter().map(describe).collect()
    }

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
        let (stored, error) = match super::stored_mirroring(archive, name) {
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
            }
            .into(),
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
            first_time: summary.first_time.map(|time| time.0.into()),
            latest_time: summary.latest_time.map(|time| time.0.into()),
            terms: summary.terms,
            bytes: summary.bytes,
            format: (summary.version > 0).then_some(summary.version),
            error,
        })
    }
}
