//! `termline replay`.

mod following;
mod numbering;
mod pace;
mod player;
mod progress;
mod republish;
mod sink;

use std::path::{Path, PathBuf};
use std::time::Duration;

use termline_client::service::units::duration;
use termline_client::{
    ArchiveError, Channel, Client, Consumer, Damage, PublishOptions, Replay, ReplayOptions,
    Sequence, StreamId, TopicPattern,
};
use termline_log::archive::{ConsumerName, RecordingName};

use super::arguments::{StreamArgs, parser};
use super::console::{counted, note};
use super::consumer::Source;
use super::extent::Extent;
use super::format::Style;
use super::moment::{Moment, Since, Until};
use super::publish::{Publisher, ReceiverPolicy};
use super::reach::ReachWatch;
use super::{Failure, archive, signals};
use pace::Pace;
use player::Player;
use progress::Progress;
use republish::Republisher;
use sink::Sink;

const EXAMPLES: &str = "\
Examples:
  termline replay orders
  termline replay orders --from 1000 --count 10
  termline replay orders --since 10m --follow
  termline replay orders --since 2025-03-01T09:30:00Z --to udp://10.0.0.2:7000 --pace
  termline replay prices --with-topic
  termline replay prices --format json | jq .recorded
  termline replay run --topic 'camera/**' --since +10s --until +1m --republish --pace
  termline replay orders --consumer billing --follow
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

    /// Start at this time: 2025-03-01T09:30:00Z, a local date or time, an age such as 10m, or +10s
    /// from the recording's start
    #[arg(long, value_name = "TIME", value_parser = parser::<Since>(), conflicts_with = "from")]
    since: Option<Since>,

    /// Stop before the first message recorded at or after this time, given as for --since
    #[arg(long, value_name = "TIME", value_parser = parser::<Until>())]
    until: Option<Until>,

    /// Only the topics that match this name or pattern; may be repeated
    #[arg(long, value_name = "PATTERN", value_parser = parse_pattern)]
    topic: Vec<TopicPattern>,

    /// Begin with each retained topic's value as it stood at the start
    #[arg(long)]
    with_retained: bool,

    /// Publish each message to its own topic or channel, whether or not that has a subscriber
    #[arg(long, conflicts_with_all = ["to", "consumer", "with_topic", "format"])]
    republish: bool,

    /// Go on from this consumer's stored place, and move it past each message that is written out
    ///
    /// A new consumer starts at --from or --since, or else at the earliest message.
    #[arg(long, value_name = "CONSUMER", value_parser = parser::<ConsumerName>())]
    consumer: Option<ConsumerName>,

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

    /// How messages are printed
    #[arg(long, value_enum, default_value_t)]
    format: Style,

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
    #[error("message {sequence} cannot be republished: {cause}")]
    Unpublished { sequence: Sequence, cause: Box<termline_client::Error> },
    #[error(
        "message {sequence} names no topic or channel; choose topics with --topic, or use --to"
    )]
    NoChannel { sequence: Sequence },
    #[error("the recording {0} is running, and would record its own messages again; stop it first")]
    Running(RecordingName),
    #[error(
        "message {sequence} came from this replay, which the recording is taking; stop the recording"
    )]
    FedBack { sequence: Sequence },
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
    let mut source = args.open(dir, client.as_ref())?;
    let replay = source.replay();
    let _watch = replay.route_probe().and_then(ReachWatch::route);
    replay.resume_at().into_iter().for_each(|first| nothing_yet(first.0));
    // The end is fixed now. Otherwise a slow reader of a busy recording would never finish.
    let end = replay.end()?;
    if let Some(from) = args.from.filter(|&from| from > end.0 && args.consumer.is_none()) {
        if !args.follow {
            return Err(ReplayError::PastTheEnd { name: args.name, from, end: end.0 }.into());
        }
        let recorded = counted(end.0, "message");
        note(format_args!("waiting for message {from}; the recording ends after {recorded}"));
    }
    let player = Player {
        longest_wait: following::prepare(replay, &args)?,
        progress: Progress::new(
            args.to.is_none() && !args.republish,
            end,
            args.count.unwrap_or(u64::MAX),
        ),
        pace: args.speed.or(args.pace.then_some(1.0)).map(Pace::new),
        sink: args.sink(dir, client)?,
        end: (!args.follow).then_some(end),
        is_selective: args.until.is_some() || !args.topic.is_empty(),
        count: args.count,
        skip_damage: args.skip_damage,
        node: args.node,
    };
    player.play(&mut source)
}

