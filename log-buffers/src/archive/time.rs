//! Wall-clock times as they are stored.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Nanoseconds since 1970 UTC. Times outside the years 1677 to 2262 are clamped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// Before every other time.
    pub const MIN: Self = Self(i64::MIN);

    /// The wall-clock time, which can go backwards.
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// The time `duration` before this one.
    pub fn saturating_sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub_unsigned(nanoseconds(duration)))
    }
}

pub(super) fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Self(0i64.saturating_add_unsigned(nanoseconds(after))),
            Err(before) => Self(0).saturating_sub(before.duration()),
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let distance = Duration::from_nanos(time.0.unsigned_abs());
        if time.0 < 0 { UNIX_EPOCH - distance } else { UNIX_EPOCH + distance }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_timestamp_survives_system_time() {
        for time in [i64::MIN, -1, 0, 1, i64::MAX].map(Timestamp) {
            assert_eq!(Timestamp::from(SystemTime::from(time)), time);
        }
    }

    #[test]
    fn distant_times_saturate() {
        let millennium = Duration::from_secs(1000 * 365 * 86_400);
        assert_eq!(Timestamp::from(UNIX_EPOCH + millennium), Timestamp(i64::MAX));
        assert_eq!(Timestamp::from(UNIX_EPOCH - millennium), Timestamp::MIN);
    }
}
