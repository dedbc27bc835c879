//! Reading what a command writes, until it ends.

use std::io::{BufRead, BufReader, PipeReader};
use std::os::unix::process::ExitStatusExt;
use std::thread::sleep;
use std::time::Duration;

use super::Turn;
use super::ending::{Ending, Progress};
use crate::journal::Entry;
use crate::message::Label;
use crate::support::Signal;

pub enum Line<'a> {
    Message(Label),
    /// A `warning:` or an `error:`.
    Warning(&'a str),
}

/// Passes each line of the command that `turn` has started to `take`, and says how it ended.
pub fn read(turn: &mut Turn, output: PipeReader, mut take: impl FnMut(&mut Turn, Line)) -> Ending {
    let (mut output, mut line) = (BufReader::new(output), Vec::new());
    let (mut last_note, mut has_error) = (String::new(), false);
    while output.read_until(b'\n', &mut line).unwrap() > 0 && line.pop() == Some(b'\n') {
        // Only a note has small letters. It can come inside a message that was being written.
        if let Some(start) = line.iter().position(u8::is_ascii_lowercase) {
            last_note = String::from_utf8_lossy(&line.split_off(start)).into_owned();
            turn.shell.remember(&last_note);
            has_error |= last_note.starts_with("error:");
            if last_note.starts_with("error:") || last_note.starts_with("warning:") {
                take(turn, Line::Warning(&last_note));
            } else if last_note.contains("panicked") {
                turn.broke("a command panicked", &last_note);
            }
            continue;
        }
        match Label::try_of(&line, turn.role.stream) {
            Some(label) => take(turn, Line::Message(label)),
            None => turn.broke("a message is corrupt", format!("{} bytes", line.len())),
        }
        line.clear();
        // A slow reader lets the pipe fill, so that faults find the command inside a write.
        if turn.book.random.u32(..200) == 0 {
            sleep(Duration::from_millis(turn.book.random.u64(..800)));
        }
    }

    let (status, signals) = turn.shell.reap();
    turn.book.journal.add(Entry::Ended(turn.run, format!("{status}: {}", turn.shell.latest())));
    let (terminated, progress) = (signals.contains(&Signal::TERM), Progress::parse(&last_note));
    let was_sent = |number| signals.iter().any(|signal| signal.as_raw() == number);
    match (status.code(), status.signal()) {
        (Some(0), _) => Ending::Success { terminated, progress },
        (Some(1), _) => {
            if !has_error && !terminated {
                turn.broke("a command failed without an error", "");
            }
            Ending::Early(progress)
        }
        // SIGTERM kills a command that has not got as far as catching it.
        (_, Some(libc::SIGTERM)) if terminated => Ending::Early(None),
        (_, Some(libc::SIGKILL)) if was_sent(libc::SIGKILL) => Ending::Killed,
        _ => {
            turn.broke("a command ended with a wrong status", status);
            Ending::Killed
        }
    }
}
