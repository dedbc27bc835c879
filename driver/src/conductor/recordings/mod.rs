//! The table of started recordings. Each recording is a subscriber whose sessions go to a
//! recorder's thread rather than to a client.

mod mirrors;
mod recording;
mod sources;
mod waiting;

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use recording::{Recording, Stage};
use sources::{Sources, subscribe_all};
use termline_client::Reason;
use termline_client::control::{Answer, Policy};
use termline_log::StreamId;
use termline_log::archive::{RecordingName, Settings};

use super::addresses::hosts_of;
use super::mail::reporter;
use super::names::Resolved;
use super::topics::{Parts, Topics};
use super::{ClientId, Context, Mail, Owner, Refusal, Result, parse};
use crate::archive::{
    Ending, OpenRecording, RecordError, RecorderCommand, RecorderEvent, RecorderHandle, Store,
    channels_of,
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
    /// The mirrors that have been ended for a client's next request.
    paused: BTreeMap<RecordingName, ClientId>,
}

impl Recordings {
    pub fn new(archive: Option<PathBuf>, mailbox: Arc<Mailbox<Mail>>) -> Self {
        let store = archive.map(|path| Arc::new(Store::new(path, reporter(&mailbox))));
        let (entries, paused) = Default::default();
        Self { store, entries, next_id: 0, mailbox, retry_at: None, lookups: 0, paused }
    }

    /// The answer to a client that wants to replay.
    pub fn find_archive(&self) -> Result<Answer> {
        Ok(Answer::Archive { path: self.store()?.path().as_os_str().as_bytes().into() })
    }

    /// The display name of `owner`, if it is a recording.
    pub fn name_of(&self, owner: Owner) -> Option<String> {
        let recording = self.entries.get(&owner.as_recording()?)?;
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
        self.add_mirroring(&mut stats);
        stats.sort_by(|a, b| a.name.cmp(&b.name));
        stats
    }

