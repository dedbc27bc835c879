//! `pub`, `queue send` and `group chat`.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;
use std::process::ChildStdin;
use std::thread::{scope, sleep};

use super::Turn;
use super::ending::Ending;
use super::transcript::{self, Line};
use crate::cast::{Part, Path};
use crate::journal::Entry;
use crate::message::{Label, Writer};
use crate::notebook::{Flow, is_calm};
use crate::role::Role;

/// A command, and what its success stands for.
struct Plan {
    words: String,
    /// How many readers have each message that is certain.
    readers: usize,
    /// Whether status 0 says that the same readers have them all.
    whole: bool,
}

fn plan(turn: &mut Turn) -> Plan {
    let (role, stream) = (turn.role, turn.role.stream());
    match stream.path {
        Path::Queue(_) => {
            let words = turn.with_node(format!("queue send {}", stream.name));
            Plan { words, readers: 1, whole: false }
        }
        // The other members may die. The audit asks those that outlive this one.
        Path::Group(_, order) => {
            let words = format!("group chat {} --order {order} --members 2", stream.name);
            Plan { words: turn.with_node(words), readers: 0, whole: false }
        }
        path => {
            let flag = match turn.book.random.u32(..6) {
                0 => "--keep-waiting",
                // Elsewhere the old session and the new one overlap, which lines do not show.
                1 if path == Path::Ipc => "--reattach",
                _ => "",
            };
            let (channel, id, readers) =
                (&role.channel, role.stream, stream.receivers.len().max(1));
            let mut words = format!("pub {channel} --stream {id} --subscribers {readers} {flag}");
            words.extend(role.destinations.iter().map(|to| format!(" --destination {to}")));
            Plan { words, readers, whole: flag.is_empty() }
        }
    }
}

/// Runs a command on some of the script's messages from `first`, and returns where to resume.
pub fn send(turn: &mut Turn, first: u64) -> u64 {
    let (Plan { words, readers, whole }, writer, role) = (plan(turn), turn.run, turn.role);
    let (numbers, random) = (first..first + turn.book.random.u64(10..150), turn.book.random.fork());
    turn.book.journal.add(Entry::Began(writer));
    let Some((input, output)) = turn.shell.start(&words) else { return first };
    // The next message that a chat is due from each member.
    let mut heard = BTreeMap::new();
    let (ending, calm) = scope(|scope| {
        let feeder = scope.spawn(|| feed(input, role, writer, numbers.clone(), random));
        let ending = transcript::read(turn, output, |turn, line| {
            let Line::Message(label) = line else { return };
            let due = heard.insert(label.writer, label.number + 1);
            if due.is_some_and(|due| due != label.number) {
                turn.broke("a chat skipped or repeated a message", format!("{label:?}, {due:?}"));
            }
            turn.book.got(writer, label, false);
        });
        (ending, feeder.join().unwrap())
    });

    let journal = &mut turn.book.journal;
    let resume = match ending {
        // A signal is the ordinary end of a chat that has only listened, which says so.
        Ending::Success { terminated: true, progress: Some(progress) }
            if role.part == Part::Member && progress.doubtful.end == 1 =>
        {
            journal.add(Entry::Unsent(writer, 0..u64::MAX));
            first
        }
        Ending::Success { .. } => {
            heard.keys().for_each(|&other| journal.add(Entry::Outlived(writer, other)));
            if whole {
                journal.add(Entry::Whole(writer, numbers.clone(), readers));
            } else if readers == 0 && heard.get(&writer) != Some(&numbers.end) {
                turn.broke("a chat succeeded without printing all of its input", "");
            }
            numbers.end
        }
        Ending::Early(Some(progress)) if progress.certain.start == 1 => {
            journal.add(Entry::Unsent(writer, first + progress.doubtful.end - 1..u64::MAX));
            first + progress.certain.end - 1
        }
        Ending::Early(_) => {
            journal.add(Entry::Mute(writer));
            first
        }
        Ending::Killed => first,
    };
    turn.book.journal.add(Entry::Confirmed(writer, first..resume, readers));
    turn.book.flow(Flow::Confirmed, resume == numbers.end && calm);
    resume
}

/// Writes messages in bursts until the command ends. Returns whether the last was calm.
fn feed(
    mut input: ChildStdin,
    role: &Role,
    writer: Writer,
    numbers: Range<u64>,
    mut random: fastrand::Rng,
) -> bool {
    let mut calm = false;
    for number in numbers {
        if random.u32(..4) == 0 {
            sleep(role.pace);
        }
        let label = Label { writer, number, calm: is_calm() };
        match input.write_all(&[label.message(role.stream), vec![b'\n']].concat()) {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => break,
            written => written.unwrap(),
        }
        calm = label.calm;
    }
    calm
}
