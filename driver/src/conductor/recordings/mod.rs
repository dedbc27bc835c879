//! The table of started recordings. Each recording is a subscriber whose sessions go to a
//! recorder's thread rather than to a client.

mod recording;
mod waiting;

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use recording::{Recording, Stage};
use termline_client::control::{Answer, Policy};
use termline_client::service::ControlMode;
use termline_client::{Channel, Reason};
use termline_log::archive::{RecordingName, Settings};
use termline_log::{Start, StreamId};

use super::addresses::hosts_of;
use super::names::Resolved;
use super::topics::{Parts, Topics};
use super::{Context, Mail, Owner, Refusal, Result, parse};
use crate::archive::{
    Ending, OpenRecording, RecordError, RecorderCommand, RecorderEvent, RecorderHandle, Store,
};
use crate::mailbox::Mailbox;
use crate::stats::RecordingStats;

/// Each recording has a thread and six descriptors.
const MAX_RECORDINGS: usize = 256;
pub(super) struct Recordings {
    store: Option<Arc<Store>>,
    /// The recordings, by the id that their subscribers and their recorders' events carry.
    entries: BTreeMap<u64, Recording>,
    next_id: u64,
    mailbox: Arc<Mailbox<Mail>>,
    /// When to try the waiting recordings again, if there are any.
    retry_at: Option<Instant>,
    /// How many look-ups of their names are under way.
    lookups: usize,
}

impl Recordings {
    pub fn new(archive: Option<PathBuf>, mailbox: Arc<Mailbox<Mail>>) -> Self {
        let store = archive.map(|path| Arc::new(Store::new(path)));
        Self { store, entries: BTreeMap::new(), next_id: 0, mailbox, retry_at: None, lookups: 0 }
    }

    /// The answer to a client that wants to replay.
    pub fn find_archive(&self) -> Result<Answer> {
        Ok(Answer::Archive { path: self.store()?.path().as_os_str().as_bytes().into() })
    }

    /// The display name of `owner`, if it is a recording.
    pub fn name_of(&self, owner: Owner) -> Option<String> {
        let recording =
            self.entries.get(&owner.id).filter(|_| owner == Owner::recording(owner.id))?;
        Some(format!("recording {}", recording.name))
    }

    /// Has a recorder sync, and then answer `request`.
    pub fn sync(&mut self, request: Owner, name: &str) -> Result<()> {
        let name = parse::<RecordingName>(name)?;
        let found = self
            .find(&name)
            .filter(|(_, found)| matches!(found.stage, Stage::Running | Stage::Waiting(..)));
        let Some((_, recording)) = found else {
            let message = format!("this driver is not recording {name}; see `termline stat`");
            return Err(Refusal::not_found(message));
        };
        recording.sync(request)
    }

    pub fn stats(&self) -> Vec<RecordingStats> {
        let mut stats: Vec<_> = self.entries.values().map(Recording::stats).collect();
        stats.sort_by(|a, b| a.name.cmp(&b.name));
        stats
    }

    /// Starts a recording. Returns `None` if the request is answered later, when the recorder has
    /// opened its files.
    pub fn start(
        &mut self,
        request: Owner,
        name: &str,
        channel: &str,
        stream: StreamId,
        policy: Policy,
        names: &Resolved,
    ) -> Result<Option<Answer>> {
        let (store, name) = (self.store()?, parse::<RecordingName>(name)?);
        let channel = parse::<Channel>(channel)?;
        let options = channel.options();
        if options.control.is_none() && options.endpoint.as_ref().is_some_and(|at| at.port == 0) {
            let problem =
                "a recording needs a port that publishers can know; give one other than 0";
            return Err(Refusal::channel(&channel, problem));
        }
        if options.control_mode == Some(ControlMode::Manual) && options.endpoint.is_none() {
            return Err(Refusal::channel(&channel, "a recording needs an endpoint to receive at"));
        }
        if let Some((_, known)) = self.find(&name) {
            match known.stage {
                Stage::Failed(_) => {}
                Stage::Stopping | Stage::Abandoning(_) => {
                    return Err(known.conflict("is being stopped; try again"));
                }
                _ if !known.records(&channel, stream) => {
                    return Err(known.conflict(&format!(
                        "is taking stream {} of {:?}; stop it first, or use another name",
                        known.stream, known.channel
                    )));
                }
                _ if !known.follows(policy) => {
                    return Err(known.conflict("is running with other policies; stop it first"));
                }
                Stage::Opening(..) => return known.wait(request),
                Stage::Waiting(_, ref cause) => {
                    let message = format!("the recording {name} is started, but waits: {cause}");
                    return Err(Refusal::address(message));
                }
                Stage::Running if known.status().broken => {
                    return Err(known.conflict("has failed to sync; stop it, then start it again"));
                }
                Stage::Running => return Ok(Some(Answer::Done)),
            }
        }
        let (id, text) = (self.id_for(&name)?, channel.to_string());
        let stage = Stage::Opening(channel, names.clone());
        let recording = Recording::new(name.clone(), &text, stream, stage);
        let open = move || Ok(Some(store.open(&name, &text, stream, policy)?));
        self.launch(id, recording, open)?.wait(request)
    }

