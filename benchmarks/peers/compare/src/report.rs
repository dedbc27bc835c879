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
    #[serde(flatten)]
    detail: Detail,
}

#[derive(Serialize)]
pub struct Detail {
    #[serde(skip)]
    pub metric: Metric,
    #[serde(skip)]
    pub peer: String,
    #[serde(skip)]
    pub target: Option<Target>,
    pub rounds: Vec<Round>,
    /// The rounds that were repeated because of their steal time.
    pub discarded: Vec<Round>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Round {
    pub ours: f64,
    pub peer: f64,
    /// The share of the CPUs' time that the host took.
    pub steal: f64,
}

impl Round {
    fn ratio(&self) -> f64 {
        self.ours / self.peer
    }
}

pub const HEADER: &str = "| Row | Termline | Peer | Ratio | Spread | Steal | Target | The peer |\n\
                          |---|--:|--:|--:|--:|--:|---|---|";

impl Row {
    pub fn new(row: String, mut detail: Detail) -> Self {
        detail.rounds.sort_by(|a, b| a.ratio().total_cmp(&b.ratio()));
        let median = detail.rounds[detail.rounds.len() / 2];
        Self { row, ours: median.ours, peer: median.peer, ratio: median.ratio(), detail }
    }

    /// How many times better than the peer Termline is.
    pub fn times_better(&self) -> f64 {
        self.advantage(self.ratio)
    }

    /// The peer without its settings.
    fn product(&self) -> &str {
        self.detail.peer.split([' ', ',']).next().unwrap_or_default()
    }

    /// How many times better than the peer a ratio is.
    fn advantage(&self, ratio: f64) -> f64 {
        if self.detail.metric.more_is_better() { ratio } else { 1.0 / ratio }
    }

    fn is_missed(&self) -> bool {
        self.detail.target.is_some_and(|target| self.times_better() < self.advantage(target.0))
    }

    pub fn markdown(&self) -> String {
        let Detail { metric, peer, target, rounds, .. } = &self.detail;
        let [low, high] = [0, rounds.len() - 1].map(|at| figure(rounds[at].ratio()));
        let steal = 100.0 * rounds.iter().map(|round| round.steal).fold(0.0, f64::max);
        let [ours, theirs] =
            [self.ours, self.peer].map(|value| format!("{} {}", figure(value), metric.unit()));
        let bound = if metric.more_is_better() { "≥" } else { "≤" };
        let verdict = match target {
            Some(target) => {
                format!("{bound} {target}: {}", if self.is_missed() { "**missed**" } else { "met" })
            }
            None if self.times_better() < 0.995 => "behind".into(),
            None => String::new(),
        };
        format!(
            "| {} | {ours} | {theirs} | {} | {low}–{high} | {steal:.0}% | {verdict} | {peer} |",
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

/// A bar for each row that has a target or is against a product for networks. The scale is
/// logarithmic, and a mark shows the target.
pub fn chart(rows: &[Row]) -> String {
    const STEP: usize = 22;
    const TICKS: [f64; 8] = [0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 100.0];
    let is_drawn = |row: &&Row| {
        row.detail.target.is_some() || ["Aeron", "ZeroMQ", "Zenoh"].contains(&row.product())
    };
    let rows: Vec<_> = rows.iter().filter(is_drawn).collect();
    let x = |times: f64| (450.0 + 170.0 * times.clamp(0.2, 100.0).log10()).round();
    let bottom = 40 + rows.len() * STEP;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='880' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='10' y='22' font-weight='bold'>How many times better than the peer (a black mark is the target)</text>\n",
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
        let times = row.times_better();
        let (from, to) = (x(times.min(1.0)), x(times.max(1.0)));
        let is_short = if row.detail.target.is_some() { row.is_missed() } else { times < 1.0 };
        let colour = if is_short { "#d95f02" } else { "#1b7fb8" };
        let label = if times > 100.0 { "over 100".into() } else { figure(times) };
        let target = row.detail.target.map(|target| x(row.advantage(target.0)));
        let (base, width, beside) = (top + 13, to - from, target.unwrap_or(0.0).max(to) + 6.0);
        let _ = writeln!(
            svg,
            "<text x='10' y='{base}'>{}</text><text x='255' y='{base}' fill='#666'>{}</text><rect x='{from}' y='{top}' width='{width}' height='16' fill='{colour}'/><text x='{beside}' y='{base}'>{label}×</text>",
            row.row,
            row.product()
        );
        if let Some(at) = target {
            let _ =
                writeln!(svg, "<path d='M{at} {}v20' stroke='black' stroke-width='2'/>", top - 2);
        }
    }
    svg + "</svg>\n"
}
