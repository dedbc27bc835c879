//! Recording: a thread for each recording, which copies sessions from their logs to the archive.
//!
//! The conductor subscribes on a recorder's behalf and hands the recorder a slot in each session.
//! The recorder does all disk work, so a slow or full disk holds back only the publishers being
//! recorded. [`termline_log::archive`] defines the files.

mod expiry;
mod listing;
mod mirror;
mod mirroring;
mod readers;
mod recorder;
mod session;
mod shared;
mod store;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

pub use listing::Listing;
use mio::Poll;
use mirror::Notice;
pub use mirror::stored_mirroring;
pub(crate) use mirror::{Mirrors, listen as listen_for_mirrors, run_herald, serve as serve_mirror};
use recorder::Recorder;
pub(crate) use store::{OpenRecording, RecordingInfo, Store, channels_of};
use termline_client::Reason;
use termline_client::control::Joined;
use termline_log::archive::{ArchiveError, Bookmark, Description, RecordingName};
use termline_log::{Log, Sequence, SessionId, TopicPattern};

use crate::mailbox::{EventSink, Mailbox};
use crate::protocol::LogId;

/// Where `termline driver` keeps recordings unless told otherwise: `termline/archive` in
/// `XDG_DATA_HOME`, or else in `~/.local/share`. There is none for a user without a home directory.
pub fn default_archive() -> Option<PathBuf> {
    let data = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from);
    let home = || std::env::home_dir().filter(|home| home.is_absolute());
    let data = data.filter(|data| data.is_absolute());
    Some(data.or_else(|| Some(home()?.join(".local/share")))?.join("termline/archive"))
}

/// What a recorder knows of one of its subscriptions.
pub(crate) struct Intake {
    pub index: usize,
    /// Names a plain channel, in a recording that has other channels too.
    pub description: Option<Description>,
    /// The wanted topics. If there are several, the sessions can have other names too.
    pub patterns: Vec<TopicPattern>,
}

/// A recorder's slot in a session.
pub(crate) struct Slot {
    pub joined: Joined,
    pub log: Log,
    /// How far an earlier recorder had the session.
    pub from: Option<Bookmark>,
    pub intake: Arc<Intake>,
}

/// What the conductor tells a recorder. It sends one `Join` or `LeftOut` for each session, one
/// `Sync` for each request for a sync, and one `End`.
pub(crate) enum RecorderCommand {
    /// Records a session.
    Join(Box<Slot>),
    /// The recording could not be given a slot in this session.
    LeftOut(SessionId),
    Sync,
    End(Ending),
    /// News of the recording's other copies. The services send one for each acknowledgement.
    Notice(Notice),
}

/// Why a recorder ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// A client stopped the recording, so it must not resume.
    Stop,
    /// The driver is stopping, and the next driver must resume the recording.
    Suspend,
    /// The subscription was refused, so the archive is restored to its earlier state.
    Abandon,
}

/// What a recorder tells the conductor.
pub(crate) enum RecorderEvent {
    /// The recording is open, and can be given sessions.
    Opened(Box<RecordingInfo>),
    /// A mirror has been accepted by its source.
    Following,
    /// Answers the oldest [`RecorderCommand::Sync`].
    Synced(Result<(), String>),
    /// The recorder has dropped its reader of this log, which came by the intake with this index.
    Left(usize, LogId),
    Problem(String),
    /// The last event. The recorder has dropped all its readers and released the archive.
    Ended(Result<(), RecordError>),
}

/// Why a recording could not be started, or not be stopped cleanly.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RecordError {
    #[error(transparent)]
    Archive(#[from] ArchiveError),
    #[error("it has ended with {written} messages written, and may lack later ones: {cause}")]
    Unfinished { written: Sequence, cause: ArchiveError },
    #[error(
        "it has ended with {written} messages written, but would resume with the next driver; \
         stop it again once this is mended: {cause}"
    )]
    StillStarted { written: Sequence, cause: ArchiveError },
    #[error("its thread panicked, which is a bug; start it again")]
    Panicked,
}

