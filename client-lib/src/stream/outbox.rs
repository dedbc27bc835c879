//! Writing to the driver, which may be paused with its socket full.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{SendFlags, send};

use crate::Error;
use crate::stream::wait::lock;

/// Keeps the messages of different threads whole and in order.
///
/// The outbox becomes stuck when the driver does not take a write in time. From then on no caller
/// waits, and a separate thread writes the backlog when the driver reads again.
pub(crate) struct Outbox {
    socket: Arc<UnixStream>,
    timeout: Duration,
    backlog: Arc<Mutex<Backlog>>,
}

#[derive(Default)]
struct Backlog {
    /// Bounded by what the client has open, because a client with a stuck outbox can only release
    /// resources.
    bytes: Vec<u8>,
    has_thread: bool,
}

impl Outbox {
    pub fn new(socket: Arc<UnixStream>, timeout: Duration) -> Self {
        Self { socket, timeout, backlog: Arc::default() }
    }

    /// Fails if the driver has stopped reading.
    pub fn check_not_stuck(&self) -> Result<(), Error> {
        let mut backlog = lock(&self.backlog);
        self.flush(&mut backlog);
        if backlog.bytes.is_empty() { Ok(()) } else { Err(Error::DriverUnresponsive) }
    }

    /// Sends `bytes`, now or later.
    pub fn put(&self, bytes: &[u8]) {
        let mut backlog = lock(&self.backlog);
        let stuck = !backlog.bytes.is_empty();
        backlog.bytes.extend_from_slice(bytes);
        let started = Instant::now();
        while !stuck && !backlog.write(&self.socket) && started.elapsed() < self.timeout {
            wait_for_room(&self.socket, Some(self.timeout.saturating_sub(started.elapsed())));
        }
        self.flush(&mut backlog);
    }

    /// Writes as much as the socket takes, and leaves the rest to the outbox's thread.
    fn flush(&self, backlog: &mut Backlog) {
        if backlog.write(&self.socket) || backlog.has_thread {
            return;
        }
        let (socket, shared) = (Arc::clone(&self.socket), Arc::clone(&self.backlog));
        // Shutting the socket down ends the thread.
        let work = move || {
            loop {
                wait_for_room(&socket, None);
                let mut backlog = lock(&shared);
                if backlog.write(&socket) {
                    return backlog.has_thread = false;
                }
            }
        };
        // If the thread cannot be started, the next call tries again.
        let thread = thread::Builder::new().name("termline-outbox".into()).spawn(work);
        backlog.has_thread = thread.is_ok();
    }
}

impl Backlog {
    /// Writes without waiting, and returns whether nothing is left.
    fn write(&mut self, socket: &UnixStream) -> bool {
        while !self.bytes.is_empty() {
            match write(socket, &self.bytes) {
                Ok(count) => _ = self.bytes.drain(..count),
                // The driver has gone. The inbox reports that to every waiter.
                Err(Errno::PIPE | Errno::CONNRESET) => self.bytes.clear(),
                Err(_) => return false,
            }
        }
        true
    }
}

/// Writes without waiting or raising SIGPIPE, whatever the application does with that signal.
pub(crate) fn write(socket: &UnixStream, bytes: &[u8]) -> Result<usize, Errno> {
    send(socket, bytes, SendFlags::NOSIGNAL | SendFlags::DONTWAIT)
}

fn wait_for_room(socket: &UnixStream, limit: Option<Duration>) {
    let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
    // After a signal or an error, the caller retries its write and waits again.
    let _ = poll(&mut [PollFd::new(socket, PollFlags::OUT)], limit.as_ref());
}
