//! Saying what a command waits for, once it has waited long enough to be wondered about.

use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

use super::Failure;
use super::console::note;

/// How long a command waits without a word.
pub const PATIENCE: Duration = Duration::from_secs(2);

/// Makes a call that cannot be made in slices, and says that it waits for `what` if it lasts.
pub fn waiting_for<T, E: Into<Failure>>(
    what: &str,
    call: impl FnOnce() -> Result<T, E>,
) -> Result<T, Failure> {
    let _reminder = Reminder::new(what)?;
    call().map_err(Into::into)
}

/// Says that the command is waiting after [`PATIENCE`], unless it has been dropped by then.
pub struct Reminder {
    _cancel: SyncSender<()>,
}

impl Reminder {
    pub fn new(what: &str) -> Result<Self, Failure> {
        let ((_cancel, cancelled), line) = (sync_channel(0), format!("waiting for {what}"));
        let remind = move || {
            if cancelled.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                note(line);
            }
        };
        thread::Builder::new().spawn(remind).map_err(Failure::io("start a thread"))?;
        Ok(Self { _cancel })
    }
}
