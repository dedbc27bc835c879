//! `termline record`.

use std::path::Path;

use termline_client::Client;
use termline_log::archive::RecordingName;

use super::Failure;
use super::arguments::{Named, StreamArgs, parser};
use super::console::note;
use super::policy::PolicyArgs;

const EXAMPLES: &str = "\
Examples:
  termline record start orders ipc
  termline record start robot 'topic:robot/**'
  termline record start prices udp://0.0.0.0:7000 --stream 2
  termline record start trades relay://c
  termline record start ledger ipc --sync always --max-age 30d --max-size 20g
  termline record sync ledger
  termline record stop orders";

/// Start or stop recording a stream into the driver's archive
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Record every session of a stream, from now on
    ///
    /// The recording counts as a receiver, and resumes when the driver restarts. Starting a stopped
    /// recording appends to it.
    Start {
        /// Letters, digits, '_', '-' and '.'
        #[arg(value_parser = parser::<RecordingName>())]
        name: RecordingName,

        #[command(flatten)]
        source: StreamArgs,

        #[command(flatten)]
        policy: PolicyArgs,
    },
    /// Wait until all that a running recording has written would outlive a power loss
    Sync(Named),
    /// Stop a recording, once all that it has received is on disk
    Stop(Named),
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let client = Client::connect_to(dir)?;
    match args.action {
        Action::Start { name, source: StreamArgs { channel, stream }, policy } => {
            client.start_recording_with(name.as_str(), &channel, stream, policy.options())?;
            match channel.topic() {
                Some(topic) => note(format_args!("recording topic:{topic} as {name}")),
                None => note(format_args!("recording stream {stream} of {channel} as {name}")),
            }
        }
        Action::Sync(Named { name }) => client.sync_recording(name.as_str())?,
        Action::Stop(Named { name }) => {
            client.stop_recording(name.as_str())?;
            note(format_args!("the recording {name} is stopped"));
        }
    }
    Ok(())
}
