//! What a run measured.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// The measured part of a run in which every message arrived, in order and at its full length.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Outcome {
    /// Messages received, or round trips made.
    pub messages: u64,
    /// Their payload, counted one way.
    pub bytes: u64,
    /// How long that took.
    pub seconds: f64,
    /// The times of the round trips, if there were any.
    pub latency: Option<Latency>,
    /// What the services took.
    pub footprint: Footprint,
}

/// What a run cost besides the work of its two sides.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Footprint {
    /// The share of one core that the services used together while the workload ran.
    pub cpu_share: f64,
    /// By how many bytes the run's files and the services' own memory grew, from before there
    /// were any streams to the end of the workload.
    pub memory: u64,
    /// The private memory of the two sides at the end of the workload, in bytes.
    pub sides_memory: u64,
}

impl Outcome {
    /// Messages per second.
    pub fn message_rate(&self) -> f64 {
        self.messages as f64 / self.seconds
    }

    /// Payload bytes per second.
    pub fn byte_rate(&self) -> f64 {
        self.bytes as f64 / self.seconds
    }
}

/// Percentiles of the round trip, to three significant digits.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Latency {
    /// The median.
    pub p50_ns: u64,
    /// The 90th percentile.
    pub p90_ns: u64,
    /// The 99th.
    pub p99_ns: u64,
    /// The 99.9th.
    pub p999_ns: u64,
    /// The longest.
    pub max_ns: u64,
}

impl Latency {
    pub(crate) fn of(times: &Histogram<u64>) -> Self {
        Self {
            p50_ns: times.value_at_quantile(0.5),
            p90_ns: times.value_at_quantile(0.9),
            p99_ns: times.value_at_quantile(0.99),
            p999_ns: times.value_at_quantile(0.999),
            max_ns: times.max(),
        }
    }
}
