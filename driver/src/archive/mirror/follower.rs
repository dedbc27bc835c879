//! Keeping a mirror: calling its source again and again, and storing what comes.
//!
//! The follower's thread is never joined, because it may be waiting for a node that is gone. Its
//! owner takes the files away instead, and the thread then ends by itself.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use borsh::BorshDeserialize;
use termline_client::control::to_bytes;
use termline_client::{Circuit, Error};
use termline_log::StreamId;
use termline_log::archive::{
    ArchiveError, ArchiveLock, MirrorWriter, Piece, RecordingName, Result, Settings,
};

use super::call::{
    FIRST_RETRY, FIRST_TIMEOUT, LAST_RETRY, LAST_TIMEOUT, LinkError, call, printable,
};
use super::lineage::{History, Lineage, Place, Source, sequence_at, to_tip};
use super::places::Places;
use super::table::{Mirrors, Notice, lock};
use super::wire::{ANSWER_TIMEOUT, Ack, CHECK_INTERVAL, Claim, Record, Status, Verdict};
use crate::mailbox::EventSink;

/// How long a new mirror tries to reach its source.
const FIRST_CONTACT: Duration = Duration::from_secs(5);
/// The longest time between syncs while data keeps coming.
const SYNC_INTERVAL: Duration = Duration::from_millis(100);

/// What a follower tells its owner.
pub(in crate::archive) enum Progress {
    /// The source has accepted the mirror.
    Connected,
    Stored {
        written: u64,
        durable: u64,
        is_caught_up: bool,
    },
    /// The circuit has ended or cannot be made, and is tried again.
    Interrupted {
        cause: String,
        is_outage: bool,
    },
    /// A new mirror has not been accepted.
    Failed(ArchiveError),
}

pub(in crate::archive) struct Follower {
    mirrors: Arc<Mirrors>,
    name: RecordingName,
    node: String,
    /// All disk work is done under this lock.
    state: Mutex<State>,
    report: Box<dyn Fn(Progress) + Send + Sync>,
}

enum State {
    /// The files are opened once the source has accepted the mirror.
    Unopened,
    Open(Box<Files>),
    /// A sync has failed for this reason, and the files have not been opened since.
    Unsynced(String),
    Closed,
}

struct Files {
    writer: MirrorWriter,
    places: Places,
    /// What the source last said.
    status: Status,
    lock: Arc<ArchiveLock>,
}

impl Follower {
    /// Starts following `node`. A mirror that `resumes` never gives up.
    pub fn start(
        mirrors: Arc<Mirrors>,
        (name, node): (RecordingName, String),
        resumes: bool,
        notices: EventSink<Notice>,
        report: Box<dyn Fn(Progress) + Send + Sync>,
    ) -> Result<Arc<Self>> {
        let follower =
            Arc::new(Self { mirrors, name, node, state: Mutex::new(State::Unopened), report });
        let Self { mirrors, name, .. } = &*follower;
        if resumes {
            match mirrors.claim(name).and_then(|claim| follower.open(claim.tip)) {
                Ok(files) => {
                    follower.show(&files);
                    *lock(&follower.state) = State::Open(files);
                }
                Err(error) => {
                    let cause = error.to_string();
                    (follower.report)(Progress::Interrupted { cause, is_outage: false });
                }
            }
        }
        mirrors.with(name, |entry| entry.writer = Some(notices));
        let own = Arc::clone(&follower);
        let builder = thread::Builder::new().name("termline-mirror".into());
        if let Err(error) = builder.spawn(move || own.run(resumes)) {
            follower.close()?;
            return Err(ArchiveError::mirroring(name, format_args!("has no thread: {error}")));
        }
        Ok(follower)
    }

    /// Syncs and releases the files. Nothing is written or acknowledged afterwards.
    pub fn close(&self) -> Result<()> {
        let state = std::mem::replace(&mut *lock(&self.state), State::Closed);
        let synced = match state {
            State::Open(mut files) => self.sync(&mut files),
            State::Unsynced(cause) => {
                let problem = format_args!("has ended, but its last sync failed: {cause}");
                Err(ArchiveError::mirroring(&self.name, problem))
            }
            State::Unopened | State::Closed => Ok(()),
        };
        self.mirrors.with(&self.name, |entry| (entry.writer, entry.source_end) = (None, None));
        synced
    }

