//! ZeroMQ's PUSH and PULL over TCP, through the system's libzmq. A PUSH socket blocks at its
//! high-water mark, so nothing is lost. Round trips use PAIR sockets, so that both ways share one
//! connection.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use termline_benchmarks::{Error, Part, Result, Role, Transport};

use super::await_readable;

/// One way to run ZeroMQ.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ZeroMq {
    pub label: String,
    /// How many messages each side may queue.
    pub high_water_mark: c_int,
    /// The size of the kernel's buffers. Without one, the kernel tunes them.
    pub socket_buffer: Option<c_int>,
}

impl ZeroMq {
    pub fn play(&self, role: &Role) -> Result<()> {
        let is_source = role.part() == Part::Source;
        let mut socket = Socket::new(match role.workload().streams() {
            (1, 0) if is_source => PUSH,
            (1, 0) => PULL,
            (1, 1) => PAIR,
            _ => return Err("ZeroMQ is set up for one stream".into()),
        })?;
        // Options apply to later connections. A buffer of -1 is the kernel's choice.
        let (mark, buffer) = (self.high_water_mark, self.socket_buffer.unwrap_or(-1));
        for (option, value) in
            [(SNDHWM, mark), (RCVHWM, mark), (SNDBUF, buffer), (RCVBUF, buffer), (LINGER, 0)]
        {
            socket.set(option, value)?;
        }
        if is_source {
            socket.connect(&role.exchange("")?)?;
        } else {
            role.exchange(&socket.bind(&format!("tcp://{}:*", role.host()))?)?;
        }
        if role.workload().streams() == (1, 1) && is_source {
            return role.run(&mut Punctual::new(socket)?);
        }
        role.run(&mut socket)
    }
}

// From `zmq.h`. The `zmq` crate would build a libzmq of its own.
const PAIR: c_int = 0;
const PULL: c_int = 7;
const PUSH: c_int = 8;
const SNDBUF: c_int = 11;
const RCVBUF: c_int = 12;
const FD: c_int = 14;
const LINGER: c_int = 17;
const SNDHWM: c_int = 23;
const RCVHWM: c_int = 24;
const RCVTIMEO: c_int = 27;
const SNDTIMEO: c_int = 28;
const LAST_ENDPOINT: c_int = 32;

/// `zmq_msg_t`.
#[repr(C, align(8))]
struct Message([u8; 64]);

type Handle = NonNull<c_void>;

#[link(name = "zmq")]
unsafe extern "C" {
    safe fn zmq_errno() -> c_int;
    safe fn zmq_strerror(code: c_int) -> *const c_char;
    safe fn zmq_ctx_new() -> Option<Handle>;
    fn zmq_socket(context: Handle, kind: c_int) -> Option<Handle>;
    fn zmq_setsockopt(socket: Handle, option: c_int, value: *const c_void, size: usize) -> c_int;
    fn zmq_getsockopt(socket: Handle, option: c_int, value: *mut c_void, size: *mut usize)
    -> c_int;
    fn zmq_bind(socket: Handle, endpoint: *const c_char) -> c_int;
    fn zmq_connect(socket: Handle, endpoint: *const c_char) -> c_int;
    fn zmq_send(socket: Handle, bytes: *const c_void, length: usize, flags: c_int) -> c_int;
    fn zmq_msg_init(message: *mut Message) -> c_int;
    fn zmq_msg_recv(message: *mut Message, socket: Handle, flags: c_int) -> c_int;
    fn zmq_msg_data(message: *mut Message) -> *const u8;
}

#[cold]
fn last_error() -> Error {
    // SAFETY: libzmq returns a terminated string for every code, and it is copied at once.
    let text = unsafe { CStr::from_ptr(zmq_strerror(zmq_errno())) };
    format!("ZeroMQ: {}", text.to_string_lossy()).into()
}

fn check(status: c_int) -> Result<()> {
    if status < 0 { Err(last_error()) } else { Ok(()) }
}

/// The length that a send or receive returned, or none if it timed out or was interrupted.
#[inline]
fn unless_timed_out(status: c_int) -> Result<Option<usize>> {
    match usize::try_from(status) {
        Ok(length) => Ok(Some(length)),
        Err(_) if matches!(zmq_errno(), libc::EAGAIN | libc::EINTR) => Ok(None),
        Err(_) => Err(last_error()),
    }
}

/// A socket in a context of its own. Both stay open until the process exits, which ends the run.
struct Socket {
    handle: Handle,
    /// The last message received. libzmq frees it when it stores the next.
    message: Box<Message>,
    /// The socket's timeout for sending and receiving, once one is set.
    timeout: Option<Duration>,
}

impl Socket {
    fn new(kind: c_int) -> Result<Self> {
        let context = zmq_ctx_new().ok_or_else(last_error)?;
        // SAFETY: the context is open.
        let handle = unsafe { zmq_socket(context, kind) }.ok_or_else(last_error)?;
        let mut message = Box::new(Message([0; 64]));
        // SAFETY: `Message` has the size and alignment of `zmq_msg_t`.
        check(unsafe { zmq_msg_init(&raw mut *message) })?;
        Ok(Self { handle, message, timeout: None })
    }

