//! Recording: a thread for each recording, which copies sessions from their logs to the archive.
//!
//! The conductor subscribes on a recorder's behalf and hands it a seat in each session. All disk
//! work is the recorder's, so a slow or full disk holds back only the publishers being recorded.
//! The files are those of [`termline_log::archive`].

mod expiry;
mod recorder;
mod sources;
mod store;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use mio::Poll;
use recorder::Recorder;
pub(crate) use store::{Facts, Opened, Store};
use termline_client::Reason;
use termline_client::control::Joined;
use termline_log::archive::{ArchiveError, Bookmark};
use termline_log::{Log, Sequence, SessionId};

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

/// From the conductor. There is one `Join` or `LeftOut` for each session, a `Sync` for
/// each request that waits for one, and an `End`.
pub(crate) enum Order {
    /// With the place to go on from, if an earlier recorder had the session.
    Join(Joined, Box<Log>, Option<Bookmark>),
    /// The recording could not be given a slot in this session.
    LeftOut(SessionId),
    Sync,
    End(Ending),
}

/// Why a recorder is to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// It was asked to, and is not to resume.
    Stop,
    /// The driver is stopping, and the next one is to resume it.
    Suspend,
    /// Its channel cannot be subscribed to, so the archive is put back as it was.
    Abandon,
}

/// To the conductor.
pub(crate) enum Report {
    /// The recording is open, and can be given sessions.
    Opened(Box<Facts>),
    /// Answers the oldest [`Order::Sync`].
    Synced(Result<(), String>),
    /// Its reader of this log is gone.
    Left(LogId),
    Problem(String),
    /// The last report. All of its readers are gone, and it has let go of the archive.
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

/// How a recorder is doing, as of its last batch.
#[derive(Clone, Debug, Default)]
pub(crate) struct Status {
    pub appended: u64,
    pub written: u64,
    pub durable: u64,
    /// Why it is taking nothing.
    pub error: Option<String>,
    /// Whether that will last until it is stopped.
    pub broken: bool,
}

/// What a recorder's thread shares with the conductor.
struct Link {
    orders: Mailbox<Order>,
    status: Mutex<Status>,
    conductor: EventSink<Report>,
}

impl Link {
    fn report(&self, report: Report) {
        (self.conductor)(report);
    }

    /// It is never held across disk work, nor across code that can panic.
    fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The conductor's end of a recorder. Dropping it waits for the thread, which must have been
/// ordered to end unless it has reported that it did.
pub(crate) struct RecorderHandle {
    link: Arc<Link>,
    thread: Option<JoinHandle<()>>,
}

impl RecorderHandle {
    /// Starts a thread that runs `prepare`, and then records into what that has opened, if anything.
    pub fn spawn(
        conductor: EventSink<Report>,
        prepare: impl FnOnce() -> Result<Option<Opened>, RecordError> + Send + 'static,
    ) -> std::io::Result<Self> {
        let poll = Poll::new()?;
        let orders = Mailbox::new(poll.registry())?;
        let link = Arc::new(Link { orders, status: Mutex::default(), conductor });
        let thread = thread::Builder::new().name("termline-record".into()).spawn({
            let link = Arc::clone(&link);
            move || {
                let record = |opened| Recorder::new(opened, poll, &link).run();
                let outcome = catch_unwind(AssertUnwindSafe(|| prepare()?.map_or(Ok(()), record)));
                link.report(Report::Ended(outcome.unwrap_or(Err(RecordError::Panicked))));
            }
        })?;
        Ok(Self { link, thread: Some(thread) })
    }

    pub fn order(&self, order: Order) {
        self.link.orders.put(order);
    }

    /// Another way to send commands to the recorder.
    pub fn commands(&self) -> EventSink<Order> {
        let link = Arc::clone(&self.link);
        Arc::new(move |command| link.orders.put(command))
    }

    pub fn status(&self) -> Status {
        self.link.status().clone()
    }
}

impl Drop for RecorderHandle {
    fn drop(&mut self) {
        // The thread catches and reports its own panic.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
