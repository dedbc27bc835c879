//! Saying what a command waits for, once it has waited long enough to be wondered about.

use std::sync::mpsc::{RecvTimeoutError, sync_channel};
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
    thread::scope(|scope| {
        let (_running, ended) = sync_channel::<()>(0);
        let watch = move || {
            if ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                note(format_args!("waiting for {what}"));
            }
        };
        thread::Builder::new().spawn_scoped(scope, watch).map_err(Failure::io("start a thread"))?;
        call().map_err(Into::into)
    })
}
