//! Sends datagrams with as few system calls, and as few trips through the kernel's stack, as
//! possible.
//!
//! Each run of equally long datagrams becomes one message that the kernel or the device cuts up
//! (GSO), and all the messages go in one `sendmmsg`.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use libc::iovec;
use rustix::net::SendFlags;

use super::overflow::{self, Overflow};
use super::route::RouteMtus;
use super::send_batch::{Datagram, SendBatch};
use super::socket::allow_fragments;
use super::sys::{self, RawAddress};
use super::{Socket, xdp};
use crate::counters::{Counter, Counters};
use crate::protocol::{MAX_DATAGRAMS, Part, Peer, SocketId, Wire};

/// How long a socket sends single datagrams after the kernel has refused a run. The route may change.
const GSO_RETRY: Duration = Duration::from_secs(1);

/// A socket, as the sending code sees it.
struct SendSocket {
    socket: Arc<Socket>,
    /// When the kernel last refused to segment a run.
    refused_at: Option<Instant>,
    /// The last error code, so that a lasting error is reported only once.
    error: Option<i32>,
    mtus: RefCell<RouteMtus>,
}

/// The sockets of one engine.
pub(super) struct SendSockets {
    sockets: Vec<Option<SendSocket>>,
    overflow: Overflow,
    /// If the driver uses AF_XDP, this takes what it can before the sockets get it.
    pub xdp: Option<Box<xdp::Sender>>,
    counters: Arc<Counters>,
    /// Errors that the conductor has not been told of.
    pub problems: Vec<String>,
    /// Whether a route's MTU has fallen, and the protocol has yet to be told. Until then, datagrams
    /// that are too long are handed back, so that they can be cut again.
    pub mtu_fell: bool,
    batch: Box<SendBatch>,
}

impl SendSocket {
    fn new(socket: Arc<Socket>) -> Self {
        Self { socket, refused_at: None, error: None, mtus: RefCell::default() }
    }
}

