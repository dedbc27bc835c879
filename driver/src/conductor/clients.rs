//! The connections of clients. Nothing that a client sends, or fails to read, can hold up another
//! client.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::fs::File;
use std::io::{self, IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::time::Duration;

use mio::net::{UnixListener, UnixStream};
use mio::{Interest, Registry, Token};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use termline_client::Reason;
use termline_client::control::{self, Answer, GREETING_LENGTH, Reply, Request};
use termline_log::Bell;

use super::{ClientId, Owner};

const LISTENER: Token = Token(1);
const MAX_CLIENTS: usize = 4096;
/// A client with more unread bytes than this is not served until it reads. Notices of new sessions
/// are still queued, but only one for each slot that the client holds.
const MAX_UNREAD: usize = 256 << 10;
/// The delay before a retry after the kernel ran short of a resource.
const RETRY: Duration = Duration::from_millis(20);

pub(super) enum ClientInput {
    Request(Request),
    /// The client has closed its connection, or its process has ended.
    Gone,
    /// The client broke the protocol and has been cut off. It is sent nothing more, and `Gone` is
    /// its only further input.
    Malformed(String),
}

struct ClientConnection {
    stream: UnixStream,
    name: String,
    greeted: bool,
    /// Whether the client's writers can be guests, which those of the first release cannot.
    allows_guests: bool,
    paused: bool,
    cut_off: bool,
    /// Whether the client has closed its end for reading, or has died.
    stopped_reading: bool,
    input: Vec<u8>,
    output: VecDeque<(Vec<u8>, Option<Bell>)>,
    unread: usize,
}

pub(super) struct Clients {
    listener: UnixListener,
    registry: Registry,
    connections: HashMap<ClientId, ClientConnection>,
    next_id: usize,
    /// Connections that may have input.
    ready: BTreeSet<ClientId>,
    /// Whether an operation failed and must be retried on a timer, because no event will follow.
    retry: bool,
    /// A descriptor that is closed when descriptors run out, so that a new client can be accepted
    /// and told of the shortage.
    spare: Option<File>,
}

impl Clients {
    pub fn new(mut listener: UnixListener, registry: &Registry) -> io::Result<Self> {
        registry.register(&mut listener, LISTENER, Interest::READABLE)?;
        Ok(Self {
            listener,
            registry: registry.try_clone()?,
            connections: HashMap::new(),
            next_id: LISTENER.0 + 1,
            ready: BTreeSet::new(),
            retry: false,
            spare: File::open("/").ok(),
        })
    }

    pub fn len(&self) -> usize {
        self.connections.len()
    }

    /// The client's program and process id.
    pub fn name(&self, client: ClientId) -> String {
        self.connections.get(&client).map_or_else(String::new, |connection| connection.name.clone())
    }

    /// Whether an answer could still reach the client.
    pub fn is_listening(&self, client: ClientId) -> bool {
        self.connections.get(&client).is_some_and(|connection| !connection.stopped_reading)
    }

    pub fn allow_guests(&mut self, client: ClientId) {
        if let Some(connection) = self.connections.get_mut(&client) {
            connection.allows_guests = true;
        }
    }

    pub fn allows_guests(&self, client: ClientId) -> bool {
        self.connections.get(&client).is_some_and(|connection| connection.allows_guests)
    }

    /// The longest that the conductor may sleep. `None` means until the next event.
    pub fn timeout(&self) -> Option<Duration> {
        if self.ready.is_empty() { self.retry.then_some(RETRY) } else { Some(Duration::ZERO) }
    }

    pub fn on_event(&mut self, token: Token) {
        if token == LISTENER {
            self.accept();
        } else {
            self.ready.insert(ClientId(token.0));
        }
    }

    pub fn ready_all(&mut self) {
        self.ready.extend(self.connections.keys());
    }

    pub fn take_ready(&mut self) -> BTreeSet<ClientId> {
        if std::mem::take(&mut self.retry) {
            self.accept();
            self.ready_all();
        }
        std::mem::take(&mut self.ready)
    }

    pub fn pause(&mut self, client: ClientId, paused: bool) {
        if let Some(connection) = self.connections.get_mut(&client) {
            connection.paused = paused;
            self.ready.insert(client);
        }
    }

    /// The client's next input, unless the client has none or is not being served.
    pub fn next_input(&mut self, client: ClientId) -> Option<ClientInput> {
        self.ready.remove(&client);
        let connection = self.connections.get_mut(&client)?;
        self.retry |= !connection.flush();
        if connection.paused || connection.unread > MAX_UNREAD {
            return None;
        }
        let input = if connection.cut_off {
            match connection.stream.read(&mut [0; 4096]).map_err(|error| error.kind()) {
                Ok(1..) | Err(io::ErrorKind::Interrupted) => None,
                Err(io::ErrorKind::WouldBlock) => return None,
                _ => Some(ClientInput::Gone),
            }
        } else {
            Some(connection.read()?)
        };
        if let Some(ClientInput::Malformed(_)) = input {
            connection.cut_off = true;
            // The shutdown fails only if the client has closed, which the next read detects.
            let _ = connection.stream.shutdown(std::net::Shutdown::Write);
        }
        match input {
            Some(ClientInput::Gone) => self.remove(client),
            _ => _ = self.ready.insert(client),
        }
        input
    }

    /// Closes a connection, which takes it out of the epoll set.
    pub fn remove(&mut self, client: ClientId) {
        self.connections.remove(&client);
    }

    pub fn reply(&mut self, to: Owner, answer: Answer, bell: Option<Bell>) {
        if let Some(connection) = self.connections.get_mut(&to.client) {
            let refusal = matches!(answer, Answer::Refused { .. });
            if !refusal || connection.unread <= 2 * MAX_UNREAD {
                connection.queue(control::encode(&Reply { id: to.id, answer }), bell);
                self.retry |= !connection.flush();
            }
        }
    }

    fn accept(&mut self) {
        loop {
            match self.listener.accept() {
                Ok((stream, _)) if self.connections.len() >= MAX_CLIENTS => {
                    let message =
                        format!("the driver has its limit of {MAX_CLIENTS} clients; close some");
                    refuse(stream, Answer::refused(Reason::Limit, message));
                }
                Ok((stream, _)) => self.add(stream),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) => {
                    drop(self.spare.take());
                    let message = format!(
                        "the driver cannot take another client: {error}{}",
                        termline_client::service::shortage(&error)
                    );
                    let turned = self.listener.accept().map(|(stream, _)| {
                        refuse(stream, Answer::refused(Reason::Resources, message));
                    });
                    self.spare = File::open("/").ok();
                    if let Err(error) = turned {
                        self.retry |= error.kind() != io::ErrorKind::WouldBlock;
                        return;
                    }
                }
            }
        }
    }

    fn add(&mut self, mut stream: UnixStream) {
        let id = ClientId(self.next_id);
        self.next_id += 1;
        match self.registry.register(
            &mut stream,
            Token(id.0),
            Interest::READABLE | Interest::WRITABLE,
        ) {
            Ok(()) => _ = self.connections.insert(id, ClientConnection::new(stream)),
            Err(error) => refuse(stream, Answer::refused(Reason::Resources, error)),
        }
    }
}

