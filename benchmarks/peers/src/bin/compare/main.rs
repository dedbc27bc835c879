//! Measures Termline beside its peers, in turns, and reports the ratios. `./run` builds and starts it.

mod contenders;
mod network;
mod report;
mod rows;
mod settings;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use contenders::Contender;
use report::{Detail, Row};
use rows::{Contest, Peer};
use termline_benchmarks::{Outcome, Result, Trial, Workload, play_if_asked};

/// Measure Termline beside Aeron, iceoryx2, TCP and the bare floors. Use an idle machine.
#[derive(Parser)]
#[command(name = "run")]
struct Args {
    /// Only the rows that have a target, only against Aeron, and in shorter runs
    #[arg(long)]
    quick: bool,
    /// Write a list of {"row", "ours", "peer", "ratio"} to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write an SVG chart to this file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Only the rows whose names contain this, where a final $ stands for the end; may be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// How many turns each side gets
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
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
        args.only
            .iter()
            .any(|text| contest.rows.iter().any(|row| format!("{}$", row.0).contains(text)))
    };
    let mut contests = rows::contests();
    contests.retain(|contest| {
        if args.only.is_empty() { contest.has_target() || !args.quick } else { named(contest) }
    });
    if contests.is_empty() {
        return Err(format!("no row's name contains any of {:?}", args.only).into());
    }
    let mut rows = Vec::new();
    println!("{}", report::HEADER);
    for contest in &contests {
        for row in hold(contest, args).map_err(|error| format!("{}: {error}", contest.rows[0].0))? {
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

/// One side of a contest.
struct Entrant {
    suffix: String,
    label: String,
    contender: Contender,
    trial: Trial,
}

impl Entrant {
    fn run(&self) -> Result<Outcome> {
        Ok(self.trial.run(&self.contender).map_err(|error| format!("{}: {error}", self.label))?)
    }
}

fn hold(contest: &Contest, args: &Args) -> Result<Vec<Row>> {
    let network = contest.network.build()?;
    let usual = Duration::from_millis(if args.quick { 300 } else { 600 });
    let enter = |suffix: &str, contender: Contender, pattern, length: u32| -> Result<Entrant> {
        let workload = Workload {
            pattern,
            sizes: contest.sizes.clone(),
            warm_up: usual / 3,
            duration: usual * length,
        };
        let trial = Trial { hosts: network.hosts.clone(), ..Trial::new(workload)? };
        Ok(Entrant { suffix: suffix.into(), label: contender.to_string(), contender, trial })
    };
    let alike = |suffix: &str, contender: &Contender| {
        enter(suffix, contender.clone(), contest.pattern, contest.length)
    };

    let peer = match &contest.peer {
        Peer::Best(candidates) => {
            audition(contest, candidates.iter().map(|one| alike("", one)).collect::<Result<_>>()?)?
        }
        &Peer::Baseline { label, ref subject, pattern } => Entrant {
            label: label.into(),
            ..enter("", Contender::Termline(subject.clone()), pattern, 1)?
        },
    };
    let mut entrants = vec![alike("", &Contender::Termline(contest.ours.clone()))?, peer];
    for (suffix, contender) in contest.others.iter().filter(|_| !args.quick) {
        entrants.push(alike(&format!("/{suffix}"), contender)?);
    }
    let round = |_| entrants.iter().map(Entrant::run).collect::<Result<Vec<_>>>();
    let rounds = (0..args.rounds).map(round).collect::<Result<Vec<_>>>()?;

    let mut rows = Vec::new();
    for (name, metric, target) in &contest.rows {
        for (index, Entrant { suffix, label, .. }) in entrants.iter().enumerate().skip(1) {
            let rounds = rounds
                .iter()
                .map(|round| (metric.of(&round[0]), metric.of(&round[index])))
                .collect();
            let detail = Detail {
                metric: *metric,
                peer: label.clone(),
                target: target.filter(|_| index == 1),
                rounds,
            };
            rows.push(Row::new(format!("{name}{suffix}"), detail));
        }
    }
    Ok(rows)
}

/// The candidate with the best single run in two turns, so that a slow spell of the machine does not
/// count against it. One that fails is passed over.
fn audition(contest: &Contest, mut candidates: Vec<Entrant>) -> Result<Entrant> {
    let metric = contest.rows[0].1;
    let mut scores = vec![0.0; candidates.len()];
    for _ in (0..2).filter(|_| candidates.len() > 1) {
        for (candidate, score) in candidates.iter().zip(&mut scores) {
            match candidate.run().map(|outcome| metric.of(&outcome)) {
                Ok(value) => {
                    eprintln!("  trying {}: {value:.3} {}", candidate.label, metric.unit());
                    *score =
                        f64::max(*score, if metric.more_is_better() { value } else { 1.0 / value });
                }
                Err(error) => eprintln!("  passing over {error}"),
            }
        }
    }
    let best = (0..scores.len()).max_by(|&a, &b| scores[a].total_cmp(&scores[b]));
    Ok(candidates.swap_remove(best.ok_or("the row has no peer")?))
}
