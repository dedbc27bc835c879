//! A Unix datagram socket, as the peer of a queue.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixDatagram;

use termline_benchmarks::{Part, Result, Role, Transport};

pub struct Socket {
    socket: UnixDatagram,
    buffer: Vec<u8>,
}

impl Socket {
    /// Each side connects to the other, so that only the send buffer bounds what is on its way,
    /// and not `net.unix.max_dgram_qlen`.
    pub fn connect(role: &Role) -> Result<Self> {
        let name = if role.part() == Part::Source { "source" } else { "sink" };
        let socket = UnixDatagram::bind(role.dir().join(name))?;
        socket.connect(role.dir().join(role.exchange(name)?))?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, buffer: vec![0; role.workload().max_size()] })
    }
}

impl Transport for Socket {
    #[inline]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        Ok(at_once(self.socket.send(message))?.is_some())
    }

    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        for _ in 0..limit {
            let Some(length) = at_once(self.socket.recv(&mut self.buffer))? else { break };
            handler(0, &self.buffer[..length]);
        }
        Ok(())
    }
}

#[inline]
fn at_once(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