    /// Starts a recording. Returns `None` if the request is answered later, when the recorder has
    /// opened its files.
    pub fn start(
        &mut self,
        request: Owner,
        name: &str,
        channels: &[(String, StreamId)],
        policy: Policy,
        names: &Resolved,
    ) -> Result<Option<Answer>> {
        let (store, name) = (self.store()?, parse::<RecordingName>(name)?);
        let sources = Sources::parse(channels)?;
        if let Some((_, known)) = self.find(&name) {
            match known.stage {
                Stage::Failed(_) => {}
                Stage::Stopping | Stage::Abandoning(_) => {
                    return Err(known.conflict("is being stopped; try again"));
                }
                Stage::Mirroring(ref node) => {
                    return Err(known.conflict(&format!(
                        "is a mirror of node {node}; use another name or, if that node is lost, \
                         `termline record promote`"
                    )));
                }
                _ if !Sources::parse(&known.channels)?.is_same(&sources) => {
                    let taken = Sources::parse(&known.channels)?;
                    return Err(known.conflict(&format!(
                        "is taking {taken}; stop it first, or use another name"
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
        let (id, channels) = (self.id_for(&name)?, sources.texts());
        let stage = Stage::Opening(names.clone());
        let mut recording = Recording::new(name.clone(), channels.clone(), stage);
        recording.sources = sources.subscriptions()?;
        let open = move || Ok(Some(store.open(&name, &channels, policy)?));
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
                Stage::Mirroring(_) if !known.waiting.is_empty() => {
                    return Err(known.conflict("is being started; try again"));
                }
                Stage::Stopping => return known.wait(request),
                Stage::Running | Stage::Waiting(..) | Stage::Mirroring(_) => {
                    known.stage = Stage::Stopping;
                    known.command(RecorderCommand::End(Ending::Stop));
                    return known.wait(request);
                }
            }
        }
        // Only the archive knows whether the recording exists, and whether it would resume.
        let id = self.id_for(&name)?;
        let recording = Recording::new(name.clone(), Vec::new(), Stage::Stopping);
        let mark = move || Ok(store.mark_stopped(&name).map(|()| None)?);
        self.launch(id, recording, mark)?.wait(request)
    }

    /// Recovers and subscribes the archive's started recordings. This waits for the disk and for
    /// name look-ups, so it is called before the conductor runs.
    pub fn resume_all(&mut self, parts: &mut Parts, topics: &mut Topics) {
        let Ok(store) = self.store() else { return };
        let (mut started, errors) = store.started();
        for error in errors {
            parts.cx.problems.note(format!("a recording may not have been resumed: {error}"));
        }
        self.resume_mirrors(parts.cx, None);
        // A mirror's lineage counts, whatever its settings say.
        started.retain(|(name, _)| self.find(name).is_none());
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
                let failed = Recording::new(name, channels_of(&settings), Stage::Failed(error));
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
        let (id, channels) = (self.id_for(name)?, channels_of(settings));
        let sources = Sources::parse(&channels)?.subscriptions()?;
        let is_local = !sources.iter().any(|source| source.is_remote(parts.cx));
        let opened = store.resume(name, settings, is_local);
        let opened = opened.map_err(|error| Refusal::new(Reason::Other, error))?;
        let names = Resolved::find(channels.iter().flat_map(|(it, _)| hosts_of(it)).collect());
        let (mut ready, mut missing, mut cause) = (Vec::new(), Vec::new(), None);
        for source in sources.iter().cloned() {
            match waiting::check_network(&source.channel, &names) {
                Ok(()) => ready.push(source),
                Err(latest) => {
                    missing.push(source);
                    cause = Some(latest);
                }
            }
        }
        let stage = cause.map_or(Stage::Running, |cause| {
            parts.cx.problems.note(format!("the recording {name} waits to resume: {cause}"));
            self.retry_at = Some(Instant::now() + waiting::RETRY);
            Stage::Waiting(missing, cause)
        });
        let mut recording = Recording::new(name.clone(), channels, stage);
        (recording.info, recording.sources) = (Some(opened.info()), sources.clone());
        // No client has been served yet, so there is no session for the recorder to miss.
        let launched = subscribe_all(&ready, parts, topics, id, &names)
            .and_then(|()| self.launch(id, recording, || Ok(Some(opened))));
        let close = |_: &_| sources.iter().for_each(|it| topics.close_any(parts, it.owner(id)));
        launched.inspect_err(close)?.feed(parts.subscriptions, id);
        Ok(())
    }

    /// Starts a recording's thread, and puts the recording in the table.
    fn launch(
        &mut self,
        id: u64,
        recording: Recording,
        prepare: impl FnOnce() -> Result<Option<OpenRecording>, RecordError> + Send + 'static,
    ) -> Result<&mut Recording> {
        let events = self.mailbox.sink(move |event| Mail::Recorder(id, event));
        self.insert(id, recording, RecorderHandle::spawn(events, prepare))
    }

    fn insert(
        &mut self,
        id: u64,
        mut recording: Recording,
        recorder: std::io::Result<RecorderHandle>,
    ) -> Result<&mut Recording> {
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
        let cx = &mut *parts.cx;
        match event {
            RecorderEvent::Opened(info) => {
                recording.info.get_or_insert(*info);
                recording.subscribe(parts, topics, id);
                if let (Stage::Running, Some(store)) = (&recording.stage, &self.store) {
                    store.mirrors.announce(&recording.name);
                }
            }
            RecorderEvent::Following if matches!(recording.stage, Stage::Mirroring(_)) => {
                recording.waiting.drain(..).for_each(|to| cx.clients.reply(to, Answer::Done, None))
            }
            RecorderEvent::Following => {}
            RecorderEvent::Synced(outcome) => {
                let Some(request) = recording.syncing.pop_front() else { return };
                let refusal = outcome.err().map(|error| Answer::refused(Reason::Other, error));
                cx.clients.reply(request, refusal.unwrap_or(Answer::Done), None);
            }
            RecorderEvent::Left(source, log) => {
                parts.subscriptions.leave_session(cx, Owner::recording(id, source), log)
            }
            RecorderEvent::Problem(problem) => {
                cx.problems.note(format!("recording {}: {problem}", recording.name))
            }
            RecorderEvent::Ended(outcome) => {
                recording.sources.iter().for_each(|it| topics.close_any(parts, it.owner(id)));
                let (name, is_stop) =
                    (recording.name.clone(), matches!(recording.stage, Stage::Stopping));
                let is_failed_pause = outcome.is_err() && self.paused.remove(&name).is_some();
                self.on_ended(parts.cx, id, outcome);
                // A mirror goes on if its promotion, or its move to another source, has failed.
                if !is_stop || is_failed_pause {
                    self.resume_mirrors(parts.cx, Some(&name));
                }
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
            (Stage::Mirroring(_), Err(error)) if !recording.waiting.is_empty() => {
                Answer::refused(Reason::Other, error)
            }
            (
                Stage::Running | Stage::Waiting(..) | Stage::Mirroring(_) | Stage::Failed(_),
                Err(error),
            ) => {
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
