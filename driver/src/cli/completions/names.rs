//! The recordings, queues or topics that can come next on a command line.

use std::any::TypeId;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::mpsc::sync_channel;
use std::time::Duration;

use clap::{Arg, Command};
use termline_client::{Channel, Client, TopicPattern};
use termline_driver::stats::Stats;
use termline_driver::{Listing, Report};
use termline_log::archive::RecordingName;

use crate::cli::{Failure, archive};

/// How long a driver that does not answer may keep the user waiting.
const PATIENCE: Duration = Duration::from_secs(1);

enum Kind {
    Recording,
    Queue,
    /// With what goes in front of each name.
    Topic(&'static str),
}

/// Where the line's flags say to look.
struct Place {
    dir: PathBuf,
    archive: Option<PathBuf>,
    node: Option<String>,
}

/// The names that can follow `words`. A failure gives none, because a message would garble the line
/// that is being typed.
pub fn find(dir: &Path, words: &[String]) -> BTreeSet<String> {
    let mut place = Place { dir: dir.into(), archive: None, node: None };
    let Some(kind) = read(words, &mut place) else { return BTreeSet::new() };
    let (sender, answer) = sync_channel(1);
    let asker = std::thread::Builder::new().spawn(move || sender.send(place.names(kind).ok()));
    asker.ok().and_then(|_| answer.recv_timeout(PATIENCE).ok()?).unwrap_or_default()
}

/// Follows `words` through the commands, notes their flags in `place`, and says what comes next.
fn read(words: &[String], place: &mut Place) -> Option<Kind> {
    let mut root = crate::cli::parser();
    root.build();
    let (mut command, mut path, mut position) = (&root, Vec::new(), 0);
    let mut words = words.iter().skip(1);
    while let Some(word) = words.next() {
        if word.starts_with('-') {
            let Some((flag, joined)) = flag(command, word) else { continue };
            // Without a value here, the value is what is being typed.
            let Some(value) = joined.or_else(|| words.next().map(String::as_str)) else {
                return kind(&path, flag);
            };
            place.note(flag, value);
        } else if let Some(action) = command.find_subcommand(word) {
            command = action;
            path.push(action.get_name());
        } else {
            position += 1;
        }
    }
    let repeated = command.get_positionals().find(|it| it.get_id() == "channels");
    kind(&path, command.get_positionals().nth(position).or(repeated)?)
}

/// The flag in `word`, if it takes a value, and the value if that is in the word too.
fn flag<'a>(command: &'a Command, word: &'a str) -> Option<(&'a Arg, Option<&'a str>)> {
    let valued = || command.get_arguments().filter(|it| it.get_action().takes_values());
    if let Some(long) = word.strip_prefix("--") {
        let (long, value) = long.split_once('=').map_or((long, None), |(a, b)| (a, Some(b)));
        return Some((valued().find(|it| it.get_long() == Some(long))?, value));
    }
    word.char_indices().find_map(|(at, letter)| {
        let flag = valued().find(|it| it.get_short() == Some(letter))?;
        let rest = word[at + letter.len_utf8()..].trim_start_matches('=');
        Some((flag, Some(rest).filter(|rest| !rest.is_empty())))
    })
}

fn kind(path: &[&str], arg: &Arg) -> Option<Kind> {
    let parsed = arg.get_value_parser().type_id();
    match path {
        ["queue", "create"] | ["archive", "import"] | ["perf", ..] => None,
        ["queue", _] if arg.is_positional() => Some(Kind::Queue),
        ["topics"] if arg.get_id() != "window" && arg.get_id() != "dir" => Some(Kind::Topic("")),
        _ if parsed == TypeId::of::<RecordingName>() => Some(Kind::Recording),
        _ if parsed == TypeId::of::<TopicPattern>() => Some(Kind::Topic("")),
        _ if parsed == TypeId::of::<Channel>() => Some(Kind::Topic("topic:")),
        _ => None,
    }
}

impl Place {
    fn note(&mut self, flag: &Arg, value: &str) {
        let at_home = value.strip_prefix("~/").zip(std::env::home_dir());
        let path = at_home.map_or(value.into(), |(rest, home)| home.join(rest));
        match flag.get_long() {
            Some("dir") => self.dir = path,
            Some("archive") => self.archive = Some(path),
            Some("node") => self.node = Some(value.into()),
            _ => {}
        }
    }

    fn names(&self, kind: Kind) -> Result<BTreeSet<String>, Failure> {
        let client = || Client::connect_to(&self.dir);
        Ok(match (kind, &self.node) {
            (Kind::Recording, Some(node)) => {
                let listings: Vec<Listing<i64>> =
                    Report::Recordings(None).fetch(&client()?, node)?;
                listings.into_iter().map(|it| it.name).collect()
            }
            (Kind::Recording, None) => {
                let names = archive::locate(&self.dir, self.archive.as_deref())?.names();
                names
                    .map_err(termline_client::Error::from)?
                    .iter()
                    .map(ToString::to_string)
                    .collect()
            }
            (Kind::Queue, node) => {
                let stats = match node {
                    Some(node) => Report::Stats.fetch(&client()?, node)?,
                    None => Stats::fetch(&client()?)?,
                };
                stats.queues.into_iter().filter_map(|it| it.name).collect()
            }
            (Kind::Topic(prefix), _) => {
                let all: TopicPattern = "**".parse().map_err(Failure::usage)?;
                let topics = client()?.topics(&all, Duration::ZERO)?;
                topics.iter().map(|it| format!("{prefix}{}", it.name)).collect()
            }
        })
    }
}
