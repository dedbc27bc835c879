//! What each relay adds to a plain UDP hop: in time, in CPU and in memory.

mod chain;
mod work;

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use chain::Path;
use clap::Parser;
use termline_benchmarks::Result;
use termline_benchmarks::rounds::{catch_signals, comparison, in_turns, report};

const MOST_RELAYS: usize = 3;

/// Measures circuits with 0 to 3 relays, in turns with a plain UDP hop.
#[derive(Parser)]
struct Arguments {
    /// How many turns each side takes
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of each turn, in milliseconds unless it has a unit
    #[arg(long, default_value = "300", value_parser = termline_benchmarks::turn_length)]
    duration: Duration,
    /// How many circuits memory is measured with
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=200))]
    circuits: u16,
}

impl Arguments {
    /// Each round's results for a chain of `relays`, and for the plain hop.
    fn turns<T>(
        &self,
        relays: usize,
        work: impl Fn(Path, Duration) -> Result<T>,
    ) -> Result<Vec<(T, T)>> {
        let duration = self.duration;
        in_turns(self.rounds, || work(Path::Relays(relays), duration), || work(Path::Udp, duration))
    }

    fn run(&self, out: &mut impl Write) -> Result<()> {
        catch_signals()?;
        let circuits = self.circuits.into();
        // It comes first, while there is no freed memory to use again.
        let ((none, kept), (some, _)) =
            (work::memory(0, circuits)?, work::memory(MOST_RELAYS, circuits)?);
        drop(kept);
        let [quiet, busy] = [0, 1].map(|at| (some[at] - none[at]) / MOST_RELAYS as f64);
        writeln!(
            out,
            "A relay's memory for each circuit: {quiet:.0} KiB quiet, {busy:.0} KiB busy"
        )?;

        for (title, stepped) in [("One thread", true), ("A thread each", false)] {
            writeln!(out, "{title}, against a plain hop")?;
            for relays in 0..=MOST_RELAYS {
                let trips =
                    self.turns(relays, |path, time| work::round_trip(path, stepped, time))?;
                writeln!(
                    out,
                    "{}",
                    comparison(&format!("{relays} relays: round trip"), "µs", &trips)
                )?;
                let floods = self.turns(relays, |path, time| work::flood(path, stepped, time))?;
                let rates =
                    Vec::from_iter(floods.iter().map(|(ours, plain)| (ours.rate, plain.rate)));
                writeln!(out, "{}", comparison("  throughput", "MB/s", &rates))?;
                if stepped && relays > 0 {
                    let each = |cpu: &[f64]| cpu[1..=relays].iter().sum::<f64>() / relays as f64;
                    let cpu = floods
                        .iter()
                        .map(|(ours, plain)| (each(&ours.cpu), plain.cpu.iter().sum()));
                    writeln!(
                        out,
                        "{}",
                        comparison("  a relay's CPU", "µs/MB", &Vec::from_iter(cpu))
                    )?;
                }
            }
        }
        Ok(())
    }
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    report(|out| arguments.run(out))
}
