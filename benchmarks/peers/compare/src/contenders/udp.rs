//! The least that UDP can cost: a datagram for each message, with GSO and GRO, no header and no
//! repair. The receiver returns credit, so that nothing is lost on loopback.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use termline_benchmarks::{Pattern, Result, Role, Transport};

pub fn play(role: &Role) -> Result<()> {
    let (socket, size) = (UdpSocket::bind((role.host(), 0))?, role.workload().max_size());
    socket.connect(role.exchange(&socket.local_addr()?.to_string())?)?;
    socket.set_nonblocking(true)?;
    let options = socket2::SockRef::from(&socket);
    options.set_recv_buffer_size(4 << 20)?;
    let window = options.recv_buffer_size()? / 4;
    let bulk = matches!(role.workload().pattern, Pattern::Throughput { .. });
    for (name, value) in
        [(libc::UDP_SEGMENT, size as i32), (libc::UDP_GRO, 1)].into_iter().filter(|_| bulk)
    {
        // SAFETY: the pointer and the length describe `value`.
        if unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_UDP, name, (&raw const value).cast(), 4)
        } != 0
        {
            return Err(std::io::Error::last_os_error().into());
        }
    }
    let batch = if bulk { (65_507 / size).min(64) * size } else { size };
    let window = if bulk { window } else { usize::MAX };
    role.run(&mut Link {
        socket,
        size,
        batch,
        output: Vec::new(),
        input: vec![0; 1 << 16],
        window,
        credit: window,
        owed: 0,
    })
}

struct Link {
    socket: UdpSocket,
    size: usize,
    /// The bytes of one send.
    batch: usize,
    output: Vec<u8>,
    input: Vec<u8>,
    window: usize,
    /// What may still be sent, and what has been received without credit being returned.
    credit: usize,
    owed: usize,
}

impl Link {
    #[inline]
    fn receive(&mut self) -> Result<usize> {
        match self.socket.recv(&mut self.input) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            other => Ok(other?),
        }
    }
}

impl Transport for Link {
    #[inline(always)]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        if self.credit < message.len() {
            self.credit += self.receive()?.min(1) * (self.window / 4);
            return Ok(false);
        }
        self.credit -= message.len();
        self.output.extend_from_slice(message);
        // Only the last segment of a send may be shorter.
        if self.output.len() == self.batch || message.len() < self.size {
            self.do_work()?;
        }
        Ok(true)
    }

    /// It takes one receive's worth, whatever the limit. A round trip has only one in flight.
    #[inline]
    fn poll(&mut self, _: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        let length = self.receive()?;
        self.input[..length].chunks(self.size).for_each(|message| handler(0, message));
        self.owed += length;
        if self.owed >= self.window / 4 {
            self.owed -= self.window / 4;
            self.socket.send(&[0])?;
        }
        Ok(())
    }

    #[inline]
    fn do_work(&mut self) -> Result<()> {
        if !self.output.is_empty() {
            self.socket.send(&self.output)?;
            self.output.clear();
        }
        Ok(())
    }
}
