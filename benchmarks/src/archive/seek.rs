//! Seeking in a long recording, against a short one. Each turn is a new process, so that its peak
//! memory is its own.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rustix::fs::{Advice, fadvise};
use serde::{Deserialize, Serialize};
use termline_benchmarks::Result;
use termline_client::{Replay, ReplayOptions, Sequence};

use crate::{name, prepare, term_files, volume};
use termline_benchmarks::rounds::{comparison, in_turns, median};

/// Of each kind, in a turn.
const SEEKS: usize = 20;

/// Median microseconds from opening the recording to holding the message, and peak resident KiB.
#[derive(Serialize, Deserialize)]
struct Turn {
    sequence_cold: f64,
    sequence_warm: f64,
    time_cold: f64,
    time_warm: f64,
    peak_memory: f64,
}

pub fn run(scratch: &Path, [short, long]: [u64; 2], rounds: u32) -> Result<()> {
    let (small, large) = (scratch.join("small"), scratch.join("large"));
    prepare(&small, short)?;
    prepare(&large, long)?;
    let turns = in_turns(rounds, || turn(&large), || turn(&small))?;

    println!("Seeking in {}, against {}; target 1.00", volume(long), volume(short));
    let print = |what, unit, pick: fn(&Turn) -> f64| {
        let results: Vec<_> =
            turns.iter().map(|(large, small)| (pick(large), pick(small))).collect();
        println!("{}", comparison(what, unit, &results));
    };
    print("by sequence, from disk", "us", |turn| turn.sequence_cold);
    print("by sequence, cached", "us", |turn| turn.sequence_warm);
    print("by time, from disk", "us", |turn| turn.time_cold);
    print("by time, cached", "us", |turn| turn.time_warm);
    print("peak memory", "KiB", |turn| turn.peak_memory);
    Ok(())
}

fn turn(archive: &Path) -> Result<Turn> {
    let mut command = Command::new(std::env::current_exe()?);
    let outcome = command.arg("--seek-in").arg(archive).stderr(Stdio::inherit()).output()?;
    if !outcome.status.success() {
        return Err(format!("the seeking process ended with {}", outcome.status).into());
    }
    Ok(serde_json::from_slice(&outcome.stdout)?)
}

/// Takes one turn in this process, and prints it.
pub fn probe(archive: &Path) -> Result<()> {
    let by_sequence = |number| ReplayOptions::new().start_at(Sequence(number));
    let by_time = |number| ReplayOptions::new().since(UNIX_EPOCH + Duration::from_nanos(number));
    let (sequence_cold, sequence_warm) = measure(archive, by_sequence)?;
    let (time_cold, time_warm) = measure(archive, by_time)?;
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let peak_memory = peak.ok_or("the kernel does not tell the peak memory")?.trim().parse()?;
    let turn = Turn { sequence_cold, sequence_warm, time_cold, time_warm, peak_memory };
    println!("{}", serde_json::to_string(&turn)?);
    Ok(())
}

/// Seeks random messages twice: with the term files out of the page cache, and then again.
fn measure(archive: &Path, start: impl Fn(u64) -> ReplayOptions) -> Result<(f64, f64)> {
    let (name, files) = (name(), term_files(archive)?);
    let end = Replay::open(archive, name.as_str())?.end()?.0;
    let (mut cold, mut warm) = (Vec::new(), Vec::new());
    for _ in 0..SEEKS {
        for file in &files {
            fadvise(File::open(file)?, 0, None, Advice::DontNeed)?;
        }
        let wanted = fastrand::u64(..end);
        for times in [&mut cold, &mut warm] {
            let began = Instant::now();
            let mut replay = Replay::open_with(archive, name.as_str(), start(wanted))?;
            let found = replay.try_recv()?.map(|message| message.sequence().0);
            times.push(began.elapsed().as_secs_f64() * 1e6);
            if found != Some(wanted) {
                return Err(format!("a seek for message {wanted} found {found:?}").into());
            }
        }
    }
    Ok((median(cold), median(warm)))
}
