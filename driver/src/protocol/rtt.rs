//! The round trip to a peer, smoothed as in RFC 6298, and the timers that follow from it.

use std::time::Duration;

/// Assumed until the first measurement.
const INITIAL: Duration = Duration::from_millis(2);
/// Longer samples are stalls of a process, or forged.
const LONGEST: Duration = Duration::from_secs(5);
/// The least margin: about how late a sleeping peer can be on an idle machine.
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

    /// The wait after `failures` unanswered tries. It doubles only with every third, because chance
    /// alone loses a few in a row, and stops at `ceiling` or twice the timeout.
    pub fn backed_off(&self, failures: u32, ceiling: Duration) -> Duration {
        let timeout = self.timeout();
        (timeout * (1 << (failures / 3).min(16))).min(ceiling.max(timeout * 2))
    }
}
