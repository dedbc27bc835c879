//! A token bucket, for pacing and for budgets.

use std::time::Duration;

use crate::protocol::Time;

/// The bytes that may be sent. A sender may overdraw the bucket by one datagram, and then waits.
pub(super) struct Bucket {
    tokens: f64,
    filled_at: Time,
}

impl Bucket {
    /// A bucket that starts full. The first refill caps it at its depth.
    pub fn full() -> Self {
        Self { tokens: f64::MAX, filled_at: Time(0) }
    }

    /// Adds what `rate`, in bytes per second, has earned, and returns the bytes available.
    #[inline]
    pub fn refill(&mut self, now: Time, rate: f64, depth: f64) -> usize {
        let earned = now.0.saturating_sub(self.filled_at.0) as f64 * rate * 1e-9;
        (self.tokens, self.filled_at) = ((self.tokens + earned).min(depth), now);
        self.tokens as usize
    }

    #[inline]
    pub fn add(&mut self, bytes: usize) {
        self.tokens += bytes as f64;
    }

    #[inline]
    pub fn spend(&mut self, bytes: usize) {
        self.tokens -= bytes as f64;
    }

    /// When the bucket will hold `bytes`.
    pub fn ready_at(&self, bytes: f64, rate: f64) -> Time {
        self.filled_at + Duration::from_secs_f64((bytes - self.tokens).max(0.0) / rate + 1e-6)
    }
}
