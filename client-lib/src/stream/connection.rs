//! The connection to the driver. Requests go out on the caller's thread. One background thread,
//! asleep in `recvmsg`, reads the replies and notices the driver's death.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::sync::{Arc, Once, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, socket_with};

use super::directory;
use crate::control::{self, Answer, Command, GREETING_LENGTH, Request, TopicCommand};
use crate::stream::inbox::{Inbox, Response};
use crate::stream::outbox::{self, Outbox};
use crate::{ClientOptions, Error, Interrupter, Reason};

pub(crate) struct Connection {
    socket: Arc<UnixStream>,
    outbox: Outbox,
    next_id: AtomicU64,
    thread: Option<JoinHandle<()>>,
    /// The driver's [`control::REVISION`], once it has been asked.
    revision: OnceLock<u64>,
    /// Whether the driver has been told that this client's writers can be guests.
    announced: Once,
    pub inbox: Arc<Inbox>,
    pub timeout: Duration,
}

impl Connection {
    /// `options.dir` is absolute.
    pub fn open(options: &ClientOptions, interrupter: &Interrupter) -> Result<Self, Error> {
        let (dir, timeout) = (&options.dir, options.timeout);
        let user = rustix::process::geteuid().as_raw();
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
                Error::NoDriver { dir: dir.into() }
            }
            io::ErrorKind::WouldBlock => Error::DriverUnresponsive,
            io::ErrorKind::UnexpectedEof
            | io::ErrorKind::ConnectionReset
            | io::ErrorKind::BrokenPipe => Error::DriverGone,
            _ => Error::io(format!("connect to the driver in {dir:?} as user {user}"), error),
        };
        if let Some((path, owner)) = directory::find_untrusted(dir).map_err(failed)? {
            return Err(Error::ForeignPath { path, owner, user });
        }
        let (socket, theirs) = greet(dir, timeout).map_err(failed)?;
        control::check_greeting(&control::greeting(), &theirs)?;

        let inbox = Arc::new(Inbox::new(dir.join(control::LOG_FOLDER), interrupter.bell.clone()));
        let socket = Arc::new(socket);
        let thread = thread::Builder::new().name("termline-client".into()).spawn({
            let (inbox, socket) = (Arc::clone(&inbox), Arc::clone(&socket));
            move || inbox.serve(&socket)
        });
        let thread = thread.map_err(|error| Error::io("start the client's thread", error))?;
        let (outbox, next_id) = (Outbox::new(Arc::clone(&socket), timeout), AtomicU64::new(1));
        let (thread, revision) = (Some(thread), OnceLock::new());
        Ok(Self {
            socket,
            outbox,
            next_id,
            thread,
            revision,
            announced: Once::new(),
            inbox,
            timeout,
        })
    }

    /// Whether the driver has gone, even if the background thread has yet to notice.
    pub fn is_over(&self) -> bool {
        let mut watched = [PollFd::new(&self.socket, PollFlags::empty())];
        self.inbox.is_closed() || poll(&mut watched, Some(&Timespec::default())) == Ok(1)
    }

    pub fn new_id(&self) -> u64 {
        // Relaxed: the numbers only have to differ.
        self.next_id.fetch_add(1, Relaxed)
    }

    /// Fails if the driver is of the first release, which does not have `feature`. Call this before
    /// sending any later command.
    pub fn require(self: &Arc<Self>, feature: &str) -> Result<(), Error> {
        let revision = match self.revision.get() {
            Some(&known) => known,
            None => match self.request(self.new_id(), Command::REVISION) {
                Ok((Answer::Count(revision), _)) => *self.revision.get_or_init(|| revision),
                Ok(_) => return Err(Error::unexpected_answer("the question of its revision")),
                Err(Error::Refused { reason: Reason::NotFound, .. }) => 0,
                Err(error) => return Err(error),
            },
        };
        if revision >= control::REVISION.into() {
            return Ok(());
        }
        Err(Error::invalid(format!("the driver is too old for {feature}; upgrade it")))
    }

    /// Tells the driver that this client's writers can be guests. Nobody waits for the answer, which
    /// from the first release is a refusal.
    pub fn allow_guests(&self) {
        self.announced.call_once(|| {
            let request = Request { id: self.new_id(), command: Command::REVISION };
            self.outbox.put(&control::encode(&request));
        });
    }

    /// Fails if the driver is too old for `channel`, which it would call malformed.
    pub fn require_channel(self: &Arc<Self>, channel: &crate::Channel) -> Result<(), Error> {
        channel.topic().map_or(Ok(()), |_| self.require("topics"))
    }

    /// Sends a command and waits for its answer.
    pub fn request(self: &Arc<Self>, id: u64, command: Command) -> Result<Response, Error> {
        let started = Instant::now();
        let answer = self.ask(id, command)?;
        answer
            .wait(self.timeout.saturating_sub(started.elapsed()))?
            .ok_or(Error::DriverUnresponsive)
    }

    /// Sends a command that has an answer. Fails if the driver has stopped reading.
    pub fn ask(self: &Arc<Self>, id: u64, command: Command) -> Result<PendingAnswer, Error> {
        let (sender, receiver) = sync_channel(1);
        self.inbox.expect(id, sender)?;
        let answer = PendingAnswer { connection: Arc::clone(self), id, receiver };
        let limit = match command {
            Command::Topic(TopicCommand::Publish { .. }) => control::MAX_LONG_REQUEST,
            _ => control::MAX_REQUEST,
        };
        let bytes = control::encode(&Request { id, command });
        if bytes.len() > limit {
            return Err(Error::Protocol(format!("a request of {} bytes is too long", bytes.len())));
        }
        self.outbox.check_not_stuck()?;
        self.outbox.put(&bytes);
        Ok(answer)
    }
}

