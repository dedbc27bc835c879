//! `termline record`.

use std::path::Path;

use termline_client::{Channel, Client};
use termline_log::archive::RecordingName;

use super::Failure;
use super::archive::list;
use super::arguments::{Named, StreamArgs, parser};
use super::console::note;
use super::policy::PolicyArgs;

const EXAMPLES: &str = "\
Examples:
  termline record start orders ipc
  termline record start robot 'topic:robot/**'
  termline record start run 'topic:camera/**' topic:odom ipc udp://0.0.0.0:7000 --stream 1,2
  termline record start prices udp://0.0.0.0:7000 --stream 2
  termline record start trades relay://c
  termline record start ledger ipc --sync always --max-age 30d --max-size 20g
  termline record start ledger ipc --copies 2
  termline record mirror ledger --node a
  termline record promote ledger ipc
  termline record list --node a
  termline record sync ledger
  termline record stop orders";

/// Start, stop or list the recordings in the driver's archive
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Record every session of some streams and topics, from now on
    ///
    /// The recording counts as a receiver, and resumes when the driver restarts. Starting a stopped
    /// recording appends to it.
    Start(Start),
    /// Show each recording, its state and what it holds
    List {
        #[command(flatten)]
        which: list::Args,

        /// Print a JSON array, with an object for each recording
        #[arg(long)]
        json: bool,
    },
    /// Keep a copy here of another node's recording
    ///
    /// The mirror resumes by itself after outages and restarts, until `record stop`.
    Mirror {
        /// The recording's name, on both nodes
        #[arg(value_parser = parser::<RecordingName>())]
        name: RecordingName,

        /// The node that records it
        #[arg(long)]
        node: String,
    },
    /// Make this node's mirror the recording, and record channels into it
    ///
    /// The old node stops as soon as the two reach each other. If it has messages that this mirror
    /// lacks, both nodes report the split, and nothing is overwritten.
    Promote(Start),
    /// Wait until all that a running recording has written would outlive a power loss
    Sync(Named),
    /// Stop a recording or a mirror, once all that it has received is on disk
    Stop(Named),
}

#[derive(Debug, clap::Args)]
struct Start {
    /// Letters, digits, '_', '-' and '.'
    #[arg(value_parser = parser::<RecordingName>())]
    name: RecordingName,

    /// `topic:PATTERN`, `ipc`, `udp://HOST:PORT` or `relay://NODE`, then any options
    ///
    /// Several channels are recorded in one time order. On any other node than NODE,
    /// `relay://NODE` records what this node sends there.
    #[arg(value_name = "CHANNEL", required = true, value_parser = parser::<Channel>())]
    channels: Vec<Channel>,

    /// The stream of every channel, or a list with one for each; a topic has none
    #[arg(
        long,
        default_value = "1",
        value_name = "N",
        value_delimiter = ',',
        allow_negative_numbers = true
    )]
    stream: Vec<i32>,

    #[command(flatten)]
    policy: PolicyArgs,
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let client = Client::connect_to(dir)?;
    match args.action {
        Action::Start(Start { name, channels, stream, policy }) => {
            let sources = pair(channels, &stream)?;
            let pairs = sources.iter().map(|it| (&it.channel, it.stream));
            client.start_recording_all(name.as_str(), pairs, policy.options())?;
            let each = sources.iter().map(|StreamArgs { channel, stream }| match channel.topic() {
                Some(topic) => format!("topic:{topic}"),
                None => format!("stream {stream} of {channel}"),
            });
            note(format_args!("recording {} as {name}", Vec::from_iter(each).join(", ")));
        }
        Action::List { which, json } => list::run(dir, None, which, json)?,
        Action::Mirror { name, node } => {
            client.mirror_recording(name.as_str(), &node)?;
            note(format_args!("mirroring {name} from node {node}"));
        }
        Action::Promote(Start { name, channels, stream, policy }) => {
            let sources = pair(channels, &stream)?;
            let pairs = sources.iter().map(|it| (&it.channel, it.stream));
            client.promote_recording(name.as_str(), pairs, policy.options())?;
            note(format_args!("this node now records {name}"));
            if policy.copies.is_none() {
                note(format_args!("it needs no second copy until it is started with --copies"));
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

/// Gives each channel its stream.
fn pair(channels: Vec<Channel>, streams: &[i32]) -> Result<Vec<StreamArgs>, Failure> {
    let plain = channels.iter().filter(|channel| channel.topic().is_none()).count();
    if streams.len() != 1 && streams.len() != plain {
        return Err(Failure::Usage(format!(
            "--stream has {} numbers, and {plain} of the channels have streams; give one number, \
             or one for each channel that is not a topic, as in `ipc ipc --stream 1,2`",
            streams.len()
        )));
    }
    let mut next = streams.iter().cycle();
    let with_stream = |channel: Channel| {
        let own = if channel.topic().is_none() { next.next() } else { streams.first() };
        StreamArgs { channel, stream: own.copied().unwrap_or(1) }
    };
    Ok(channels.into_iter().map(with_stream).collect())
}