impl Args {
    fn open(&self, dir: &Path, client: Option<&Client>) -> Result<Source, Failure> {
        let options = match (self.from, self.since) {
            (Some(from), _) => ReplayOptions::new().start_at(Sequence(from)),
            (None, Some(Since(Moment::At(time)))) => ReplayOptions::new().since(time.into()),
            (None, Some(Since(Moment::Offset(offset)))) => {
                ReplayOptions::new().since_offset(offset)
            }
            (None, None) => ReplayOptions::new(),
        };
        let options = self.select(options);
        let (name, has_start) = (self.name.as_str(), self.from.is_some() || self.since.is_some());
        Ok(match client.zip(self.node.as_ref()) {
            Some((client, node)) => {
                let unlimited = if self.follow { Duration::MAX } else { Duration::ZERO };
                let options = options.max_outage(self.max_outage.unwrap_or(unlimited));
                match &self.consumer {
                    Some(it) => Source::consumer(
                        client.consumer_with(name, it.as_str(), options.node(node))?,
                        it,
                        has_start,
                    ),
                    None => Source::Replay(client.replay_with(name, options.node(node))?),
                }
            }
            None => {
                let archive = archive::locate(dir, self.archive.as_deref())?;
                match &self.consumer {
                    Some(it) => Source::consumer(
                        Consumer::open_with(archive.path(), name, it.as_str(), options)?,
                        it,
                        has_start,
                    ),
                    None => Source::Replay(Replay::open_with(archive.path(), name, options)?),
                }
            }
        })
    }

    fn select(&self, options: ReplayOptions) -> ReplayOptions {
        let options =
            self.topic.iter().map(TopicPattern::as_str).fold(options, ReplayOptions::topic);
        let options = match self.until {
            Some(Until(Moment::At(time))) => options.until(time.into()),
            Some(Until(Moment::Offset(offset))) => options.until_offset(offset),
            None => options,
        };
        let is_from_afar = self.republish && self.node.is_some();
        if is_from_afar { options.for_republishing() } else { options }
            .with_retained(self.with_retained)
    }

    /// The channel of a local recording that has one plain channel, which its messages do not name.
    /// Fails if the driver is running the recording.
    fn own_channel(
        &self,
        dir: &Path,
        client: &Client,
    ) -> Result<Option<(String, StreamId)>, Failure> {
        let archive = archive::locate(dir, self.archive.as_deref())?;
        let settings = archive.settings(&self.name).map_err(termline_client::Error::from)?;
        let real = |path: &Path| path.canonicalize().ok();
        let is_drivers = client.archive_dir().is_ok_and(|its| real(&its) == real(archive.path()));
        if is_drivers && settings.as_ref().is_some_and(|settings| settings.started) {
            return Err(ReplayError::Running(self.name.clone()).into());
        }
        Ok(settings.filter(|it| !it.needs_labels()).map(|it| (it.channel, it.stream)))
    }

    fn sink(&self, dir: &Path, client: Option<Client>) -> Result<Sink, Failure> {
        if self.republish {
            let client = client.map_or_else(|| Client::connect_to(dir), Ok)?;
            let own = if self.node.is_none() { self.own_channel(dir, &client)? } else { None };
            return Ok(Sink::own(Republisher::new(client, own, self.pace || self.speed.is_some())));
        }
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

fn parse_pattern(text: &str) -> Result<TopicPattern, String> {
    let pattern = text.strip_prefix("topic:").unwrap_or(text).parse::<TopicPattern>();
    pattern.map_err(|error| error.problem().into())
}
