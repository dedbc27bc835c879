//! The command line: a file per command, and the pieces that they share.
//!
//! Data goes to standard output through [`console::Stdout`], and everything else to standard error
//! through [`console::note`]. Scripts wait for a line on standard error that contains `ready`, so
//! no other line may contain those letters, not even in "already".

mod archive;
mod arguments;
mod completions;
mod console;
mod consumer;
mod demo;
mod driver;
mod dump;
mod error;
mod examples;
mod extent;
mod format;
mod group;
mod input;
mod keygen;
mod metrics;
mod mirroring;
mod moment;
mod output;
mod perf;
mod policy;
mod publish;
mod queue;
mod reach;
mod record;
mod replay;
mod routes;
mod short_flags;
mod signals;
mod stat;
mod subscribe;
mod table;
mod top;
mod topics;
mod waiting;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use error::Failure;

const EXAMPLES: &str = "\
Examples:
  termline demo                               see it all work, on temporary directories
  termline driver                             in one terminal
  termline sub topic:greetings                in a second
  echo hello | termline pub topic:greetings   in a third

Exit status: 0 done, 1 failed, 2 wrong usage.";

/// Messaging through shared memory on one host, and over UDP between hosts, directly or through relays
#[derive(Debug, Parser)]
#[command(name = "termline", version, after_help = EXAMPLES)]
struct Cli {
    /// The driver's directory [default: $TERMLINE_DIR, or else /dev/shm/termline-UID]
    #[arg(long, global = true, value_name = "DIR", display_order = 100)]
    dir: Option<PathBuf>,

    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    Demo(demo::Args),
    Driver(driver::Args),
    Pub(publish::Args),
    Sub(subscribe::Args),
    Topics(topics::Args),
    Record(record::Args),
    Replay(replay::Args),
    Consumer(consumer::Args),
    Archive(archive::Args),
    Group(group::Args),
    Queue(queue::Args),
    Keygen(keygen::Args),
    Stat(stat::Args),
    Top(top::Args),
    Dump(dump::Args),
    Routes(routes::Args),
    Trace(routes::TraceArgs),
    Perf(perf::Args),
    Completions(completions::Args),
}

fn parser() -> clap::Command {
    short_flags::add(Cli::command().mut_subcommands(examples::share))
}

/// Runs the command that the arguments name. Wrong usage ends the process with status 2.
pub fn main() -> ExitCode {
    let cli = Cli::from_arg_matches(&parser().get_matches());
    let Cli { dir, command } = cli.unwrap_or_else(|error| error.exit());
    termline_client::catch_truncation();
    let dir = dir.unwrap_or_else(termline_client::service::default_dir);
    let outcome = match command {
        Command::Demo(args) => demo::run(args),
        Command::Driver(args) => driver::run(args),
        Command::Pub(args) => publish::run(&dir, args),
        Command::Sub(args) => subscribe::run(&dir, args),
        Command::Topics(args) => topics::run(&dir, args),
        Command::Record(args) => record::run(&dir, args),
        Command::Replay(args) => replay::run(&dir, args),
        Command::Consumer(args) => consumer::run(&dir, args),
        Command::Archive(args) => archive::run(&dir, args),
        Command::Group(args) => group::run(&dir, args),
        Command::Queue(args) => queue::run(&dir, args),
        Command::Keygen(args) => keygen::run(args),
        Command::Stat(args) => stat::run(&dir, args),
        Command::Top(args) => top::run(&dir, args),
        Command::Dump(args) => dump::run(args),
        Command::Routes(args) => routes::run(&dir, args.node, args.json),
        Command::Trace(args) => routes::run(&dir, Some(args.node), args.json),
        Command::Perf(args) => perf::run(&dir, args),
        Command::Completions(args) => completions::run(&dir, args),
    };
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_arguments_are_consistent() {
        super::parser().debug_assert();
    }
}
