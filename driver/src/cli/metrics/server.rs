//! A minimal HTTP server for scrapers: one request per connection, and one thread.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::rc::Rc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A further connection closes the oldest, so that idle connections cannot keep a scraper out.
const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST: usize = 8 << 10;
const MAX_HEADERS: usize = 256;
/// The longest time from accepting a connection to closing it.
const TIME_LIMIT: Duration = Duration::from_secs(10);
/// How long a page is cached. This bounds the load that scrapers can put on the conductor.
const FRESH: Duration = Duration::from_millis(100);
/// The pause after a system call has failed, as when descriptors have run out.
const BACK_OFF: Duration = Duration::from_millis(100);

struct Connection {
    stream: TcpStream,
    deadline: Instant,
    phase: Phase,
}

enum Phase {
    Reading(Vec<u8>),
    /// The response, and how much of it has been sent.
    Writing(Vec<u8>, usize),
    /// Discards the remaining input. Closing with input unread would reset the connection, and
    /// could lose the response.
    Draining,
}

/// Serves the page that `render` returns, or an error if it returns `None`.
pub fn run(listener: &TcpListener, render: impl Fn() -> Option<String>) {
    let mut connections: Vec<Connection> = Vec::new();
    let mut cached: Option<(Instant, Option<Rc<str>>)> = None;
    let mut page = || {
        cached.take_if(|(made, _)| made.elapsed() >= FRESH);
        let make = || {
            let page = render().map(Rc::from);
            (Instant::now(), page)
        };
        cached.get_or_insert_with(make).1.clone()
    };
    let mut last_error = None;
    loop {
        wait(listener, &connections);
        match listener.accept().and_then(|(it, _)| it.set_nonblocking(true).map(|()| it)) {
            Ok(stream) => {
                if connections.len() == MAX_CONNECTIONS {
                    connections.remove(0);
                }
                let (deadline, phase) = (Instant::now() + TIME_LIMIT, Phase::Reading(Vec::new()));
                connections.push(Connection { stream, deadline, phase });
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => {
                if last_error.replace(error.raw_os_error()) != Some(error.raw_os_error()) {
                    tracing::warn!("cannot take a request for metrics: {error}");
                }
                std::thread::sleep(BACK_OFF);
            }
        }
        connections.retain_mut(|connection| {
            let open = connection.advance(&mut page);
            // A failed connection is dropped silently, because the scraper reports the failure.
            open.unwrap_or_else(|error| error.kind() == ErrorKind::WouldBlock)
                && Instant::now() < connection.deadline
        });
    }
}

/// Sleeps until a socket is ready, or the oldest connection's time is up.
fn wait(listener: &TcpListener, connections: &[Connection]) {
    let mut watched = vec![PollFd::new(listener, PollFlags::IN)];
    watched.extend(connections.iter().map(|it| {
        let writing = matches!(it.phase, Phase::Writing(..));
        PollFd::new(&it.stream, if writing { PollFlags::OUT } else { PollFlags::IN })
    }));
    let left = connections.first().map(|it| it.deadline.saturating_duration_since(Instant::now()));
    if poll(&mut watched, left.and_then(|left| Timespec::try_from(left).ok()).as_ref()).is_err() {
        std::thread::sleep(BACK_OFF);
    }
}

impl Connection {
    /// Reads or writes once, and returns whether there is more to do.
    fn advance(&mut self, page: impl FnOnce() -> Option<Rc<str>>) -> io::Result<bool> {
        let mut chunk = [0; MAX_REQUEST];
        match &mut self.phase {
            Phase::Reading(request) => {
                let count = self.stream.read(&mut chunk[request.len()..])?;
                request.extend_from_slice(&chunk[request.len()..][..count]);
                if let Some(response) = respond(request, page) {
                    self.phase = Phase::Writing(response.into_bytes(), 0);
                }
                Ok(count > 0)
            }
            Phase::Writing(response, sent) => {
                *sent += self.stream.write(&response[*sent..])?;
                if *sent == response.len() {
                    self.stream.shutdown(Shutdown::Write)?;
                    self.phase = Phase::Draining;
                }
                Ok(true)
            }
            Phase::Draining => Ok(self.stream.read(&mut chunk)? > 0),
        }
    }
}

/// The response, or `None` while the request is incomplete.
fn respond(request: &[u8], page: impl FnOnce() -> Option<Rc<str>>) -> Option<String> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut headers);
    let parsed = head.parse(request);
    let is_partial = parsed == Ok(httparse::Status::Partial);
    let method = head.method.unwrap_or_default();
    let path = head.path.and_then(|target| target.split('?').next());
    let (status, body): (_, Rc<str>) = if is_partial && request.len() < MAX_REQUEST {
        return None;
    } else if is_partial || parsed == Err(httparse::Error::TooManyHeaders) {
        ("431 Request Header Fields Too Large", "the request is too long\n".into())
    } else if parsed.is_err() {
        ("400 Bad Request", "this port speaks HTTP/1.1\n".into())
    } else if !matches!(method, "GET" | "HEAD") {
        ("405 Method Not Allowed", "use GET\n".into())
    } else if path != Some("/metrics") {
        ("404 Not Found", "the metrics are at /metrics\n".into())
    } else if let Some(page) = page() {
        ("200 OK", page)
    } else {
        ("503 Service Unavailable", "the driver does not answer\n".into())
    };
    Some(format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body },
    ))
}
