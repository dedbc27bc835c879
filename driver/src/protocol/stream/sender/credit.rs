//! The credit that all streams to one endpoint share.
//!
//! Each stream's window protects its log. But the endpoint has one socket buffer for all of its
//! streams, so together they also keep their unconfirmed bytes within that buffer plus what the
//! path holds. Each probe carries the total sent to the endpoint. The answer, on whichever stream,
//! shows that all those bytes have left the buffer. A stalled subscriber therefore uses no credit.
//!
//! The streams also share one path, so those that the path limits level their rates here.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use crate::protocol::rtt::BaseRoundTrip;
use crate::protocol::{Key, Time};

/// The least that the kernel charges a socket buffer for one datagram.
const LEAST_COST: usize = 512;
/// The shortest time over which the rate of delivery is measured.
const RATE_PERIOD: Duration = Duration::from_millis(10);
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
    /// The size of the endpoint's socket buffer, or 0 if it is unknown. Aeron never reports it.
    buffer: u64,
    /// Running totals of bytes: sent, covered by a probe, and confirmed to have left the buffer.
    sent: u64,
    probed: u64,
    drained: u64,
    /// Twice the bytes that the path holds at the last measured rate.
    path: u64,
    /// When the present measurement of the rate began, and `drained` at that time.
    period_start: Time,
    period_drained: u64,
    /// The round trip of the path without queues.
    base: BaseRoundTrip,
    /// The rate that was levelled last.
    rate: Option<Rate>,
    /// The senders that are out of credit, in the order of their turns.
    pub waiting: VecDeque<usize>,
    /// Whether the sender being serviced was taken from the front of `waiting`.
    pub called: bool,
}

impl EndpointCredit {
    /// Whether the credit applies. A lone stream is bounded by its own window.
    fn is_shared(&self) -> bool {
        self.users > 1 && self.buffer > 0
    }

    pub fn has_credit(&self) -> bool {
        !self.is_shared() || self.sent - self.drained < self.buffer + self.path
    }

    /// Whether the sender being serviced may send new data without passing others that wait.
    #[inline]
    pub fn admits(&self) -> bool {
        self.has_credit() && (self.called || self.waiting.is_empty())
    }

    #[inline]
    pub fn on_sent(&mut self, datagrams: usize, bytes: usize) {
        self.sent += bytes.max(datagrams * LEAST_COST) as u64;
    }

    /// Whether a probe should go now, so that its answer comes before the credit runs out.
    #[inline]
    pub fn wants_probe(&self) -> bool {
        let unprobed = self.sent - self.probed;
        self.is_shared() && (unprobed >= self.buffer / 4 || (unprobed > 0 && !self.has_credit()))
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

    pub fn on_buffer(&mut self, buffer: u64) {
        self.buffer = buffer;
    }

    /// Takes in the answer to a probe that carried `total`.
    pub fn on_echo(&mut self, total: u64, round_trip: Duration, now: Time) {
        self.drained = self.drained.max(total.min(self.probed));
        let (base, elapsed) = (self.base.on_sample(round_trip, now), now - self.period_start);
        if elapsed >= base.max(RATE_PERIOD) {
            let delivered = (self.drained - self.period_drained) as f64;
            self.path = (2.0 * delivered * base.div_duration_f64(elapsed)) as u64;
            (self.period_start, self.period_drained) = (now, self.drained);
        }
    }
}

/// The credit of each endpoint that is sent to, by its address.
#[derive(Default)]
pub(super) struct Credits {
    pub entries: slab::Slab<EndpointCredit>,
    by_address: BTreeMap<Option<SocketAddr>, usize>,
}

impl Credits {
    /// Adds a sender to an endpoint's credit. Groups have no single endpoint, so they all share an
    /// entry without a known buffer, which limits nothing.
    pub fn join(&mut self, address: Option<SocketAddr>) -> usize {
        let index = *self
            .by_address
            .entry(address)
            .or_insert_with(|| self.entries.insert(EndpointCredit::default()));
        self.entries[index].users += 1;
        index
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
