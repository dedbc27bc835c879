//! Errors that concern no one request. Each is logged once, and then only counted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use crate::counters::{Counter, Counters};
use crate::stats::ErrorStats;

/// How many distinct errors are kept. The one that has been quiet longest makes room.
const MAX_PROBLEMS: usize = 64;

pub(super) struct Problems {
    /// Each with its count and when it last happened, the most recent first.
    recent: VecDeque<(String, u64, Instant)>,
    counters: Arc<Counters>,
}

impl Problems {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self { recent: VecDeque::new(), counters }
    }

    pub fn note(&mut self, message: String) {
        self.counters.add(Counter::Errors, 1);
        let earlier = self.recent.iter().position(|(known, ..)| *known == message);
        let count = earlier.and_then(|at| self.recent.remove(at)).map_or(0, |(_, count, _)| count);
        if count == 0 {
            tracing::warn!("{message}");
        }
        self.recent.push_front((message, count + 1, Instant::now()));
        self.recent.truncate(MAX_PROBLEMS);
    }

    pub fn stats(&self) -> Vec<ErrorStats> {
        let stats = |(message, count, at): &(String, u64, Instant)| ErrorStats {
            message: message.clone(),
            count: *count,
            seconds_ago: at.elapsed().as_secs_f64(),
        };
        self.recent.iter().map(stats).collect()
    }
}