    /// Stops a recording. Returns `None` if the request is answered later, when the recorder has
    /// ended.
    pub fn stop(&mut self, request: Owner, name: &str) -> Result<Option<Answer>> {
        let (store, name) = (self.store()?, parse::<RecordingName>(name)?);
        if let Some((_, known)) = self.find(&name) {
            match known.stage {
                Stage::Failed(_) => {}
                Stage::Opening(..) | Stage::Abandoning(_) => {
                    return Err(known.conflict("is being started; try again"));
                }
                Stage::Stopping => return known.wait(request),
                Stage::Running | Stage::Waiting(..) => {
                    known.stage = Stage::Stopping;
                    known.command(RecorderCommand::End(Ending::Stop));
                    return known.wait(request);
                }
            }
        }
        // Only the archive knows whether the recording exists, and whether it would resume.
        let id = self.id_for(&name)?;
        let recording = Recording::new(name.clone(), "", StreamId(0), Stage::Stopping);
        let mark = move || Ok(store.mark_stopped(&name).map(|()| None)?);
        self.launch(id, recording, mark)?.wait(request)
    }

    /// Recovers and subscribes the archive's started recordings. This waits for the disk and for
    /// name look-ups, so it is called before the conductor runs.
    pub fn resume_all(&mut self, parts: &mut Parts, topics: &mut Topics) {
        let Ok(store) = self.store() else { return };
        let (started, errors) = store.started();
        for error in errors {
            parts.cx.problems.note(format!("a recording may not have been resumed: {error}"));
        }
        if started.is_empty() {
            return;
        }
        // The lock is taken once for all recordings, because each attempt waits a while for another
        // holder to leave.
        let lock = store.lock().map_err(|error| error.to_string());
        for (name, settings) in started {
            let outcome = match &lock {
                Ok(_) => self
                    .resume(parts, topics, &store, &name, &settings)
                    .map_err(Refusal::into_message),
                Err(error) => Err(error.clone()),
            };
            let Err(error) = outcome else { continue };
            parts.cx.problems.note(format!("the recording {name} cannot resume: {error}"));
            if let Ok(id) = self.id_for(&name) {
                let failed =
                    Recording::new(name, &settings.channel, settings.stream, Stage::Failed(error));
                self.entries.insert(id, failed);
            }
        }
    }

    fn resume(
        &mut self,
        parts: &mut Parts,
        topics: &mut Topics,
        store: &Store,
        name: &RecordingName,
        settings: &Settings,
    ) -> Result<()> {
        let Settings { channel: text, stream, .. } = settings;
        let (id, channel) = (self.id_for(name)?, parse::<Channel>(text)?);
        let opened =
            store.resume(name, settings).map_err(|error| Refusal::new(Reason::Other, error))?;
        // No client has been served yet, so there is no session for the recorder to miss.
        let (owner, names) = (Owner::recording(id), Resolved::find(hosts_of(text)));
        let stage = match waiting::check_network(&channel, &names) {
            Ok(()) => {
                topics.subscribe_any(parts, owner, &channel, *stream, Start::Live, &names)?;
                Stage::Running
            }
            Err(cause) => {
                parts.cx.problems.note(format!("the recording {name} waits to resume: {cause}"));
                self.retry_at = Some(Instant::now() + waiting::RETRY);
                Stage::Waiting(channel, cause)
            }
        };
        let mut recording = Recording::new(name.clone(), text, *stream, stage);
        recording.info = Some(opened.info());
        let launched = self.launch(id, recording, || Ok(Some(opened)));
        launched.inspect_err(|_| topics.close_any(parts, owner))?.feed(parts.subscriptions, owner);
        Ok(())
    }