impl RecordError {
    pub fn reason(&self) -> Reason {
        let (Self::Archive(cause)
        | Self::Unfinished { cause, .. }
        | Self::StillStarted { cause, .. }) = self
        else {
            return Reason::Other;
        };
        match cause {
            ArchiveError::NotFound { .. } => Reason::NotFound,
            ArchiveError::Locked { .. } | ArchiveError::InUse { .. } => Reason::Conflict,
            ArchiveError::Full { .. } => Reason::Resources,
            _ => Reason::Other,
        }
    }
}

/// A recorder's progress and health, as of its last batch.
#[derive(Clone, Debug, Default)]
pub(crate) struct RecorderStatus {
    pub appended: u64,
    pub written: u64,
    pub durable: u64,
    /// Why the recorder is storing nothing.
    pub error: Option<String>,
    /// Whether the error will last until the recording is stopped.
    pub broken: bool,
    /// Whether a mirror's error is only that its source is out of reach.
    pub is_outage: bool,
    /// Whether a mirror has been accepted since its thread began.
    pub has_connected: bool,
}

/// What a recorder's thread shares with the conductor.
struct RecorderShared {
    commands: Mailbox<RecorderCommand>,
    status: Mutex<RecorderStatus>,
    conductor: EventSink<RecorderEvent>,
}

impl RecorderShared {
    fn report(&self, report: RecorderEvent) {
        (self.conductor)(report);
    }

    fn notices(self: &Arc<Self>) -> EventSink<Notice> {
        let shared = Arc::clone(self);
        Arc::new(move |notice| shared.commands.put(RecorderCommand::Notice(notice)))
    }

    /// The lock is never held across disk work, or across code that can panic.
    fn status(&self) -> MutexGuard<'_, RecorderStatus> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The conductor's end of a recorder. Dropping the handle joins the thread, so the recorder must
/// have been told to end, or have reported its end.
pub(crate) struct RecorderHandle {
    shared: Arc<RecorderShared>,
    thread: Option<JoinHandle<()>>,
}

impl RecorderHandle {
    /// Starts a thread that runs `prepare`. If `prepare` opens a recording, the thread then records
    /// into it.
    pub fn spawn(
        conductor: EventSink<RecorderEvent>,
        prepare: impl FnOnce() -> Result<Option<OpenRecording>, RecordError> + Send + 'static,
    ) -> std::io::Result<Self> {
        Self::run(conductor, |poll, shared| {
            prepare()?.map_or(Ok(()), |opened| Recorder::new(opened, poll, shared).run())
        })
    }

    /// Starts a thread that mirrors a recording of a node. Unless the mirror `resumes`, the thread
    /// ends if that node does not accept it.
    pub fn mirror(
        conductor: EventSink<RecorderEvent>,
        mirrors: Arc<Mirrors>,
        source: (RecordingName, String),
        resumes: bool,
    ) -> std::io::Result<Self> {
        Self::run(conductor, move |poll, shared| {
            mirroring::run(&mirrors, source, resumes, poll, shared)
        })
    }

    fn run(
        conductor: EventSink<RecorderEvent>,
        body: impl FnOnce(Poll, &Arc<RecorderShared>) -> Result<(), RecordError> + Send + 'static,
    ) -> std::io::Result<Self> {
        let poll = Poll::new()?;
        let commands = Mailbox::new(poll.registry())?;
        let shared = Arc::new(RecorderShared { commands, status: Mutex::default(), conductor });
        let thread = thread::Builder::new().name("termline-record".into()).spawn({
            let shared = Arc::clone(&shared);
            move || {
                let outcome = catch_unwind(AssertUnwindSafe(|| body(poll, &shared)));
                shared.report(RecorderEvent::Ended(outcome.unwrap_or(Err(RecordError::Panicked))));
            }
        })?;
        Ok(Self { shared, thread: Some(thread) })
    }

    pub fn command(&self, command: RecorderCommand) {
        self.shared.commands.put(command);
    }

    /// A sink for commands to the recorder.
    pub fn commands(&self) -> EventSink<RecorderCommand> {
        let shared = Arc::clone(&self.shared);
        Arc::new(move |command| shared.commands.put(command))
    }

    pub fn status(&self) -> RecorderStatus {
        self.shared.status().clone()
    }
}

impl Drop for RecorderHandle {
    fn drop(&mut self) {
        // The thread catches and reports its own panic.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
