//! The connection to the driver: requests go out on the caller's thread, and one background
//! thread, asleep in `recvmsg`, takes in replies and notices the driver's death.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::{SendFlags, send};

use crate::Error;
use crate::control::{self, Command, GREETING_LENGTH, Request};
use crate::inbox::{Inbox, Response};

pub(crate) struct Connection {
    socket: Arc<UnixStream>,
    /// Keeps the requests of different threads apart.
    writing: Mutex<()>,
    next_id: AtomicU64,
    thread: Option<JoinHandle<()>>,
    pub inbox: Arc<Inbox>,
    pub dir: PathBuf,
    pub timeout: Duration,
    pub spin: Duration,
}

impl Connection {
    pub fn open(dir: &Path, timeout: Duration, spin: Duration) -> Result<Self, Error> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
                Error::NoDriver { dir: dir.into() }
            }
            io::ErrorKind::WouldBlock => Error::DriverUnresponsive,
            io::ErrorKind::UnexpectedEof
            | io::ErrorKind::ConnectionReset
            | io::ErrorKind::BrokenPipe => Error::DriverGone,
            _ => {
                let user = rustix::process::geteuid().as_raw();
                Error::io(format!("connect to the driver in {dir:?} as user {user}"), error)
            }
        };
        let dir = std::path::absolute(dir).map_err(failed)?;
        let socket = control::with_socket_path(&dir, |path| UnixStream::connect(path));
        let socket = socket.map_err(failed)?;
        let theirs = greet(&socket, timeout).map_err(failed)?;
        control::check_greeting(&control::greeting(), &theirs)?;

        let inbox = Arc::new(Inbox::new(dir.join(control::LOG_FOLDER)).map_err(failed)?);
        let socket = Arc::new(socket);
        let thread = thread::Builder::new().name("termline-client".into()).spawn({
            let (inbox, socket) = (Arc::clone(&inbox), Arc::clone(&socket));
            move || inbox.serve(&socket)
        });
        let thread = Some(thread.map_err(failed)?);
        let (writing, next_id) = (Mutex::new(()), AtomicU64::new(1));
        Ok(Self { socket, writing, next_id, thread, inbox, dir, timeout, spin })
    }

    pub fn new_id(&self) -> u64 {
        // Relaxed: the numbers only have to differ.
        self.next_id.fetch_add(1, Relaxed)
    }

    /// Sends a command and waits for its answer.
    pub fn request(&self, id: u64, command: Command) -> Result<Response, Error> {
        let (sender, receiver) = sync_channel(1);
        self.inbox.expect(id, sender)?;
        let outcome =
            self.send(id, command).and_then(|()| match receiver.recv_timeout(self.timeout) {
                Ok(response) => response,
                Err(RecvTimeoutError::Timeout) => Err(Error::DriverUnresponsive),
                Err(RecvTimeoutError::Disconnected) => Err(self.inbox.parting_error()),
            });
        self.inbox.stop_expecting(id);
        outcome
    }

    /// Sends a command without waiting.
    pub fn send(&self, id: u64, command: Command) -> Result<(), Error> {
        let bytes = control::encode(&Request { id, command });
        if bytes.len() > control::MAX_REQUEST {
            return Err(Error::Protocol(format!("a request of {} bytes is too long", bytes.len())));
        }
        let _turn = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        write_all(&self.socket, &bytes).map_err(|_| self.inbox.parting_error())
    }
}

fn greet(mut socket: &UnixStream, timeout: Duration) -> io::Result<[u8; GREETING_LENGTH]> {
    let mut theirs = [0; GREETING_LENGTH];
    // A driver that refuses this client closes early, and its greeting is still there to read.
    let _ = write_all(socket, &control::greeting());
    socket.set_read_timeout(Some(timeout.max(Duration::from_millis(1))))?;
    socket.read_exact(&mut theirs)?;
    socket.set_read_timeout(None)?;
    Ok(theirs)
}

/// Writes without raising SIGPIPE, whatever the application does with that signal.
fn write_all(socket: &UnixStream, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        bytes = &bytes[retry_on_intr(|| send(socket, bytes, SendFlags::NOSIGNAL))?..];
    }
    Ok(())
}

impl Drop for Connection {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

/// A publication's or subscription's entry in the driver, which is closed on drop.
pub(crate) struct Registration {
    pub connection: Arc<Connection>,
    pub id: u64,
}

impl Registration {
    pub fn new(connection: &Arc<Connection>) -> Self {
        Self { connection: Arc::clone(connection), id: connection.new_id() }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.connection.inbox.forget(self.id);
        // If the driver is gone, there is nothing left to close.
        let _ = self.connection.send(self.id, Command::Close);
    }
}
