//! TCP without Nagle's delay, each message behind a 4-byte length.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::time::Duration;

use termline_benchmarks::{Part, Result, Role, Transport};

use super::await_readable;

const BUFFER: usize = 256 << 10;

pub fn play(role: &Role, buffered: bool) -> Result<()> {
    let listener = TcpListener::bind((role.host(), 0))?;
    let theirs = role.exchange(&listener.local_addr()?.to_string())?;
    let stream = if role.part() == Part::Source {
        TcpStream::connect(theirs)?
    } else {
        listener.accept()?.0
    };
    stream.set_nodelay(true)?;
    stream.set_nonblocking(true)?;
    let input = vec![0; BUFFER + role.workload().max_size()];
    role.run(&mut Connection { stream, buffered, output: Vec::new(), input, unread: 0..0 })
}

struct Connection {
    stream: TcpStream,
    /// Whether writing waits for [`Transport::do_work`].
    buffered: bool,
    output: Vec<u8>,
    input: Vec<u8>,
    unread: std::ops::Range<usize>,
}

fn unless_blocked(result: std::io::Result<usize>) -> Result<usize> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        other => Ok(other?),
    }
}

impl Transport for Connection {
    #[inline(always)]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        if self.output.len() > if self.buffered { BUFFER } else { 0 } {
            return Ok(false);
        }
        self.output.extend((message.len() as u32).to_le_bytes());
        self.output.extend_from_slice(message);
        if !self.buffered {
            self.do_work()?;
        }
        Ok(true)
    }

    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        let (mut count, mut has_read) = (0, false);
        while count < limit {
            let header = self.input[self.unread.clone()].split_first_chunk();
            match header.and_then(|(length, rest)| rest.get(..u32::from_le_bytes(*length) as usize))
            {
                Some(message) => {
                    handler(0, message);
                    self.unread.start += 4 + message.len();
                    count += 1;
                }
                None if has_read => break,
                None => {
                    self.input.copy_within(self.unread.clone(), 0);
                    let kept = self.unread.len();
                    self.unread =
                        0..kept + unless_blocked(self.stream.read(&mut self.input[kept..]))?;
                    has_read = true;
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn poll_blocking(
        &mut self,
        limit: usize,
        timeout: Duration,
        handler: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        self.do_work()?;
        if self.unread.is_empty() && self.output.is_empty() && !timeout.is_zero() {
            await_readable(self.stream.as_fd(), timeout)?;
        }
        self.poll(limit, handler)
    }

    #[inline]
    fn do_work(&mut self) -> Result<()> {
        if !self.output.is_empty() {
            let written = unless_blocked(self.stream.write(&self.output))?;
            self.output.drain(..written);
        }
        Ok(())
    }
}
