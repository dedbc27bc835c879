//! What this host's addresses and routes mean for a socket.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use super::socket::{udp_socket, with_port};
use super::{Membership, Socket, SocketSpec, netlink};

/// How long a route's MTU is remembered. The kernel gives no notice when it learns a path's MTU from
/// ICMP, or forgets it again.
const MTU_LIFE: Duration = Duration::from_secs(10);
/// The most routes of one socket whose MTU is remembered.
const MAX_ROUTES: usize = 1024;

/// What the kernel chooses from the routes when a socket is opened, and never chooses again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attachment {
    /// The socket takes a route for each datagram.
    None,
    /// The source address of a connected socket.
    Source(IpAddr),
    /// The index of the device on which a group is joined, or 0 if that is unknown.
    Device(u32),
}

impl Attachment {
    /// What a socket for `spec` would get now. It fails if the address or the route is missing.
    pub fn of(spec: &SocketSpec) -> io::Result<Self> {
        match (spec.group, spec.connects_to()) {
            (Some(Membership { index: 0, interface, group }), _) if interface.is_unspecified() => {
                netlink::route_device(group).unwrap_or(Ok(0)).map(Self::Device)
            }
            (Some(Membership { index: 0, interface, .. }), _) => {
                probe_at(SocketAddr::new(interface, 0)).map(|_| Self::Device(0))
            }
            (Some(Membership { index, .. }), _) => Ok(Self::Device(index)),
            (None, Some(peer)) => {
                let probe = probe_at(spec.bind)?;
                probe.connect(&peer.into())?;
                Ok(Self::Source(probe.local_addr()?.as_socket().unwrap_or(spec.bind).ip()))
            }
            (None, None) if spec.bind.ip().is_unspecified() => Ok(Self::None),
            (None, None) => probe_at(spec.bind).map(|_| Self::None),
        }
    }
}

/// A socket at the same address as `local`, with any port.
pub(super) fn probe_at(local: SocketAddr) -> io::Result<socket2::Socket> {
    let probe = udp_socket(local)?;
    probe.bind(&with_port(local, 0).into()).map(|()| probe)
}

/// Whether `error` says that an address, a device or a route is missing.
pub(crate) fn is_outage(error: &io::Error) -> bool {
    use libc::{EADDRNOTAVAIL, EHOSTUNREACH, ENETDOWN, ENETUNREACH, ENODEV};
    matches!(
        error.raw_os_error(),
        Some(EADDRNOTAVAIL | EHOSTUNREACH | ENETDOWN | ENETUNREACH | ENODEV)
    )
}

/// The index of the network device with this name.
pub(crate) fn device_index(name: &str) -> io::Result<u32> {
    Ok(rustix::net::netdevice::name_to_index(UnixDatagram::unbound()?, name)?)
}

/// The MTUs of one socket's routes. Looking one up takes a socket of its own, unless the socket is
/// connected.
#[derive(Default)]
pub(super) struct RouteMtus(HashMap<SocketAddr, (Option<usize>, Instant)>);

impl RouteMtus {
    /// As [`Socket::route_mtu`]. Without a route the sends fail too, and that is reported.
    pub fn get(&mut self, socket: &Socket, to: SocketAddr) -> Option<usize> {
        let remembered = self.0.get(&to).filter(|(_, at)| at.elapsed() < MTU_LIFE);
        match remembered.filter(|_| !socket.connected) {
            Some(&(mtu, _)) => mtu,
            None => self.look_up(socket, to),
        }
    }

    /// After a datagram of `length` was refused: whether the route took that length when it was last
    /// looked up, and no longer does.
    pub fn has_fallen(&mut self, socket: &Socket, to: SocketAddr, length: usize) -> bool {
        let fitted = self.0.get(&to).is_some_and(|&(mtu, _)| mtu >= Some(length));
        fitted && self.look_up(socket, to).is_some_and(|mtu| mtu < length)
    }

    fn look_up(&mut self, socket: &Socket, to: SocketAddr) -> Option<usize> {
        if self.0.len() >= MAX_ROUTES {
            self.0.clear();
        }
        let mtu = socket.route_mtu(to).ok();
        self.0.insert(to, (mtu, Instant::now()));
        mtu
    }
}
