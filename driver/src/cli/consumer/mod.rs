//! `termline consumer`.

mod source;

use std::path::{Path, PathBuf};

use serde_json::json;
use termline_client::{
    Client, ConsumerInfo, ConsumerName, Consumers, Place, RecordingName, ResetTo,
};

use super::arguments::parser;
use super::console::{counted, note, print, print_json};
use super::moment::{Moment, Since};
use super::table::{Table, row};
use super::{Failure, archive};
pub use source::Source;

const EXAMPLES: &str = "\
Examples:
  termline consumer list
  termline consumer list orders --node london --json
  termline consumer reset orders billing --start
  termline consumer reset orders billing --since 10m
  termline consumer delete orders billing";

/// List, reset or delete the named consumers of recordings
///
/// A consumer is a stored place in a recording. `termline replay NAME --consumer CONSUMER` makes one.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,

    /// Use this archive, with no driver [default: ask the driver for its own]
    #[arg(long, global = true, value_name = "DIR")]
    archive: Option<PathBuf>,

    /// Use the archive of this node of the mesh
    #[arg(long, global = true, value_name = "NODE", conflicts_with = "archive")]
    node: Option<String>,

    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Show each consumer's place, lag and holder
    List {
        /// The recording [default: all]
        #[arg(value_parser = parser::<RecordingName>())]
        name: Option<RecordingName>,
    },
    /// Move a consumer that nobody holds
    Reset {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        to: Target,
    },
    /// Delete a consumer that nobody holds
    Delete(Which),
}

#[derive(Debug, clap::Args)]
struct Which {
    /// The recording
    #[arg(value_parser = parser::<RecordingName>())]
    name: RecordingName,

    /// The consumer
    #[arg(value_parser = parser::<ConsumerName>())]
    consumer: ConsumerName,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
struct Target {
    /// Go on with the earliest message that is kept
    #[arg(long)]
    start: bool,

    /// Go on with the next message to be recorded
    #[arg(long)]
    end: bool,

    /// Go on with this message
    #[arg(long, value_name = "SEQUENCE")]
    from: Option<u64>,

    /// Go on at this time: 2025-03-01T09:30:00Z, a local date or time, or an age such as 10m
    #[arg(long, value_name = "TIME", value_parser = parser::<Since>())]
    since: Option<Since>,
}

pub fn run(dir: &Path, Args { action, archive, node, json }: Args) -> Result<(), Failure> {
    let consumers = match node {
        Some(_) if archive.is_some() => {
            return Err(Failure::usage("give --node or --archive, not both"));
        }
        Some(node) => Client::connect_to(dir)?.consumers_on(node),
        None => Consumers::open(archive::locate(dir, archive.as_deref())?.path()),
    };
    let report = |result| if json { print_json(&result) } else { Ok(()) };
    match action {
        Action::List { name } => {
            let listed =
                name.map_or_else(|| consumers.list_all(), |it| consumers.list(it.as_str()))?;
            match json {
                true => print_json(&listed)?,
                false if listed.is_empty() => note(format_args!("there are no consumers")),
                false => print(&listing(&listed).to_string())?,
            }
            let errors = Vec::from_iter(listed.iter().filter_map(|it| it.error.as_ref()));
            errors.iter().for_each(|error| note(format_args!("error: {}", error.escape_debug())));
            if errors.is_empty() { Ok(()) } else { Err(Failure::Reported) }
        }
        Action::Reset { which: Which { name, consumer }, to } => {
            let to = match to {
                Target { from: Some(from), .. } => ResetTo::Place(Place::from_u64(from)),
                Target { since: Some(Since(Moment::At(time))), .. } => ResetTo::Time(time.into()),
                Target { since: Some(_), .. } => {
                    return Err(Failure::usage(
                        "a reset takes no offset; give --since a time or an age",
                    ));
                }
                Target { end: true, .. } => ResetTo::End,
                Target { .. } => ResetTo::Start,
            };
            let next = consumers.reset(name.as_str(), consumer.as_str(), to)?.to_u64();
            note(format_args!("the consumer {consumer} of {name} goes on with message {next}"));
            let (recording, name) = (name.as_str(), consumer.as_str());
            report(json!({ "recording": recording, "name": name, "next_sequence": next }))
        }
        Action::Delete(Which { name, consumer }) => {
            consumers.delete(name.as_str(), consumer.as_str())?;
            note(format_args!("the consumer {consumer} of {name} is deleted"));
            report(json!({ "recording": name.as_str(), "deleted": consumer.as_str() }))
        }
    }
}

/// The table of consumers, here and in `stat`.
pub fn listing(consumers: &[ConsumerInfo]) -> Table {
    let rows = consumers.iter().map(|it| {
        let ConsumerInfo { recording, name, next_sequence, lag, .. } = it;
        let holder = it.holder.as_deref().unwrap_or("-");
        let problem = match it {
            ConsumerInfo { error: Some(error), .. } => {
                return row([recording, name, &"-", &"-", &holder, error]);
            }
            ConsumerInfo { expired: 1.., .. } => {
                format!("overtaken: retention has removed {}", counted(it.expired, "message"))
            }
            ConsumerInfo { rewound: true, .. } => "the recording was cut back to here".into(),
            _ => String::new(),
        };
        row([recording, name, next_sequence, lag, &holder, &problem])
    });
    Table::new(["RECORDING", "CONSUMER", ">NEXT", ">LAG", "HOLDER", "?PROBLEM"], rows)
}
