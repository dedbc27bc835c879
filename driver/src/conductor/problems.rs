//! Errors that belong to no single request. Each error is logged once and then counted. The counts
//! are logged once a period, and when the driver stops.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ignored_options::IgnoredOptions;
use crate::counters::{Counter, Counters};

use crate::stats::{ErrorStats, build};

/// How many distinct errors are kept, and how many new errors are logged in a period. The least
/// recent error is evicted first.
const MAX_PROBLEMS: usize = 64;
const PERIOD: Duration = Duration::from_secs(60);

struct ProblemCount {
    message: String,
    count: u64,
    /// The count when the error was last logged.
    logged: u64,
    last: Instant,
}

pub(super) struct Problems {
    /// The distinct errors, the most recent first.
    recent: VecDeque<ProblemCount>,
    /// When the current period ends. A period begins with an error, so that a quiet driver has no
    /// timer.
    due: Option<Instant>,
    /// How many new errors have been logged in this period.
    lines: usize,
    /// How many unlogged occurrences belonged to the errors that were evicted in this period.
    forgotten: u64,
    counters: Arc<Counters>,
    /// These are logged, but are not errors.
    pub ignored_options: IgnoredOptions,
}

impl Problems {
    pub fn new(counters: Arc<Counters>) -> Self {
        let (recent, ignored_options) = Default::default();
        Self { recent, due: None, lines: 0, forgotten: 0, counters, ignored_options }
    }

    pub fn note(&mut self, message: String) {
        self.count(message).iter().for_each(|line| log(line));
    }

    /// Returns the line to log now, if any.
    fn count(&mut self, message: String) -> Option<String> {
        self.counters.add(Counter::Errors, 1);
        let last = Instant::now();
        self.due.get_or_insert(last + PERIOD);
        let earlier = self.recent.iter().position(|known| known.message == message);
        let earlier = earlier.and_then(|at| self.recent.remove(at));
        let (count, logged) = earlier.map_or((0, 0), |it| (it.count, it.logged));
        let line = (count == 0 && self.lines < MAX_PROBLEMS).then(|| message.clone());
        self.lines += usize::from(line.is_some());
        let logged = logged + u64::from(line.is_some());
        self.recent.push_front(ProblemCount { message, count: count + 1, logged, last });
        if self.recent.len() > MAX_PROBLEMS {
            self.forgotten += self.recent.pop_back().map_or(0, |it| it.count - it.logged);
        }
        line
    }

    /// How long the conductor may sleep.
    pub fn timeout(&self) -> Option<Duration> {
        self.due.map(|due| due.saturating_duration_since(Instant::now()))
    }

    pub fn log_counts_if_due(&mut self) {
        if self.timeout() == Some(Duration::ZERO) {
            self.end_period().iter().for_each(|line| log(line));
        }
    }

    /// Ends the period, and returns a line for each count that has not been logged.
    fn end_period(&mut self) -> Vec<String> {
        let mut lines = Vec::new();
        for problem in self.recent.iter_mut().rev().filter(|it| it.count > it.logged) {
            problem.logged = problem.count;
            lines.push(match problem.count {
                1 => problem.message.clone(),
                count => format!("{count} times so far: {}", problem.message),
            });
        }
        if self.forgotten > 0 {
            lines.push(format!("errors that were too varied to list: {}", self.forgotten));
        }
        (self.due, self.lines, self.forgotten) = (None, 0, 0);
        lines
    }

    pub fn stats(&self) -> Vec<ErrorStats> {
        let stats = |problem: &ProblemCount| {
            build!(ErrorStats {
                message: problem.message.clone(),
                count: problem.count,
                seconds_ago: problem.last.elapsed().as_secs_f64(),
            })
        };
        self.recent.iter().map(stats).collect()
    }
}

impl Drop for Problems {
    fn drop(&mut self) {
        self.end_period().iter().for_each(|line| log(line));
    }
}

/// Logs a line with its control characters escaped. An error may quote a client or a peer, who must
/// not be able to forge a line.
pub(super) fn log(line: &str) {
    tracing::warn!("{}", crate::text_file::escape_controls(line));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_error_is_logged_once_and_then_as_a_count() {
        let mut problems = Problems::new(Arc::default());
        assert_eq!(problems.timeout(), None);
        let lines = Vec::from_iter((0..500).filter_map(|_| problems.count("full".into())));
        assert_eq!(lines, ["full"]);
        assert!(problems.timeout().is_some());
        assert_eq!(problems.end_period(), ["500 times so far: full"]);
        assert_eq!((problems.end_period().len(), problems.timeout()), (0, None));
        assert_eq!(problems.count("full".into()), None);
        assert_eq!(problems.end_period(), ["501 times so far: full"]);
    }

    #[test]
    fn errors_that_all_differ_cannot_flood_the_log_and_are_all_accounted_for() {
        let mut problems = Problems::new(Arc::default());
        assert_eq!((0..1000).filter_map(|n| problems.count(format!("peer {n}"))).count(), 64);
        let summary = problems.end_period();
        assert_eq!(summary.len(), 65);
        assert_eq!(summary[64], "errors that were too varied to list: 872");
    }
}
