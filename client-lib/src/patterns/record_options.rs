//! The policies that a recording is started with.

use std::time::Duration;

use crate::Durability;
use crate::control::Policy;

/// How a recording is synced and how much of it is kept. They are stored with the recording, and
/// whatever is not set stays as it was: in a new one, a sync each second and no limits.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct RecordOptions(pub(crate) Policy);

impl RecordOptions {
    /// Options that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// When to sync. With [`Durability::BeforeAcknowledging`], all that a publisher's
    /// [`flush`](crate::Publication::flush) has waited for outlives a power loss.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.0.sync_ns = Some(match durability {
            Durability::Interval(interval) => nanoseconds(interval),
            _ => 0,
        });
        self
    }

    /// Removes messages some time after they are this old. `Duration::MAX` lifts the limit.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.0.max_age_ns = Some(nanoseconds(age));
        self
    }

    /// Removes the oldest messages while the files are larger than this. `u64::MAX` lifts the limit.
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.0.max_bytes = Some(bytes);
        self
    }
}

fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}
