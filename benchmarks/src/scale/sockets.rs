//! The peer: blocking TCP or Unix stream sockets, with a 4-byte length before each message.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::os::fd::OwnedFd;

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use termline_benchmarks::{Result, Transport};

use super::ends::STALL;

/// Shorter messages are gathered until there is this much, or the burst ends.
const GATHERED: usize = 64 << 10;
const PREFIX: usize = 4;

/// Writes each message to every socket, and reads from the first.
pub struct Sockets {
    sockets: Vec<File>,
    output: Vec<u8>,
    input: Vec<u8>,
    unread: Range<usize>,
}

/// A TCP socket without Nagle's delay.
pub fn prompt(stream: TcpStream) -> io::Result<OwnedFd> {
    stream.set_nodelay(true).map(|()| stream.into())
}

impl Sockets {
    pub fn new(sockets: impl IntoIterator<Item = OwnedFd>, max_size: usize) -> io::Result<Self> {
        let sockets = Vec::from_iter(sockets.into_iter().map(File::from));
        for socket in &sockets {
            set_socket_timeout(socket, Timeout::Recv, Some(STALL))?;
            set_socket_timeout(socket, Timeout::Send, Some(STALL))?;
        }
        let input = vec![0; 4 * GATHERED + max_size];
        Ok(Self { sockets, output: Vec::new(), input, unread: 0..0 })
    }

    /// Writes what has been gathered, and then `rest` from where it lies.
    fn write(&mut self, rest: &[u8]) -> Result<()> {
        for mut socket in &self.sockets {
            let mut parts = &mut [IoSlice::new(&self.output), IoSlice::new(rest)][..];
            while !parts.is_empty() {
                let written = socket.write_vectored(parts)?;
                IoSlice::advance_slices(&mut parts, written);
            }
        }
        self.output.clear();
        Ok(())
    }

    /// Reads more of a message that needs `needed` bytes in all.
    fn read(&mut self, needed: usize) -> Result<()> {
        if self.unread.is_empty() || self.unread.start + needed > self.input.len() {
            self.input.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        // Reading far beyond a long message would mean moving the start of the next.
        let end = self.input.len().min(self.unread.start + needed + GATHERED);
        match self.sockets[0].read(&mut self.input[self.unread.end..end])? {
            0 => return Err("the socket has closed".into()),
            count => self.unread.end += count,
        }
        Ok(())
    }
}

impl Transport for Sockets {
    #[inline]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        self.output.extend((message.len() as u32).to_le_bytes());
        if self.output.len() + message.len() < GATHERED {
            self.output.extend_from_slice(message);
        } else {
            self.write(message)?;
        }
        Ok(true)
    }

    /// Waits for a message, so that the harness's spinning loops block too.
    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        let mut count = 0;
        while count < limit {
            let unread = &self.input[self.unread.clone()];
            let needed =
                PREFIX + unread.first_chunk().map_or(0, |it| u32::from_le_bytes(*it)) as usize;
            match unread.get(PREFIX..needed) {
                Some(message) => {
                    handler(0, message);
                    (self.unread.start, count) = (self.unread.start + needed, count + 1);
                }
                None if count > 0 => break,
                None => self.read(needed)?,
            }
        }
        Ok(())
    }

    #[inline]
    fn do_work(&mut self) -> Result<()> {
        if self.output.is_empty() { Ok(()) } else { self.write(&[]) }
    }

    fn needs_work(&self) -> bool {
        false
    }
}
