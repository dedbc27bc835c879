//! `sub` and `queue recv`.

use std::collections::{BTreeMap, BTreeSet};

use super::Turn;
use super::ending::Ending;
use super::transcript::{self, Line};
use crate::journal::Entry;
use crate::message::{Label, Writer};

/// What a script's `sub` commands have printed, for the latest writers.
#[derive(Default)]
pub struct History(BTreeMap<Writer, BTreeSet<u64>>);

impl History {
    const WRITERS: usize = 200;

    /// Adds a message, and says whether it is new.
    fn add(&mut self, label: Label) -> bool {
        if self.0.len() > Self::WRITERS {
            self.0.pop_first();
        }
        self.0.entry(label.writer).or_default().insert(label.number)
    }
}

/// What one `sub` has printed and said.
#[derive(Default)]
struct Subscriber {
    printed: u64,
    warnings: u64,
    /// Each writer's next message, and how many warnings had come before its last.
    due: BTreeMap<Writer, (u64, u64)>,
    /// Each warning of repeats covers one session, and so one writer.
    repeat_warnings: usize,
    repeaters: BTreeSet<Writer>,
}

impl Subscriber {
    fn message(&mut self, turn: &mut Turn, label: Label, is_new: bool) {
        self.printed += 1;
        if !is_new
            && self.repeaters.insert(label.writer)
            && self.repeaters.len() > self.repeat_warnings
        {
            turn.broke("sub printed a repeat without a warning", format!("{label:?}"));
        }
        let due = self.due.insert(label.writer, (label.number + 1, self.warnings));
        if let Some((due, _)) = due.filter(|due| due.0 != label.number && due.1 == self.warnings) {
            turn.broke("sub left a hole without a warning", format!("{label:?}, not {due}"));
        }
        turn.book.got(turn.run, label, false);
    }
}

pub fn sub(turn: &mut Turn, history: &mut History) {
    let choice = turn.book.random.u32(..8);
    let count = (choice == 0).then(|| turn.book.random.u64(1..300));
    let until_eos = matches!(choice, 1 | 2);
    let flag = match count {
        Some(count) => &format!("--count {count}"),
        None if until_eos => "--until-eos",
        None if choice == 3 => "--reattach",
        None => "",
    };
    let words = format!("sub {} --stream {} {flag}", turn.role.channel, turn.role.stream);
    let Some((_input, output)) = turn.shell.start(&words) else { return };
    let mut seen = Subscriber::default();
    let ending = transcript::read(turn, output, |turn, line| match line {
        Line::Message(label) => seen.message(turn, label, history.add(label)),
        Line::Warning(text) if text.contains("repeat") => {
            seen.repeat_warnings += 1;
            seen.warnings += 1;
        }
        Line::Warning(_) => seen.warnings += 1,
    });
    if until_eos && matches!(ending, Ending::Success { .. }) {
        seen.due
            .keys()
            .for_each(|&writer| turn.book.journal.add(Entry::Outlived(turn.run, writer)));
        ending.check_printed(turn, 1..seen.printed + 1);
    } else {
        check_end(turn, &ending, seen.printed, count);
    }
}

pub fn queue_recv(turn: &mut Turn) {
    let choice = turn.book.random.u32(..4);
    let count = (choice == 0).then(|| turn.book.random.u64(1..100));
    let flag = match count {
        Some(count) => &format!("--count {count}"),
        None if choice == 1 => "",
        None => "--prefetch 16",
    };
    let words = turn.with_node(format!("queue recv {} {flag}", turn.role.stream().name));
    let Some((_input, output)) = turn.shell.start(&words) else { return };
    let (mut printed, mut marked) = (0, BTreeSet::<u64>::new());
    let ending = transcript::read(turn, output, |turn, line| match line {
        Line::Message(label) => {
            printed += 1;
            turn.book.got(turn.run, label, marked.remove(&printed));
        }
        Line::Warning(text) => marked.extend(marked_message(text)),
    });
    check_end(turn, &ending, printed, count);
}

fn marked_message(warning: &str) -> Option<u64> {
    warning.strip_prefix("warning: message ")?.split_once(" may be a repeat")?.0.parse().ok()
}

/// Checks the end of a command that was to print `count` messages, or else to run until a signal.
fn check_end(turn: &mut Turn, ending: &Ending, printed: u64, count: Option<u64>) {
    ending.check_printed(turn, 1..printed + 1);
    if let Ending::Success { terminated, .. } = *ending
        && !count.map_or(terminated, |count| count == printed)
    {
        turn.broke("a command succeeded before its end", format!("it printed {printed}"));
    }
}
