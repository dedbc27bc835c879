//! Writing to the driver, which may be paused with its socket full.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{SendFlags, send};

use crate::stream::wait::lock;

/// Keeps the messages of different threads whole and in order.
///
/// The first write that the driver does not take in time makes the outbox stuck. From then on
/// nobody waits, and a thread of its own hands the backlog over when the driver reads again.
pub(crate) struct Outbox {
    socket: Arc<UnixStream>,
    timeout: Duration,
    backlog: Arc<Mutex<Backlog>>,
}

#[derive(Default)]
struct Backlog {
    /// Bounded by what the client has open: while it is stuck, it can only give things back.
    bytes: Vec<u8>,
    has_thread: bool,
}

impl Outbox {
    pub fn new(socket: Arc<UnixStream>, timeout: Duration) -> Self {
        Self { socket, timeout, backlog: Arc::default() }
    }

    pub fn is_stuck(&self) -> bool {
        let mut backlog = lock(&self.backlog);
        self.work_off(&mut backlog);
        !backlog.bytes.is_empty()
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
        self.work_off(&mut backlog);
    }

    /// Writes what the socket takes, and leaves the rest to the thread.
    fn work_off(&self, backlog: &mut Backlog) {
        if backlog.write(&self.socket) || backlog.has_thread {
            return;
        }
        let (socket, shared) = (Arc::clone(&self.socket), Arc::clone(&self.backlog));
        // Shutting the socket down ends it.
        let work = move || {
            loop {
                wait_for_room(&socket, None);
                let mut backlog = lock(&shared);
                if backlog.write(&socket) {
                    return backlog.has_thread = false;
                }
            }
        };
        // If it cannot be started, the next call tries again.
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
                // The driver has gone, which the inbox tells everyone.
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
    // After a signal or an error, the caller looks and comes back.
    let _ = poll(&mut [PollFd::new(socket, PollFlags::OUT)], limit.as_ref());
}