    fn run(&self, mut is_established: bool) {
        let (began, mut pause, mut timeout) = (Instant::now(), FIRST_RETRY, FIRST_TIMEOUT);
        while !matches!(*lock(&self.state), State::Closed) {
            let outcome = self.connect(timeout);
            timeout = match outcome {
                Err(LinkError::Network(Error::TimedOut(_))) => (timeout * 2).min(LAST_TIMEOUT),
                _ => FIRST_TIMEOUT,
            };
            let error = match outcome {
                Ok(Some(mut circuit)) => {
                    is_established = true;
                    (self.report)(Progress::Connected);
                    let Err(error) = self.follow(&mut circuit) else { return };
                    if error.is_outage() {
                        pause = FIRST_RETRY;
                    } else {
                        // If the source cannot be told, it still sees the circuit end.
                        _ = circuit.send(&to_bytes(&Ack::Fault(error.to_string())), Duration::ZERO);
                    }
                    Some(error)
                }
                Ok(None) => None,
                Err(error) => Some(error),
            };
            match error {
                Some(LinkError::Network(Error::DriverGone)) => return,
                Some(error) if is_established => {
                    let (cause, is_outage) = (error.to_string(), error.is_outage());
                    (self.report)(Progress::Interrupted { cause, is_outage });
                }
                Some(error) if !error.is_outage() || began.elapsed() >= FIRST_CONTACT => {
                    let problem = format_args!("cannot follow node {}: {error}", self.node);
                    let error = ArchiveError::mirroring(&self.name, problem);
                    return (self.report)(Progress::Failed(error));
                }
                _ => {}
            }
            thread::sleep(pause);
            pause = (pause * 2).min(LAST_RETRY);
        }
    }

    /// Returns `None` if the driver's services have yet to start, or the mirror has been closed.
    fn connect(&self, timeout: Duration) -> Result<Option<Circuit>, LinkError> {
        let Self { mirrors, name, node, .. } = self;
        let Some((client, own)) = mirrors.node.get() else { return Ok(None) };
        let (circuit, ours, verdict) =
            call(client, node, name, true, timeout, || mirrors.claim(name))?;
        let mut state = lock(&self.state);
        let problem = match verdict {
            _ if matches!(*state, State::Closed) => return Ok(None),
            Verdict::Accepted { history, from, status } => {
                self.check_fence(&mirrors.load(name)?, &history)?;
                if let State::Open(_) = *state {
                    *state = State::Unopened;
                }
                let mut files = self.open(from)?;
                // A kill must not leave a mirror whose settings say that it is being recorded.
                self.copy_settings(&files, &status)?;
                self.adopt(history, own, &status)?;
                self.apply(&mut files, status, own)?;
                self.show(&files);
                *state = State::Open(files);
                circuit.act_for(&format!("mirror {name}"), "its source");
                return Ok(Some(circuit));
            }
            Verdict::Compared(theirs) => self.explain(&ours, &theirs)?,
            Verdict::NotFound => format!("node {node} has no recording named {name}; check both"),
            Verdict::Refused(problem) => format!("node {node} says: {}", printable(&problem)),
        };
        Err(LinkError::Peer(problem))
    }

    /// Says why the source cannot go on from this copy.
    fn explain(&self, ours: &Claim, theirs: &Claim) -> Result<String> {
        let Self { mirrors, name, node, .. } = self;
        if ours.history.origin == 0 {
            let count = sequence_at(ours.tip);
            return Ok(format!(
                "this node has {count} messages of its own under that name; delete or move them"
            ));
        }
        Ok(match mirrors.learn(name, node, [ours, theirs], true)? {
            Some(split) => format!("there is a {split}"),
            None => format!("this copy has been promoted since; mirror it on node {node} instead"),
        })
    }

    fn check_fence(&self, lineage: &Lineage, source: &History) -> Result<()> {
        let fence = lineage.fence(&self.name).filter(|_| !lineage.may_follow(source));
        fence.map_or(Ok(()), |fence| Err(ArchiveError::mirroring(&self.name, fence)))
    }

    fn open(&self, from: Option<Place>) -> Result<Box<Files>> {
        let lock = self.mirrors.files.lock()?;
        let writer = lock.mirror(&self.name, from.map(to_tip))?;
        Ok(Box::new(Files { writer, places: Places::default(), status: Status::default(), lock }))
    }

    /// Stores that this is a mirror of the source, before any of its data.
    fn adopt(&self, history: History, own: &str, status: &Status) -> Result<()> {
        self.mirrors.with(&self.name, |entry| entry.unasked.clear());
        self.mirrors.update(&self.name, |lineage| {
            // The fence may have come while the files were being opened.
            self.check_fence(lineage, &history)?;
            lineage.source = Some(Source { node: self.node.clone(), started: true });
            (lineage.history, lineage.superseded_by) = (history, None);
            lineage.splits.clear();
            status.peers.iter().filter(|it| *it != own).for_each(|it| lineage.add_peer(it));
            lineage.add_peer(&self.node);
            Ok(())
        })?
    }

    fn copy_settings(&self, files: &Files, status: &Status) -> Result<()> {
        let settings = Settings::from_bytes(&status.settings);
        let mut settings = settings.unwrap_or_else(|| Settings::new("", StreamId(0)));
        // These two are the recorder's own, and a promotion sets them.
        (settings.started, settings.copies) = (false, 1);
        if self.mirrors.archive().settings(&self.name).ok().flatten().as_ref() == Some(&settings) {
            return Ok(());
        }
        files.lock.store_settings(&self.name, &settings)
    }

