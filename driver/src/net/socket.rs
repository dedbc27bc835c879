//! Opening UDP sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use socket2::{Domain, InterfaceIndexOrAddress, Protocol, Type};

use super::route::{Attachment, is_outage, probe_at};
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
    pub(super) spec: SocketSpec,
    /// The bound address, with its port.
    pub address: SocketAddr,
    pub connected: bool,
    /// Whether the socket is bound to the wildcard address, and so needs the destination address of
    /// each datagram.
    pub wildcard: bool,
    /// Whether the socket was to take IPv4 as well, but that port was in use.
    pub lacks_ipv4: bool,
    /// Whether the socket is IPv6, and takes IPv4 as well.
    pub(super) dual_stack: bool,
    /// Whether the socket sends to any number of hosts.
    pub shared: bool,
    /// It is an error if there was no route to the peer or the group. The socket is then only bound.
    pub attachment: io::Result<Attachment>,
    coalesces: bool,
    /// Whether the kernel supports GSO. A device may still refuse it.
    pub gso: bool,
    /// How many bytes of datagrams the receive buffer holds.
    pub receive_buffer: usize,
}

impl Socket {
    /// Opens a socket. `sharers` are the sockets of this driver that may have the same port.
    pub fn open(spec: &SocketSpec, tuning: Tuning, sharers: &[&Self]) -> io::Result<Self> {
        let inner = udp_socket(spec.bind)?;
        inner.set_recv_buffer_size(tuning.receive_buffer)?;
        inner.set_send_buffer_size(tuning.send_buffer)?;
        // Other drivers on this host may be in the same group. SO_REUSEPORT stays off: with it,
        // Linux can hand one group's datagrams to another group's socket on the same port.
        inner.set_reuse_address(spec.group.is_some())?;
        if spec.group.is_some() && spec.bind.is_ipv6() {
            inner.set_only_v6(true)?;
        }
        let lacks_ipv4 = bind(&inner, spec, sharers)?;
        let wildcard = spec.group.is_none() && spec.bind.ip().is_unspecified();
        if wildcard && spec.direction == Direction::Receive {
            // A connected sender accepts replies only from the address that it sent to, so the
            // receiver must learn that address.
            match spec.bind {
                SocketAddr::V4(_) => set_option(&inner, libc::IPPROTO_IP, libc::IP_PKTINFO, 1)?,
                SocketAddr::V6(_) => {
                    set_option(&inner, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?
                }
            }
        }
        let attachment = match attach(&inner, spec, tuning.ttl) {
            Err(error) if !is_outage(&error) => return Err(error),
            outcome => outcome,
        };
        // A size of 0 sets nothing, and only asks whether the option exists.
        let gso = tuning.offload && set_option(&inner, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok();
        // Without GRO, datagrams arrive one by one.
        let coalesces = tuning.offload
            && spec.direction == Direction::Receive
            && set_option(&inner, libc::SOL_UDP, libc::UDP_GRO, 1).is_ok();
        Ok(Self {
            spec: *spec,
            address: inner.local_addr()?.as_socket().unwrap_or(spec.bind),
            connected: spec.connects_to().is_some() && attachment.is_ok(),
            wildcard,
            lacks_ipv4,
            dual_stack: spec.bind.is_ipv6() && !inner.only_v6()?,
            shared: spec.group.is_none() && spec.connects_to().is_none(),
            attachment,
            coalesces,
            gso,
            // The kernel doubles what it grants, to allow for its own overhead.
            receive_buffer: inner.recv_buffer_size()? / 2,
            inner,
        })
    }

    pub(super) fn raw(&self) -> &socket2::Socket {
        &self.inner
    }

    /// Whether this socket and one for `spec` are `0.0.0.0` and `[::]` on one port. The first of those
    /// then gets the IPv4 datagrams.
    pub fn pairs_with(&self, spec: &SocketSpec) -> bool {
        let (own, other) = (self.address, spec.bind);
        (self.wildcard && self.shared && !self.lacks_ipv4)
            && (other.ip().is_unspecified() && spec.group.is_none())
            && (own.port() == other.port() && own.is_ipv4() != other.is_ipv4())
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
    pub(super) fn route_mtu(&self, to: SocketAddr) -> io::Result<usize> {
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
        let multicast = to.ip().is_multicast();
        let other = if multicast { udp_socket(to)? } else { probe_at(self.address)? };
        match (multicast, to.is_ipv4()) {
            (true, true) => other.set_multicast_if_v4(&self.inner.multicast_if_v4()?)?,
            (true, false) => other.set_multicast_if_v6(self.inner.multicast_if_v6()?)?,
            (false, _) => {}
        }
        other.connect(&to.into()).map(|()| other)
    }
}

/// An unbound socket of the same family as `like`, which refuses to send fragments.
pub(super) fn udp_socket(like: SocketAddr) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(
        Domain::for_address(like),
        Type::DGRAM.nonblocking(),
        Some(Protocol::UDP),
    )?;
    allow_fragments(socket.as_fd(), like, false).map(|()| socket)
}

/// Says whether a datagram that is too long for its route is fragmented, or fails with `EMSGSIZE`.
pub(super) fn allow_fragments(socket: BorrowedFd, own: SocketAddr, allow: bool) -> io::Result<()> {
    if own.is_ipv6() {
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_DONTFRAG, (!allow).into())?;
    }
    // An IPv6 socket may send IPv4 too.
    let mode = if allow { libc::IP_PMTUDISC_WANT } else { libc::IP_PMTUDISC_DO };
    set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, mode)
}

