//! The network as a transport sees it: the sockets, with encryption in front of them if the driver
//! has keys.

use std::net::SocketAddr;

use super::meter::RunMeter;
use super::send::SendSockets;
use crate::protocol::{Part, Peer, SocketId, Time, Transport, Wire};
use crate::secure::{Encryption, OVERHEAD};

/// Room for the longest datagram.
const OPENED_LENGTH: usize = 1 << 16;

pub(super) struct NetworkIo {
    pub sockets: SendSockets,
    pub encryption: Option<Box<Encryption>>,
    pub meter: RunMeter,
    /// The time of the engine's step.
    now: Time,
    opened: Vec<u8>,
}

impl NetworkIo {
    pub fn new(sockets: SendSockets, encryption: Option<Encryption>) -> Self {
        let opened = vec![0; if encryption.is_some() { OPENED_LENGTH } else { 0 }];
        let (encryption, meter) = (encryption.map(Box::new), RunMeter::default());
        Self { sockets, encryption, meter, now: Time(0), opened }
    }

    /// Passes datagrams from one peer to `transport`. With encryption, only authentic datagrams are
    /// passed, decrypted.
    #[inline]
    pub fn receive<'a>(
        &mut self,
        (socket, from): (SocketId, Peer),
        datagrams: impl Iterator<Item = &'a [u8]>,
        transport: &mut Transport,
    ) {
        let now = self.now;
        if self.encryption.is_none() {
            return transport.on_datagrams(socket, from, datagrams, now, self);
        }
        let mut plain = std::mem::take(&mut self.opened);
        for datagram in datagrams {
            // The transport borrows the encryption in between, to send.
            let opened = self.encryption.as_mut().and_then(|encryption| {
                encryption.open((socket, from), datagram, &mut plain, now, &mut self.sockets)
            });
            if let Some((length, from)) = opened {
                transport.on_datagrams(socket, from, std::iter::once(&plain[..length]), now, self);
            }
        }
        self.opened = plain;
    }

    /// Notes the time of the engine's step.
    #[inline]
    pub fn set_time(&mut self, now: Time) {
        self.now = now;
        self.sockets.xdp.iter_mut().for_each(|xdp| xdp.now = now);
    }

    /// What is added to each datagram.
    #[inline]
    fn overhead(&self) -> usize {
        if self.encryption.is_some() { OVERHEAD } else { 0 }
    }

    /// The errors that have not been reported to the conductor yet.
    #[inline]
    pub fn problems(&mut self) -> &mut Vec<String> {
        if let Some(encryption) = &mut self.encryption {
            self.sockets.problems.append(&mut encryption.problems);
        }
        &mut self.sockets.problems
    }
}

impl Wire for NetworkIo {
    #[inline]
    fn send(&mut self, socket: SocketId, to: Peer, parts: &mut dyn Iterator<Item = Part>) -> usize {
        match &mut self.encryption {
            None => self.sockets.send(socket, to, parts),
            Some(encryption) => encryption.send((socket, to), parts, self.now, &mut self.sockets),
        }
    }

    #[inline]
    fn runs_are_cheap(&self, socket: SocketId, from: SocketAddr) -> bool {
        self.meter.runs_are_cheap(socket, from, self.now)
    }

    fn route_mtu(&self, socket: SocketId, to: SocketAddr) -> Option<usize> {
        Some(self.sockets.route_mtu(socket, to)?.saturating_sub(self.overhead()))
    }

    #[inline]
    fn run_length(&self, length: usize) -> usize {
        self.sockets.run_length(length + self.overhead())
    }
}
