//! Measures Termline beside its peers, in turns, and reports the ratios. `./run` builds and starts it.

mod contenders;
mod network;
mod report;
mod rows;
mod settings;
mod turns;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use contenders::Contender;
use rows::{Contest, LARGE_BUFFER};
use termline_benchmarks::{Result, play_if_asked};
use turns::Turns;

/// Measure Termline beside Aeron, ZeroMQ, Zenoh, iceoryx2, TCP and the bare floors. Use an idle machine.
#[derive(Parser)]
#[command(name = "run")]
struct Args {
    /// Only the rows that have a target, and in shorter runs
    #[arg(long)]
    quick: bool,
    /// Write a list of {"row", "ours", "peer", "ratio", "rounds", "discarded"} to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write an SVG chart to this file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Only the rows whose names contain this, where a final $ stands for the end; may be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// How many turns each side gets
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// Repeat a round if the host stole more of the CPUs' time than this; at most --rounds times
    #[arg(long, value_name = "PERCENT", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u8).range(0..=100))]
    max_steal: u8,
    /// Give each peer the first of its settings, without trying the others
    #[arg(long)]
    no_audition: bool,
    /// Measure only Termline
    #[arg(long, conflicts_with_all = ["json", "chart", "no_audition"])]
    alone: bool,
}

fn main() -> ExitCode {
    play_if_asked::<Contender>();
    match compare(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn compare(args: &Args) -> Result<()> {
    let named = |contest: &Contest| {
        args.only.iter().any(|text| contest.names().any(|name| format!("{name}$").contains(text)))
    };
    let granted = network::granted_buffer(LARGE_BUFFER)?;
    if granted < LARGE_BUFFER {
        eprintln!(
            "warning: sockets get buffers of only {granted} bytes, so stock-buffers has no target; \
             raise net.core.rmem_max and net.core.wmem_max to {LARGE_BUFFER}"
        );
    }
    let mut contests = rows::contests(granted);
    contests.retain(|contest| {
        if args.only.is_empty() { contest.has_target() || !args.quick } else { named(contest) }
    });
    if contests.is_empty() {
        return Err(format!("no row's name contains any of {:?}", args.only).into());
    }
    if network::in_user_namespace()? {
        for contest in contests.extract_if(.., |contest| contest.ours.xdp.is_some()) {
            eprintln!("warning: {} is left out, because AF_XDP needs root", contest.rows[0].0);
        }
    }
    let mut rows = Vec::new();
    if !args.alone {
        println!("{}", report::HEADER);
    }
    for contest in &contests {
        let in_row = |error| format!("{}: {error}", contest.rows[0].0);
        let turns = Turns::new(contest, args).map_err(in_row)?;
        if args.alone {
            println!("{}", turns.alone().map_err(in_row)?.join("\n"));
            continue;
        }
        for row in turns.compare().map_err(in_row)? {
            println!("{}", row.markdown());
            rows.push(row);
        }
        // Written as it goes, so that an interrupted run leaves what it measured.
        for (path, text) in [
            (&args.json, serde_json::to_string_pretty(&rows)? + "\n"),
            (&args.chart, report::chart(&rows)),
        ] {
            if let Some(path) = path {
                std::fs::write(path, text)
                    .map_err(|error| format!("cannot write {path:?}: {error}"))?;
            }
        }
    }
    Ok(())
}
