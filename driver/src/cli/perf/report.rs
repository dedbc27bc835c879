//! The results of a run, as tables or as JSON.

use bytesize::ByteSize;
use hdrhistogram::Histogram;
use serde::Serialize;
use termline_client::service::units::show_size;

use super::wire::Tally;
use crate::cli::table::{sections, table};

#[derive(Serialize)]
pub struct Report {
    pub channel: String,
    pub round_trip: Vec<RoundTrips>,
    pub throughput: Vec<Throughput>,
}

/// The round trips of one size.
#[derive(Serialize)]
pub struct RoundTrips {
    size: usize,
    /// Messages a second, or none with one message in flight.
    rate: Option<u32>,
    messages: u64,
    min_ns: u64,
    mean_ns: u64,
    p50_ns: u64,
    p90_ns: u64,
    p99_ns: u64,
    p999_ns: u64,
    max_ns: u64,
    #[serde(flatten)]
    repaired: Repaired,
}

/// What the server received of one size.
#[derive(Serialize)]
pub struct Throughput {
    size: usize,
    messages: u64,
    seconds: f64,
    messages_per_second: f64,
    bytes_per_second: f64,
    #[serde(flatten)]
    repaired: Repaired,
}

/// The repairs during a test and its warm-up, in both directions, if the drivers count them.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Repaired {
    pub naks: Option<u64>,
    pub bytes_resent: Option<u64>,
}

impl RoundTrips {
    pub fn new(size: usize, rate: Option<u32>, times: &Histogram<u64>, repaired: Repaired) -> Self {
        let [p50_ns, p90_ns, p99_ns, p999_ns] =
            [0.5, 0.9, 0.99, 0.999].map(|share| times.value_at_quantile(share));
        let (messages, mean_ns) = (times.len(), times.mean() as u64);
        let (min_ns, max_ns) = (times.min(), times.max());
        Self {
            size,
            rate,
            messages,
            min_ns,
            mean_ns,
            p50_ns,
            p90_ns,
            p99_ns,
            p999_ns,
            max_ns,
            repaired,
        }
    }

    fn row(&self) -> [String; 9] {
        let times = [self.p50_ns, self.p90_ns, self.p99_ns, self.p999_ns, self.max_ns];
        let [p50, p90, p99, p999, max] =
            times.map(|time| scaled(time as f64, &["ns", "µs", "ms", "s"]));
        let (size, [naks, resent]) = (show_size(self.size as u64), self.repaired.cells());
        [size, self.messages.to_string(), p50, p90, p99, p999, max, naks, resent]
    }
}

impl Throughput {
    pub fn new(size: usize, tally: &Tally, repaired: Repaired) -> Self {
        let (messages, seconds) = (tally.messages, tally.nanos.max(1) as f64 / 1e9);
        let messages_per_second = messages as f64 / seconds;
        let bytes_per_second = messages_per_second * size as f64;
        Self { size, messages, seconds, messages_per_second, bytes_per_second, repaired }
    }

    fn row(&self) -> [String; 7] {
        let [naks, resent] = self.repaired.cells();
        [
            show_size(self.size as u64),
            self.messages.to_string(),
            scaled(self.messages_per_second, &["", "k", "M"]),
            scaled(self.bytes_per_second, &["B", "kB", "MB", "GB"]),
            scaled(self.bytes_per_second * 8.0, &["bit", "kbit", "Mbit", "Gbit"]),
            naks,
            resent,
        ]
    }
}

impl Repaired {
    fn cells(self) -> [String; 2] {
        let resent = self.bytes_resent.map(|bytes| ByteSize(bytes).to_string());
        [self.naks.map(|naks| naks.to_string()), resent].map(|cell| cell.unwrap_or("-".into()))
    }
}

impl Report {
    pub fn text(&self) -> String {
        let trips = table(
            [">SIZE", ">COUNT", ">P50", ">P90", ">P99", ">P99.9", ">MAX", ">NAKS", ">RESENT"],
            self.round_trip.iter().map(RoundTrips::row),
        );
        let floods = table(
            [">SIZE", ">COUNT", ">MESSAGES/S", ">BYTES/S", ">BITS/S", ">NAKS", ">RESENT"],
            self.throughput.iter().map(Throughput::row),
        );
        let title = match self.round_trip.first().and_then(|first| first.rate) {
            Some(rate) => format!("Round trips at {rate} a second, from when each was due"),
            None => "Round trips, one at a time".into(),
        };
        let tables =
            [(&*title, trips), ("Throughput of payload, as the server received it", floods)];
        sections(&tables).trim_start().into()
    }
}

/// Three significant digits, in units that each are a thousand times the one before.
fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$} {}", units[unit]).trim_end().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rows_have_the_percentiles_and_the_rates() {
        let mut times = Histogram::new(3).unwrap();
        (1..=1000).for_each(|time| times.record(time).unwrap());
        let repaired = Repaired { naks: Some(2), bytes_resent: Some(2048) };
        assert_eq!(
            RoundTrips::new(32, None, &times, repaired).row().join("|"),
            "32 B|1000|500 ns|900 ns|990 ns|999 ns|1.00 µs|2|2.0 KiB"
        );
        let tally = Tally { messages: 25_000, nanos: 2_000_000_000, repairs: None };
        assert_eq!(
            Throughput::new(100, &tally, Repaired::default()).row().join("|"),
            "100 B|25000|12.5 k|1.25 MB|10.0 Mbit|-|-"
        );
    }
}