/// Connects, and returns the driver's greeting.
fn greet(dir: &Path, timeout: Duration) -> io::Result<(UnixStream, [u8; GREETING_LENGTH])> {
    let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    let (mut socket, timeout) = (UnixStream::from(socket), timeout.max(Duration::from_millis(1)));
    // This bounds the wait for room in a paused driver's listen backlog.
    socket.set_write_timeout(Some(timeout))?;
    directory::with_socket_path(dir, |path| {
        let address = SocketAddrUnix::new(path)?;
        Ok(retry_on_intr(|| rustix::net::connect(&socket, &address))?)
    })?;
    // A driver that refuses this client closes early, and its greeting is still there to read.
    let _ = outbox::write(&socket, &control::greeting());
    let mut theirs = [0; GREETING_LENGTH];
    socket.set_read_timeout(Some(timeout))?;
    socket.read_exact(&mut theirs)?;
    socket.set_read_timeout(None)?;
    Ok((socket, theirs))
}

impl Drop for Connection {
    fn drop(&mut self) {
        // The shutdown fails only if the driver has closed the socket, which also ends the thread.
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        // A panic has been reported by the thread itself.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// The answer to a command that has been sent. Dropping this stops expecting the answer.
pub(crate) struct PendingAnswer {
    pub connection: Arc<Connection>,
    id: u64,
    receiver: Receiver<Result<Response, Error>>,
}

impl PendingAnswer {
    /// Returns `None` if the answer does not come within `timeout`.
    pub fn wait(&self, timeout: Duration) -> Result<Option<Response>, Error> {
        match self.receiver.recv_timeout(timeout) {
            Ok(response) => response.map(Some),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(self.connection.inbox.parting_error()),
        }
    }
}

impl Drop for PendingAnswer {
    fn drop(&mut self) {
        self.connection.inbox.stop_expecting(self.id);
    }
}

/// An entry in the driver, such as a publication or subscription. Dropping this closes the entry.
pub(crate) struct Registration {
    pub connection: Arc<Connection>,
    pub id: u64,
}

impl Registration {
    pub fn change_destination(&self, address: &str, add: bool) -> Result<(), Error> {
        let command = Command::Destination { handle: self.id, address: address.into(), add };
        self.connection.request(self.connection.new_id(), command).map(drop)
    }

    pub fn new(connection: &Arc<Connection>) -> Result<Self, Error> {
        // Without this check, each failed attempt would add a `Close` to the outbox's backlog.
        connection.outbox.check_not_stuck()?;
        Ok(Self { connection: Arc::clone(connection), id: connection.new_id() })
    }

    /// Sends the command that makes the entry, and waits for its answer.
    pub fn request(&self, command: Command) -> Result<Response, Error> {
        self.connection.request(self.id, command)
    }

    /// Sends a command about the entry that has no answer. A paused driver receives the command
    /// when it resumes.
    pub fn tell(&self, command: Command) {
        self.connection.outbox.put(&control::encode(&Request { id: self.id, command }));
    }

    /// See [`Command::ActFor`].
    pub fn act_for(&self, service: &str, party: &str) {
        self.tell(Command::ActFor { service: service.into(), party: party.into() });
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.connection.inbox.forget(self.id);
        self.tell(Command::Close);
    }
}
