//! `termline replay`.

mod following;
mod numbering;
mod pace;
mod player;
mod progress;
mod since;
mod sink;

use std::path::{Path, PathBuf};
use std::time::Duration;

use termline_client::service::units::duration;
use termline_client::{
    ArchiveError, Channel, Client, Damage, PublishOptions, Replay, ReplayOptions, Sequence,
};
use termline_log::archive::RecordingName;

use super::arguments::{StreamArgs, parser};
use super::console::{counted, note};
use super::extent::Extent;
use super::format::Format;
use super::publish::{Publisher, ReceiverPolicy};
use super::reach::ReachWatch;
use super::{Failure, archive, signals};
use pace::Pace;
use player::Player;
use progress::Progress;
use since::Since;
use sink::Sink;

const EXAMPLES: &str = "\
Examples:
  termline replay orders
  termline replay orders --from 1000 --count 10
  termline replay orders --since 10m --follow
  termline replay orders --since 2025-03-01T09:30:00Z --to udp://10.0.0.2:7000 --pace
  termline replay prices --with-topic
  termline replay orders --node london --follow
  termline replay orders --archive ~/.local/share/termline/archive";

/// Print or republish the messages of a recording
///
/// They are numbered from 0, across all of its sessions. Wherever some may be missing, that is said
/// on standard error. So is the message to resume at with --from, if the replay ends early.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The recording
    #[arg(value_parser = parser::<RecordingName>())]
    name: RecordingName,

    /// Start with this message [default: the earliest]
    #[arg(long, value_name = "SEQUENCE")]
    from: Option<u64>,

    /// Start at this time: 2025-03-01T09:30:00Z, a local date or time, or an age such as 10m
    #[arg(long, value_name = "TIME", value_parser = parser::<Since>(), conflicts_with = "from")]
    since: Option<Since>,

    /// Stop after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// At the end, wait for more and pass it on as it is recorded
    #[arg(long)]
    follow: bool,

    /// Keep the recorded time between messages [default: flat out]
    #[arg(long)]
    pace: bool,

    /// Keep the recorded pace, this many times as fast
    #[arg(long, value_name = "FACTOR", value_parser = pace::parse_speed)]
    speed: Option<f64>,

    /// Go on past messages that are damaged or have expired, with a warning that names them
    #[arg(long)]
    skip_damage: bool,

    /// How printed messages are told apart
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    /// Print each message's topic and a tab in front of it; the name is empty if it has no topic
    #[arg(long, conflicts_with = "to")]
    with_topic: bool,

    /// Read this archive, with no driver [default: ask the driver for its own]
    #[arg(long, value_name = "DIR")]
    archive: Option<PathBuf>,

    /// Read the recording of this node of the mesh
    #[arg(long, value_name = "NODE", conflicts_with = "archive")]
    node: Option<String>,

    /// Fail once that node has been lost for this long [default: wait for it without limit]
    #[arg(long, value_name = "DURATION", value_parser = duration, requires_all = ["node", "follow"])]
    max_outage: Option<Duration>,

    /// Publish to this channel rather than print; the exit status is 0 only once all is delivered
    ///
    /// On topic:NAME every message gets that name. On a pattern each keeps its recorded name.
    #[arg(long, value_name = "CHANNEL", value_parser = parser::<Channel>())]
    to: Option<Channel>,

    /// Which of that channel's streams
    #[arg(
        long,
        default_value_t = 1,
        value_name = "N",
        allow_negative_numbers = true,
        requires = "to"
    )]
    stream: i32,

    /// Wait for this many receivers; with 0, publish whether or not there is one
    #[arg(long, default_value_t = 1, value_name = "N", requires = "to")]
    subscribers: usize,

    /// If all receivers leave, wait for another rather than fail
    #[arg(long, requires = "to")]
    keep_waiting: bool,
}

