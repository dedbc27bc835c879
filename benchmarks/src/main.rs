//! The `termline-bench` command.

mod report;
mod scale;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use report::Row;
use serde::{Deserialize, Serialize};
use termline_benchmarks::termline::{Route, Termline};
use termline_benchmarks::{Pacing, Pattern, Result, Role, Subject, Trial, Workload, play_if_asked};
use termline_client::service::units;

/// Measures Termline between separate processes: each workload on each route.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    suite: Option<Suite>,
    /// The routes to measure [default: all]
    #[arg(long, value_delimiter = ',')]
    route: Vec<Route>,
    /// The workloads to run [default: all]
    #[arg(long, value_delimiter = ',')]
    workload: Vec<Kind>,
    /// The message length in bytes, at least 8. Several are mixed, in turn
    #[arg(long, value_delimiter = ',', default_value = "32", value_parser = length)]
    size: Vec<usize>,
    /// How many streams carry the throughput workload
    #[arg(long, default_value_t = 1)]
    streams: usize,
    /// Messages per second in the fixed-rate workload
    #[arg(long, default_value_t = 1000)]
    rate: u32,
    /// Seconds to measure for
    #[arg(long, default_value = "2", value_parser = seconds)]
    duration: Duration,
    /// Seconds to run before measuring
    #[arg(long, default_value = "0.5", value_parser = seconds)]
    warm_up: Duration,
    /// Throughput: messages per stream sent between steps of a driver, and taken by one poll
    #[arg(long, default_value_t = Pacing::default().burst)]
    burst: usize,
    /// Throughput: how long the reader pauses after a poll that found little [default: 10000; on
    /// udp-stepped 0]
    #[arg(long)]
    back_off_ns: Option<u32>,
    /// Throughput: a poll found little if it found fewer messages than this
    #[arg(long, default_value_t = Pacing::default().back_off_below)]
    back_off_below: usize,
    /// Options for every channel, such as term-length=64k
    #[arg(long)]
    channel_options: Option<String>,
    /// Turn GSO and GRO off
    #[arg(long)]
    no_offload: bool,
    /// CPUs for the source, the sink and then the drivers; the rest are not pinned [default: all;
    /// in the blocking workload none]
    #[arg(long, value_delimiter = ',')]
    cpus: Option<Vec<usize>>,
    /// Where to make the drivers' directories [default: /dev/shm]
    #[arg(long)]
    scratch: Option<PathBuf>,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Suite {
    Scale(scale::Arguments),
}

/// What a child process can be asked to play.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Player {
    Termline(Termline),
    Scale(scale::Contender),
}

impl Subject for Player {
    fn play(&self, role: &Role) -> Result<()> {
        match self {
            Self::Termline(subject) => subject.play(role),
            Self::Scale(subject) => subject.play(role),
        }
    }
}

#[derive(Clone, Copy, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
enum Kind {
    /// One way at full speed, counted at the receiver
    Throughput,
    /// The same on one stream, blocking, and not pinned
    Blocking,
    /// One message in flight, spinning
    RoundTrip,
    /// Round trips at --rate, blocking, timed from when each was due
    FixedRate,
}

fn length(text: &str) -> Result<usize> {
    Ok(units::size(text)?.try_into()?)
}

fn seconds(text: &str) -> Result<Duration> {
    match text.parse().or_else(|_| units::duration(text).map(|length| length.as_secs_f64()))? {
        seconds @ 0.0..=86_400.0 => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("give a number of seconds from 0 to 86400".into()),
    }
}

impl Arguments {
    fn measure(&self, route: Route, kind: Kind) -> Result<Row> {
        // The reader's pause would be its driver's too, and with many streams all but stop it.
        let usual =
            if route == Route::UdpStepped { Duration::ZERO } else { Pacing::default().back_off };
        let pacing = Pacing {
            burst: self.burst,
            back_off_below: self.back_off_below,
            back_off: self.back_off_ns.map_or(usual, |nanos| Duration::from_nanos(nanos.into())),
        };
        let pattern = match kind {
            Kind::Throughput => Pattern::Throughput { streams: self.streams, pacing },
            Kind::Blocking => Pattern::Blocking,
            Kind::RoundTrip => Pattern::RoundTrip,
            Kind::FixedRate => Pattern::FixedRate { rate: self.rate },
        };
        let (sizes, warm_up, duration) = (self.size.clone(), self.warm_up, self.duration);
        let mut trial = Trial::new(Workload { pattern, sizes, warm_up, duration })?;
        trial.cpus = self.cpus.clone().unwrap_or(trial.cpus);
        trial.scratch = self.scratch.clone().unwrap_or(trial.scratch);
        let channel_options = self.channel_options.clone().unwrap_or_default();
        let outcome = trial.run(&Termline {
            channel_options,
            offload: !self.no_offload,
            ..Termline::new(route)
        })?;
        Ok(Row::new(route, kind, &trial.workload, outcome))
    }

    /// Runs and prints every row, and returns whether all succeeded.
    fn run(&self, out: &mut impl Write) -> io::Result<bool> {
        let (mut rows, mut succeeded) = (Vec::new(), true);
        if !self.json {
            writeln!(out, "{}", report::heading())?;
        }
        for &kind in or_all(&self.workload) {
            for &route in or_all(&self.route) {
                match self.measure(route, kind) {
                    Ok(row) if self.json => rows.push(row),
                    Ok(row) => writeln!(out, "{row}")?,
                    Err(error) => {
                        eprintln!("{} on {}: {error}", report::name(&kind), report::name(&route));
                        succeeded = false;
                    }
                }
            }
        }
        if self.json {
            writeln!(out, "{}", serde_json::to_string_pretty(&rows)?)?;
        }
        Ok(succeeded)
    }
}

fn or_all<T: ValueEnum>(chosen: &[T]) -> &[T] {
    if chosen.is_empty() { T::value_variants() } else { chosen }
}

fn main() -> ExitCode {
    play_if_asked::<Player>();
    let arguments = Arguments::parse();
    if let Some(Suite::Scale(scale)) = &arguments.suite {
        return termline_benchmarks::rounds::report(|out| scale.run(out));
    }
    if cfg!(debug_assertions) {
        eprintln!("this is a debug build; use --release for figures that mean something");
    }
    match arguments.run(&mut io::stdout()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cannot print the results: {error}");
            ExitCode::FAILURE
        }
    }
}
