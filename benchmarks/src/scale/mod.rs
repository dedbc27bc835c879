//! `termline-bench scale`: how costs grow with a message's size, and with its receivers.
//!
//! Everything here has default settings and blocks, and runs in turns with kernel sockets.

mod chart;
mod ends;
mod fan;
mod receivers;
mod sizes;
mod sockets;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

pub use sizes::Contender;
use termline_benchmarks::Result;
use termline_benchmarks::rounds::{catch_signals, median};

use crate::report::scaled;

const NANOSECONDS: &[&str] = &["ns", "µs", "ms", "s"];
const BYTE_RATES: &[&str] = &["B/s", "kB/s", "MB/s", "GB/s"];

/// Measure by message size and by the number of receivers, in turns with kernel sockets
#[derive(clap::Args)]
pub struct Arguments {
    /// The tables to measure [default: all]
    #[arg(long, value_delimiter = ',')]
    only: Vec<Table>,
    /// The message lengths of the size curves
    #[arg(long, value_delimiter = ',', value_parser = crate::length)]
    #[arg(default_value = "8,32,128,512,2k,8k,32k,128k,512k,2m,8m,16m")]
    size: Vec<usize>,
    /// The numbers of subscribers on one driver
    #[arg(long, value_delimiter = ',', default_value = "1,4,16,64")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=120))]
    subscribers: Vec<u8>,
    /// The numbers of receiving drivers
    #[arg(long, value_delimiter = ',', default_value = "1,2,4,8")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=32))]
    hosts: Vec<u8>,
    /// How many turns each side takes
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of each turn, in milliseconds unless it has a unit, after a quarter as long to warm up
    #[arg(long, default_value = "100", value_parser = termline_benchmarks::turn_length)]
    duration: Duration,
    /// Draw the size curves in this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Table {
    /// Round trips and throughput by size, over IPC and UDP
    Sizes,
    /// One publisher to many subscribers, over IPC and behind one remote driver
    Subscribers,
    /// One publisher to many drivers, by multi-destination cast and through a mesh
    Hosts,
}

impl Arguments {
    /// Prints the tables, in Markdown.
    pub fn run(&self, out: &mut impl Write) -> Result<()> {
        catch_signals()?;
        let tables = crate::or_all(&self.only);
        if self.chart.is_some() && !tables.contains(&Table::Sizes) {
            return Err("--chart draws the sizes, which --only leaves out".into());
        }
        for table in tables {
            match table {
                Table::Sizes => {
                    let curves = sizes::measure(self, out)?;
                    if let Some(path) = &self.chart {
                        let written = std::fs::write(path, chart::draw(&self.size, &curves));
                        written.map_err(|error| format!("cannot write {path:?}: {error}"))?;
                    }
                }
                Table::Subscribers => {
                    let ways = [receivers::Way::Ipc, receivers::Way::Udp];
                    receivers::measure(self, ways, &self.subscribers, out)?;
                }
                Table::Hosts => {
                    let ways = [receivers::Way::Destinations, receivers::Way::Mesh];
                    receivers::measure(self, ways, &self.hosts, out)?;
                }
            }
        }
        Ok(())
    }
}

/// One figure of Termline and of its peer, over several rounds.
#[derive(Clone, Copy)]
struct Pair {
    ours: f64,
    peer: f64,
    /// The median of the rounds' ratios.
    ratio: f64,
}

impl Pair {
    fn of<T>(rounds: &[(T, T)], figure: impl Fn(&T) -> f64) -> Self {
        let each = || rounds.iter().map(|(ours, peer)| (figure(ours), figure(peer)));
        Self {
            ours: median(each().map(|(ours, _)| ours)),
            peer: median(each().map(|(_, peer)| peer)),
            ratio: median(each().map(|(ours, peer)| ours / peer)),
        }
    }

    /// Two cells of a table: Termline's figure, and the ratio.
    fn cells(self, units: &[&str]) -> String {
        format!("{} | {}", scaled(self.ours, units), scaled(self.ratio, &[""]))
    }
}

/// Prints a table's title and its headings.
fn start_table(out: &mut impl Write, title: &str, headings: &[&str]) -> Result<()> {
    let rule = "--:|".repeat(headings.len());
    Ok(writeln!(out, "\n{title}\n\n| {} |\n|{rule}", headings.join(" | "))?)
}
