//! Starting, stopping and resuming recordings. Each is a subscriber whose seats go to a recorder's
//! thread rather than to a client.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use termline_client::control::{Answer, Joined};
use termline_client::{Channel, Reason};
use termline_log::archive::{RecordingName, Settings};
use termline_log::{Log, Start, StreamId};

use super::addresses::hosts_of;
use super::clients::ClientId;
use super::names::Resolved;
use super::{Conductor, Owner, Refusal};
use crate::archive::{Ending, Opened, Order, RecordError, RecorderHandle, Report, Status, Store};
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
    pub fn join(&self, owner: Owner, joined: Joined, log: &Log) {
        if let Some(recording) = self.owned(owner) {
            recording.order(Order::Join(joined, Box::new(log.clone())));
        }
    }

    pub fn stats(&self) -> Vec<RecordingStats> {
        let mut stats: Vec<_> = self.entries.values().map(Recording::stats).collect();
        stats.sort_by(|a, b| a.name.cmp(&b.name));
        stats
    }

    fn owned(&self, owner: Owner) -> Option<&Recording> {
        self.entries.get(&owner.id).filter(|_| owner.client == ClientId::RECORDER)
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
        Self { name, channel: channel.into(), stream, phase, recorder: None, waiting: Vec::new() }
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
        RecordingStats {
            name,
            channel,
            stream,
            state: state.into(),
            appended,
            written,
            durable,
            error,
        }
    }
}

impl Conductor {
    /// Gives no answer if the request has to wait for the recorder.
    pub(super) fn start_recording(
        &mut self,
        request: Owner,
        name: &str,
        channel: &str,
        stream: StreamId,
        names: &Resolved,
    ) -> Result<Option<Answer>, Refusal> {
        let (store, name) = (self.recordings.store()?, parse::<RecordingName>(name)?);
        let channel = parse::<Channel>(channel)?;
        let options = channel.options();
        if options.control.is_none() && options.endpoint.as_ref().is_some_and(|at| at.port == 0) {
            let problem =
                "a recording needs a port that publishers can know; give one other than 0";
            return Err(Refusal::invalid(&channel, problem));
        }
        if let Some((_, known)) = self.recordings.find(&name) {
            match known.phase {
                Phase::Failed(_) => {}
                Phase::Stopping | Phase::Abandoning(_) => {
                    return Err(known.conflict("is being stopped; try again"));
                }
                _ if !known.records(&channel, stream) => {
                    return Err(known.conflict(&format!(
                        "is taking stream {} of {:?}; stop it first, or use another name",
                        known.stream, known.channel
                    )));
                }
                Phase::Opening(..) => return known.wait(request),
                Phase::Running if known.status().broken => {
                    return Err(known.conflict("has failed to sync; stop it, then start it again"));
                }
                Phase::Running => return Ok(Some(Answer::Done)),
            }
        }
        let (id, text) = (self.recordings.id_for(&name)?, channel.to_string());
        let phase = Phase::Opening(channel, names.clone());
        let recording = Recording::new(name.clone(), &text, stream, phase);
        let open = move || Ok(Some(store.open(&name, &text, stream)?));
        self.launch(id, recording, open)?.wait(request)
    }

    /// Gives no answer if the request has to wait for the recorder.
    pub(super) fn stop_recording(
        &mut self,
        request: Owner,
        name: &str,
    ) -> Result<Option<Answer>, Refusal> {
        let (store, name) = (self.recordings.store()?, parse::<RecordingName>(name)?);
        if let Some((_, known)) = self.recordings.find(&name) {
            match known.phase {
                Phase::Failed(_) => {}
                Phase::Opening(..) | Phase::Abandoning(_) => {
                    return Err(known.conflict("is being started; try again"));
                }
                Phase::Stopping => return known.wait(request),
                Phase::Running => {
                    known.phase = Phase::Stopping;
                    known.order(Order::End(Ending::Stop));
                    return known.wait(request);
                }
            }
        }
        // Only the archive knows whether it exists, and whether it would resume.
        let id = self.recordings.id_for(&name)?;
        let recording = Recording::new(name.clone(), "", StreamId(0), Phase::Stopping);
        let mark = move || Ok(store.mark_stopped(&name).map(|()| None)?);
        self.launch(id, recording, mark)?.wait(request)
    }

    /// Recovers and subscribes the archive's started recordings. It waits for the disk and for
    /// name look-ups, so it is called before the conductor runs.
    pub fn resume_recordings(&mut self) {
        let Ok(store) = self.recordings.store() else { return };
        let (started, errors) = store.started();
        for error in errors {
            self.problems.note(format!("a recording may not have been resumed: {error}"));
        }
        if started.is_empty() {
            return;
        }
        // Taken once, since every attempt waits a while for another holder to go.
        let lock = store.lock().map_err(|error| error.to_string());
        for (name, settings) in started {
            let outcome = match &lock {
                Ok(_) => self.resume(&store, &name, &settings).map_err(Refusal::into_message),
                Err(error) => Err(error.clone()),
            };
            let Err(error) = outcome else { continue };
            self.problems.note(format!("the recording {name} cannot resume: {error}"));
            if let Ok(id) = self.recordings.id_for(&name) {
                let failed =
                    Recording::new(name, &settings.channel, settings.stream, Phase::Failed(error));
                self.recordings.entries.insert(id, failed);
            }
        }
    }

