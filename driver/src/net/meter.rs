//! Measures what the kernel charges a socket for an offloaded run of datagrams.
//!
//! Over loopback and virtual devices a run arrives whole, and costs little more than its bytes. From a
//! network card it may be coalesced too, but each datagram then keeps a buffer of its own. A sender
//! that is told that runs are cheap can keep half as many datagrams again in flight.

use std::net::SocketAddr;
use std::time::Duration;

use crate::protocol::{SocketId, Time};

/// A read of this many bytes is worth measuring.
pub(super) const BULK: usize = 16 << 10;
/// The time between measurements, and how long their result holds.
const INTERVAL: Duration = Duration::from_millis(1);
const LIFE: Duration = Duration::from_millis(100);
/// How many measurements in a row must agree. One can be too low, if more arrives during the read.
const AGREEING: u32 = 3;

/// The measurements of the last peer that sent in bulk.
#[derive(Default)]
pub(super) struct RunMeter {
    peer: Option<(SocketId, SocketAddr)>,
    /// How many measurements in a row have found runs cheap, and when the last was made.
    cheap: u32,
    measured_at: Time,
    wanted: bool,
    /// Whether the last read left the socket empty. Until then, the kernel may go on charging for
    /// what has been read.
    emptied: bool,
}

impl RunMeter {
    /// Whether to ask the kernel for the socket's charge before the next read.
    #[inline]
    pub fn wants_charge(&self, socket: SocketId) -> bool {
        self.wanted && self.emptied && self.peer.is_some_and(|(own, _)| own == socket)
    }

    /// Notes a read of `bytes` that ended with a datagram `from` a peer, and the `charge` before it.
    #[inline]
    pub fn on_read(
        &mut self,
        (socket, from): (SocketId, Option<SocketAddr>),
        bytes: usize,
        charge: Option<usize>,
        emptied: bool,
        now: Time,
    ) {
        if let Some(from) = from.filter(|&from| bytes >= BULK && self.peer != Some((socket, from)))
        {
            *self = Self { peer: Some((socket, from)), ..Self::default() };
        }
        if self.peer.is_none_or(|(own, _)| own != socket) {
            return;
        }
        self.emptied = emptied;
        match charge {
            _ if bytes == 0 => {}
            // A lower charge means that the run came after the kernel was asked.
            Some(charge) if bytes >= BULK && charge >= bytes => {
                let cheap = charge <= bytes + bytes / 8;
                self.cheap = if cheap { self.cheap.saturating_add(1) } else { 0 };
                (self.measured_at, self.wanted) = (now, false);
            }
            _ => self.wanted = bytes >= BULK && now - self.measured_at >= INTERVAL,
        }
    }

    /// Forgets the result, because the kernel is about to cut runs up.
    pub fn reset(&mut self) {
        self.cheap = 0;
    }

    pub fn runs_are_cheap(&self, socket: SocketId, from: SocketAddr, now: Time) -> bool {
        self.peer == Some((socket, from)) && self.cheap >= AGREEING && now - self.measured_at < LIFE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_cheap_only_while_the_kernel_says_so() {
        let (socket, from) = (SocketId(0), SocketAddr::from(([192, 0, 2, 1], 1)));
        let (mut meter, mut now) = (RunMeter::default(), Time(1 << 40));
        let mut read_for = |milliseconds, charge| {
            for _ in 0..milliseconds {
                let charge = meter.wants_charge(socket).then_some(charge);
                meter.on_read((socket, Some(from)), 64_000, charge, true, now);
                now = now + INTERVAL;
            }
            let other = SocketAddr::from(([192, 0, 2, 2], 1));
            assert!(!meter.runs_are_cheap(socket, other, now));
            assert!(!meter.runs_are_cheap(socket, from, now + LIFE));
            meter.runs_are_cheap(socket, from, now)
        };
        assert!(!read_for(3, 65_000) && read_for(5, 65_000));
        assert!(!read_for(2, 100_000));
        assert!(!read_for(20, 0));
    }
}
