//! The table of started recordings. Each is a subscriber whose seats go to a recorder's
//! thread rather than to a client.

mod life_cycle;

use std::collections::{BTreeMap, VecDeque};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use termline_client::control::{Answer, Joined, Policy};
use termline_client::{Channel, Reason};
use termline_log::archive::{Durability, RecordingName};
use termline_log::{Log, LogParams, SessionId, StreamId};

use super::clients::ClientId;
use super::names::Resolved;
use super::{Owner, Refusal};
use crate::archive::{Ending, Facts, Order, RecorderHandle, Status, Store};
use crate::stats::RecordingStats;

/// Each has a thread and six descriptors.
const MAX_RECORDINGS: usize = 256;
/// How many requests may wait for one recording to start or stop.
const MAX_WAITING: usize = 64;

pub(super) struct Recordings {
    store: Option<Arc<Store>>,
    /// By the number that its subscriber and its recorder's reports have.
    entries: BTreeMap<u64, Recording>,
    next_id: u64,
}

struct Recording {
    name: RecordingName,
    channel: String,
    stream: StreamId,
    phase: Phase,
    recorder: Option<RecorderHandle>,
    /// Requests that are answered when the phase ends.
    waiting: Vec<Owner>,
    /// Requests for a sync, which the recorder answers in order.
    syncing: VecDeque<Owner>,
    /// Known once it has been opened.
    facts: Option<Facts>,
}

enum Phase {
    /// The recorder is opening the files. The subscription follows, so that a start which fails
    /// never counts as a receiver.
    Opening(Channel, Resolved),
    /// The subscription was refused, and the recorder is undoing the start.
    Abandoning(Refusal),
    Running,
    Stopping,
    /// It is started in the archive, and has no recorder.
    Failed(String),
}

impl Owner {
    fn recording(id: u64) -> Self {
        Self { client: ClientId::RECORDER, id }
    }
}

impl Recordings {
    pub fn new(archive: Option<PathBuf>) -> Self {
        let store = archive.map(|path| Arc::new(Store::new(path)));
        Self { store, entries: BTreeMap::new(), next_id: 0 }
    }

    /// The answer to a client that wants to replay.
    pub fn find_archive(&self) -> Result<Answer, Refusal> {
        Ok(Answer::Archive { path: self.store()?.path().as_os_str().as_bytes().into() })
    }

    /// What to call `owner`, if it is a recording.
    pub fn name_of(&self, owner: Owner) -> Option<String> {
        self.owned(owner).map(|recording| format!("recording {}", recording.name))
    }

    /// Gives the recorder of `owner` its seat in a session.
    pub fn join(&mut self, owner: Owner, joined: Joined, log: &Log) {
        let Some(recording) = self.owned_mut(owner) else { return };
        let from = recording.facts.as_mut().and_then(|facts| {
            facts.bookmarks.extract_if(.., |place| place.session == log.params().session).next()
        });
        // An image that others were reading before may be another session with the same id.
        let from = from.filter(|from| from.initial_term_id == log.params().initial_term_id);
        recording.order(Order::Join(joined, Box::new(log.clone()), from));
    }

    /// Whether `owner` is a recording that was cut off from the session which a sender offers, and
    /// so wants its history. A bookmark in another session with the same id is forgotten.
    pub fn continues(&mut self, owner: Owner, offered: &LogParams) -> bool {
        if let Some(facts) = self.owned_mut(owner).and_then(|recording| recording.facts.as_mut()) {
            facts
                .bookmarks
                .retain(|place| place.session != offered.session || place.is_continued_by(offered));
        }
        self.has_bookmark(owner, offered.session)
    }

    /// Whether `owner` is a recording that wants `session` from its bookmark on.
    pub fn has_bookmark(&self, owner: Owner, session: SessionId) -> bool {
        let facts = self.owned(owner).and_then(|recording| recording.facts.as_ref());
        let facts = facts.filter(|facts| facts.catches_up);
        facts.is_some_and(|facts| facts.bookmarks.iter().any(|place| place.session == session))
    }

    /// Has the recorder of `owner`, if it is a recording, mark that it lacks a session.
    pub fn leave_out(&self, owner: Owner, session: SessionId) {
        if let Some(recording) = self.owned(owner) {
            recording.order(Order::LeftOut(session));
        }
    }

    /// Has a recorder sync, and then answer `request`.
    pub fn sync(&mut self, request: Owner, name: &str) -> Result<(), Refusal> {
        let name = parse::<RecordingName>(name)?;
        let found = self.find(&name).filter(|(_, found)| matches!(found.phase, Phase::Running));
        let Some((_, recording)) = found else {
            let message = format!("this driver is not recording {name}; see `termline stat`");
            return Err(Refusal::new(Reason::NotFound, message));
        };
        if recording.syncing.len() >= MAX_WAITING {
            return Err(recording.conflict("has too many requests waiting for it; try again"));
        }
        recording.syncing.push_back(request);
        recording.order(Order::Sync);
        Ok(())
    }

