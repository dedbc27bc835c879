//! What is derived from two snapshots: rates, and the sessions that have stopped moving.

use std::collections::{BTreeMap, HashMap};

use termline_driver::stats::{SessionStats, Stats};

/// A session is stuck once its slowest receiver has had messages to take, and has taken none, for
/// this many seconds.
const STUCK: f64 = 2.0;

#[derive(Default)]
pub struct Model {
    pub stats: Option<Stats>,
    /// Why `stats` is out of date, if it is.
    pub error: Option<String>,
    /// Keyed by the log's file, because one session can have two logs.
    activities: HashMap<String, Activity>,
    /// Each counter's increase per second.
    pub rates: BTreeMap<String, f64>,
}

#[derive(Clone, Copy, Default)]
pub struct Activity {
    /// Messages and bytes per second, once the session is in two snapshots.
    pub rates: Option<(f64, f64)>,
    still_seconds: f64,
}

impl Activity {
    /// For how many seconds the session has been stuck, if it is stuck.
    pub fn stuck(self) -> Option<f64> {
        (self.still_seconds >= STUCK).then_some(self.still_seconds)
    }
}

impl Model {
    pub fn update(&mut self, stats: Stats) {
        // A restarted driver's numbers cannot be compared with the old driver's. In a container the
        // pid stays the same, so the uptime is checked too.
        let is_same =
            |old: &Stats| old.pid == stats.pid && old.uptime_seconds < stats.uptime_seconds;
        let old = self.stats.take().filter(is_same).unwrap_or_default();
        let seconds = stats.uptime_seconds - old.uptime_seconds;
        let rate = |now: u64, before: u64| now.saturating_sub(before) as f64 / seconds;
        let taken = |session: &SessionStats| session.position.saturating_sub(session.lag);

        let earlier: HashMap<_, _> = old.sessions.iter().map(|it| (&it.file, it)).collect();
        let activities = stats.sessions.iter().filter_map(|now| {
            let before = earlier.get(&now.file).filter(|it| it.session == now.session)?;
            let is_still = before.lag > 0 && now.lag > 0 && taken(now) == taken(before);
            let still_seconds =
                if is_still { self.activity(now).still_seconds + seconds } else { 0.0 };
            let rates = (rate(now.sequence, before.sequence), rate(now.position, before.position));
            Some((now.file.clone(), Activity { rates: Some(rates), still_seconds }))
        });
        self.activities = activities.collect();
        let rates = stats
            .counters
            .iter()
            .filter_map(|(name, &now)| Some((name.clone(), rate(now, *old.counters.get(name)?))));
        self.rates = rates.collect();
        (self.stats, self.error) = (Some(stats), None);
    }

    pub fn activity(&self, session: &SessionStats) -> Activity {
        self.activities.get(&session.file).copied().unwrap_or_default()
    }
}