pub(super) fn with_port(mut address: SocketAddr, port: u16) -> SocketAddr {
    address.set_port(port);
    address
}

/// Binds `socket`, and returns whether it had to do without IPv4.
fn bind(socket: &socket2::Socket, spec: &SocketSpec, sharers: &[&Socket]) -> io::Result<bool> {
    let in_use = |outcome: &io::Result<()>| {
        spec.group.is_none()
            && outcome.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::AddrInUse)
    };
    let mut outcome = socket.bind(&spec.bind.into());
    if in_use(&outcome) && !sharers.is_empty() {
        outcome = bind_beside(socket, spec.bind, sharers);
    }
    if in_use(&outcome) && spec.bind.is_ipv6() && spec.bind.ip().is_unspecified() {
        socket.set_only_v6(true)?;
        return socket.bind(&spec.bind.into()).map(|()| true);
    }
    outcome.map(|()| false)
}

/// Binds `socket` to a port that `sharers` have. The kernel allows that if all have SO_REUSEADDR.
/// They have it only for this moment, so that no other program can take the port.
fn bind_beside(socket: &socket2::Socket, at: SocketAddr, sharers: &[&Socket]) -> io::Result<()> {
    if at.is_ipv6() && sharers.iter().all(|sharer| sharer.address.is_ipv4()) {
        // Another program may have the IPv6 port with SO_REUSEADDR, which would let this bind pass.
        let probe = udp_socket(at)?;
        probe.set_only_v6(true)?;
        probe.bind(&at.into())?;
        // The probe can live on in a child that another thread is starting.
        probe.set_reuse_address(true)?;
    }
    let allow = |on| {
        let mut each = sharers.iter().map(|sharer| &sharer.inner).chain([socket]);
        each.try_for_each(|it| it.set_reuse_address(on))
    };
    let bound = allow(true).and_then(|()| socket.bind(&at.into()));
    allow(false).and(bound)
}

/// Joins the socket's group, or connects it to its peer.
fn attach(socket: &socket2::Socket, spec: &SocketSpec, ttl: Option<u8>) -> io::Result<Attachment> {
    if let Some(group) = spec.group {
        // If the route changes after this, the attachment is found to be stale.
        let attachment = Attachment::of(spec).unwrap_or(Attachment::Device(0));
        return join(socket, group, ttl).map(|()| attachment);
    }
    let Some(peer) = spec.connects_to() else { return Ok(Attachment::None) };
    socket.connect(&peer.into())?;
    Ok(Attachment::Source(socket.local_addr()?.as_socket().unwrap_or(spec.bind).ip()))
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
    /// The peer that the socket is connected to.
    pub fn connects_to(&self) -> Option<SocketAddr> {
        self.peer.filter(|_| self.direction == Direction::Send)
    }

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
