//! What a run does.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::harness::HEADER_LENGTH;

/// The traffic of one run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Workload {
    /// How messages are sent and what is measured.
    pub pattern: Pattern,
    /// Message lengths in bytes, used in turn. Each is at least 8.
    pub sizes: Vec<usize>,
    /// How long messages flow before measuring starts.
    pub warm_up: Duration,
    /// How long they flow after that.
    pub duration: Duration,
}

/// How messages are sent and what is measured.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Pattern {
    /// One way, as fast as they are taken, and counted at the receiver.
    Throughput {
        /// How many streams get a message in turn.
        streams: usize,
        /// The shape of the loops.
        pacing: Pacing,
    },
    /// One way on one stream, as fast as they are taken, and counted at the receiver. Both sides
    /// block.
    Blocking,
    /// There and back with one message in flight. Both sides spin.
    RoundTrip,
    /// There and back on a schedule that does not wait for replies. Both sides block. Time runs
    /// from when a message was due, so a stall counts against every message that it delays.
    FixedRate {
        /// Messages per second.
        rate: u32,
    },
    /// One message on each stream, and then nothing: for the services' [`Footprint`](crate::Footprint).
    Quiet {
        /// How many streams there are.
        streams: usize,
    },
}

/// The shape of the throughput loops.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pacing {
    /// How many messages each stream is sent between calls of
    /// [`do_work`](crate::Transport::do_work), and the most that one poll takes from it.
    pub burst: usize,
    /// The reader pauses after a poll that found fewer messages than this for each stream. A reader that chases
    /// the tail takes cache lines away from the writer.
    pub back_off_below: usize,
    /// How long it then spins, for each stream, so that a poll finds as much on each as on a lone one.
    pub back_off: Duration,
}

impl Default for Pacing {
    fn default() -> Self {
        Self { burst: 256, back_off_below: 256, back_off: Duration::from_micros(10) }
    }
}

impl Workload {
    /// How many streams go from the source to the sink, and how many come back.
    pub fn streams(&self) -> (usize, usize) {
        match self.pattern {
            Pattern::Throughput { streams, .. } | Pattern::Quiet { streams } => (streams, 0),
            Pattern::Blocking => (1, 0),
            Pattern::RoundTrip | Pattern::FixedRate { .. } => (1, 1),
        }
    }

    /// The length of the longest message.
    pub fn max_size(&self) -> usize {
        self.sizes.iter().copied().max().unwrap_or(HEADER_LENGTH)
    }

    /// The mean length of a message, rounded down.
    pub fn mean_size(&self) -> usize {
        self.sizes.iter().sum::<usize>().checked_div(self.sizes.len()).unwrap_or(HEADER_LENGTH)
    }

    pub(crate) fn check(&self) -> Result<()> {
        let allowed = HEADER_LENGTH..=1 << 30;
        if self.sizes.is_empty() || !self.sizes.iter().all(|size| allowed.contains(size)) {
            return Err(format!("sizes must be from 8 bytes to 1 GiB, not {:?}", self.sizes).into());
        }
        match self.pattern {
            Pattern::Throughput { streams: 0, .. } | Pattern::Quiet { streams: 0 } => {
                Err("there must be a stream".into())
            }
            Pattern::Throughput { pacing: Pacing { burst: 0, .. }, .. } => {
                Err("a burst must have a message".into())
            }
            Pattern::FixedRate { rate: 0 } => Err("the rate must be above 0".into()),
            _ => Ok(()),
        }
    }
}
