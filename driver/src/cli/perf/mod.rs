//! `termline perf`: round trips and throughput between a *caller* and a server.
//!
//! The caller sends a hello on the channel's stream, and names a private pair of streams for its
//! run. Those carry the messages that are measured, with the channel's own options. [`route`] says
//! which channels that takes, and [`wire`] what is said on them.

mod call;
mod error;
mod link;
mod measure;
mod progress;
mod report;
mod responder;
mod route;
mod run;
mod serve;
mod wire;

use std::path::Path;

pub use error::PerfError;
use termline_client::Channel;

use super::Failure;
use super::arguments::parser;

const EXAMPLES: &str = "\
Examples:
  termline perf serve udp://10.0.0.2:7000   on 10.0.0.2
  termline perf run udp://10.0.0.2:7000     on the other host
  termline perf serve relay://c             on the node c of a mesh
  termline perf run relay://c --size 64,1m --duration 5s --json
  termline perf run ipc --only round-trip --rate 10000 --spin forever";

/// "perf" in ASCII. Applications choose small ids, so their subscribers see nothing of a run.
const STREAM: i32 = 0x7065_7266;

/// Measure round trips and throughput between two hosts, or on one
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    Serve(serve::Args),
    Run(run::Args),
}

/// Where the server is found.
#[derive(Debug, clap::Args)]
struct Place {
    /// `ipc`, `udp://HOST:PORT` or `relay://NODE`, then any options, as in 'ipc?term-length=64k'
    ///
    /// The address or node is the server's, on both sides.
    #[arg(value_parser = parser::<Channel>())]
    channel: Channel,

    /// The stream on which the server is called; only needed for several servers on one channel
    #[arg(long, default_value_t = STREAM, value_name = "N", allow_negative_numbers = true)]
    #[arg(hide_default_value = true, display_order = 50)]
    stream: i32,
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    match args.action {
        Action::Serve(args) => serve::run(dir, &args),
        Action::Run(args) => run::run(dir, &args),
    }
}