    pub fn stats(&self) -> Vec<RecordingStats> {
        let mut stats: Vec<_> = self.entries.values().map(Recording::stats).collect();
        stats.sort_by(|a, b| a.name.cmp(&b.name));
        stats
    }

    fn owned(&self, owner: Owner) -> Option<&Recording> {
        self.entries.get(&owner.id).filter(|_| owner.client == ClientId::RECORDER)
    }

    fn owned_mut(&mut self, owner: Owner) -> Option<&mut Recording> {
        self.entries.get_mut(&owner.id).filter(|_| owner.client == ClientId::RECORDER)
    }

    fn store(&self) -> Result<Arc<Store>, Refusal> {
        let message = "this driver has no archive; start it with `--archive DIR`, or with \
                       DriverOptions::archive if it is embedded";
        self.store.clone().ok_or_else(|| Refusal::new(Reason::Invalid, message))
    }

    fn find(&mut self, name: &RecordingName) -> Option<(u64, &mut Recording)> {
        let mut entries = self.entries.iter_mut();
        entries.find(|(_, recording)| recording.name == *name).map(|(&id, found)| (id, found))
    }

    /// The number of the recording with this name, or else a new one.
    fn id_for(&mut self, name: &RecordingName) -> Result<u64, Refusal> {
        if let Some((id, _)) = self.find(name) {
            return Ok(id);
        }
        if self.entries.len() >= MAX_RECORDINGS {
            let message =
                format!("the driver has its limit of {MAX_RECORDINGS} recordings; stop some");
            return Err(Refusal::new(Reason::Limit, message));
        }
        self.next_id += 1;
        Ok(self.next_id)
    }
}

impl Drop for Recordings {
    /// The recorders drain side by side, and are waited for as their handles are dropped.
    fn drop(&mut self) {
        self.entries.values().for_each(|recording| recording.order(Order::End(Ending::Suspend)));
    }
}

impl Recording {
    fn new(name: RecordingName, channel: &str, stream: StreamId, phase: Phase) -> Self {
        Self {
            name,
            channel: channel.into(),
            stream,
            phase,
            recorder: None,
            waiting: Vec::new(),
            syncing: VecDeque::new(),
            facts: None,
        }
    }

    fn order(&self, order: Order) {
        if let Some(recorder) = &self.recorder {
            recorder.order(order);
        }
    }

    fn status(&self) -> Status {
        self.recorder.as_ref().map(RecorderHandle::status).unwrap_or_default()
    }

    fn records(&self, channel: &Channel, stream: StreamId) -> bool {
        let same =
            |own: Channel| (own.media(), own.options()) == (channel.media(), channel.options());
        self.stream == stream && self.channel.parse().is_ok_and(same)
    }

    /// Whether `policy` is known to change nothing.
    fn follows(&self, policy: Policy) -> bool {
        let unchanged = |facts: &Facts| policy.applied_to(facts.settings.clone()) == facts.settings;
        policy == Policy::default() || self.facts.as_ref().is_some_and(unchanged)
    }

    fn wait(&mut self, request: Owner) -> Result<Option<Answer>, Refusal> {
        if self.waiting.len() >= MAX_WAITING {
            return Err(self.conflict("has too many requests waiting for it; try again"));
        }
        self.waiting.push(request);
        Ok(None)
    }

    fn conflict(&self, problem: &str) -> Refusal {
        Refusal::new(Reason::Conflict, format!("the recording {} {problem}", self.name))
    }

    fn stats(&self) -> RecordingStats {
        let Status { appended, written, durable, error, broken } = self.status();
        let (state, error) = match &self.phase {
            Phase::Opening(..) | Phase::Abandoning(_) => ("starting", error),
            Phase::Running if broken => ("failed", error),
            Phase::Running if error.is_some() => ("stalled", error),
            Phase::Running => ("recording", error),
            Phase::Stopping => ("stopping", error),
            Phase::Failed(error) => ("failed", Some(error.clone())),
        };
        let (name, channel, stream) = (self.name.to_string(), self.channel.clone(), self.stream.0);
        let settings = self.facts.as_ref().map(|facts| &facts.settings);
        let retention = settings.map(|settings| settings.retention).unwrap_or_default();
        let cut = self.facts.as_ref().map(|facts| facts.cut).unwrap_or_default();
        RecordingStats {
            name,
            channel,
            stream,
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
            cut_bytes: cut.bytes,
            cut_durable_messages: cut.durable_messages,
            error,
        }
    }
}

fn parse<T: std::str::FromStr<Err: ToString>>(text: &str) -> Result<T, Refusal> {
    text.parse().map_err(|error| Refusal::new(Reason::Invalid, error))
}
