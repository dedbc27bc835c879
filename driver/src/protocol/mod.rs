//! The UDP protocol, without I/O: datagrams, commands and the time go in, and datagrams and events
//! come out. `net` runs it on real sockets, and the simulator on virtual ones.

pub(crate) mod mesh;
mod messages;
mod receiver;
mod rtt;
mod sender;
mod standing;
mod time;
mod timers;
mod transport;
pub(crate) mod wire;

use std::net::{IpAddr, SocketAddr};

pub(crate) use messages::*;
use standing::Standing;
pub(crate) use time::Time;
pub(crate) use transport::Transport;

use crate::counters::{Counter, Counters};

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

/// Where datagrams go.
pub(crate) trait Wire {
    /// Sends `datagrams` in order, each after `prefix`, and returns how many were taken before the
    /// socket was full.
    fn send(
        &mut self,
        socket: SocketId,
        to: Peer,
        prefix: &[u8],
        datagrams: &mut dyn Iterator<Item = &[u8]>,
    ) -> usize;
}

/// What senders and receivers are given to work with.
struct Context<'a> {
    now: Time,
    /// No peer times out before this. After a stall of this process its silence means nothing.
    grace: Time,
    /// Names this transport to its peers.
    node: u64,
    wire: &'a mut dyn Wire,
    hops: &'a mut mesh::Hops,
    counters: &'a Counters,
    events: &'a mut Vec<Event>,
    rng: &'a mut fastrand::Rng,
}

impl Context<'_> {
    /// As [`Wire::send`], where the socket may stand for a hop of a circuit.
    #[inline]
    fn send(
        &mut self,
        socket: SocketId,
        to: Peer,
        datagrams: &mut dyn Iterator<Item = &[u8]>,
    ) -> usize {
        match self.hops.carries(socket) {
            true => self.hops.send(socket, to, datagrams, self.wire),
            false => self.wire.send(socket, to, &[], datagrams),
        }
    }

    /// Sends a control datagram. If the socket is full it is lost, like any other.
    fn send_control(&mut self, socket: SocketId, to: Peer, packet: &[u8]) {
        self.send(socket, to, &mut std::iter::once(packet));
        self.count(Counter::ControlSent);
    }

    fn count(&self, counter: Counter) {
        self.counters.add(counter, 1);
    }
}
