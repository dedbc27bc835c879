//! Results, as a table, as JSON and as a chart.

use std::fmt::Write;

use serde::Serialize;

use crate::rows::{Metric, Target};

/// One comparison. The figures are those of the round whose ratio is the median.
#[derive(Serialize)]
pub struct Row {
    row: String,
    ours: f64,
    peer: f64,
    ratio: f64,
    #[serde(skip)]
    detail: Detail,
}

pub struct Detail {
    pub metric: Metric,
    pub peer: String,
    pub target: Option<Target>,
    /// Our value and the peer's, in each round.
    pub rounds: Vec<(f64, f64)>,
}

pub const HEADER: &str =
    "| Row | Termline | Peer | Ratio | Spread | Target | The peer |\n|---|--:|--:|--:|--:|---|---|";

impl Row {
    pub fn new(row: String, mut detail: Detail) -> Self {
        detail.rounds.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
        let (ours, peer) = detail.rounds[detail.rounds.len() / 2];
        Self { row, ours, peer, ratio: ours / peer, detail }
    }

    /// How many times better than the peer a ratio is.
    fn advantage(&self, ratio: f64) -> f64 {
        if self.detail.metric.more_is_better() { ratio } else { 1.0 / ratio }
    }

    fn is_missed(&self) -> bool {
        self.detail
            .target
            .is_some_and(|target| self.advantage(self.ratio) < self.advantage(target.0))
    }

    pub fn markdown(&self) -> String {
        let Detail { metric, peer, target, rounds } = &self.detail;
        let [low, high] = [0, rounds.len() - 1].map(|at| figure(rounds[at].0 / rounds[at].1));
        let [ours, theirs] =
            [self.ours, self.peer].map(|value| format!("{} {}", figure(value), metric.unit()));
        let bound = if metric.more_is_better() { "≥" } else { "≤" };
        let verdict = match target {
            Some(target) => {
                format!("{bound} {target}: {}", if self.is_missed() { "**missed**" } else { "met" })
            }
            None if self.advantage(self.ratio) < 0.995 => "behind".into(),
            None => String::new(),
        };
        format!(
            "| {} | {ours} | {theirs} | {} | {low}–{high} | {verdict} | {peer} |",
            self.row,
            figure(self.ratio)
        )
    }
}

/// Three significant digits, or all of a whole part.
fn figure(value: f64) -> String {
    let decimals = if value > 0.0 { (2.0 - value.log10().floor()).clamp(0.0, 5.0) } else { 0.0 };
    format!("{value:.*}", decimals as usize)
}

/// A bar for each row against Aeron, on a logarithmic scale, with a mark at its target.
pub fn chart(rows: &[Row]) -> String {
    const STEP: usize = 22;
    const TICKS: [f64; 7] = [0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 100.0];
    let rows: Vec<_> = rows.iter().filter(|row| row.detail.peer.starts_with("Aeron")).collect();
    let x = |times: f64| (260.0 + 210.0 * times.clamp(0.5, 100.0).log10()).round();
    let bottom = 40 + rows.len() * STEP;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='760' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='10' y='22' font-weight='bold'>How many times better than Aeron (a black mark is the target)</text>\n",
        bottom + 26
    );
    for (tick, at) in TICKS.map(|tick| (tick, x(tick))) {
        let _ = writeln!(
            svg,
            "<path d='M{at} 36V{bottom}' stroke='#ccc'/><text x='{at}' y='{}' text-anchor='middle'>{tick}×</text>",
            bottom + 16
        );
    }
    for (row, top) in rows.iter().zip((40..).step_by(STEP)) {
        let times = row.advantage(row.ratio);
        let (from, to) = (x(times.min(1.0)), x(times.max(1.0)));
        let colour = if row.is_missed() || times < 1.0 { "#d95f02" } else { "#1b7fb8" };
        let label = if times > 100.0 { "over 100".into() } else { figure(times) };
        let target = row.detail.target.map(|target| x(row.advantage(target.0)));
        let (base, width, beside) = (top + 13, to - from, target.unwrap_or(0.0).max(to) + 6.0);
        let _ = writeln!(
            svg,
            "<text x='10' y='{base}'>{}</text><rect x='{from}' y='{top}' width='{width}' height='16' fill='{colour}'/><text x='{beside}' y='{base}'>{label}×</text>",
            row.row
        );
        if let Some(at) = target {
            let _ =
                writeln!(svg, "<path d='M{at} {}v20' stroke='black' stroke-width='2'/>", top - 2);
        }
    }
    svg + "</svg>\n"
}
