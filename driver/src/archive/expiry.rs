//! Decides when a recorder applies its recording's retention limits.

use std::time::{Duration, Instant};

use termline_log::Sequence;
use termline_log::archive::{RecordingWriter, Result, Retention, Timestamp};

/// The age of the terms is checked ten times per `max_age`, with a period between these bounds.
const MIN_PERIOD: Duration = Duration::from_millis(100);
const MAX_PERIOD: Duration = Duration::from_secs(60);

pub(super) struct Expiry {
    retention: Retention,
    /// When retention was last applied, and the term that was then the newest.
    last: Option<(Instant, Option<u64>)>,
    /// The recording's end at that time, if some messages were not confirmed.
    awaited: Option<Sequence>,
}

impl Expiry {
    pub fn new(retention: Retention) -> Self {
        Self { retention, last: None, awaited: None }
    }

    /// Removes expired terms: at the start, after each new term, and periodically. If mirrors are
    /// needed, only messages below `confirmed` are removed, and the rest once they are confirmed.
    pub fn apply_if_due(
        &mut self,
        writer: &mut RecordingWriter,
        confirmed: Option<Sequence>,
    ) -> Result<()> {
        let is_released = self.awaited.is_some_and(|end| confirmed >= Some(end));
        let same_term = self.last.is_some_and(|(_, term)| term == writer.term());
        if self.retention == Retention::default()
            || (same_term && !is_released && self.timeout() != Some(Duration::ZERO))
        {
            return Ok(());
        }
        let outcome = writer.retain_keeping(self.retention, Timestamp::now(), confirmed);
        self.awaited = Some(writer.written()).filter(|&end| confirmed.is_some_and(|it| it < end));
        self.last = Some((Instant::now(), writer.term()));
        outcome.map(drop)
    }

    /// The time until retention is due even if nothing is recorded.
    pub fn timeout(&self) -> Option<Duration> {
        let period = (self.retention.max_age? / 10).clamp(MIN_PERIOD, MAX_PERIOD);
        Some(period.saturating_sub(self.last?.0.elapsed()))
    }
}
