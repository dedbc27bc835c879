//! One recorder's duty cycle: take, write, release, sync when it is due, and sleep.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Poll};
use termline_log::Stall;
use termline_log::archive::{ArchiveError, Durability, MAX_BOOKMARKS, Result};

use super::expiry::Expiry;
use super::mirror::{Copies, Notice};
use super::readers::SessionReaders;
use super::{Ending, OpenRecording, RecordError, RecorderCommand, RecorderEvent, RecorderShared};

/// How long to wait before trying the disk again after it has refused a write.
const RETRY: Duration = Duration::from_millis(200);
/// How often to poll a log whose bell could not be added to the epoll set.
const LOOK: Duration = Duration::from_millis(5);
/// How long a recorder that ends waits for its mirrors to confirm the rest.
const LAST_CONFIRMATION: Duration = Duration::from_secs(3);

/// Whether the disk accepts writes.
#[derive(Clone, Copy)]
enum Health {
    Healthy,
    Stalled {
        retry_at: Instant,
    },
    /// A sync has failed, and nothing written later could be trusted.
    Broken,
}

pub(super) struct Recorder<'a> {
    recording: OpenRecording,
    readers: SessionReaders,
    expiry: Expiry,
    copies: Copies,
    /// Whether the publishers have been told that they wait for a mirror.
    lacks_copies: bool,
    poll: Poll,
    shared: &'a RecorderShared,
    health: Health,
    /// When the oldest unsynced message or mark was taken.
    unsynced_since: Option<Instant>,
}

impl<'a> Recorder<'a> {
    pub fn new(recording: OpenRecording, poll: Poll, shared: &'a Arc<RecorderShared>) -> Self {
        let (readers, health) = (SessionReaders::default(), Health::Healthy);
        let expiry = Expiry::new(recording.settings.retention);
        let (mirrors, name) = (Arc::clone(&recording.mirrors), recording.name.clone());
        let renumbered = recording.is_new || !recording.writer.cut().is_empty();
        let copies =
            Copies::new(mirrors, name, recording.settings.copies, renumbered, shared.notices());
        Self {
            recording,
            readers,
            expiry,
            copies,
            lacks_copies: false,
            poll,
            shared,
            health,
            unsynced_since: None,
        }
    }

    pub fn run(mut self) -> Result<(), RecordError> {
        let cut = self.recording.writer.cut();
        if !cut.is_empty() {
            self.shared.report(RecorderEvent::Problem(format!("it was recovered with {cut}")));
        }
        if self.recording.writer.follows_a_failure() {
            // The next sync stores the mark that records the failure.
            self.unsynced_since = Some(Instant::now());
        }
        self.show_progress();
        self.shared.report(RecorderEvent::Opened(Box::new(self.recording.info())));
        let ending = match self.record() {
            Ok(ending) => ending,
            // A superseded recorder takes and confirms nothing more.
            Err(fence) => return self.recording.close(Ending::Suspend, Err(fence)),
        };

        self.readers.wind_down();
        let drained = self.drain();
        let confirmed =
            if drained.is_ok() && ending != Ending::Abandon { self.await_copies() } else { Ok(()) };
        let name = self.recording.name.clone();
        let outcome =
            self.recording.close(ending, drained).and(confirmed.map_err(RecordError::from));
        if let (Ending::Suspend, Err(error)) = (ending, &outcome) {
            // The conductor is stopping and reads no more events, so log the error here.
            tracing::warn!("recording {name}: {error}");
        }
        outcome
    }

