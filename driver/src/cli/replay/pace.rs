//! When each message is due, at the recorded pace.

use std::time::{Duration, Instant, SystemTime};

/// A schedule that counts from the first message, so that late wake-ups do not add up.
pub struct Pace {
    speed: f64,
    /// When the first message was replayed, and when the last was recorded.
    anchors: Option<(Instant, SystemTime)>,
    /// The recorded time from the first message to the last.
    recorded: Duration,
}

impl Pace {
    pub fn new(speed: f64) -> Self {
        Self { speed, anchors: None, recorded: Duration::ZERO }
    }

    /// The start of the schedule, and how long after it the next message is due. Where the
    /// recorder's clock stepped back there is no pause.
    pub fn due(&mut self, time: SystemTime, now: Instant) -> (Instant, Duration) {
        let (start, previous) = self.anchors.unwrap_or((now, time));
        self.anchors = Some((start, time));
        let pause = time.duration_since(previous).unwrap_or_default();
        self.recorded = self.recorded.saturating_add(pause);
        let due = Duration::try_from_secs_f64(self.recorded.as_secs_f64() / self.speed);
        (start, due.unwrap_or(Duration::MAX))
    }
}

pub fn parse_speed(text: &str) -> Result<f64, &'static str> {
    let speed = text.parse().ok().filter(|speed: &f64| speed.is_finite() && *speed > 0.0);
    speed.ok_or("use a number above 0, such as 10 or 0.5")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_are_scaled_and_a_step_back_is_none() {
        let (mut pace, start) = (Pace::new(2.0), Instant::now());
        for (recorded, due) in [(100, 0), (104, 2), (50, 2), (52, 3)] {
            let time = SystemTime::UNIX_EPOCH + Duration::from_secs(recorded);
            let now = start + Duration::from_secs(due * 7);
            assert_eq!(pace.due(time, now), (start, Duration::from_secs(due)));
        }
    }
}
