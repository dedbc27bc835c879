//! Broadcasting a chat's input, on a thread of its own.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use termline_client::group::{Group, GroupError, To};
use termline_client::{Client, Error, Interrupter};
use termline_log::Bell;

use super::{CONFIRMING, FINISHED, note_hold_up, record_extent};
use crate::cli::Failure;
use crate::cli::format::{Format, MessageReader, Next};
use crate::cli::input::{Alarm, Input};
use crate::cli::signals::{self, TICK};
use crate::cli::waiting::NOTICE_DELAY;

/// The outcome of sending the input.
#[derive(Default)]
pub struct SendOutcome {
    pub sent: u64,
    /// Whether more input was waiting to be sent.
    pub unsent: bool,
    pub fault: Option<Failure>,
}

/// Starts and stops the sending thread.
pub struct Speaker {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<SendOutcome>>,
    /// Set once the thread has been joined.
    spoken: Option<SendOutcome>,
}

struct Shared {
    group: Arc<Group>,
    format: Format,
    /// Wakes the receiving thread after a fault.
    interrupter: Interrupter,
    // Relaxed: the flags publish no other data. The bell, and joining the thread, order everything
    // else.
    stopping: AtomicBool,
    failed: AtomicBool,
    /// Ends a wait for input.
    bell: Bell,
}

impl Speaker {
    pub fn new(client: &Client, group: Arc<Group>, format: Format) -> Result<Self, Failure> {
        let (bell, interrupter) =
            (Bell::new().map_err(Failure::io("set up a chat"))?, client.interrupter());
        let (stopping, failed) = Default::default();
        let shared = Arc::new(Shared { group, format, interrupter, stopping, failed, bell });
        Ok(Self { shared, thread: None, spoken: None })
    }

    /// Starts the sending thread, unless it has been started before.
    pub fn start(&mut self) -> Result<(), Failure> {
        if self.thread.is_none() && self.spoken.is_none() {
            let shared = Arc::clone(&self.shared);
            let thread = thread::Builder::new().spawn(move || shared.run());
            self.thread = Some(thread.map_err(Failure::io("start a thread"))?);
        }
        Ok(())
    }

    pub fn has_failed(&self) -> bool {
        self.shared.failed.load(Relaxed)
    }

    /// Stops sending, and returns how many messages were sent.
    pub fn stop_sending(&mut self) -> u64 {
        let Self { shared, thread, spoken } = self;
        let join = || {
            shared.stopping.store(true, Relaxed);
            shared.bell.ring();
            match thread.take().map(JoinHandle::join) {
                Some(joined) => joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                None => SendOutcome { unsent: input_waits(), ..SendOutcome::default() },
            }
        };
        spoken.get_or_insert_with(join).sent
    }

    pub fn stop(mut self) -> SendOutcome {
        self.stop_sending();
        self.spoken.unwrap_or_default()
    }
}

impl Shared {
    fn run(&self) -> SendOutcome {
        let mut spoken = SendOutcome::default();
        match self.broadcast(&mut spoken) {
            Ok(()) | Err(Failure::Client(Error::Interrupted)) => {}
            Err(fault) => {
                spoken.fault = Some(fault);
                self.failed.store(true, Relaxed);
                self.interrupter.interrupt();
            }
        }
        // This thread records the extent, because the receiving thread may be stuck in a write when
        // a signal comes.
        record_extent(&self.group, spoken.sent);
        spoken
    }

    fn broadcast(&self, spoken: &mut SendOutcome) -> Result<(), Failure> {
        let (group, alarm, mut said) = (&self.group, Alarm::new()?, false);
        alarm.watch([&self.bell].into_iter())?;
        let mut input = MessageReader::new(Input::open(None)?.with_alarm(alarm), self.format);
        loop {
            if self.is_stopping() {
                spoken.unsent = input.holds_bytes() || input_waits();
                return Ok(());
            }
            match input.next(Group::MAX_MESSAGE).map_err(Failure::input("split it"))? {
                Next::Message(message) => {
                    spoken.unsent = true;
                    self.retry_on_timeout(&mut said, || group.send(To::All, message, TICK))?;
                    (spoken.sent, spoken.unsent) = (spoken.sent + 1, false);
                }
                Next::Pending => _ = record_extent(group, spoken.sent),
                Next::End => break,
            }
        }
        // A member that sees this member as finished must already have all of its messages.
        said = false;
        match self.retry_on_timeout(&mut said, || group.flush(TICK)) {
            // The receiving thread reports each death, and what the dead member may lack.
            Ok(()) | Err(Error::Group(GroupError::Undelivered { .. })) => {}
            Err(error) => return Err(error.into()),
        }
        for subgroup in [CONFIRMING, FINISHED] {
            self.retry_on_timeout(&mut said, || group.join_subgroup(subgroup, TICK))?;
        }
        Ok(())
    }

    fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed) || signals::interrupted()
    }

    /// Repeats `call` while it times out. After a delay, tells the user who is holding it up,
    /// unless `said` is set.
    fn retry_on_timeout(
        &self,
        said: &mut bool,
        call: impl Fn() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut began = None;
        loop {
            match call() {
                // The receiving thread has not made its first receive yet.
                Err(Error::Group(GroupError::Backlog)) => thread::yield_now(),
                Err(Error::TimedOut(_)) => {}
                outcome => return outcome,
            }
            if self.is_stopping() {
                return Err(Error::Interrupted);
            }
            if !*said && began.get_or_insert_with(Instant::now).elapsed() >= NOTICE_DELAY {
                *said = true;
                note_hold_up(&self.group);
            }
        }
    }
}

/// Whether standard input has bytes that could be read at once. A device that cannot report this
/// counts as empty.
fn input_waits() -> bool {
    rustix::io::ioctl_fionread(io::stdin()).is_ok_and(|count| count > 0)
}
