//! Noticing a destination that does not keep up with the others.

use std::time::Duration;

use crate::protocol::Time;

/// How long a destination that need not be waited for may take to get where the others are.
pub(super) const PATIENCE: Duration = Duration::from_millis(500);

/// The position that a destination has yet to reach, and by when.
#[derive(Clone, Copy, Default)]
pub(super) struct Lag(Option<(u64, Time)>);

impl Lag {
    /// Whether a destination that has `reached` a position is late, when the others are at `pace`.
    #[inline]
    pub fn is_late(&mut self, reached: u64, pace: u64, now: Time) -> bool {
        if self.0.is_none_or(|(goal, _)| reached >= goal) {
            self.0 = (reached < pace).then(|| (pace, now + PATIENCE));
        }
        self.0.is_some_and(|(_, due)| now >= due)
    }

    /// When the destination will be late, unless it is already.
    #[inline]
    pub fn deadline(&self, now: Time) -> Time {
        self.0.map(|(_, due)| due).filter(|&due| due > now).unwrap_or(Time::NEVER)
    }
}
