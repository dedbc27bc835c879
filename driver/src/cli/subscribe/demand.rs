//! Waiting until the reader of standard output wants another message, for `sub --latest`.
//!
//! Messages go stale in a pipe's buffer, which holds thousands of short ones. Linux reports a pipe as
//! writable while one of its pages is free, so a pipe of one page is writable only when it is empty.
//! The pipe is therefore kept about as long as one message.

use std::io;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::cli::signals::{self, TICK};

/// The longest pipe that Linux grants to any user by default.
const MAX_PIPE: usize = 1 << 20;
/// The shortest page, to which the kernel rounds up.
const MIN_PIPE: usize = 4096;

/// Standard output's demand for messages. Dropping it gives a pipe its former length.
pub struct Demand {
    /// The pipe's length at the start, if the output is a pipe.
    original: Option<usize>,
    /// The length that was last set, or 0.
    length: usize,
}

impl Demand {
    pub fn new() -> Self {
        Self { original: pipe_control(libc::F_GETPIPE_SZ, 0), length: 0 }
    }

    /// Waits until the output can take a message, has failed, or a signal has come.
    pub fn wait(&self) -> io::Result<()> {
        let (stdout, tick) = (io::stdout(), Timespec::try_from(TICK).map_err(io::Error::other)?);
        while !signals::interrupted() {
            match poll(&mut [PollFd::new(&stdout, PollFlags::OUT)], Some(&tick)) {
                Ok(0) | Err(Errno::INTR) => {}
                Ok(_) => break,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Fits the pipe to a message of `length` bytes, which is about to be written.
    pub fn fit(&mut self, length: usize) {
        let wanted = length.clamp(MIN_PIPE, MAX_PIPE).next_power_of_two();
        // The kernel refuses to shorten a pipe that holds too much. The next message tries again.
        if self.original.is_some()
            && wanted != self.length
            && pipe_control(libc::F_SETPIPE_SZ, wanted).is_some()
        {
            self.length = wanted;
        }
    }
}

impl Drop for Demand {
    fn drop(&mut self) {
        // If this is refused, the pipe still works for whoever writes to it next.
        self.original.and_then(|length| pipe_control(libc::F_SETPIPE_SZ, length));
    }
}

/// Gets or sets the length of standard output's pipe. Returns the length, unless the kernel refuses.
fn pipe_control(command: libc::c_int, length: usize) -> Option<usize> {
    let length = libc::c_int::try_from(length).ok()?;
    // SAFETY: the callers' two commands take an integer, and touch none of this process's memory.
    usize::try_from(unsafe { libc::fcntl(libc::STDOUT_FILENO, command, length) }).ok()
}
