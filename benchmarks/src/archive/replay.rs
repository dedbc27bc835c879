//! `termline replay` against `cat`, on the same term files in the page cache.

use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use termline_benchmarks::Result;

use crate::{MESSAGE, name, prepare, term_files, volume};
use termline_benchmarks::rounds::{comparison, in_turns};

#[derive(Clone, Copy)]
enum Output {
    Null,
    /// A pipe that this process empties.
    Pipe,
}

pub fn run(termline: &Path, scratch: &Path, messages: u64, rounds: u32) -> Result<()> {
    prepare(scratch, messages)?;
    let mut replay = Command::new(termline);
    replay.args(["replay", name().as_str(), "--format", "len32", "--archive"]).arg(scratch);
    let mut cat = Command::new("cat");
    cat.args(term_files(scratch)?);

    // This also fills the page cache.
    let (printed, expected) = (time(&mut replay, Output::Pipe)?.1, messages * (MESSAGE as u64 + 4));
    if printed != expected {
        return Err(format!("the replay printed {printed} bytes instead of {expected}").into());
    }
    time(&mut cat, Output::Null)?;

    println!("Replaying {}, against cat of its term files; target 0.50", volume(messages));
    let rate = |(seconds, _)| volume(messages).0 as f64 / 1e6 / seconds;
    for (what, output) in [("to /dev/null", Output::Null), ("to a pipe", Output::Pipe)] {
        let results = in_turns(
            rounds,
            || time(&mut replay, output).map(rate),
            || time(&mut cat, output).map(rate),
        )?;
        println!("{}", comparison(what, "MB/s", &results));
    }
    Ok(())
}

/// The seconds from a command's start to its end, and the bytes that came out of its pipe.
fn time(command: &mut Command, output: Output) -> Result<(f64, u64)> {
    command.stderr(Stdio::piped()).stdout(match output {
        Output::Null => Stdio::null(),
        Output::Pipe => Stdio::piped(),
    });
    let (mut buffer, mut bytes) = (vec![0; 256 << 10], 0);
    let began = Instant::now();
    let mut child = command.spawn()?;
    if let Some(mut pipe) = child.stdout.take() {
        while let count @ 1.. = pipe.read(&mut buffer)? {
            bytes += count as u64;
        }
    }
    let outcome = child.wait_with_output()?;
    if !outcome.status.success() {
        let (program, said) = (command.get_program(), String::from_utf8_lossy(&outcome.stderr));
        return Err(format!("{program:?} ended with {}: {said}", outcome.status).into());
    }
    Ok((began.elapsed().as_secs_f64(), bytes))
}
