//! The credit that all streams to one endpoint share.
//!
//! Each stream's window says what its log can take. The endpoint has one socket buffer for them
//! all, so together they also keep what is unconfirmed within that buffer plus what the path holds.
//! A probe carries the lane's running total. Its answer, on whichever stream, shows that everything
//! before it has left the buffer. A stalled subscriber therefore uses none of this credit.
//!
//! The streams also share one path, so those that it slows down level their rates here.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use crate::protocol::{Key, Time};

/// The kernel charges a buffer at least this much for a datagram, in the units that it grants.
const LEAST_COST: usize = 512;
/// The shortest time over which the rate of delivery is measured.
const RATE_PERIOD: Duration = Duration::from_millis(10);
/// A rate that is older than this says nothing of the path.
const RATE_LIFE: Duration = Duration::from_secs(1);
/// The path's own round trip is the least seen in the last one to two of these.
const BASE_WINDOW: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(in crate::protocol) struct Lane {
    users: usize,
    /// The endpoint's buffer, or 0 if it has not said: Aeron never does.
    buffer: u64,
    /// Running totals: what has been sent, followed by a probe, and confirmed.
    sent: u64,
    probed: u64,
    drained: u64,
    /// Twice what the path holds at the last measured rate.
    path: u64,
    /// When the measurement of the rate began, and `drained` then.
    period: (Time, u64),
    /// The least round trips of this window and the last, and when this one ends.
    base: (Duration, Duration, Time),
    /// The rate that was levelled last, whose it was and when.
    rate: Option<(f64, Key, Time)>,
    /// The senders that are out of credit, in the order of their turns.
    pub waiting: VecDeque<usize>,
    /// Whether it is the turn of the sender being served.
    pub called: bool,
}

impl Lane {
    /// A lone stream is bounded by its window.
    fn is_shared(&self) -> bool {
        self.users > 1 && self.buffer > 0
    }

    pub fn has_credit(&self) -> bool {
        !self.is_shared() || self.sent - self.drained < self.buffer + self.path
    }

    /// Whether the sender being served may send new data, without passing others that wait.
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

    /// The mean of a stream's `rate` and the last of another. Their sum stays, so a cut is kept.
    pub fn level(&mut self, stream: Key, rate: f64, now: Time) -> f64 {
        let other = self.rate.filter(|&(_, whose, at)| whose != stream && now - at < RATE_LIFE);
        let mean = other.map_or(rate, |(other, ..)| other.midpoint(rate));
        self.rate = Some((mean, stream, now));
        mean
    }

    pub fn on_buffer(&mut self, buffer: u64) {
        self.buffer = buffer;
    }

    /// Takes in the answer to a probe that carried `total`.
    pub fn on_echo(&mut self, total: u64, round_trip: Duration, now: Time) {
        self.drained = self.drained.max(total.min(self.probed));
        if now >= self.base.2 {
            let last = if self.base.2 == Time(0) { round_trip } else { self.base.0 };
            self.base = (round_trip, last, now + BASE_WINDOW);
        }
        self.base.0 = self.base.0.min(round_trip);
        let (base, elapsed) = (self.base.0.min(self.base.1), now - self.period.0);
        if elapsed >= base.max(RATE_PERIOD) {
            let delivered = (self.drained - self.period.1) as f64;
            self.path = (2.0 * delivered * base.div_duration_f64(elapsed)) as u64;
            self.period = (now, self.drained);
        }
    }
}

/// The lanes in use, by the endpoint's address.
#[derive(Default)]
pub(super) struct Lanes {
    lanes: slab::Slab<Lane>,
    by_address: BTreeMap<Option<SocketAddr>, usize>,
}

impl Lanes {
    /// Groups have no one endpoint. They all join a lane that never learns of a buffer.
    pub fn join(&mut self, address: Option<SocketAddr>) -> usize {
        let index =
            *self.by_address.entry(address).or_insert_with(|| self.lanes.insert(Lane::default()));
        self.lanes[index].users += 1;
        index
    }

    pub fn leave(&mut self, index: usize, sender: usize) {
        let lane = &mut self.lanes[index];
        lane.users -= 1;
        lane.waiting.retain(|&other| other != sender);
        if lane.users == 0 {
            self.lanes.remove(index);
            self.by_address.retain(|_, &mut other| other != index);
        }
    }

    #[inline]
    pub fn get(&mut self, index: usize) -> Option<&mut Lane> {
        self.lanes.get_mut(index)
    }
}

impl std::ops::Index<usize> for Lanes {
    type Output = Lane;

    fn index(&self, index: usize) -> &Lane {
        &self.lanes[index]
    }
}

impl std::ops::IndexMut<usize> for Lanes {
    fn index_mut(&mut self, index: usize) -> &mut Lane {
        &mut self.lanes[index]
    }
}
