//! The results, as lines of a table or as JSON.

use std::fmt;

use clap::ValueEnum;
use serde::Serialize;
use termline_benchmarks::termline::Route;
use termline_benchmarks::{Outcome, Workload};

use crate::Kind;

/// One workload on one route.
#[derive(Serialize)]
pub struct Row {
    workload: Kind,
    route: Route,
    sizes: Vec<usize>,
    streams: usize,
    messages_per_second: f64,
    bytes_per_second: f64,
    #[serde(flatten)]
    outcome: Outcome,
}

impl Row {
    pub fn new(route: Route, kind: Kind, workload: &Workload, outcome: Outcome) -> Self {
        Self {
            workload: kind,
            route,
            sizes: workload.sizes.clone(),
            streams: workload.streams().0,
            messages_per_second: outcome.message_rate(),
            bytes_per_second: outcome.byte_rate(),
            outcome,
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = if let [size] = self.sizes[..] { size.to_string() } else { "mixed".into() };
        let mut cells = vec![size, self.streams.to_string()];
        cells.push(scaled(self.messages_per_second, &["", "k", "M", "G"]));
        cells.push(scaled(self.bytes_per_second, &["B", "kB", "MB", "GB"]));
        if let Some(times) = self.outcome.latency {
            let times = [times.p50_ns, times.p90_ns, times.p99_ns, times.p999_ns, times.max_ns];
            cells.extend(times.map(|time| scaled(time as f64, &["ns", "µs", "ms", "s"])));
        }
        f.write_str(&line(&name(&self.workload), &name(&self.route), &cells))
    }
}

pub fn heading() -> String {
    let cells = ["size", "streams", "msgs/s", "bytes/s", "p50", "p90", "p99", "p99.9", "max"];
    line("workload", "route", &cells)
}

/// The value as it is spelled on the command line.
pub fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().expect("no value is skipped").get_name().into()
}

fn line(workload: &str, route: &str, cells: &[impl fmt::Display]) -> String {
    let start = format!("{workload:<12}{route:<14}");
    cells.iter().fold(start, |line, cell| format!("{line}{cell:>9}"))
}

/// Three significant digits, in units that each are a thousand times the one before.
pub fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        value /= 1000.0;
        unit += 1;
    }
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$} {}", units[unit]).trim_end().into()
}

#[test]
fn figures_have_three_digits_and_the_largest_unit_that_fits() {
    let shown = [7.0, 12.34, 999.4, 999.6, 2.5e6].map(|value| scaled(value, &["", "k"]));
    assert_eq!(shown, ["7.00", "12.3", "999", "1.00 k", "2500 k"]);
}