    /// Records until the conductor sends `End`, or the recording is superseded.
    fn record(&mut self) -> Result<Ending> {
        let mut events = Events::with_capacity(64);
        let mut armed = false;
        loop {
            while let Some(command) = self.shared.commands.take() {
                match command {
                    RecorderCommand::Join(slot) => self.readers.add(*slot),
                    RecorderCommand::LeftOut(session) => self.readers.leave_out(session),
                    RecorderCommand::Sync => self.sync_on_request(),
                    RecorderCommand::End(ending) => return Ok(ending),
                    RecorderCommand::Notice(Notice::Superseded(fence)) => return Err(fence),
                    RecorderCommand::Notice(_) => self.copies.refresh(),
                }
            }
            let busy = self.work();
            if busy {
                armed = false;
            } else if !armed && matches!(self.health, Health::Healthy) {
                // One more pass must follow the arming, because a commit just before it rings no
                // bell.
                self.readers.arm();
                armed = true;
            } else {
                if let Err(error) = self.poll.poll(&mut events, self.timeout())
                    && error.kind() != std::io::ErrorKind::Interrupted
                {
                    self.shared.report(RecorderEvent::Problem(format!(
                        "it cannot wait for data: {error}"
                    )));
                    std::thread::sleep(RETRY);
                }
                armed = false;
            }
        }
    }

    /// Makes one pass unless the disk is failing, and returns whether there may be more to take.
    fn work(&mut self) -> bool {
        match self.health {
            Health::Broken => return false,
            Health::Stalled { retry_at } if Instant::now() < retry_at => return false,
            _ => {}
        }
        // Retention comes first, because on a full disk it may free the space that the pass needs.
        let confirmed = self.copies.confirmed(self.recording.writer.written());
        if let Err(error) = self.expiry.apply_if_due(&mut self.recording.writer, confirmed) {
            self.shared.report(RecorderEvent::Problem(format!("retention is held up: {error}")));
        }
        let outcome = self.pass();
        self.show_progress();
        match outcome {
            Ok(taken) if matches!(self.health, Health::Healthy) => {
                self.show_copies();
                taken > 0 || self.readers.has_finished()
            }
            Ok(_) => {
                (self.health, self.shared.status().error) = (Health::Healthy, None);
                self.lacks_copies = false;
                self.readers.show_stall(None);
                true
            }
            Err(error) => {
                self.on_error(&error);
                false
            }
        }
    }

    /// Stores a batch from every session, and returns the number of messages and marks. After an
    /// error nothing has been released, and the next pass continues where this pass stopped.
    fn pass(&mut self) -> Result<usize> {
        if !matches!(self.health, Health::Healthy) {
            self.store()?;
        }
        self.readers.refresh(self.poll.registry(), self.shared, &self.recording.writer);
        let mut taken = 0;
        let outcome = self.readers.take(&mut self.recording.writer, &mut taken);
        if taken > 0 {
            self.unsynced_since.get_or_insert_with(Instant::now);
        }
        if self.recording.writer.take_forgotten() > 0 {
            self.shared.report(RecorderEvent::Problem(format!(
                "it keeps its place in at most {MAX_BOOKMARKS} sessions, and has forgotten the one \
                 that was interrupted first; if that comes back, some of it may be recorded twice"
            )));
        }
        self.store().and(outcome).map(|()| taken)
    }

    /// Writes what has been taken, and only then releases it to the publishers.
    fn store(&mut self) -> Result<()> {
        let flushed = self.recording.writer.flush();
        // On a full disk, what did get written is synced at once.
        if flushed.is_err() || self.sync_interval().is_zero() {
            self.sync()?;
        }
        flushed?;
        let written = self.recording.writer.written();
        let confirmed = self.copies.confirmed(written);
        // The mirror's feed has synced the file, but only this writer's sync is sure to see a failure.
        if confirmed > Some(self.recording.writer.durable()) {
            self.recording.writer.sync()?;
            self.unsynced_since = None;
        }
        self.show_progress();
        self.readers.release(written, confirmed.unwrap_or(written));
        if self.time_to_sync() == Some(Duration::ZERO) { self.sync() } else { Ok(()) }
    }

    fn sync(&mut self) -> Result<()> {
        if self.unsynced_since.is_some() || matches!(self.health, Health::Broken) {
            self.recording.writer.sync()?;
            self.unsynced_since = None;
        }
        Ok(())
    }

