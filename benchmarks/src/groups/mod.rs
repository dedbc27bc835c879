//! What a group's broadcast and a change of its membership cost, by the group's size.

mod audience;
mod nodes;
mod round;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use termline_benchmarks::Result;
use termline_benchmarks::rounds::{catch_signals, median};
use termline_client::group::{Group, Order};

use round::Figures;

#[derive(Args)]
pub struct Arguments {
    /// The sizes of the group
    #[arg(long, value_delimiter = ',', default_value = "2,4,8,16,32,64", value_parser = clap::value_parser!(u32).range(2..=Group::MAX_MEMBERS as i64))]
    members: Vec<u32>,
    /// The orders
    #[arg(long, value_delimiter = ',', default_value = "fifo,causal,total")]
    order: Vec<OrderName>,
    /// How many drivers the members are spread over. More than one form a mesh on loopback
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=64))]
    nodes: u32,
    /// How many fresh groups of each size and order are measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// How long each kind of broadcast is measured, in milliseconds unless it has a unit
    #[arg(long, default_value = "200", value_parser = termline_benchmarks::turn_length)]
    duration: Duration,
    /// The message length in bytes
    #[arg(long, default_value_t = 32, value_parser = crate::length)]
    size: u16,
    /// Plays the member that is killed, on the driver in this directory
    #[arg(long, hide = true)]
    victim: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum OrderName {
    Fifo,
    Causal,
    Total,
}

impl From<OrderName> for Order {
    fn from(name: OrderName) -> Self {
        match name {
            OrderName::Fifo => Self::Fifo,
            OrderName::Causal => Self::Causal,
            OrderName::Total => Self::Total,
        }
    }
}

struct Column {
    title: &'static str,
    unit: &'static str,
    decimals: usize,
    figure: fn(&Figures) -> f64,
}

const COLUMNS: [Column; 8] = [
    Column { title: "latency", unit: "µs", decimals: 0, figure: |it| it.latency * 1e6 },
    Column { title: "one sends", unit: "k/s", decimals: 0, figure: |it| it.one_sender / 1e3 },
    Column { title: "all send", unit: "k/s", decimals: 0, figure: |it| it.all_senders / 1e3 },
    Column { title: "join", unit: "ms", decimals: 2, figure: |it| it.join * 1e3 },
    Column { title: "leave", unit: "ms", decimals: 2, figure: |it| it.leave * 1e3 },
    Column { title: "crash", unit: "ms", decimals: 2, figure: |it| it.crash * 1e3 },
    Column { title: "logs", unit: "", decimals: 0, figure: |it| it.memory.logs as f64 },
    Column { title: "memory", unit: "MB", decimals: 1, figure: |it| it.memory.bytes as f64 / 1e6 },
];

fn line(order: &str, members: &str, cells: [String; COLUMNS.len()]) -> String {
    cells.iter().fold(format!("{order:<7}{members:>8}"), |line, cell| format!("{line}{cell:>11}"))
}

impl Arguments {
    /// If this process is the member that is killed, plays it and exits.
    pub fn play_if_asked(&self) {
        let Some(dir) = &self.victim else { return };
        let outcome = round::play_victim(dir, self.order[0].into(), self.nodes);
        std::process::exit(
            outcome.inspect_err(|error| eprintln!("error: {error}")).is_err().into(),
        );
    }

    pub fn run(&self, out: &mut impl Write) -> Result<()> {
        catch_signals()?;
        // Every member has a descriptor for each of the others, and all are in this process.
        let limit = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
        writeln!(out, "Rates count deliveries. Logs and memory are those of the fullest node.")?;
        writeln!(out, "{}", line("order", "members", COLUMNS.map(|it| it.title.into())))?;
        writeln!(out, "{}", line("", "", COLUMNS.map(|it| it.unit.into())))?;
        for order in self.order.iter().map(|&name| Order::from(name)) {
            // The sizes take turns, so that a slow spell of the machine affects them all.
            let mut rounds = vec![Vec::new(); self.members.len()];
            for _ in 0..self.rounds {
                for (&members, figures) in self.members.iter().zip(&mut rounds) {
                    figures.push(round::measure(self, order, members as usize)?);
                }
            }
            for (members, figures) in self.members.iter().zip(rounds) {
                let cells = COLUMNS.map(|Column { decimals, figure, .. }| {
                    format!("{:.decimals$}", median(figures.iter().map(figure)))
                });
                writeln!(out, "{}", line(&order.to_string(), &members.to_string(), cells))?;
            }
        }
        Ok(())
    }
}
