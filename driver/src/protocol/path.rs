//! Where datagrams come from and go to.

use std::net::{IpAddr, SocketAddr};

use super::wire::Ids;

/// Names one of the driver's sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SocketId(pub u32);

/// The other end of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Peer {
    pub address: SocketAddr,
    /// On a wildcard socket, the local address that the peer uses and expects replies from.
    pub local: Option<IpAddr>,
}

impl From<SocketAddr> for Peer {
    fn from(address: SocketAddr) -> Self {
        Self { address, local: None }
    }
}

/// The way between this driver and one peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Path {
    pub socket: SocketId,
    pub peer: Peer,
    pub tunnel: Option<Tunnel>,
}

/// One of several paths to the same peer on the same socket, told apart by a prefix on every
/// datagram. The layer that opens a tunnel has checked its peer, strips the prefix from what
/// arrives, and decides when the tunnel's session is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tunnel {
    pub id: TunnelId,
    /// Goes before each outgoing datagram.
    pub prefix: [u8; 8],
}

/// Names an open tunnel. It may be given to another once that has been closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct TunnelId(pub u32);

/// Identifies a sender or an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key {
    /// First, so that the keys of one session sort next to each other.
    pub ids: Ids,
    pub socket: SocketId,
    /// Set if it lives only as long as one tunnel. An endpoint's image can move between tunnels.
    pub(super) tunnel: Option<TunnelId>,
}

impl Key {
    pub fn new(socket: SocketId, ids: Ids) -> Self {
        Self { ids, socket, tunnel: None }
    }
}

/// Some bytes of a datagram.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Part<'a> {
    pub bytes: &'a [u8],
    /// Whether they end the datagram.
    pub last: bool,
}

impl Part<'_> {
    /// The most parts in one call to [`Wire::send`].
    pub const MAX: usize = 1024;
}

/// Sends datagrams.
pub(crate) trait Wire {
    /// Sends the datagrams that `parts` make up, in order, and returns how many were taken before the
    /// socket was full.
    fn send(&mut self, socket: SocketId, to: Peer, parts: &mut dyn Iterator<Item = Part>) -> usize;

    /// Sends one datagram. If the socket is full it is lost, like any other.
    fn send_one(&mut self, socket: SocketId, to: Peer, bytes: &[u8]) {
        self.send(socket, to, &mut std::iter::once(Part { bytes, last: true }));
    }

    /// The longest datagram that the route to `to` takes without fragments, if that is known.
    fn route_mtu(&self, _socket: SocketId, _to: SocketAddr) -> Option<usize> {
        None
    }

    /// Whether the kernel charges `socket` little more than their bytes for the runs `from` a peer.
    fn runs_are_cheap(&self, _socket: SocketId, _from: SocketAddr) -> bool {
        false
    }

    /// How many datagrams of `length` bytes pass through the kernel together.
    fn run_length(&self, length: usize) -> usize {
        (MAX_RUN_BYTES / length.max(1)).clamp(1, MAX_RUN)
    }
}

/// The limits on a run of datagrams that the kernel segments (GSO). It allows 64, but older kernels
/// count the headers too, which can take the room of two short datagrams.
pub(crate) const MAX_RUN: usize = 62;
pub(crate) const MAX_RUN_BYTES: usize = 65_507;
/// The most runs, and so the most datagrams, in one call to [`Wire::send`].
pub(super) const MAX_RUNS: usize = 2;
pub(crate) const MAX_DATAGRAMS: usize = MAX_RUNS * MAX_RUN;
