//! Which datagrams are the driver's, and which socket the kernel would give each of them to.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use super::Mac;
use crate::net::{Direction, Socket};
use crate::protocol::{Peer, SocketId};

/// The addresses at which this host can be reached through a device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct LocalAddresses {
    pub(super) mac: Mac,
    device: u32,
    ips: Vec<IpAddr>,
}

impl LocalAddresses {
    pub fn on(device: u32, mac: Mac) -> io::Result<Self> {
        let all = if_addrs::get_if_addrs()?;
        let reachable = |it: &&if_addrs::Interface| match it.ip() {
            // A VLAN has its device's link-local address, and a card may strip the tag that tells
            // which of them a datagram is for.
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                all.iter().all(|other| other.ip() != ip || other.index == Some(device))
            }
            ip => !ip.is_loopback() && !ip.is_multicast(),
        };
        let ips = all.iter().filter(reachable).map(|it| it.ip()).collect();
        Ok(Self { mac, device, ips })
    }
}

/// One address and port of a socket.
pub(super) struct Endpoint {
    pub port: u16,
    pub ip: IpAddr,
    pub socket: SocketId,
    /// The only source that a connected socket accepts.
    peer: Option<(IpAddr, u16)>,
    /// Whether the socket is IPv6, and so shows IPv4 addresses mapped.
    is_v6: bool,
    wildcard: bool,
    /// Whether the socket tells which address a datagram was sent to.
    tells_local: bool,
}

/// The endpoints of an engine's sockets, sorted by port and address.
#[derive(Default)]
pub(super) struct Endpoints {
    pub all: Vec<Endpoint>,
    device: u32,
}

impl Endpoints {
    pub fn new<'a>(
        sockets: impl Iterator<Item = (SocketId, &'a Socket)>,
        local: &LocalAddresses,
    ) -> Self {
        let mut all = Vec::new();
        for (id, socket) in sockets.filter(|(_, socket)| socket.spec.group.is_none()) {
            let (own, is_v6) = (socket.address.ip().to_canonical(), socket.address.is_ipv6());
            if matches!(socket.address, SocketAddr::V6(it) if ![0, local.device].contains(&it.scope_id()))
            {
                continue;
            }
            let takes = |ip: &IpAddr| match own.is_unspecified() {
                true => ip.is_ipv4() == own.is_ipv4() || (ip.is_ipv4() && socket.dual_stack),
                false => *ip == own,
            };
            let peer = socket.spec.connects_to().filter(|_| socket.connected);
            all.extend(local.ips.iter().copied().filter(takes).map(|ip| Endpoint {
                port: socket.address.port(),
                ip,
                socket: id,
                peer: peer.map(|peer| (peer.ip().to_canonical(), peer.port())),
                is_v6,
                wildcard: own.is_unspecified(),
                tells_local: socket.wildcard && socket.spec.direction == Direction::Receive,
            }));
        }
        // Of sockets that share a port, the kernel prefers one with an address, and then IPv4.
        all.sort_by_key(|it| (it.port, it.ip, it.wildcard, it.is_v6));
        all.dedup_by_key(|it| (it.port, it.ip));
        Self { all, device: local.device }
    }

    /// The socket that a datagram is for, and its sender as that socket would report it.
    #[inline]
    pub fn find(&self, from: SocketAddr, to: SocketAddr) -> Option<(SocketId, Peer)> {
        let place = self.all.binary_search_by_key(&(to.port(), to.ip()), |it| (it.port, it.ip));
        let endpoint = &self.all[place.ok()?];
        if endpoint.peer.is_some_and(|peer| peer != (from.ip(), from.port())) {
            return None;
        }
        let shown = |ip| match ip {
            IpAddr::V4(ip) if endpoint.is_v6 => ip.to_ipv6_mapped().into(),
            ip => ip,
        };
        let address = match shown(from.ip()) {
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                SocketAddrV6::new(ip, from.port(), 0, self.device).into()
            }
            ip => SocketAddr::new(ip, from.port()),
        };
        Some((
            endpoint.socket,
            Peer { address, local: endpoint.tells_local.then(|| shown(to.ip())) },
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::{SocketSpec, Tuning};

    fn open(bind: &str, peer: Option<SocketAddr>) -> Socket {
        let direction = if peer.is_some() { Direction::Send } else { Direction::Receive };
        let spec = SocketSpec { direction, bind: bind.parse().unwrap(), peer, group: None };
        let tuning = Tuning { receive_buffer: 4096, send_buffer: 4096, ttl: None, offload: false };
        Socket::open(&spec, tuning, &[]).unwrap()
    }

    #[test]
    fn a_socket_on_loopback_gets_nothing_from_the_device() {
        let local = LocalAddresses::on(1, [2; 6]).unwrap();
        let socket = open("127.0.0.1:0", None);
        assert!(Endpoints::new([(SocketId(0), &socket)].into_iter(), &local).all.is_empty());
    }

    #[test]
    fn a_connected_socket_hears_only_its_peer() {
        let peer = SocketAddr::from(([127, 0, 0, 1], 9));
        let socket = open("127.0.0.1:0", Some(peer));
        let local = LocalAddresses { ips: vec![peer.ip()], ..LocalAddresses::default() };
        let endpoints = Endpoints::new([(SocketId(3), &socket)].into_iter(), &local);
        assert_eq!(endpoints.find(peer, socket.address), Some((SocketId(3), peer.into())));
        assert_eq!(endpoints.find((peer.ip(), 10).into(), socket.address), None);
    }
}
