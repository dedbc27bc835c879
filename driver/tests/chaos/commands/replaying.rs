//! `replay`, of this node's recording or another's.

use std::thread::sleep;

use termline_client::Replay;

use super::Turn;
use super::ending::Ending;
use super::transcript::{self, Line};
use crate::journal::Entry;

/// Replays from the sequence `first`, and returns where to resume.
pub fn replay(turn: &mut Turn, first: u64) -> u64 {
    let (name, reader) = (turn.role.stream().name, turn.run);
    let follow = turn.book.random.u32(..3) > 0;
    let count = (turn.book.random.u32(..3) == 0).then(|| turn.book.random.u64(1..500));
    let mut words = turn.with_node(format!("replay {name} --from {first}"));
    words.extend(follow.then_some(" --follow"));
    words.extend(count.map(|count| format!(" --count {count}")));
    if !follow {
        // This leaves it something to print.
        sleep(4 * turn.role.pace);
    }
    let recorded = Replay::open(&turn.role.archive, name).and_then(|replay| replay.end());
    let recorded = recorded.unwrap().0;

    let Some((_input, output)) = turn.shell.start(&words) else { return first };
    let mut next = first;
    let ending = transcript::read(turn, output, |turn, line| match line {
        Line::Message(label) => {
            turn.book.journal.add(Entry::Replayed(reader, label.writer, label.number, next));
            turn.book.saw(label);
            next += 1;
        }
        Line::Warning(_) => turn.book.journal.add(Entry::Warned(reader, next)),
    });
    if let Ending::Success { terminated, progress } = &ending {
        let is_done = match (count, follow) {
            (Some(count), _) if next - first >= count => next - first == count,
            (count, true) => count.is_none() && *terminated,
            (_, false) => next >= recorded,
        };
        if !is_done {
            turn.broke("a command succeeded before its end", format!("it got to {next}"));
        } else if follow && count.is_none() && progress.is_none() && next > first {
            turn.broke(crate::audit::MUTE, "");
        }
    }
    ending.check_printed(turn, first..next)
}
