//! SIGINT, SIGTERM and SIGHUP: a command is asked to finish, and is ended if it cannot.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use termline_client::{Client, Interrupter};

use super::console::note;
use super::{Failure, extent};

/// The length of a wait that no signal can end. The command then checks [`interrupted`] again.
pub const TICK: Duration = Duration::from_millis(200);

/// How long a command has to finish. Only a command that is stuck, as on a full pipe, needs longer.
const GRACE: Duration = Duration::from_secs(5);

// Relaxed: the flag publishes no other data.
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

static INTERRUPTERS: Mutex<Vec<Interrupter>> = Mutex::new(Vec::new());

/// Makes a signal end the waits of `client` too.
pub fn interrupt(client: &Client) {
    pass_on_to(client.interrupter());
}

/// Makes a signal use `interrupter` too.
pub fn pass_on_to(interrupter: Interrupter) {
    // The handler takes the lock after setting the flag, so either the handler sees the
    // interrupter, or this thread sees the signal.
    let mut all = INTERRUPTERS.lock().unwrap_or_else(PoisonError::into_inner);
    if interrupted() {
        interrupter.interrupt();
    }
    all.push(interrupter);
}

/// From now on a signal sets [`interrupted`] and leaves the command [`GRACE`] to end by itself.
pub fn catch() -> Result<(), Failure> {
    on_signal(|| {
        std::thread::sleep(GRACE);
        note(format_args!("error: still blocked {GRACE:?} after the signal; ending unfinished"));
        extent::report();
        std::process::exit(1);
    })
}

/// From now on a signal sets [`interrupted`] and calls `action` on the signal thread.
pub fn on_signal(action: impl Fn() + Send + 'static) -> Result<(), Failure> {
    let hangup_ignored = set_hangup(libc::SIG_IGN) == libc::SIG_IGN;
    let caught = ctrlc::set_handler(move || {
        INTERRUPTED.store(true, Relaxed);
        INTERRUPTERS
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .for_each(Interrupter::interrupt);
        action();
    });
    // Under `nohup`, the command must outlive its terminal.
    if hangup_ignored {
        set_hangup(libc::SIG_IGN);
    }
    caught.map_err(io::Error::other).map_err(Failure::io("catch signals"))
}

/// Whether a signal has come.
#[inline]
pub fn interrupted() -> bool {
    INTERRUPTED.load(Relaxed)
}

/// Treats SIGHUP as a request to reload, which does not end the command. `nohup` makes no
/// difference.
pub struct Hangups(libc::sigset_t);

impl Hangups {
    /// Blocks SIGHUP, so that [`Hangups::wait`] receives it. Call this before any other thread
    /// starts: threads inherit the mask, and a thread without the mask would take the signal.
    pub fn divert() -> Self {
        // SAFETY: a signal set is plain integers, and each call is given a pointer to a live set.
        // With a valid signal and operation, no call can fail.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::sigemptyset(&mut set);
            libc::sigaddset(&mut set, libc::SIGHUP);
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
            Self(set)
        }
    }

    /// Waits for the next SIGHUP. Several signals since the last call count as one.
    pub fn wait(&self) -> bool {
        // SAFETY: the set is initialised, and the signal's number is written to a live integer.
        unsafe { libc::sigwait(&self.0, &mut 0) == 0 }
    }
}

/// Sets the action for SIGHUP, and returns the previous action.
fn set_hangup(disposition: libc::sighandler_t) -> libc::sighandler_t {
    // SAFETY: the callers pass SIG_IGN, which runs no code.
    unsafe { libc::signal(libc::SIGHUP, disposition) }
}