    /// Copies what has changed besides the term files.
    fn apply(&self, files: &mut Files, status: Status, own: &str) -> Result<()> {
        let Self { mirrors, name, .. } = self;
        if status.settings != files.status.settings {
            self.copy_settings(files, &status)?;
        }
        if status.peers != files.status.peers {
            let peers = status.peers.iter().filter(|it| *it != own);
            mirrors.update(name, |lineage| peers.for_each(|it| lineage.add_peer(it)))?;
        }
        if status.first_term != files.status.first_term {
            files.writer.expire_before(status.first_term)?;
        }
        mirrors.with(name, |entry| entry.source_end = Some(status.end));
        files.places.want(&status.places);
        files.status = status;
        Ok(())
    }

    /// Stores what comes, until the circuit fails or the mirror is closed.
    fn follow(&self, circuit: &mut Circuit) -> Result<(), LinkError> {
        let (mut acknowledged, mut synced) = (None, Instant::now());
        let mut is_dirty = true;
        loop {
            let timeout = if is_dirty { Duration::ZERO } else { CHECK_INTERVAL };
            let message = circuit.recv(timeout);
            let mut state = lock(&self.state);
            let State::Open(files) = &mut *state else { return Ok(()) };
            let outcome = match message {
                Ok(message) => self.store(files, &message).map(|()| true),
                Err(Error::TimedOut(_)) => Ok(false),
                Err(error) => Err(error.into()),
            };
            is_dirty = matches!(outcome, Ok(true));
            if is_dirty && synced.elapsed() < SYNC_INTERVAL {
                continue;
            }
            // A second sync would hide the failure of the first.
            let sync = match outcome {
                Err(LinkError::Archive(error @ ArchiveError::SyncFailed { .. })) => {
                    *state = State::Unsynced(error.to_string());
                    return Err(error.into());
                }
                _ => self.sync(files),
            };
            if let Err(error) = sync {
                *state = State::Unsynced(error.to_string());
                return Err(error.into());
            }
            let durable = files.writer.durable().0;
            drop(state);
            synced = Instant::now();
            if acknowledged.replace(durable) != Some(durable) {
                let sent = circuit.send(&to_bytes(&Ack::Durable(durable)), ANSWER_TIMEOUT);
                if outcome.is_ok() {
                    sent?;
                }
            }
            outcome?;
        }
    }

    fn store(&self, files: &mut Files, mut bytes: &[u8]) -> Result<(), LinkError> {
        let piece = match Record::deserialize(&mut bytes).map_err(LinkError::garbled)? {
            Record::Header => Piece::Header(bytes),
            Record::Frames => Piece::Frames(bytes),
            Record::Trailer => Piece::Trailer(bytes),
            Record::End => Piece::End,
            Record::Status(status) if !status.is_sound() => return Err(LinkError::garbled(())),
            Record::Status(status) => {
                let own = self.mirrors.node.get().map_or("", |(_, own)| own);
                return Ok(self.apply(files, status, own)?);
            }
            Record::Fault(fault) => return Err(LinkError::Peer(printable(&fault))),
        };
        let before = files.writer.written();
        if let Some(first) = files.writer.skipped_to(piece) {
            let lost = format!("messages {before} to {}", first.0.saturating_sub(1));
            if before.0 > 0 && !files.expires() {
                let problem =
                    format!("node {} has lost the terms with {lost}; restore them", self.node);
                return Err(LinkError::Peer(problem));
            } else if first > before {
                let name = &self.name;
                self.mirrors
                    .reporter
                    .note(format!("mirror {name}: {lost} expired before they came"));
            }
        }
        files.writer.write(piece)?;
        if let Piece::Header(_) = piece {
            files.writer.expire_before(files.status.first_term)?;
        }
        Ok(())
    }

    fn sync(&self, files: &mut Files) -> Result<()> {
        files.writer.sync()?;
        let stored = files.places.store(self.mirrors.archive(), &self.name, files.writer.durable());
        for problem in stored {
            self.mirrors.reporter.note(format!("mirror {}: {problem}", self.name));
        }
        self.show(files);
        Ok(())
    }

    fn show(&self, Files { writer, status, .. }: &Files) {
        let (written, durable) = (writer.written().0, writer.durable().0);
        (self.report)(Progress::Stored { written, durable, is_caught_up: written >= status.end });
    }
}

impl Files {
    /// Whether the source removes old terms.
    fn expires(&self) -> bool {
        let settings = Settings::from_bytes(&self.status.settings);
        settings.is_some_and(|it| it.retention != Default::default())
    }
}
