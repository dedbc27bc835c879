//! One recording, as the conductor sees it.

use std::collections::VecDeque;

use termline_client::control::{Answer, Policy};
use termline_log::StreamId;
use termline_log::archive::{Durability, RecordingName};

use super::sources::{Source, subscribe_all};
use crate::archive::{Ending, RecorderCommand, RecorderHandle, RecorderStatus, RecordingInfo};
use crate::conductor::names::Resolved;
use crate::conductor::subscriptions::{RecorderFeed, Subscriptions};
use crate::conductor::topics::{Parts, Topics};
use crate::conductor::{Owner, Refusal, Result};
use crate::stats::{RecordingStats, build};

/// How many requests may wait for one recording to start or stop.
const MAX_WAITING: usize = 64;

pub(super) struct Recording {
    pub name: RecordingName,
    pub channels: Vec<(String, StreamId)>,
    /// The subscriptions that take those channels.
    pub sources: Vec<Source>,
    pub stage: Stage,
    pub recorder: Option<RecorderHandle>,
    /// The requests that are answered when the stage ends.
    pub waiting: Vec<Owner>,
    /// Requests for a sync, which the recorder answers in order.
    pub syncing: VecDeque<Owner>,
    /// Set once the recorder has opened the files.
    pub info: Option<RecordingInfo>,
}

pub(super) enum Stage {
    /// The recorder is opening the files. The subscription comes afterwards, so that a start which
    /// fails never counts as a receiver.
    Opening(Resolved),
    /// The subscription was refused, and the recorder is undoing the start.
    Abandoning(Refusal),
    /// The recorder has resumed, but these channels lack their address, device or name, the last for
    /// this reason. Its other channels are being recorded.
    Waiting(Vec<Source>, String),
    Running,
    /// The recording is a mirror of this node's.
    Mirroring(String),
    Stopping,
    /// The archive lists the recording as started, but it has no recorder.
    Failed(String),
}

impl Recording {
    pub fn new(name: RecordingName, channels: Vec<(String, StreamId)>, stage: Stage) -> Self {
        Self {
            name,
            channels,
            sources: Vec::new(),
            stage,
            recorder: None,
            waiting: Vec::new(),
            syncing: VecDeque::new(),
            info: None,
        }
    }

    pub fn command(&self, command: RecorderCommand) {
        if let Some(recorder) = &self.recorder {
            recorder.command(command);
        }
    }

    pub fn status(&self) -> RecorderStatus {
        self.recorder.as_ref().map(RecorderHandle::status).unwrap_or_default()
    }

    /// Whether `policy` is known to change nothing.
    pub fn follows(&self, policy: Policy) -> bool {
        let unchanged =
            |info: &RecordingInfo| policy.applied_to(info.settings.clone()) == info.settings;
        policy == Policy::default() || self.info.as_ref().is_some_and(unchanged)
    }

    pub fn wait(&mut self, request: Owner) -> Result<Option<Answer>> {
        if self.waiting.len() >= MAX_WAITING {
            return Err(self.conflict("has too many requests waiting for it; try again"));
        }
        self.waiting.push(request);
        Ok(None)
    }

    /// Has the recorder sync. Its answer goes to `request`.
    pub fn sync(&mut self, request: Owner) -> Result<()> {
        if self.syncing.len() >= MAX_WAITING {
            return Err(self.conflict("has too many requests waiting for it; try again"));
        }
        self.syncing.push_back(request);
        self.command(RecorderCommand::Sync);
        Ok(())
    }

    /// Subscribes a recording that was waiting for its files to open, and answers its requests.
    pub fn subscribe(&mut self, parts: &mut Parts, topics: &mut Topics, id: u64) {
        let Stage::Opening(names) = &self.stage else { return };
        let names = names.clone();
        self.feed(parts.subscriptions, id);
        if let Err(refusal) = subscribe_all(&self.sources, parts, topics, id, &names) {
            self.stage = Stage::Abandoning(refusal);
            return self.command(RecorderCommand::End(Ending::Abandon));
        }
        self.stage = Stage::Running;
        self.waiting.drain(..).for_each(|to| parts.cx.clients.reply(to, Answer::Done, None));
    }

    /// Directs the sessions of the recording's subscribers to the recorder, which has opened its files.
    pub fn feed(&mut self, subscriptions: &mut Subscriptions, id: u64) {
        let (Some(recorder), Some(info)) = (&self.recorder, &mut self.info) else { return };
        let bookmarks = std::mem::take(&mut info.bookmarks);
        for source in &self.sources {
            let feed = RecorderFeed {
                name: self.name.clone(),
                commands: recorder.commands(),
                intake: source.intake.clone(),
                bookmarks: bookmarks.clone(),
                catches_up: info.catches_up,
            };
            subscriptions.feed_recorder(source.owner(id), feed);
        }
    }

    pub fn conflict(&self, problem: &str) -> Refusal {
        Refusal::conflict(format!("the recording {} {problem}", self.name))
    }

    pub fn stats(&self) -> RecordingStats {
        let RecorderStatus { appended, written, durable, error, broken, is_outage, .. } =
            self.status();
        let (state, error) = match &self.stage {
            Stage::Opening(..) | Stage::Abandoning(_) => ("starting", error),
            Stage::Waiting(_, cause) => ("waiting", error.or_else(|| Some(cause.clone()))),
            Stage::Running if broken => ("failed", error),
            Stage::Running if error.is_some() => ("stalled", error),
            Stage::Running => ("recording", error),
            Stage::Mirroring(_) if error.is_none() => ("mirroring", error),
            Stage::Mirroring(_) => (if is_outage { "waiting" } else { "stalled" }, error),
            Stage::Stopping => ("stopping", error),
            Stage::Failed(error) => ("failed", Some(error.clone())),
        };
        let channels = Vec::from_iter(self.channels.iter().map(|(it, id)| (it.clone(), id.0)));
        let (channel, stream) = channels.first().cloned().unwrap_or_default();
        let settings = self.info.as_ref().map(|info| &info.settings);
        let retention = settings.map(|settings| settings.retention).unwrap_or_default();
        let cut = self.info.as_ref().map(|info| info.cut).unwrap_or_default();
        build!(RecordingStats {
            name: self.name.to_string(),
            channel,
            stream,
            channels,
            state: state.into(),
            appended,
            written,
            durable,
            sync_seconds: settings.map(|settings| match settings.durability {
                Durability::Interval(interval) => interval.as_secs_f64(),
                _ => 0.0,
            }),
            max_age_seconds: retention.max_age.map(|age| age.as_secs_f64()),
            max_bytes: retention.max_bytes,
            copies: settings.map(|settings| settings.copies),
            cut_bytes: cut.bytes,
            cut_durable_messages: cut.durable_messages,
            error,
        })
    }
}
