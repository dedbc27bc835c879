//! Telling the user what a command is waiting for, once the wait has become noticeable.

use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

use super::Failure;
use super::console::note;

/// How long a command waits before it tells the user.
pub const NOTICE_DELAY: Duration = Duration::from_secs(2);

/// Makes a blocking call, and tells the user that it is waiting for `what` if the call takes long.
pub fn waiting_for<T, E: Into<Failure>>(
    what: &str,
    call: impl FnOnce() -> Result<T, E>,
) -> Result<T, Failure> {
    let _reminder = Reminder::new(what)?;
    call().map_err(Into::into)
}

/// Tells the user after [`NOTICE_DELAY`] that the command is waiting, unless it has been dropped by
/// then.
pub struct Reminder {
    _cancel: SyncSender<()>,
}

impl Reminder {
    pub fn new(what: &str) -> Result<Self, Failure> {
        let ((_cancel, cancelled), line) = (sync_channel(0), format!("waiting for {what}"));
        let remind = move || {
            if cancelled.recv_timeout(NOTICE_DELAY) == Err(RecvTimeoutError::Timeout) {
                note(line);
            }
        };
        thread::Builder::new().spawn(remind).map_err(Failure::io("start a thread"))?;
        Ok(Self { _cancel })
    }
}