    fn sync_on_request(&mut self) {
        let outcome = self.sync();
        self.show_progress();
        if let Err(error) = &outcome {
            self.on_error(error);
        }
        // On a full disk the rest of a batch is refused. The sync still counts, because no
        // publisher has been told that the rest is stored.
        let writer = &self.recording.writer;
        let stored = writer.durable() == writer.written() && !matches!(self.health, Health::Broken);
        let outcome = if stored { Ok(()) } else { outcome };
        self.shared.report(RecorderEvent::Synced(outcome.map_err(|error| error.to_string())));
    }

    /// Stores everything that the sessions still hold.
    fn drain(&mut self) -> Result<()> {
        while self.pass()? > 0 {}
        Ok(())
    }

    /// Waits a while for the mirrors to confirm what is written. The rest is never released.
    fn await_copies(&mut self) -> Result<()> {
        let (began, mut events) = (Instant::now(), Events::with_capacity(64));
        loop {
            self.copies.refresh();
            self.store()?;
            let written = self.recording.writer.written();
            let Some(confirmed) =
                self.copies.confirmed(written).filter(|_| self.readers.holds_any())
            else {
                return Ok(());
            };
            let left = LAST_CONFIRMATION.saturating_sub(began.elapsed());
            if left.is_zero() || !self.copies.are_connected() {
                let problem = format!(
                    "has ended with {written} messages, of which only {confirmed} are known to have \
                     all their copies; the publishers were not told that the rest are stored"
                );
                return Err(ArchiveError::mirroring(&self.recording.name, problem));
            }
            // A failure only makes the next check come early.
            let _ = self.poll.poll(&mut events, Some(left));
        }
    }

    /// Tells the publishers and the log when the mirrors begin or cease to hold the recording back.
    fn show_copies(&mut self) {
        let stall = self.copies.stall();
        if stall.is_some() != self.lacks_copies {
            self.lacks_copies = stall.is_some();
            self.readers.show_stall(self.lacks_copies.then_some(Stall::MirrorMissing));
            if let Some(cause) = &stall {
                let problem = format!("it holds its publishers back, because {cause}");
                self.shared.report(RecorderEvent::Problem(problem));
            }
        }
        self.shared.status().error = stall;
    }

    fn on_error(&mut self, error: &ArchiveError) {
        let broken = matches!(error, ArchiveError::SyncFailed { .. });
        self.health = if broken {
            Health::Broken
        } else {
            Health::Stalled { retry_at: Instant::now() + RETRY }
        };
        let (text, written) = (error.to_string(), self.recording.writer.written());
        let mut status = self.shared.status();
        status.broken = broken;
        if status.error.replace(text.clone()).as_ref() != Some(&text) {
            let problem = format!("it holds its publishers back at message {written}: {text}");
            self.shared.report(RecorderEvent::Problem(problem));
        }
        drop(status);
        let full = matches!(error, ArchiveError::Full { .. });
        self.readers.show_stall(Some(if full { Stall::DiskFull } else { Stall::DiskFailed }));
    }

    fn show_progress(&self) {
        let (writer, mut status) = (&self.recording.writer, self.shared.status());
        (status.appended, status.written, status.durable) =
            (writer.appended().0, writer.written().0, writer.durable().0);
    }

    /// The time between syncs. It is zero if messages are synced before they are released.
    fn sync_interval(&self) -> Duration {
        match self.recording.settings.durability {
            Durability::Interval(interval) => interval,
            _ => Duration::ZERO,
        }
    }

    fn time_to_sync(&self) -> Option<Duration> {
        self.unsynced_since.map(|since| self.sync_interval().saturating_sub(since.elapsed()))
    }

    /// The longest that the recorder may sleep. `None` means until a bell rings or a command
    /// arrives.
    fn timeout(&self) -> Option<Duration> {
        match self.health {
            Health::Healthy => {
                let look = (!self.readers.are_all_watched()).then_some(LOOK);
                let lag = self.copies.time_to_stall().filter(|_| !self.lacks_copies);
                self.time_to_sync()
                    .into_iter()
                    .chain(look)
                    .chain(lag)
                    .chain(self.expiry.timeout())
                    .min()
            }
            Health::Stalled { retry_at } => {
                Some(retry_at.saturating_duration_since(Instant::now()))
            }
            Health::Broken => None,
        }
    }
}