    fn set(&mut self, option: c_int, value: c_int) -> Result<()> {
        let size = size_of_val(&value);
        // SAFETY: the socket is open, and the pointer and the size describe `value`.
        check(unsafe { zmq_setsockopt(self.handle, option, (&raw const value).cast(), size) })
    }

    /// Returns the endpoint with the port that was chosen.
    fn bind(&mut self, endpoint: &str) -> Result<String> {
        let (endpoint, mut bound) = (CString::new(endpoint)?, [0_u8; 256]);
        // SAFETY: the socket is open, and the string is terminated.
        check(unsafe { zmq_bind(self.handle, endpoint.as_ptr()) })?;
        let (buffer, mut size) = (bound.as_mut_ptr().cast(), bound.len());
        // SAFETY: the socket is open, and `buffer` has room for `size` bytes.
        check(unsafe { zmq_getsockopt(self.handle, LAST_ENDPOINT, buffer, &raw mut size) })?;
        Ok(CStr::from_bytes_until_nul(&bound)?.to_str()?.into())
    }

    fn connect(&mut self, endpoint: &str) -> Result<()> {
        let endpoint = CString::new(endpoint)?;
        // SAFETY: the socket is open, and the string is terminated.
        check(unsafe { zmq_connect(self.handle, endpoint.as_ptr()) })
    }

    /// While messages flow the timeout stays the same, so this costs one comparison.
    #[inline]
    fn set_timeout(&mut self, timeout: Duration) -> Result<()> {
        if self.timeout != Some(timeout) {
            let millis = timeout.as_millis().try_into()?;
            self.set(SNDTIMEO, millis)?;
            self.set(RCVTIMEO, millis)?;
            self.timeout = Some(timeout);
        }
        Ok(())
    }
}

impl Transport for Socket {
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        self.send_blocking(message, Duration::ZERO)
    }

    #[inline]
    fn send_blocking(&mut self, message: &[u8], timeout: Duration) -> Result<bool> {
        self.set_timeout(timeout)?;
        // SAFETY: the socket is open, and libzmq copies the slice before it returns.
        let status = unsafe { zmq_send(self.handle, message.as_ptr().cast(), message.len(), 0) };
        Ok(unless_timed_out(status)?.is_some())
    }

    fn poll(&mut self, limit: usize, handler: impl FnMut(usize, &[u8])) -> Result<()> {
        self.poll_blocking(limit, Duration::ZERO, handler)
    }

    /// It takes one message, as a program's loop of blocking receives does.
    #[inline]
    fn poll_blocking(
        &mut self,
        _: usize,
        timeout: Duration,
        mut handler: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        self.set_timeout(timeout)?;
        let message = &raw mut *self.message;
        // SAFETY: the socket is open, and `new` initialised the message.
        if let Some(length) = unless_timed_out(unsafe { zmq_msg_recv(message, self.handle, 0) })? {
            // SAFETY: the message holds `length` bytes until the next receive.
            handler(0, unsafe { std::slice::from_raw_parts(zmq_msg_data(message), length) });
        }
        Ok(())
    }

    fn needs_work(&self) -> bool {
        false
    }
}

/// A socket that must stop waiting when its next message is due. libzmq's timeouts are whole
/// milliseconds, so this sleeps on the socket's descriptor instead.
struct Punctual {
    socket: Socket,
    fd: BorrowedFd<'static>,
}

impl Punctual {
    fn new(socket: Socket) -> Result<Self> {
        let (mut fd, mut size): (c_int, _) = (-1, size_of::<c_int>());
        // SAFETY: the socket is open, and the pointer and the size describe `fd`.
        check(unsafe { zmq_getsockopt(socket.handle, FD, (&raw mut fd).cast(), &raw mut size) })?;
        // SAFETY: the descriptor belongs to the socket, which is never closed.
        Ok(Self { socket, fd: unsafe { BorrowedFd::borrow_raw(fd) } })
    }
}

impl Transport for Punctual {
    fn try_send(&mut self, stream: usize, message: &[u8]) -> Result<bool> {
        self.socket.try_send(stream, message)
    }

    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        for _ in 0..limit {
            let mut found = false;
            self.socket.poll(1, |stream, message| {
                found = true;
                handler(stream, message);
            })?;
            if !found {
                break;
            }
        }
        Ok(())
    }

    fn poll_blocking(
        &mut self,
        limit: usize,
        timeout: Duration,
        mut handler: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        // The descriptor signals only what comes after a receive has found nothing.
        let mut found = false;
        self.poll(limit, |stream, message| {
            found = true;
            handler(stream, message);
        })?;
        if found || timeout.is_zero() {
            return Ok(());
        }
        await_readable(self.fd, timeout)?;
        self.poll(limit, handler)
    }

    fn needs_work(&self) -> bool {
        false
    }
}
