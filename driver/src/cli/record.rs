//! `termline record`.

use std::path::Path;

use termline_client::{Channel, Client};
use termline_log::archive::RecordingName;

use super::Failure;
use super::console::note;

const EXAMPLES: &str = "\
Examples:
  termline record start orders ipc
  termline record start prices udp://0.0.0.0:7000 --stream 2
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
        name: RecordingName,

        /// ipc, or udp://HOST:PORT with an address of this host
        channel: String,

        /// The stream's id
        #[arg(long, default_value_t = 1, value_name = "N", allow_negative_numbers = true)]
        stream: i32,
    },
    /// Stop a recording, once all that it has received is on disk
    Stop {
        /// The recording
        name: RecordingName,
    },
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    match args.action {
        Action::Start { name, channel, stream } => {
            let channel: Channel = channel.parse().map_err(termline_client::Error::from)?;
            Client::connect_to(dir)?.start_recording(name.as_str(), &channel, stream)?;
            note(format_args!("recording stream {stream} of {channel} as {name}"));
        }
        Action::Stop { name } => {
            Client::connect_to(dir)?.stop_recording(name.as_str())?;
            note(format_args!("the recording {name} is stopped"));
        }
    }
    Ok(())
}
