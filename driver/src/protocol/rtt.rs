//! The round trip to a peer, smoothed as in RFC 6298, and the timers that follow from it.

use std::time::Duration;

use super::Time;

/// Assumed until the first measurement.
const INITIAL: Duration = Duration::from_millis(2);
/// A longer sample comes from a stalled process, or is forged.
const LONGEST: Duration = Duration::from_secs(5);
/// The least margin of a timeout: about how late a sleeping peer wakes on an idle machine.
const GRANULARITY: Duration = Duration::from_micros(150);

#[derive(Clone, Copy, Debug)]
pub(super) struct RoundTrip {
    smoothed: Duration,
    variation: Duration,
    measured: bool,
}

impl Default for RoundTrip {
    fn default() -> Self {
        Self { smoothed: INITIAL, variation: INITIAL / 2, measured: false }
    }
}

impl RoundTrip {
    /// An estimate that the peer made.
    pub fn told(smoothed: Duration, variation: Duration) -> Self {
        Self { smoothed: smoothed.min(LONGEST), variation: variation.min(LONGEST), measured: true }
    }

    pub fn on_sample(&mut self, sample: Duration) {
        if !self.measured {
            *self = Self::told(sample, sample / 4);
            return;
        }
        // One stall must not slow repairs for long, so a sample counts as at most a few timeouts.
        let sample = sample.min(self.timeout() * 4).min(LONGEST);
        if sample < self.smoothed / 2 {
            // A queue has drained, which is no reason to expect later answers.
            *self = Self::told((self.smoothed + sample) / 2, self.variation / 2);
            return;
        }
        self.variation = (self.variation * 3 + self.smoothed.abs_diff(sample)) / 4;
        self.smoothed = (self.smoothed * 7 + sample) / 8;
    }

    pub fn is_measured(&self) -> bool {
        self.measured
    }

    pub fn smoothed(&self) -> Duration {
        self.smoothed
    }

    pub fn variation(&self) -> Duration {
        self.variation
    }

    /// How long an answer may take before it counts as lost.
    pub fn timeout(&self) -> Duration {
        self.smoothed + (self.variation * 4).max(self.smoothed / 4).max(GRANULARITY)
    }

    /// The wait after `failures` unanswered tries. It doubles only with every third try, because
    /// chance alone loses a few in a row. It never exceeds the larger of `ceiling` and twice the
    /// timeout.
    pub fn backed_off(&self, failures: u32, ceiling: Duration) -> Duration {
        let timeout = self.timeout();
        (timeout * (1 << (failures / 3).min(16))).min(ceiling.max(timeout * 2))
    }
}

/// The round trip of a path without queues: the least of the last 10 to 20 seconds.
#[derive(Default)]
pub(super) struct BaseRoundTrip {
    /// The least samples of the current window and of the one before.
    current: Option<Duration>,
    previous: Option<Duration>,
    window_start: Time,
}

impl BaseRoundTrip {
    const WINDOW: Duration = Duration::from_secs(10);

    /// Takes in a sample, and returns the base round trip.
    pub fn on_sample(&mut self, sample: Duration, now: Time) -> Duration {
        if now - self.window_start > Self::WINDOW {
            (self.previous, self.window_start) = (self.current.take(), now);
        }
        let least = self.current.map_or(sample, |least| least.min(sample));
        self.current = Some(least);
        self.previous.map_or(least, |previous| previous.min(least))
    }

    /// The least sample of the current window.
    pub fn current(&self) -> Duration {
        self.current.unwrap_or(Duration::MAX)
    }
}
