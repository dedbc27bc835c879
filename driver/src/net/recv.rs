//! Receiving many datagrams in one system call, several to a buffer where the kernel has coalesced
//! them (GRO).

use std::io;

use libc::{iovec, mmsghdr};

use super::Socket;
use super::sys::{self, Cmsgs, RawAddress};
use crate::protocol::Peer;

/// How many buffers one system call can fill.
const BUFFERS: usize = 16;
/// A buffer holds the longest datagram, or the longest coalesced run.
const BUFFER_LENGTH: usize = 1 << 16;

/// The contents of one buffer: datagrams from one peer, each `stride` bytes long except for a
/// shorter last one.
pub(super) struct Received<'a> {
    pub from: Peer,
    pub bytes: &'a [u8],
    pub stride: usize,
}

/// How much one system call reads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadMode {
    Many,
    /// One buffer.
    One,
    /// One datagram, without control messages.
    Plain,
}

pub(super) struct RecvBatch {
    buffers: Vec<u8>,
    parts: [iovec; BUFFERS],
    names: [RawAddress; BUFFERS],
    controls: [Cmsgs; BUFFERS],
    messages: [mmsghdr; BUFFERS],
}

// SAFETY: the pointers are written and used within one call, on the thread that makes the call.
unsafe impl Send for RecvBatch {}

impl RecvBatch {
    pub fn new() -> Box<Self> {
        Box::new(Self {
            buffers: vec![0; BUFFERS * BUFFER_LENGTH],
            parts: [iovec { iov_base: std::ptr::null_mut(), iov_len: BUFFER_LENGTH }; BUFFERS],
            names: [RawAddress::EMPTY; BUFFERS],
            controls: [Cmsgs::EMPTY; BUFFERS],
            messages: [sys::empty_message(); BUFFERS],
        })
    }

    /// Reads once. Returns how many buffers were filled, and whether the socket may hold more.
    #[inline]
    pub fn fill(&mut self, socket: &Socket, how: ReadMode) -> (usize, bool) {
        let room = if how == ReadMode::Many { BUFFERS } else { 1 };
        let filled =
            if how == ReadMode::Plain { self.read_plain(socket) } else { self.read(socket, room) };
        match filled {
            Ok(count) => (count, count == room),
            // Any other error reports an ICMP answer to a send. Reading the error clears it.
            Err(error) => (0, error.kind() != io::ErrorKind::WouldBlock),
        }
    }

    #[inline]
    fn read_plain(&mut self, socket: &Socket) -> io::Result<usize> {
        let length =
            sys::receive_one(socket, &mut self.buffers[..BUFFER_LENGTH], &mut self.names[0])?;
        let message = &mut self.messages[0];
        (message.msg_len, message.msg_hdr.msg_controllen, message.msg_hdr.msg_flags) =
            (length as _, 0, 0);
        Ok(1)
    }

    #[inline]
    fn read(&mut self, socket: &Socket, count: usize) -> io::Result<usize> {
        let messages = &mut self.messages[..count];
        let room = self.buffers.chunks_exact_mut(BUFFER_LENGTH).zip(&mut self.parts);
        let notes = self.names.iter_mut().zip(&mut self.controls);
        for (((buffer, part), (name, control)), message) in room.zip(notes).zip(&mut *messages) {
            let header = &mut message.msg_hdr;
            part.iov_base = buffer.as_mut_ptr().cast();
            (header.msg_iov, header.msg_iovlen) = (part, 1);
            (header.msg_name, header.msg_namelen) = (name.0.as_mut_ptr().cast(), name.0.len() as _);
            header.msg_control = control.bytes.as_mut_ptr().cast();
            header.msg_controllen = control.bytes.len() as _;
        }
        // SAFETY: every pointer has just been set to a part of `self` that has the stated length.
        unsafe { sys::receive_many(socket, messages) }
    }

    /// The first `count` buffers of the last [`RecvBatch::fill`].
    #[inline]
    pub fn filled(&self, count: usize) -> impl Iterator<Item = Received<'_>> {
        self.messages[..count].iter().enumerate().map(|(index, message)| {
            let (stride, local) = self.controls[index].read(message.msg_hdr.msg_controllen as _);
            // A truncated datagram is passed on as empty, so that it is counted as invalid.
            let whole = message.msg_hdr.msg_flags & libc::MSG_TRUNC == 0;
            let length = if whole { message.msg_len as usize } else { 0 };
            let bytes = &self.buffers[index * BUFFER_LENGTH..][..length];
            let from = Peer { address: self.names[index].address(), local };
            Received { from, bytes, stride: stride.unwrap_or(BUFFER_LENGTH) }
        })
    }
}
