//! Starting mirrors, and promoting them. A mirror is an entry in the table of recordings that has
//! no subscription.

use std::sync::Arc;
use std::time::Instant;

use termline_client::control::{Answer, MAX_COPIES, MirrorCommand, Policy, check_node_name};
use termline_log::archive::RecordingName;

use super::Recordings;
use super::recording::{Recording, Stage};
use super::waiting::RETRY;
use crate::archive::{Ending, Mirrors, RecorderCommand, RecorderHandle};
use crate::conductor::names::Resolved;
use crate::conductor::{Context, Mail, Owner, Refusal, Result, parse};
use crate::stats::RecordingStats;

impl Recordings {
    /// What the driver's services need to serve mirrors, if the driver has an archive.
    pub fn mirrors(&self) -> Option<Arc<Mirrors>> {
        self.store.as_ref().map(|store| Arc::clone(&store.mirrors))
    }

    /// Returns `None` if the request is answered later.
    pub fn on_mirror_command(
        &mut self,
        cx: &mut Context,
        request: Owner,
        command: MirrorCommand,
        names: &Resolved,
    ) -> Result<Option<Answer>> {
        match command {
            MirrorCommand::Follow { name, node } => {
                let name = parse(&name)?;
                let followed = self.follow(cx, request, &name, node);
                self.end_pause(cx, &name, followed)
            }
            MirrorCommand::Pause { name, unless } => {
                cx.node()?;
                let name = parse(&name)?;
                let Some((_, known)) = self.find(&name) else {
                    return Ok(Some(Answer::Done));
                };
                match &known.stage {
                    Stage::Mirroring(node) if Some(node) == unless.as_ref() => {}
                    Stage::Mirroring(_) if !known.waiting.is_empty() => {
                        return Err(known.conflict("is being started; try again"));
                    }
                    Stage::Mirroring(_) => {
                        known.stage = Stage::Stopping;
                        known.command(RecorderCommand::End(Ending::Suspend));
                        let answer = known.wait(request);
                        self.paused.insert(name, request.client);
                        self.retry_at.get_or_insert_with(|| Instant::now() + RETRY);
                        return answer;
                    }
                    _ => {}
                }
                Ok(Some(Answer::Done))
            }
            MirrorCommand::Start { name, sources, policy, copies, promote } => {
                let sources = Vec::from_iter(sources.into_iter().map(|(it, id)| (it, id.into())));
                let policy = Policy { copies, promote, ..policy };
                let started = match copies.unwrap_or(1) {
                    1 => Ok(()),
                    2..=MAX_COPIES => cx.node().map(drop),
                    _ => Err(Refusal::invalid(format!("a recording has 1 to {MAX_COPIES} copies"))),
                };
                let started =
                    started.and_then(|()| self.start(request, &name, &sources, policy, names));
                self.end_pause(cx, &parse(&name)?, started)
            }
        }
    }

    /// Resumes a mirror if the request that it was paused for has been refused.
    fn end_pause<T>(
        &mut self,
        cx: &mut Context,
        name: &RecordingName,
        outcome: Result<T>,
    ) -> Result<T> {
        // A request that comes while the mirror is still ending is another client's.
        if !self.is_stopping(name) {
            self.paused.remove(name);
        }
        if outcome.is_err() {
            self.resume_mirrors(cx, Some(name));
        }
        outcome
    }

    /// Resumes the paused mirrors whose clients have gone.
    pub(super) fn resume_abandoned_mirrors(&mut self, cx: &mut Context) {
        for (name, client) in std::mem::take(&mut self.paused) {
            if cx.clients.is_listening(client) || self.is_stopping(&name) {
                self.paused.insert(name, client);
            } else {
                self.resume_mirrors(cx, Some(&name));
            }
        }
    }

    fn is_stopping(&mut self, name: &RecordingName) -> bool {
        self.find(name).is_some_and(|(_, known)| matches!(known.stage, Stage::Stopping))
    }

    fn follow(
        &mut self,
        cx: &mut Context,
        request: Owner,
        name: &RecordingName,
        node: String,
    ) -> Result<Option<Answer>> {
        check_node_name(&node).map_err(Refusal::invalid)?;
        if cx.node()?.name == node {
            return Err(Refusal::invalid(format!("this is node {node}; name another")));
        }
        if let Some((_, known)) = self.find(name) {
            match &known.stage {
                Stage::Failed(_) => {}
                Stage::Mirroring(source) if *source != node => {
                    return Err(
                        known.conflict(&format!("is a mirror of node {source}; stop it first"))
                    );
                }
                Stage::Mirroring(_) if known.waiting.is_empty() => return Ok(Some(Answer::Done)),
                Stage::Mirroring(_) => return known.wait(request),
                _ => return Err(known.conflict("is being recorded here; stop it first")),
            }
        }
        self.launch_mirror(name.clone(), node, false)?.wait(request)
    }

    /// Resumes the started mirrors that are not running: all, or `only` one.
    pub(super) fn resume_mirrors(&mut self, cx: &mut Context, only: Option<&RecordingName>) {
        for (name, node) in self.mirrors().map(|it| it.started()).unwrap_or_default() {
            if only.is_none_or(|only| *only == name)
                && self.find(&name).is_none()
                && let Err(refusal) = self.launch_mirror(name.clone(), node, true)
            {
                let cause = refusal.into_message();
                cx.problems.note(format!("the mirror {name} cannot resume: {cause}"));
            }
        }
    }

    fn launch_mirror(
        &mut self,
        name: RecordingName,
        node: String,
        resumes: bool,
    ) -> Result<&mut Recording> {
        let (mirrors, id) = (Arc::clone(&self.store()?.mirrors), self.id_for(&name)?);
        let events = self.mailbox.sink(move |event| Mail::Recorder(id, event));
        let handle = RecorderHandle::mirror(events, mirrors, (name.clone(), node.clone()), resumes);
        self.insert(id, Recording::new(name, Vec::new(), Stage::Mirroring(node)), handle)
    }

    /// Adds what is known of each recording's copies, and the stopped recordings that are split or
    /// superseded.
    pub(super) fn add_mirroring(&self, stats: &mut Vec<RecordingStats>) {
        let Some(mirrors) = self.mirrors() else { return };
        for name in mirrors.needing_attention() {
            if !stats.iter().any(|it| it.name == name.as_str()) {
                stats.push(Recording::new(name, Vec::new(), Stage::Failed(String::new())).stats());
            }
        }
        for recording in stats {
            let Ok(name) = recording.name.parse() else { continue };
            recording.mirroring = mirrors.stats(&name, recording.written);
            let Some(mirroring) = &recording.mirroring else { continue };
            let split = mirroring.splits.first().map(|split| split.text.clone());
            let is_running = matches!(&*recording.state, "recording" | "starting" | "stopping")
                || recording.state == "stalled" && mirroring.source.is_none();
            if is_running {
                recording.error = recording.error.take().or(split);
            } else if let Some(problem) = mirrors.fence(&name).or(split.clone()) {
                recording.state = if split.is_some() { "split" } else { "superseded" }.into();
                recording.error = Some(problem);
            }
        }
    }
}
