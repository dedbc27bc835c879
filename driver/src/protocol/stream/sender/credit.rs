//! The credit that all streams to one endpoint share.
//!
//! Each stream's window protects its log. But the endpoint has one socket buffer for all of its
//! streams, so together they also keep their unconfirmed datagrams within that buffer plus what the
//! path holds. A probe on any of the streams frees the credit of all, and is answered as soon as the
//! driver has read it. A stalled subscriber therefore uses no credit.
//!
//! The streams also share one path, so they share its MTU, and those that it limits level their
//! rates here.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::path_mtu::PathMtu;
use super::socket_buffer::{SocketBuffer, Traffic};
use crate::protocol::{Key, Time};

/// A rate that is older than this says nothing of the path.
const RATE_LIFE: Duration = Duration::from_secs(1);

/// A stream's pacing rate, and when it was levelled.
#[derive(Clone, Copy)]
struct Rate {
    bytes_per_second: f64,
    stream: Key,
    at: Time,
}

#[derive(Default)]
pub(in crate::protocol) struct EndpointCredit {
    users: usize,
    /// A group has no single endpoint, so this limits nothing there, and each receiver has its own.
    pub(super) buffer: SocketBuffer,
    pub(super) mtu: PathMtu,
    /// Running totals of the charge to the buffer: of all data, and of the data before the last probe.
    pub(super) sent: u64,
    pub(super) probed: u64,
    /// The length of the datagrams that the last sender to wait for credit wanted to send.
    pub(super) wanted: usize,
    /// The rate that was levelled last.
    rate: Option<Rate>,
    /// The senders that are out of credit, in the order of their turns.
    pub waiting: VecDeque<usize>,
    /// Whether the sender being serviced was taken from the front of `waiting`.
    pub called: bool,
}

impl EndpointCredit {
    pub fn has_credit(&self) -> bool {
        self.buffer.room(self.sent, self.wanted, Traffic::New) > 0
    }

    /// How many datagrams the sender being serviced may send. New data does not pass other senders
    /// that wait.
    #[inline]
    pub(super) fn room(&self, mtu: usize, traffic: Traffic) -> usize {
        let in_turn = traffic == Traffic::Resent || self.called || self.waiting.is_empty();
        if in_turn { self.buffer.room(self.sent, mtu, traffic) } else { 0 }
    }

    /// The total for a probe to carry.
    pub fn on_probe(&mut self) -> u64 {
        self.probed = self.sent;
        self.sent
    }

    /// Averages a stream's `rate` with the last rate of another stream. The sum of the two stays
    /// the same, so a cut is not lost.
    pub fn level(&mut self, stream: Key, rate: f64, now: Time) -> f64 {
        let other = self.rate.filter(|it| it.stream != stream && now - it.at < RATE_LIFE);
        let mean = other.map_or(rate, |other| other.bytes_per_second.midpoint(rate));
        self.rate = Some(Rate { bytes_per_second: mean, stream, at: now });
        mean
    }
}

/// The credit of each endpoint that is sent to, by its address.
#[derive(Default)]
pub(super) struct Credits {
    pub entries: slab::Slab<EndpointCredit>,
    by_address: BTreeMap<SocketAddr, usize>,
}

impl Credits {
    /// Adds a sender to an endpoint's credit. The sender of a group gets an entry of its own.
    pub fn join(&mut self, address: Option<SocketAddr>) -> usize {
        let mut add = || self.entries.insert(EndpointCredit::default());
        let index = match address {
            Some(address) => *self.by_address.entry(address).or_insert_with(add),
            None => add(),
        };
        self.entries[index].users += 1;
        index
    }

    /// Takes in that the endpoint of a credit has a new address, and so may lie on another path.
    pub fn on_moved(&mut self, index: usize, address: SocketAddr) {
        self.by_address.retain(|_, &mut other| other != index);
        self.by_address.insert(address, index);
        self.entries[index].mtu.on_newcomer();
    }

    pub fn leave(&mut self, index: usize, sender: usize) {
        let credit = &mut self.entries[index];
        credit.users -= 1;
        credit.waiting.retain(|&other| other != sender);
        if credit.users == 0 {
            self.entries.remove(index);
            self.by_address.retain(|_, &mut other| other != index);
        }
    }
}
