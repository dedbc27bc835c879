//! Starting, stopping and resuming recordings, and what their recorders report.

use termline_client::control::{Answer, Policy};
use termline_client::{Channel, Reason};
use termline_log::archive::{RecordingName, Settings};
use termline_log::{Start, StreamId};

use super::{Phase, Recording, parse};
use crate::archive::{Ending, Facts, Opened, Order, RecordError, RecorderHandle, Report, Store};
use crate::conductor::addresses::hosts_of;
use crate::conductor::names::Resolved;
use crate::conductor::{Conductor, Mail, Owner, Refusal};

impl Conductor {
    /// Gives no answer if the request has to wait for the recorder.
    pub(in crate::conductor) fn start_recording(
        &mut self,
        request: Owner,
        name: &str,
        channel: &str,
        stream: StreamId,
        policy: Policy,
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
                _ if !known.follows(policy) => {
                    return Err(known.conflict("is running with other policies; stop it first"));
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
        let open = move || Ok(Some(store.open(&name, &text, stream, policy)?));
        self.launch(id, recording, open)?.wait(request)
    }

    /// Gives no answer if the request has to wait for the recorder.
    pub(in crate::conductor) fn stop_recording(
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
            store.resume(name, settings).map_err(|error| Refusal::new(Reason::Other, error))?;
        // No client has been served yet, so there is no session for the recorder to miss.
        let (owner, names) = (Owner::recording(id), Resolved::find(hosts_of(text)));
        self.subscribe(owner, &channel, *stream, Start::Live, &names)?;
        let mut recording = Recording::new(name.clone(), text, *stream, Phase::Running);
        recording.facts = Some(opened.facts());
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
        let recorder = RecorderHandle::spawn(
            self.mailbox.sink(move |event| Mail::Recorder(id, event)),
            prepare,
        );
        recording.recorder = Some(recorder.map_err(|error| {
            let message = format!("cannot start a recorder: {error}; raise the driver's `ulimit`s");
            Refusal::new(Reason::Resources, message)
        })?);
        self.recordings.entries.remove(&id);
        Ok(self.recordings.entries.entry(id).or_insert(recording))
    }

    pub(in crate::conductor) fn on_recorder(&mut self, id: u64, report: Report) {
        match report {
            Report::Opened(facts) => self.on_opened(id, *facts),
            Report::Synced(outcome) => self.on_synced(id, outcome),
            Report::Left(log) => self.leave_session(Owner::recording(id), log),
            Report::Problem(problem) => self.note_recording(Owner::recording(id), &problem),
            Report::Ended(outcome) => self.on_ended(id, outcome),
        }
    }

    /// Keeps a problem of `owner`'s, if it is a recording and so has no client to tell.
    pub(in crate::conductor) fn note_recording(&mut self, owner: Owner, problem: &str) {
        if let Some(name) = self.recordings.name_of(owner) {
            self.problems.note(format!("{name}: {problem}"));
        }
    }

    fn on_synced(&mut self, id: u64, outcome: Result<(), String>) {
        let recording = self.recordings.entries.get_mut(&id);
        let Some(request) = recording.and_then(|it| it.syncing.pop_front()) else { return };
        let answer =
            outcome.map_or_else(|error| Answer::refused(Reason::Other, error), |()| Answer::Done);
        self.clients.reply(request, answer, None);
    }

    fn on_opened(&mut self, id: u64, facts: Facts) {
        let Some(recording) = self.recordings.entries.get_mut(&id) else { return };
        recording.facts.get_or_insert(facts);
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
        for request in recording.syncing.drain(..) {
            let message =
                format!("the recording {name} ended before the sync; see `termline stat`");
            self.clients.reply(request, Answer::refused(Reason::Other, message), None);
        }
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
