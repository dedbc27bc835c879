//! Opening UDP sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use socket2::{Domain, InterfaceIndexOrAddress, Protocol, Type};

use super::sys::set_option;

/// Whether a socket sends or receives streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Send,
    Receive,
}

/// The identity of a socket. Channels with equal specs share the socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SocketSpec {
    pub direction: Direction,
    pub bind: SocketAddr,
    /// The one peer of a unicast sender, or the control address of a receiver.
    pub peer: Option<SocketAddr>,
    pub group: Option<Membership>,
}

/// A multicast group to join, and the address and index of the interface to join it on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Membership {
    pub group: IpAddr,
    pub interface: IpAddr,
    pub index: u32,
}

/// Settings that the first user of a socket decides.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub receive_buffer: usize,
    pub send_buffer: usize,
    pub ttl: Option<u8>,
    /// Whether to try GSO and GRO.
    pub offload: bool,
}

pub(crate) struct Socket {
    inner: socket2::Socket,
    /// The bound address, with its port.
    pub address: SocketAddr,
    pub connected: bool,
    /// Whether the socket is bound to the wildcard address, and so needs the destination address of
    /// each datagram.
    pub wildcard: bool,
    coalesces: bool,
    /// Whether the kernel supports GSO. A device may still refuse it.
    pub gso: bool,
    /// How many bytes of datagrams the receive buffer holds.
    pub receive_buffer: usize,
}

impl Socket {
    pub fn open(spec: &SocketSpec, tuning: Tuning) -> io::Result<Self> {
        let domain = Domain::for_address(spec.bind);
        let inner = socket2::Socket::new(domain, Type::DGRAM.nonblocking(), Some(Protocol::UDP))?;
        inner.set_recv_buffer_size(tuning.receive_buffer)?;
        inner.set_send_buffer_size(tuning.send_buffer)?;
        // Other drivers on this host may be in the same group. SO_REUSEPORT stays off: with it,
        // Linux can hand one group's datagrams to another group's socket on the same port.
        inner.set_reuse_address(spec.group.is_some())?;
        inner.bind(&spec.bind.into())?;
        if let Some(group) = spec.group {
            join(&inner, group, tuning.ttl)?;
        } else if spec.direction == Direction::Receive && spec.bind.ip().is_unspecified() {
            // A connected sender accepts replies only from the address that it sent to, so the
            // receiver must learn that address.
            match spec.bind {
                SocketAddr::V4(_) => set_option(&inner, libc::IPPROTO_IP, libc::IP_PKTINFO, 1)?,
                SocketAddr::V6(_) => {
                    set_option(&inner, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?
                }
            }
        }
        let peer = spec.peer.filter(|_| spec.direction == Direction::Send);
        if let Some(peer) = peer {
            inner.connect(&peer.into())?;
        }
        // A size of 0 sets nothing, and only asks whether the option exists.
        let gso = tuning.offload && set_option(&inner, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok();
        // Without GRO, datagrams arrive one by one.
        let coalesces = tuning.offload
            && spec.direction == Direction::Receive
            && set_option(&inner, libc::SOL_UDP, libc::UDP_GRO, 1).is_ok();
        Ok(Self {
            address: inner.local_addr()?.as_socket().unwrap_or(spec.bind),
            connected: peer.is_some(),
            wildcard: spec.group.is_none() && spec.bind.ip().is_unspecified(),
            coalesces,
            gso,
            // The kernel doubles what it grants, to allow for its own overhead.
            receive_buffer: inner.recv_buffer_size()? / 2,
            inner,
        })
    }

    /// Turns GRO off, or back on if the socket had it.
    pub fn set_coalescing(&self, on: bool) -> io::Result<()> {
        if self.coalesces {
            set_option(self, libc::SOL_UDP, libc::UDP_GRO, on.into())
        } else {
            Ok(())
        }
    }

    /// The longest datagram that the route to `to` takes without fragments.
    pub fn route_mtu(&self, to: SocketAddr) -> io::Result<usize> {
        // Only a connected socket has a route.
        let other = if self.connected { None } else { Some(self.connected_like(to)?) };
        let asked = other.as_ref().unwrap_or(&self.inner);
        let (mtu, headers) = match to {
            SocketAddr::V4(_) => (rustix::net::sockopt::ip_mtu(asked)?, 20 + 8),
            SocketAddr::V6(_) => (rustix::net::sockopt::ipv6_mtu(asked)?, 40 + 8),
        };
        Ok((mtu as usize).saturating_sub(headers))
    }

    /// A socket that is connected to `to` by the route that this one would take.
    fn connected_like(&self, to: SocketAddr) -> io::Result<socket2::Socket> {
        let other =
            socket2::Socket::new(Domain::for_address(to), Type::DGRAM, Some(Protocol::UDP))?;
        let mut source = self.address;
        source.set_port(0);
        match (to.ip().is_multicast(), to.is_ipv4()) {
            (true, true) => other.set_multicast_if_v4(&self.inner.multicast_if_v4()?)?,
            (true, false) => other.set_multicast_if_v6(self.inner.multicast_if_v6()?)?,
            (false, _) => other.bind(&source.into())?,
        }
        other.connect(&to.into()).map(|()| other)
    }

    /// Points a connected socket, which was opened for `spec`, at a new address.
    pub fn reconnect(&self, spec: &SocketSpec, peer: SocketAddr) -> io::Result<()> {
        let former = self.inner.peer_addr()?;
        if spec.bind.ip().is_unspecified() {
            // The kernel keeps the source address that it chose for the former peer until the
            // socket is disconnected.
            rustix::net::connect_unspec(&self.inner)?;
            // Disconnecting also gives up a port that the kernel chose, so bind the port again. If
            // the bind fails, the socket either still has the port or gets another.
            let _ = self.inner.bind(&SocketAddr::new(spec.bind.ip(), self.address.port()).into());
        }
        // On failure, try to return to the former peer. The first error is the one to report.
        self.inner.connect(&peer.into()).inspect_err(|_| _ = self.inner.connect(&former))
    }
}

fn join(socket: &socket2::Socket, membership: Membership, ttl: Option<u8>) -> io::Result<()> {
    let Membership { group, interface, index } = membership;
    match (group, interface) {
        (IpAddr::V4(group), IpAddr::V4(local)) => {
            // Otherwise the socket would receive every group that any socket of this host has
            // joined.
            socket.set_multicast_all_v4(false)?;
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Address(local))?;
            socket.set_multicast_if_v4(&local)?;
            ttl.map_or(Ok(()), |ttl| socket.set_multicast_ttl_v4(ttl.into()))
        }
        (IpAddr::V6(group), _) => {
            socket.set_multicast_all_v6(false)?;
            socket.join_multicast_v6(&group, index)?;
            socket.set_multicast_if_v6(index)?;
            ttl.map_or(Ok(()), |ttl| socket.set_multicast_hops_v6(ttl.into()))
        }
        _ => Err(io::Error::other("the interface is IPv6 and the group IPv4")),
    }
}

impl SocketSpec {
    /// The wildcard address of the same family as `like`.
    pub fn wildcard(like: IpAddr) -> IpAddr {
        if like.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}