/// Why a replay cannot start, or cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error(
        "the recording {name} ends after {}, before message {from}; lower --from, or wait with \
         --follow",
        counted(*.end, "message")
    )]
    PastTheEnd { name: RecordingName, from: u64, end: u64 },
    #[error("{0}; restore the file from a copy, or go on past it with --skip-damage")]
    Damaged(Damage),
    #[error("{0}; start there with --from, or add --skip-damage")]
    Expired(ArchiveError),
    #[error(
        "message {sequence} has {size} bytes, over the channel's limit of {limit}; raise its \
         max-message or term-length"
    )]
    TooLong { sequence: Sequence, size: usize, limit: usize },
    #[error(
        "message {sequence} has no topic, and a pattern needs one; give --to a single name, such \
         as topic:a/b"
    )]
    NoTopic { sequence: Sequence },
    #[error("message {sequence} cannot keep its name: {cause}")]
    Misnamed { sequence: Sequence, cause: Box<termline_client::Error> },
    #[error("interrupted before the end of the replay")]
    Interrupted,
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    signals::catch()?;
    let nothing_yet = |first| Extent { certain: first..first, doubtful: first..first }.record();
    args.from.into_iter().for_each(nothing_yet);
    // One client serves both the replay and the sink, so that a signal ends the waits of both.
    let client = args.node.as_ref().map(|_| Client::connect_to(dir)).transpose()?;
    client.iter().for_each(signals::interrupt);
    let mut replay = args.open(dir, client.as_ref())?;
    let _watch = replay.route_probe().and_then(ReachWatch::route);
    replay.resume_at().into_iter().for_each(|first| nothing_yet(first.0));
    // The end is fixed now. Otherwise a slow reader of a busy recording would never finish.
    let end = replay.end()?;
    if let Some(from) = args.from.filter(|&from| from > end.0) {
        if !args.follow {
            return Err(ReplayError::PastTheEnd { name: args.name, from, end: end.0 }.into());
        }
        let recorded = counted(end.0, "message");
        note(format_args!("waiting for message {from}; the recording ends after {recorded}"));
    }
    let player = Player {
        longest_wait: following::prepare(&mut replay, &args)?,
        progress: Progress::new(args.to.is_none(), end, args.count.unwrap_or(u64::MAX)),
        pace: args.speed.or(args.pace.then_some(1.0)).map(Pace::new),
        sink: args.sink(dir, client)?,
        end: (!args.follow).then_some(end),
        count: args.count,
        skip_damage: args.skip_damage,
        node: args.node,
    };
    player.play(&mut replay)
}

impl Args {
    fn open(&self, dir: &Path, client: Option<&Client>) -> Result<Replay, Failure> {
        let options = match (self.from, self.since) {
            (Some(from), _) => ReplayOptions::new().start_at(Sequence(from)),
            (None, Some(Since(time))) => ReplayOptions::new().since(time.into()),
            (None, None) => ReplayOptions::new(),
        };
        let name = self.name.as_str();
        Ok(match client.zip(self.node.as_ref()) {
            Some((client, node)) => {
                let unlimited = if self.follow { Duration::MAX } else { Duration::ZERO };
                let options = options.max_outage(self.max_outage.unwrap_or(unlimited));
                client.replay_with(name, options.node(node))?
            }
            None => {
                let archive = archive::locate(dir, self.archive.as_deref())?;
                Replay::open_with(archive.path(), name, options)?
            }
        })
    }

    fn sink(&self, dir: &Path, client: Option<Client>) -> Result<Sink, Failure> {
        let Some(channel) = self.to.clone() else {
            return Ok(Sink::stdout(self.format, self.with_topic));
        };
        let policy =
            ReceiverPolicy { subscribers: self.subscribers, keep_waiting: self.keep_waiting };
        let client = client.map_or_else(|| Client::connect_to(dir), Ok)?;
        let options = PublishOptions::new().unattended(policy.unattended());
        let publication = client.publish_with(&channel, self.stream, options)?;
        let keeps_names = channel.topic().is_some_and(|topic| !topic.is_name());
        let to = StreamArgs { channel, stream: self.stream };
        Ok(Sink::channel(Publisher::new(client, publication, &to, policy), keeps_names))
    }
}