impl SendSockets {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self {
            sockets: Vec::new(),
            overflow: Overflow::default(),
            xdp: None,
            counters,
            problems: Vec::new(),
            mtu_fell: false,
            batch: SendBatch::new(),
        }
    }

    pub fn set(&mut self, id: SocketId, socket: Option<Arc<Socket>>) {
        let index = id.0 as usize;
        self.sockets.resize_with(self.sockets.len().max(index + 1), || None);
        self.sockets[index] = socket.map(SendSocket::new);
        self.overflow.close(id);
        self.xdp.iter_mut().for_each(|xdp| xdp.forget(id));
    }

    /// Forgets what was learnt about the routes, which have changed.
    pub fn on_network_changed(&mut self) {
        for entry in self.sockets.iter_mut().flatten() {
            *entry = SendSocket::new(Arc::clone(&entry.socket));
        }
        self.xdp.iter_mut().for_each(|xdp| xdp.on_network_changed());
    }

    pub fn all(&self) -> impl Iterator<Item = (SocketId, &Socket)> {
        let ids = (0..self.sockets.len() as u32).map(SocketId);
        ids.filter_map(|id| Some((id, &**self.get(id)?)))
    }

    #[inline]
    pub fn get(&self, id: SocketId) -> Option<&Arc<Socket>> {
        Some(&self.sockets.get(id.0 as usize)?.as_ref()?.socket)
    }

    /// Sends the first `total` datagrams of the batch through AF_XDP, and returns how many were taken.
    /// If they must go through the socket, the error is the counter for the reason, if there is one.
    #[inline]
    fn bypass(
        &mut self,
        id: SocketId,
        mut to: Peer,
        total: usize,
    ) -> Result<usize, Option<Counter>> {
        let xdp = self.xdp.as_mut().ok_or(None)?;
        // When a name moves, only the socket learns the new address.
        let entry = self.sockets.get(id.0 as usize).and_then(Option::as_ref);
        let connected = entry.map(|entry| &entry.socket).filter(|socket| socket.connected);
        to.address = connected.and_then(|socket| socket.spec.connects_to()).unwrap_or(to.address);
        let (parts, datagrams) = (&self.batch.parts, &self.batch.datagrams[..total]);
        let lengths = || datagrams.iter().map(|datagram| datagram.length);
        // SAFETY: these are the parts that the one caller, `send`, has borrowed.
        let bytes =
            |it: &iovec| unsafe { std::slice::from_raw_parts(it.iov_base.cast(), it.iov_len) };
        let each = datagrams.iter().map(|it| parts[it.parts.0..it.parts.1].iter().map(bytes));
        let sent = xdp.push((id, to), lengths().max().unwrap_or(0), each)?;
        xdp.flush(&mut self.problems);
        self.counters.add(Counter::XdpSent, sent);
        self.counters.add(Counter::BytesSent, lengths().take(sent).sum());
        if sent < total {
            self.counters.add(Counter::ShortSends, 1);
        }
        Ok(sent)
    }

    /// Sends the first `total` datagrams of the batch through the socket, and returns how many were
    /// taken.
    #[inline]
    fn through_socket(
        &mut self,
        id: SocketId,
        to: Peer,
        total: usize,
        lone: Option<&[u8]>,
    ) -> usize {
        let mut sent = 0;
        loop {
            sent = self.transmit(id, to, sent..total, lone);
            if sent == total || self.mtu_fell {
                return sent;
            }
            if !self.open_overflow(id, to.address) {
                self.counters.add(Counter::ShortSends, 1);
                return sent;
            }
        }
    }

    /// Sends the batch's datagrams in `range`, and returns the end of those that were taken. `lone` is
    /// the whole batch, if that is one part.
    #[inline]
    fn transmit(
        &mut self,
        id: SocketId,
        mut to: Peer,
        range: Range<usize>,
        lone: Option<&[u8]>,
    ) -> usize {
        let Some(Some(entry)) = self.sockets.get_mut(id.0 as usize) else { return range.start };
        let (batch, counters, socket) = (&mut *self.batch, &self.counters, &*entry.socket);
        let fd = match socket.shared.then(|| self.overflow.get(id, to.address.ip())).flatten() {
            Some(own) => {
                to = overflow::readdress(socket, to);
                own.as_fd()
            }
            None => socket.as_fd(),
        };
        batch.name =
            if socket.connected { (RawAddress::EMPTY, 0) } else { RawAddress::of(to.address) };

        entry.refused_at.take_if(|at| at.elapsed() >= GSO_RETRY);
        let (mut sent, mut failed_at, mut fragmenting) = (range.start, usize::MAX, false);
        while sent < range.end {
            let result = if let Some(bytes) = lone.filter(|_| socket.connected) {
                batch.counts[0] = 1;
                rustix::net::send(fd, bytes, SendFlags::empty()).map(|_| 1).map_err(io::Error::from)
            } else {
                let gso = socket.gso && entry.refused_at.is_none();
                let messages = batch.build(sent..range.end, gso, to);
                // SAFETY: `build` has pointed the messages at the batch itself, and at the parts,
                // which `send` has borrowed for as long as this runs.
                unsafe { sys::send_many(fd, &mut batch.messages[..messages]) }
            };
            match result.map_err(|error| (error.raw_os_error().unwrap_or(0), error)) {
                Ok(messages) => {
                    let (counts, from) = (&batch.counts[..messages], sent);
                    sent += counts.iter().sum::<usize>();
                    let bytes = batch.datagrams[from..sent].iter().map(|datagram| datagram.length);
                    counters.add(Counter::BytesSent, bytes.sum());
                    if sent - from > messages {
                        let segmented = counts.iter().filter(|&&count| count > 1).count();
                        counters.add(Counter::GsoSends, segmented);
                    }
                }
                Err((libc::EINTR, _)) => {}
                Err((libc::EAGAIN | libc::ENOBUFS, _)) => break,
                Err((libc::EINVAL | libc::EMSGSIZE, _))
                    if self.mtu_fell
                        || entry.mtus.get_mut().has_fallen(
                            socket,
                            to.address,
                            batch.datagrams[sent].length,
                        ) =>
                {
                    self.mtu_fell = true;
                    break;
                }
                // The device cannot segment, or a segment is longer than the path's MTU.
                Err((libc::EIO | libc::EINVAL | libc::EMSGSIZE, _)) if batch.counts[0] > 1 => {
                    counters.add(Counter::GsoRefusals, 1);
                    entry.refused_at = Some(Instant::now());
                }
                // The protocol knows the route, so these are datagrams that it cannot cut.
                Err((libc::EMSGSIZE, _))
                    if !fragmenting && allow_fragments(fd, socket.address, true).is_ok() =>
                {
                    fragmenting = true;
                }
                // The address that the peer sent to may have gone. Behind a NAT another will do.
                Err((libc::ENETUNREACH | libc::EINVAL, _))
                    if socket.wildcard && to.local.is_some() =>
                {
                    to.local = None;
                }
                // The error may be an ICMP answer to an earlier datagram, so the send is retried
                // once.
                Err(_) if failed_at != sent => failed_at = sent,
                Err((code, error)) => {
                    // The datagrams count as lost, and the receiver will request them again.
                    sent += batch.counts[0];
                    counters.add(Counter::SendErrors, 1);
                    if code != libc::ECONNREFUSED && entry.error.replace(code) != Some(code) {
                        self.problems.push(format!("cannot send to {}: {error}", to.address));
                    }
                }
            }
        }
        if fragmenting && let Err(error) = allow_fragments(fd, socket.address, false) {
            self.problems.push(format!("cannot turn fragments off at {}: {error}", socket.address));
        }
        sent
    }

    /// Gives a host that has found a shared socket full a send buffer of its own. Returns whether
    /// the host has just got one.
    #[cold]
    fn open_overflow(&mut self, id: SocketId, to: SocketAddr) -> bool {
        let Some(Some(entry)) = self.sockets.get(id.0 as usize) else { return false };
        if !entry.socket.shared {
            return false;
        }
        let all = self.sockets.iter().flatten().map(|entry| &*entry.socket);
        let opened =
            self.overflow.open((id, &entry.socket), to.ip(), all).unwrap_or_else(|error| {
                let own = entry.socket.address;
                self.problems.push(format!(
                "the socket at {own} is full, and its peers cannot be given buffers of their own: \
                 {error}"
            ));
                false
            });
        self.counters.add(Counter::OverflowSockets, opened.into());
        opened
    }
}

