//! `termline topics`.

use std::path::Path;
use std::time::Duration;

use termline_client::service::units;
use termline_client::{Client, TopicInfo, TopicPattern};

use super::Failure;
use super::arguments::parser;
use super::console::{counted, note, print, print_json};
use super::table::{row, table};

const EXAMPLES: &str = "\
Examples:
  termline topics
  termline topics 'robot/*/camera/**' --window 2s
  termline topics --json | jq -r '.[] | select(.subscribers == 0) | .name'
  termline topics --clear 'prices/**'";

/// The longest window that the driver measures.
const MAX_WINDOW: Duration = Duration::from_secs(5);

/// List the topics of the whole mesh, or clear their retained values
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// List only the names that match: * is one part, and ** any number
    #[arg(value_parser = parser::<Pattern>(), default_value = "**")]
    pattern: Pattern,

    /// Print a JSON array, with an object for each topic
    #[arg(long)]
    json: bool,

    /// How long to measure rates, up to 5s; 0 measures none
    #[arg(long, default_value = "500ms", value_parser = window, value_name = "DURATION")]
    window: Duration,

    /// Remove the retained values of the names that match, on every node
    #[arg(long, value_parser = parser::<Pattern>(), value_name = "PATTERN")]
    #[arg(conflicts_with_all = ["pattern", "json", "window"])]
    clear: Option<Pattern>,
}

/// A pattern, which may be written as a channel is.
#[derive(Clone, Debug)]
struct Pattern(TopicPattern);

impl std::str::FromStr for Pattern {
    type Err = termline_client::TopicError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.strip_prefix("topic:").unwrap_or(text).parse().map(Self)
    }
}

fn window(text: &str) -> Result<Duration, String> {
    let length = units::duration(text)?;
    if length <= MAX_WINDOW { Ok(length) } else { Err(format!("write at most {MAX_WINDOW:?}")) }
}

/// One element of the JSON array.
#[derive(serde::Serialize)]
struct Entry<'a> {
    name: &'a str,
    publishers: usize,
    subscribers: usize,
    publisher_nodes: &'a [String],
    subscriber_nodes: &'a [String],
    encoding: Option<&'a str>,
    schema: Option<&'a str>,
    rate: Option<f64>,
    retained: bool,
}

impl<'a> Entry<'a> {
    fn of(topic: &'a TopicInfo) -> Self {
        Self {
            name: &topic.name,
            publishers: topic.publishers.len(),
            subscribers: topic.subscribers.len(),
            publisher_nodes: &topic.publishers,
            subscriber_nodes: &topic.subscribers,
            encoding: topic.encoding.as_deref(),
            schema: topic.schema.as_deref(),
            rate: topic.rate,
            retained: topic.retained,
        }
    }

    fn row(&self) -> [String; 6] {
        let encoding = match (self.encoding, self.schema) {
            (Some(encoding), Some(schema)) => format!("{encoding} ({schema})"),
            (encoding, _) => encoding.unwrap_or("-").into(),
        };
        let rate = self.rate.map_or("-".into(), |rate| {
            format!("{rate:.*}", usize::from(rate > 0.0 && rate < 10.0))
        });
        let retained = if self.retained { "yes" } else { "no" };
        row([&self.name, &self.publishers, &self.subscribers, &encoding, &rate, &retained])
    }
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let client = Client::connect_to(dir)?;
    if let Some(Pattern(pattern)) = &args.clear {
        let cleared = client.clear_retained(pattern)?;
        note(format_args!("cleared {}", counted(cleared, "retained value")));
        return Ok(());
    }
    let Pattern(pattern) = &args.pattern;
    let topics = client.topics(pattern, args.window)?;
    let entries = Vec::from_iter(topics.iter().map(Entry::of));
    if args.json {
        return print_json(&entries);
    }
    if entries.is_empty() {
        let near = client.suggest_topic(pattern)?.map(|near| format!("; did you mean {near}?"));
        note(format_args!("no topic matches {pattern}{}", near.unwrap_or_default()));
    }
    let headings = ["NAME", ">PUBLISHERS", ">SUBSCRIBERS", "ENCODING", ">MSG/S", "RETAINED"];
    print(&table(headings, entries.iter().map(Entry::row)))
}
