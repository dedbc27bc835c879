//! What topics cost beside plain streams, and whether they meet their targets.

mod crowd;
mod first;
mod nodes;
mod rates;
mod viewer;

use std::io::Write;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use termline_benchmarks::rounds::catch_signals;
use termline_benchmarks::{Result, turn_length};

pub use rates::Stream;

/// How long any one step may take.
const STALL: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct Arguments {
    /// The parts to run [default: all]
    #[arg(long, value_delimiter = ',')]
    only: Vec<Section>,
    /// How many turns each side takes, for the rates and for the time to settle
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of each turn of a rate, in milliseconds unless it has a unit
    #[arg(long, default_value = "200", value_parser = turn_length)]
    duration: Duration,
    /// How many names share one log
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=100_000))]
    names: u32,
    /// How many first messages of each kind are timed
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=1000))]
    samples: u32,
    /// How many topics the large mesh has
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=10_000))]
    topics: u32,
    /// How many nodes it has
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u32).range(2..=64))]
    nodes: u32,
    /// How long its idle cost is measured for, each time
    #[arg(long, default_value = "5s", value_parser = turn_length)]
    idle: Duration,
    /// The pause between the two times, in which the nodes forget their binds
    #[arg(long, default_value = "10s", value_parser = turn_length)]
    pause: Duration,
    /// How many frames the viewer is sent
    #[arg(long, default_value_t = 120, value_parser = value_parser!(u32).range(1..=10_000))]
    frames: u32,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// The rate of one topic
    Rate,
    /// The rate of many names in one log
    Names,
    /// The time to a new subscriber's first message
    First,
    /// The time until many topics on many nodes have settled
    Settle,
    /// What they cost afterwards
    Idle,
    /// A viewer that wants only the newest frame
    Viewer,
}

impl Arguments {
    pub fn run(&self, out: &mut impl Write) -> Result<()> {
        catch_signals()?;
        // The descriptors of all drivers and clients are in this process.
        let limit = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
        let is_wanted = |section: &&Section| self.only.is_empty() || self.only.contains(section);
        Section::value_variants().iter().filter(is_wanted).try_for_each(|section| match section {
            Section::Rate => rates::one_name(self, out),
            Section::Names => rates::many_names(self, out),
            Section::First => first::run(self, out),
            Section::Settle => crowd::settle(self, out),
            Section::Idle => crowd::idle(self, out),
            Section::Viewer => viewer::run(self, out),
        })
    }
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "target met" } else { "target MISSED" }
}

/// Both sides' longest times, and whether the first side's is within `target`.
fn worst_line(unit: &str, times: &[(f64, f64)], target: f64) -> String {
    let ours = times.iter().map(|round| round.0).fold(0.0, f64::max);
    let peer = times.iter().map(|round| round.1).fold(0.0, f64::max);
    format!(
        "    {:<22} {ours:>8.0} against {peer:>8.0} {unit}: {}",
        "worst",
        verdict(ours <= target)
    )
}
