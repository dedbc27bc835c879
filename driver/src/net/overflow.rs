//! Send buffers for single hosts, so that a dead host cannot hold up the others.
//!
//! A datagram that waits for ARP or neighbour discovery is charged to its socket's send buffer for
//! up to 3 s, so a few hosts that are switched off can keep a shared socket full. A host whose
//! datagram finds the socket full therefore gets an *overflow socket*, which sends from the same
//! address and port. A dead host then fills only its own buffer, and a live host on a slow link still
//! meets back pressure. Nothing here runs until a buffer has been full.
//!
//! An overflow socket is bound to a multicast address that nobody joins. Linux gives such a socket
//! no unicast datagrams, and takes its source address from each send or from the route.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::{Duration, Instant};

use super::Socket;
use super::socket::udp_socket;
use crate::protocol::{Peer, SocketId};

/// The most overflow sockets of one engine. At the limit all are closed, which loses nothing: the
/// kernel keeps the datagrams that a closed socket has sent.
const MAX_SOCKETS: usize = 256;
/// After this long the overflow sockets are closed, and their hosts try the shared sockets again.
const LIFE: Duration = Duration::from_secs(10);
/// How long no overflow socket is opened after a failure to open one.
const RETRY: Duration = Duration::from_millis(100);

/// The overflow sockets of one engine.
#[derive(Default)]
pub(super) struct Overflow {
    sockets: HashMap<(SocketId, IpAddr), socket2::Socket>,
    /// When the oldest was opened.
    since: Option<Instant>,
    failed_at: Option<Instant>,
}

impl Overflow {
    /// The overflow socket that sends to `host` in place of the socket `id`, if there is one.
    #[inline]
    pub fn get(&mut self, id: SocketId, host: IpAddr) -> Option<&socket2::Socket> {
        if self.since?.elapsed() >= LIFE {
            self.close_all();
        }
        self.sockets.get(&(id, host))
    }

    /// Gives `host` an overflow socket for `shared`, unless it has one or an attempt has just failed.
    /// Returns whether it did. `all` are the engine's sockets.
    #[cold]
    pub fn open<'a>(
        &mut self,
        (id, shared): (SocketId, &Socket),
        host: IpAddr,
        all: impl Iterator<Item = &'a Socket>,
    ) -> io::Result<bool> {
        if self.sockets.contains_key(&(id, host))
            || self.failed_at.is_some_and(|at| at.elapsed() < RETRY)
        {
            return Ok(false);
        }
        if self.sockets.len() >= MAX_SOCKETS {
            self.close_all();
        }
        let port = shared.address.port();
        let wildcards = Vec::from_iter(all.filter(|it| it.wildcard && it.address.port() == port));
        let socket = open(shared, host, &wildcards).inspect_err(|_| {
            // The process may be out of descriptors.
            self.close_all();
            self.failed_at = Some(Instant::now());
        })?;
        self.sockets.insert((id, host), socket);
        self.since.get_or_insert_with(Instant::now);
        Ok(true)
    }

    /// Closes the overflow sockets of the socket `id`.
    pub fn close(&mut self, id: SocketId) {
        self.sockets.retain(|&(other, _), _| other != id);
    }

    fn close_all(&mut self) {
        self.sockets.clear();
        self.since = None;
    }
}

/// How an overflow socket for `shared` must address `to`. An IPv4 peer of an IPv6 socket is sent to
/// through an IPv4 socket, because binding to an IPv6 group turns IPv4 off.
pub(super) fn readdress(shared: &Socket, to: Peer) -> Peer {
    let own = Some(shared.address.ip()).filter(|ip| !ip.is_unspecified());
    let mut address = to.address;
    address.set_ip(address.ip().to_canonical());
    Peer { address, local: to.local.or(own).map(|ip| ip.to_canonical()) }
}

/// `wildcards` are the sockets that hold the port of `shared` on every address.
fn open(shared: &Socket, host: IpAddr, wildcards: &[&Socket]) -> io::Result<socket2::Socket> {
    let port = shared.address.port();
    // These groups are reserved. The one with link scope ties the socket to a device.
    let group = |scope: u16| Ipv6Addr::new(0xff00 | scope, 0, 0, 0, 0, 0, 0, 0);
    let address: SocketAddr = match (host.to_canonical(), shared.address) {
        (IpAddr::V4(_), _) => (Ipv4Addr::new(224, 0, 0, 0), port).into(),
        (_, SocketAddr::V6(own)) if own.scope_id() != 0 => {
            SocketAddrV6::new(group(0x2), port, 0, own.scope_id()).into()
        }
        _ => (group(0xe), port).into(),
    };
    let socket = udp_socket(address)?;
    // The kernel doubles the size that it is given.
    socket.set_send_buffer_size(shared.raw().send_buffer_size()? / 2)?;
    socket.set_recv_buffer_size(0)?;
    // SO_REUSEADDR lets overflow sockets share their address. The wildcards admit this one with
    // SO_REUSEPORT instead, which does not open the port to other users meanwhile.
    socket.set_reuse_address(true)?;
    let admit = |on| {
        let mut each = wildcards.iter().map(|it| it.raw()).chain([&socket]);
        each.try_for_each(|it| it.set_reuse_port(on))
    };
    let bound = admit(true).and_then(|()| socket.bind(&address.into()));
    admit(false).and(bound).map(|()| socket)
}
