//! What queues and requests cost on one host, each against its peer, and what groups and topics cost.

#[path = "../groups/mod.rs"]
mod groups;
mod queue;
mod request;
#[path = "../topics/mod.rs"]
mod topics;
mod unix;

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};
use serde::{Deserialize, Serialize};
use termline_benchmarks::rounds::{catch_signals, comparison, in_turns, report};
use termline_benchmarks::termline::{Route, Termline};
use termline_benchmarks::{
    Outcome, Pacing, Part, Pattern, Result, Role, Subject, Trial, Workload, play_if_asked,
};
use termline_client::Client;
use termline_driver::{Driver, DriverOptions};

/// Measures a request and reply in turns with the IPC round trip, and a queue in turns with a Unix
/// datagram socket, between separate, pinned processes.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    other: Option<Other>,
    /// How many turns each side takes
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of each turn, in milliseconds unless it has a unit, after a quarter as long to warm up
    #[arg(long, default_value = "1000", value_parser = termline_benchmarks::turn_length)]
    duration: Duration,
    /// The message length in bytes
    #[arg(long, default_value_t = 32, value_parser = length)]
    size: u16,
    /// CPUs for the source, the sink and then the driver; the rest are not pinned [default: all]
    #[arg(long, value_delimiter = ',')]
    cpus: Option<Vec<usize>>,
}

#[derive(Subcommand)]
enum Other {
    /// Measures a group's broadcast, its changes of membership and its memory, by the group's size
    Groups(groups::Arguments),
    /// Measures topics in turns with plain streams, and says which targets they meet
    Topics(topics::Arguments),
}

fn length(text: &str) -> Result<u16> {
    match termline_client::service::units::size(text)? {
        bytes @ 8..=16_384 => Ok(bytes as u16),
        _ => Err("give a size from 8 to 16k".into()),
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
enum Contender {
    Request,
    Ipc,
    Queue,
    UnixDatagram,
    Stream(topics::Stream),
}

impl Subject for Contender {
    fn services(&self) -> usize {
        match self {
            Self::Stream(stream) => stream.services(),
            Self::UnixDatagram => 0,
            _ => 1,
        }
    }

    fn play(&self, role: &Role) -> Result<()> {
        let dir = role.dir().join("driver");
        let client = || Client::connect_to(&dir);
        match (self, role.part()) {
            (Self::Stream(stream), _) => stream.play(role),
            (Self::Ipc, _) => Termline::new(Route::Ipc).play(role),
            (Self::UnixDatagram, _) => role.run(&mut unix::Socket::connect(role)?),
            (_, Part::Service(_)) => {
                let _driver = Driver::start(DriverOptions::new().dir(&dir))?;
                role.serve()
            }
            (Self::Request, Part::Source) => request::call(&client()?, role),
            (Self::Request, Part::Sink) => request::serve(&client()?, role),
            (Self::Queue, Part::Source) => queue::send(&client()?, role),
            (Self::Queue, Part::Sink) => queue::receive(&client()?, role),
        }
    }
}

impl Arguments {
    /// Each round's `figure` for the two contenders.
    fn turns(
        &self,
        pattern: Pattern,
        [subject, peer]: [Contender; 2],
        figure: impl Fn(Outcome) -> Option<f64>,
    ) -> Result<Vec<(f64, f64)>> {
        let (duration, sizes) = (self.duration, vec![self.size.into()]);
        let mut trial = Trial::new(Workload { pattern, sizes, warm_up: duration / 4, duration })?;
        trial.cpus = self.cpus.clone().unwrap_or(trial.cpus);
        let measure = |who| Ok(figure(trial.run(who)?).ok_or("nothing was timed")?);
        in_turns(self.rounds, || measure(&subject), || measure(&peer))
    }

    fn run(&self, out: &mut impl Write) -> Result<()> {
        catch_signals()?;
        writeln!(out, "A request and reply, against the IPC round trip (target: at most 2)")?;
        let median = |outcome: Outcome| Some(outcome.latency?.p50_ns as f64);
        let trips = self.turns(Pattern::RoundTrip, [Contender::Request, Contender::Ipc], median)?;
        writeln!(out, "{}", comparison("median", "ns", &trips))?;

        writeln!(out, "A queue, against a Unix datagram socket (target: at least 10)")?;
        let flood = Pattern::Throughput { streams: 1, pacing: Pacing::default() };
        let rate = |outcome: Outcome| Some(outcome.message_rate() / 1e3);
        let rates = self.turns(flood, [Contender::Queue, Contender::UnixDatagram], rate)?;
        Ok(writeln!(out, "{}", comparison("messages", "k/s", &rates))?)
    }
}

fn main() -> ExitCode {
    play_if_asked::<Contender>();
    let arguments = Arguments::parse();
    match &arguments.other {
        Some(Other::Groups(groups)) => {
            groups.play_if_asked();
            report(|out| groups.run(out))
        }
        Some(Other::Topics(topics)) => report(|out| topics.run(out)),
        None => report(|out| arguments.run(out)),
    }
}
