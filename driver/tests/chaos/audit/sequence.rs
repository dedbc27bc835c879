//! The rules for repeats and order that span several readers.

use std::collections::{BTreeMap, BTreeSet};

use termline_client::group::Order;

use super::findings::Findings;
use crate::cast::Path;
use crate::message::{Reader, Writer};

type Message = (Writer, u64);

/// Is shown each message that a reader was not told may be a repeat.
pub enum Sequence {
    /// Each message comes unmarked at most once, and those come in their sender's order.
    Queue { taken: BTreeSet<Message>, latest: BTreeMap<(Reader, Writer), u64> },
    /// Each message follows the same one for all members.
    Total { before: BTreeMap<Message, Message>, latest: BTreeMap<Reader, Message> },
    /// Each reader checks its own order.
    Independent,
}

impl Sequence {
    pub fn of(path: Path) -> Self {
        match path {
            Path::Queue(_) | Path::Requests(_) => {
                Self::Queue { taken: BTreeSet::new(), latest: BTreeMap::new() }
            }
            Path::Group(_, Order::Total) => {
                Self::Total { before: BTreeMap::new(), latest: BTreeMap::new() }
            }
            _ => Self::Independent,
        }
    }

    pub fn add(&mut self, reader: Reader, message: Message, findings: &mut Findings) {
        let rule = match self {
            Self::Queue { taken, .. } if taken.contains(&message) => "a repeat was not marked",
            Self::Queue { taken, latest } => {
                taken.insert(message);
                match latest.insert((reader, message.0), message.1) {
                    Some(last) if last > message.1 => "an unmarked message came late",
                    _ => return,
                }
            }
            Self::Total { before, latest } => match latest.insert(reader, message) {
                Some(last) if *before.entry(message).or_insert(last) != last => {
                    "two members saw different orders"
                }
                _ => return,
            },
            Self::Independent => return,
        };
        findings.add(rule, reader, format!("got {message:?}"));
    }
}