impl Wire for SendSockets {
    fn route_mtu(&self, id: SocketId, to: SocketAddr) -> Option<usize> {
        let entry = self.sockets.get(id.0 as usize)?.as_ref()?;
        entry.mtus.borrow_mut().get(&entry.socket, to)
    }

    fn send(&mut self, id: SocketId, to: Peer, parts: &mut dyn Iterator<Item = Part>) -> usize {
        let batch = &mut *self.batch;
        let (mut total, mut next, mut last) = (0, Datagram::default(), &[][..]);
        for (slot, part) in batch.parts.iter_mut().zip(parts) {
            *slot = iovec {
                iov_base: part.bytes.as_ptr().cast_mut().cast(),
                iov_len: part.bytes.len(),
            };
            (next.parts.1, next.length) = (next.parts.1 + 1, next.length + part.bytes.len());
            if part.last && total < MAX_DATAGRAMS {
                (batch.datagrams[total], total, last) = (next, total + 1, part.bytes);
                next = Datagram { parts: (next.parts.1, next.parts.1), length: 0 };
            }
        }
        self.bypass(id, to, total).unwrap_or_else(|reason| {
            let sent = self.through_socket(id, to, total, (next.parts.0 == 1).then_some(last));
            reason.into_iter().for_each(|reason| self.counters.add(reason, sent));
            sent
        })
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;
    use crate::net::{Direction, SocketSpec, Tuning};

    /// Sends datagrams of uneven lengths, checks that each arrives as it was, and gives the counters.
    fn round_trip(prefix: &[u8], prepare: impl FnOnce(&mut SendSocket)) -> Arc<Counters> {
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        receiver.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        let peer = receiver.local_addr().unwrap();
        let bind = "127.0.0.1:0".parse().unwrap();
        let spec = SocketSpec { direction: Direction::Send, bind, peer: Some(peer), group: None };
        let tuning =
            Tuning { receive_buffer: 1 << 20, send_buffer: 1 << 20, ttl: None, offload: true };
        let socket = Socket::open(&spec, tuning, &[]).unwrap();
        let counters = Arc::new(Counters::default());
        let mut sockets = SendSockets::new(Arc::clone(&counters));
        sockets.set(SocketId(0), Some(Arc::new(socket)));
        prepare(sockets.sockets[0].as_mut().unwrap());

        let bytes: Vec<u8> = (0..20_000u32).map(|n| (n % 251) as u8).collect();
        let mut rest = &bytes[..];
        let lengths = [1408, 1408, 1408, 64, 96, 96, 1408, 32, 32, 32];
        let datagrams = lengths.map(|length| rest.split_off(..length).unwrap());
        let parts = |bytes| [Part { bytes: prefix, last: false }, Part { bytes, last: true }];
        let mut parts = datagrams.into_iter().flat_map(parts);
        assert_eq!(sockets.send(SocketId(0), peer.into(), &mut parts), lengths.len());
        for expected in datagrams {
            let mut buffer = [0; 8192];
            let length = receiver.recv(&mut buffer).unwrap();
            assert_eq!(buffer[..length], [prefix, expected].concat());
        }
        counters
    }

    #[test]
    fn equal_runs_are_segmented_and_arrive_as_the_same_datagrams() {
        for prefix in [&b""[..], b"circuit!"] {
            let counters = round_trip(prefix, |_| {});
            assert_eq!(
                (counters.get(Counter::GsoSends), counters.get(Counter::GsoRefusals)),
                (4, 0)
            );
        }
    }

    #[test]
    fn a_batch_that_the_kernel_refuses_to_segment_goes_as_single_datagrams() {
        // Linux will not segment for a socket that has checksums turned off.
        let counters = round_trip(b"", |entry| {
            sys::set_option(&*entry.socket, libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap()
        });
        assert_eq!((counters.get(Counter::GsoSends), counters.get(Counter::GsoRefusals)), (0, 1));
        assert_eq!(counters.get(Counter::SendErrors), 0);
    }

    #[test]
    fn segmentation_is_tried_again_after_a_refusal() {
        for segmented in [false, true] {
            // The first refusal lies in the future, so that no delay of the test can outlast it.
            let at = if segmented {
                Instant::now() - GSO_RETRY
            } else {
                Instant::now() + 60 * GSO_RETRY
            };
            let counters = round_trip(b"", |entry| entry.refused_at = Some(at));
            assert_eq!(counters.get(Counter::GsoSends) > 0, segmented);
        }
    }
}
