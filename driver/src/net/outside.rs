//! The network as a transport sees it: the sockets themselves, or else a vault in front of them.

use super::send::Outlets;
use crate::protocol::{Peer, SocketId, Time, Transport, Wire};
use crate::secure::Vault;

/// Room for the longest datagram.
const OPENED_LENGTH: usize = 1 << 16;

pub(super) struct Outside {
    pub outlets: Outlets,
    pub vault: Option<Box<Vault>>,
    /// The time of the engine's step.
    pub now: Time,
    opened: Vec<u8>,
}

impl Outside {
    pub fn new(outlets: Outlets, vault: Option<Vault>) -> Self {
        let opened = vec![0; if vault.is_some() { OPENED_LENGTH } else { 0 }];
        Self { outlets, vault: vault.map(Box::new), now: Time(0), opened }
    }

    /// Passes datagrams from one peer to `transport`. With a vault, only those that it opens.
    #[inline]
    pub fn pass_in<'a>(
        &mut self,
        (socket, from): (SocketId, Peer),
        datagrams: impl Iterator<Item = &'a [u8]>,
        transport: &mut Transport,
    ) {
        let now = self.now;
        if self.vault.is_none() {
            return transport.on_datagrams(socket, from, datagrams, now, self);
        }
        let mut plain = std::mem::take(&mut self.opened);
        for datagram in datagrams {
            let Some(vault) = &mut self.vault else { break };
            let opened = vault.open((socket, from), datagram, &mut plain, now, &mut self.outlets);
            if let Some((length, from)) = opened {
                transport.on_datagrams(socket, from, std::iter::once(&plain[..length]), now, self);
            }
        }
        self.opened = plain;
    }

    /// What an operator should know, and the conductor has not been told.
    #[inline]
    pub fn problems(&mut self) -> &mut Vec<String> {
        if let Some(vault) = &mut self.vault {
            self.outlets.problems.append(&mut vault.problems);
        }
        &mut self.outlets.problems
    }
}

impl Wire for Outside {
    #[inline]
    fn send(
        &mut self,
        socket: SocketId,
        to: Peer,
        prefix: &[u8],
        datagrams: &mut dyn Iterator<Item = &[u8]>,
    ) -> usize {
        match &mut self.vault {
            None => self.outlets.send(socket, to, prefix, datagrams),
            Some(vault) => vault.send((socket, to), prefix, datagrams, self.now, &mut self.outlets),
        }
    }
}