    fn resume(
        &mut self,
        store: &Store,
        name: &RecordingName,
        settings: &Settings,
    ) -> Result<(), Refusal> {
        let Settings { channel: text, stream, .. } = settings;
        let (id, channel) = (self.recordings.id_for(name)?, parse::<Channel>(text)?);
        let opened =
            store.open(name, text, *stream).map_err(|error| Refusal::new(Reason::Other, error))?;
        // No client has been served yet, so there is no session for the recorder to miss.
        let (owner, names) = (Owner::recording(id), Resolved::find(hosts_of(text)));
        self.subscribe(owner, &channel, *stream, Start::Live, &names)?;
        let recording = Recording::new(name.clone(), text, *stream, Phase::Running);
        let launched = self.launch(id, recording, || Ok(Some(opened))).map(drop);
        launched.inspect_err(|_| self.close_subscription(owner))
    }

    /// Gives a recording its thread, and puts it in the table.
    fn launch(
        &mut self,
        id: u64,
        mut recording: Recording,
        prepare: impl FnOnce() -> Result<Option<Opened>, RecordError> + Send + 'static,
    ) -> Result<&mut Recording, Refusal> {
        let recorder = RecorderHandle::spawn(id, Arc::clone(&self.mailbox), prepare);
        recording.recorder = Some(recorder.map_err(|error| {
            let message = format!("cannot start a recorder: {error}; raise the driver's `ulimit`s");
            Refusal::new(Reason::Resources, message)
        })?);
        self.recordings.entries.remove(&id);
        Ok(self.recordings.entries.entry(id).or_insert(recording))
    }

    pub(super) fn on_recorder(&mut self, id: u64, report: Report) {
        match report {
            Report::Opened => self.on_opened(id),
            Report::Left(log) => self.leave_session(Owner::recording(id), log),
            Report::Problem(problem) => self.note_recording(Owner::recording(id), &problem),
            Report::Ended(outcome) => self.on_ended(id, outcome),
        }
    }

    /// Keeps a problem of `owner`'s, if it is a recording and so has no client to tell.
    pub(super) fn note_recording(&mut self, owner: Owner, problem: &str) {
        if let Some(name) = self.recordings.name_of(owner) {
            self.problems.note(format!("{name}: {problem}"));
        }
    }

    fn on_opened(&mut self, id: u64) {
        let Some(recording) = self.recordings.entries.get(&id) else { return };
        let Phase::Opening(channel, names) = &recording.phase else { return };
        let (channel, names, stream) = (channel.clone(), names.clone(), recording.stream);
        let subscribed =
            self.subscribe(Owner::recording(id), &channel, stream, Start::Live, &names);
        let Some(recording) = self.recordings.entries.get_mut(&id) else { return };
        if let Err(refusal) = subscribed {
            recording.phase = Phase::Abandoning(refusal);
            return recording.order(Order::End(Ending::Abandon));
        }
        recording.phase = Phase::Running;
        recording.waiting.drain(..).for_each(|to| self.clients.reply(to, Answer::Done, None));
    }

    fn on_ended(&mut self, id: u64, outcome: Result<(), RecordError>) {
        self.close_subscription(Owner::recording(id));
        let Some(mut recording) = self.recordings.entries.remove(&id) else { return };
        let name = &recording.name;
        let answer = match (recording.phase, outcome) {
            (Phase::Abandoning(Refusal(answer)), outcome) => {
                if let Err(error) = outcome {
                    self.problems.note(format!("recording {name}: {error}"));
                }
                answer
            }
            (_, Ok(())) => Answer::Done,
            (Phase::Opening(..), Err(error)) => Answer::refused(
                error.reason(),
                format!("cannot start the recording {name}: {error}"),
            ),
            (Phase::Stopping, Err(error)) => {
                Answer::refused(error.reason(), format!("stopping the recording {name}: {error}"))
            }
            (Phase::Running | Phase::Failed(_), Err(error)) => {
                self.problems.note(format!("recording {name}: {error}"));
                (recording.phase, recording.recorder) = (Phase::Failed(error.to_string()), None);
                self.recordings.entries.insert(id, recording);
                return;
            }
        };
        recording.waiting.into_iter().for_each(|to| self.clients.reply(to, answer.clone(), None));
    }
}

impl Refusal {
    fn into_message(self) -> String {
        self.0.into_result().err().map(|error| error.to_string()).unwrap_or_default()
    }
}

fn parse<T: std::str::FromStr<Err: ToString>>(text: &str) -> Result<T, Refusal> {
    text.parse().map_err(|error| Refusal::new(Reason::Invalid, error))
}