    /// Starts a recording's thread, and puts the recording in the table.
    fn launch(
        &mut self,
        id: u64,
        mut recording: Recording,
        prepare: impl FnOnce() -> Result<Option<OpenRecording>, RecordError> + Send + 'static,
    ) -> Result<&mut Recording> {
        let events = self.mailbox.sink(move |event| Mail::Recorder(id, event));
        let recorder = RecorderHandle::spawn(events, prepare);
        recording.recorder = Some(recorder.map_err(|error| {
            let message = format!("cannot start a recorder: {error}; raise the driver's `ulimit`s");
            Refusal::resources(message)
        })?);
        self.entries.remove(&id);
        Ok(self.entries.entry(id).or_insert(recording))
    }

    pub fn on_event(
        &mut self,
        parts: &mut Parts,
        topics: &mut Topics,
        id: u64,
        event: RecorderEvent,
    ) {
        let Some(recording) = self.entries.get_mut(&id) else { return };
        let (owner, cx) = (Owner::recording(id), &mut *parts.cx);
        match event {
            RecorderEvent::Opened(info) => {
                recording.info.get_or_insert(*info);
                recording.subscribe(parts, topics, owner);
            }
            RecorderEvent::Synced(outcome) => {
                let Some(request) = recording.syncing.pop_front() else { return };
                let refusal = outcome.err().map(|error| Answer::refused(Reason::Other, error));
                cx.clients.reply(request, refusal.unwrap_or(Answer::Done), None);
            }
            RecorderEvent::Left(log) => parts.subscriptions.leave_session(cx, owner, log),
            RecorderEvent::Problem(problem) => {
                cx.problems.note(format!("recording {}: {problem}", recording.name))
            }
            RecorderEvent::Ended(outcome) => {
                topics.close_any(parts, owner);
                self.on_ended(parts.cx, id, outcome);
            }
        }
    }

    fn on_ended(&mut self, cx: &mut Context, id: u64, outcome: Result<(), RecordError>) {
        let Some(mut recording) = self.entries.remove(&id) else { return };
        let name = &recording.name;
        for request in recording.syncing.drain(..) {
            let message =
                format!("the recording {name} ended before the sync; see `termline stat`");
            cx.clients.reply(request, Answer::refused(Reason::Other, message), None);
        }
        let answer = match (recording.stage, outcome) {
            (Stage::Abandoning(Refusal(answer)), outcome) => {
                if let Err(error) = outcome {
                    cx.problems.note(format!("recording {name}: {error}"));
                }
                answer
            }
            (_, Ok(())) => Answer::Done,
            (Stage::Opening(..), Err(error)) => {
                let message = format!("cannot start the recording {name}: {error}");
                Answer::refused(error.reason(), message)
            }
            (Stage::Stopping, Err(error)) => {
                Answer::refused(error.reason(), format!("stopping the recording {name}: {error}"))
            }
            (Stage::Running | Stage::Waiting(..) | Stage::Failed(_), Err(error)) => {
                cx.problems.note(format!("recording {name}: {error}"));
                (recording.stage, recording.recorder) = (Stage::Failed(error.to_string()), None);
                self.entries.insert(id, recording);
                return;
            }
        };
        recording.waiting.into_iter().for_each(|to| cx.clients.reply(to, answer.clone(), None));
    }

    fn store(&self) -> Result<Arc<Store>> {
        let message = "this driver has no archive; start it with `--archive DIR`, or with \
                       DriverOptions::archive if it is embedded";
        self.store.clone().ok_or_else(|| Refusal::invalid(message))
    }

    fn find(&mut self, name: &RecordingName) -> Option<(u64, &mut Recording)> {
        let mut entries = self.entries.iter_mut();
        entries.find(|(_, recording)| recording.name == *name).map(|(&id, found)| (id, found))
    }

    /// The id of the recording with this name, or else a new id.
    fn id_for(&mut self, name: &RecordingName) -> Result<u64> {
        if let Some((id, _)) = self.find(name) {
            return Ok(id);
        }
        if self.entries.len() >= MAX_RECORDINGS {
            let message =
                format!("the driver has its limit of {MAX_RECORDINGS} recordings; stop some");
            return Err(Refusal::limit(message));
        }
        self.next_id += 1;
        Ok(self.next_id)
    }
}

impl Drop for Recordings {
    /// Tells all recorders to end, so that they drain in parallel. Dropping their handles then
    /// waits for them.
    fn drop(&mut self) {
        self.entries.values().for_each(|it| it.command(RecorderCommand::End(Ending::Suspend)));
    }
}