fn refuse(stream: UnixStream, answer: Answer) {
    let mut connection = ClientConnection::new(stream);
    connection.queue(control::encode(&Reply { id: 0, answer }), None);
    connection.flush();
}

impl ClientConnection {
    fn new(stream: UnixStream) -> Self {
        let name = match crate::net::peer_pid(&stream) {
            Some(pid) => {
                // A process that has ended, or is hidden, is named by its id alone.
                let program = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
                format!("{}[{pid}]", program.trim_ascii_end().escape_ascii())
            }
            None => "a process in another PID namespace".into(),
        };
        let (input, output) = (Vec::new(), VecDeque::new());
        let mut connection = Self {
            stream,
            name,
            greeted: false,
            allows_guests: false,
            paused: false,
            cut_off: false,
            stopped_reading: false,
            input,
            output,
            unread: 0,
        };
        connection.queue(control::greeting().into(), None);
        connection
    }

    fn queue(&mut self, bytes: Vec<u8>, bell: Option<Bell>) {
        self.unread += bytes.len();
        self.output.push_back((bytes, bell));
    }

    /// Writes as much as the socket accepts. Returns false if the write must be retried on a timer.
    fn flush(&mut self) -> bool {
        while let Some((bytes, bell)) = self.output.front_mut() {
            let fds = Vec::from_iter(bell.as_ref().map(AsFd::as_fd));
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut ancillary = SendAncillaryBuffer::new(&mut space);
            if !fds.is_empty() {
                ancillary.push(SendAncillaryMessage::ScmRights(&fds));
            }
            let parts = [IoSlice::new(bytes)];
            let written = match retry_on_intr(|| {
                sendmsg(&self.stream, &parts, &mut ancillary, SendFlags::NOSIGNAL)
            }) {
                Ok(written) => written,
                Err(Errno::AGAIN) => return true,
                Err(Errno::TOOMANYREFS | Errno::NOBUFS | Errno::NOMEM) => return false,
                // The client no longer reads, but the requests that it has sent must still be
                // served.
                Err(_) => {
                    self.stopped_reading = true;
                    bytes.len()
                }
            };
            self.unread -= written;
            *bell = None;
            bytes.drain(..written);
            if bytes.is_empty() {
                self.output.pop_front();
            }
        }
        true
    }

    fn read(&mut self) -> Option<ClientInput> {
        loop {
            match self.parse() {
                Ok(Some(request)) => return Some(ClientInput::Request(request)),
                Ok(None) => {}
                Err(error) => return Some(ClientInput::Malformed(error.to_string())),
            }
            let mut bytes = [0; 4096];
            match self.stream.read(&mut bytes) {
                Ok(count @ 1..) => self.input.extend_from_slice(&bytes[..count]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
                _ => return Some(ClientInput::Gone),
            }
        }
    }

    fn parse(&mut self) -> Result<Option<Request>, termline_client::Error> {
        if !self.greeted {
            let Some(greeting) = self.input.first_chunk() else { return Ok(None) };
            control::check_greeting(greeting, &control::greeting())?;
            self.input.drain(..GREETING_LENGTH);
            self.greeted = true;
        }
        control::decode(&mut self.input, control::MAX_LONG_REQUEST)
    }
}
