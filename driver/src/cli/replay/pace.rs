//! When each message is due, at the recorded pace.

use std::time::{Duration, Instant, SystemTime};

/// How far a replay may fall behind its schedule and still catch up.
const MAX_LAG: Duration = Duration::from_millis(250);

/// A schedule that counts from the first message, so that late wake-ups do not add up. A delay
/// beyond [`MAX_LAG`] shifts the schedule, so that no burst follows the delay.
pub struct Pace {
    speed: f64,
    /// When the first message was replayed, and when the latest message was recorded.
    anchors: Option<(Instant, SystemTime)>,
    /// The recorded time from the first message to the last.
    recorded: Duration,
}

impl Pace {
    pub fn new(speed: f64) -> Self {
        Self { speed, anchors: None, recorded: Duration::ZERO }
    }

    /// The start of the schedule, and how long after that start the next message is due. There is
    /// no pause where the recorder's clock stepped back.
    pub fn due(&mut self, time: SystemTime, now: Instant) -> (Instant, Duration) {
        let (start, previous) = self.anchors.unwrap_or((now, time));
        self.anchors = Some((start, time));
        let pause = time.duration_since(previous).unwrap_or_default();
        self.recorded = self.recorded.saturating_add(pause);
        (start, self.offset())
    }

    /// Notes when the message that was last [due](Self::due) was passed on.
    pub fn passed_at(&mut self, now: Instant) {
        let offset = self.offset();
        if let Some((start, _)) = &mut self.anchors {
            let lag = now.saturating_duration_since(*start).saturating_sub(offset);
            if lag > MAX_LAG {
                *start += lag;
            }
        }
    }

    fn offset(&self) -> Duration {
        let offset = Duration::try_from_secs_f64(self.recorded.as_secs_f64() / self.speed);
        offset.unwrap_or(Duration::MAX)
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
    fn a_hold_up_moves_the_schedule_and_a_late_wake_up_does_not() {
        let (mut pace, start, millis) = (Pace::new(1.0), Instant::now(), Duration::from_millis);
        for (recorded, due, passed) in
            [(0, 0, 0), (50, 50, 90), (100, 100, 4100), (150, 4150, 4150)]
        {
            let (from, offset) = pace.due(SystemTime::UNIX_EPOCH + millis(recorded), start);
            assert_eq!(from + offset, start + millis(due));
            pace.passed_at(start + millis(passed));
        }
    }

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
