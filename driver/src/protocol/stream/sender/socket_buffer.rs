//! A receiver's socket buffer, counted as its kernel counts it.
//!
//! Linux charges a socket for the memory that holds a datagram, which is much more than a short
//! datagram's length. A sender adds up that charge, and puts the total in each probe. The answer shows
//! that everything up to that total has left the buffer.

use std::time::Duration;

use crate::protocol::Time;
use crate::protocol::rtt::BaseRoundTrip;

/// The charge for a datagram that fits an Ethernet frame: a network card's receive buffer of 2 KiB,
/// and the kernel's `sk_buff`.
const FRAME_CHARGE: usize = 2048 + 256;
/// The most bytes of a datagram that each IP fragment carries on Ethernet.
const FRAGMENT: usize = 1448;
/// Where runs are cheap, the charge beyond its length for each datagram in a run of at least `MIN_RUN`.
const RUN_OVERHEAD: usize = 64;
const MIN_RUN: usize = 4;
/// The shortest time over which the rate of delivery is measured.
const RATE_PERIOD: Duration = Duration::from_millis(10);
/// This much of a round trip may be spent in the hosts rather than on the path.
const HOST_DELAY: Duration = Duration::from_millis(1);
/// A path is taken to deliver at least this much charge each second, so that a stream that has been
/// quiet can send a burst of lone messages.
const LEAST_RATE: f64 = 32e6;

/// The most that the kernel is expected to charge for a datagram of `length` bytes.
#[inline]
pub(super) fn charge(length: usize) -> u64 {
    // A datagram is stored with its headers in a block whose size is a power of two, unless it
    // arrives in fragments.
    let whole = (length + 512).next_power_of_two() + 256;
    whole.max(length.div_ceil(FRAGMENT).max(1) * FRAME_CHARGE) as u64
}

/// What a sender wants to send.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Traffic {
    New,
    Resent,
}

#[derive(Default)]
pub(super) struct SocketBuffer {
    /// The size that the receiver reports, which is half of what its kernel allows. It is 0 if it is
    /// unknown: Aeron never reports it.
    pub size: u64,
    /// Whether the receiver has found that an offloaded run costs little more than its bytes.
    pub cheap_runs: bool,
    /// The total charge that is confirmed to have left the buffer.
    drained: u64,
    /// Twice the charge that the path holds at the last measured rate.
    path: u64,
    /// When the present measurement of the rate began, and `drained` at that time.
    period_start: Time,
    period_drained: u64,
    /// The round trip of the path without queues.
    base: BaseRoundTrip,
}

impl SocketBuffer {
    /// The buffer of a receiver that joins when `sent` has been charged.
    pub fn joining_at(sent: u64) -> Self {
        Self { drained: sent, period_drained: sent, ..Self::default() }
    }

    /// The charge for a datagram of `length` bytes that is sent among `count` full ones.
    #[inline]
    pub fn charge(&self, length: usize, count: usize) -> u64 {
        if self.cheap_runs && count >= MIN_RUN {
            (length + RUN_OVERHEAD) as u64
        } else {
            charge(length)
        }
    }

    /// How many datagrams of length `mtu` may follow the total charge `sent`.
    #[inline]
    pub fn room(&self, sent: u64, mtu: usize, traffic: Traffic) -> usize {
        if self.size == 0 {
            return usize::MAX;
        }
        // The last quarter of the buffer is left for resends and control datagrams. The kernel may
        // also go on charging for that much after it has been read.
        let share = if traffic == Traffic::New { self.size * 3 / 2 } else { self.size * 7 / 4 };
        // Resends are often short and scattered, and then make no run.
        let run = if traffic == Traffic::New { MIN_RUN } else { 0 };
        let outstanding = sent - self.drained;
        let room = (share + self.path).saturating_sub(outstanding) / self.charge(mtu, run);
        // An empty buffer takes one datagram of any length.
        (room as usize).max(usize::from(outstanding == 0))
    }

    /// The charge after which to send a probe, so that its answer comes before the room runs out.
    #[inline]
    pub fn probe_interval(&self) -> u64 {
        if self.size == 0 { u64::MAX } else { (self.size * 3 / 2 + self.path) / 4 }
    }

    /// Takes in the answer to a probe that carried `total`.
    pub fn on_echo(&mut self, total: u64, round_trip: Duration, now: Time) {
        self.drained = self.drained.max(total);
        let (base, elapsed) = (self.base.on_sample(round_trip, now), now - self.period_start);
        if elapsed >= base.max(RATE_PERIOD) {
            let rate = (self.drained - self.period_drained) as f64 / elapsed.as_secs_f64();
            let on_path = base.saturating_sub(HOST_DELAY).as_secs_f64();
            self.path = (2.0 * rate.max(LEAST_RATE) * on_path) as u64;
            (self.period_start, self.period_drained) = (now, self.drained);
        }
    }
}
