//! `termline-archive-bench`: recording, replaying and seeking, each in turns with its peer.

mod consumer;
mod mirror;
mod record;
mod replay;
mod seek;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Parser;
use termline_benchmarks::Result;
use termline_client::service::units;
use termline_log::archive::{Archive, DEFAULT_TERM_LENGTH, RecordingName, Timestamp};
use termline_log::{Position, SessionId};

/// The length of every message.
const MESSAGE: usize = 1024;
const TMPFS_MAGIC: u64 = 0x0102_1994;

/// Measure recording against a plain write, replay against cat, and seeking at two lengths
#[derive(Debug, Parser)]
#[command(name = "termline-archive-bench")]
struct Args {
    /// Run only these parts
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "record,replay,seek,consumer,mirror"
    )]
    only: Vec<Part>,

    /// How many turns each side gets
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,

    /// How much is recorded or replayed in a turn
    #[arg(long, default_value = "512MiB", value_name = "SIZE", value_parser = |text: &str| units::size(text).map(ByteSize))]
    size: ByteSize,

    /// The shorter recording to seek in
    #[arg(long, default_value = "1GB", value_name = "SIZE", value_parser = |text: &str| units::size(text).map(ByteSize))]
    small: ByteSize,

    /// The longer recording to seek in
    #[arg(long, default_value = "10GB", value_name = "SIZE", value_parser = |text: &str| units::size(text).map(ByteSize))]
    large: ByteSize,

    /// How many messages are timed in a turn of the consumer
    #[arg(long, default_value_t = 2000, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    samples: u32,

    /// Where the files go, which must be on a disk [default: beside this program]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,

    /// The termline command [default: beside this program]
    #[arg(long, value_name = "FILE")]
    termline: Option<PathBuf>,

    /// Be the process that seeks in this archive
    #[arg(long, hide = true, num_args = 1)]
    seek_in: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    Record,
    Replay,
    Seek,
    Consumer,
    Mirror,
}

fn main() -> ExitCode {
    match run(Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: Args) -> Result<()> {
    if let Some(archive) = &args.seek_in {
        return seek::probe(archive);
    }
    let own = std::env::current_exe()?;
    let termline = args.termline.unwrap_or_else(|| own.with_file_name("termline"));
    if !termline.is_file() {
        return Err(
            format!("{termline:?} is missing; build termline-driver, or give --termline").into()
        );
    }
    let place = args.scratch.unwrap_or_else(|| own.with_file_name(""));
    let disk =
        rustix::fs::statfs(&place).map_err(|cause| format!("cannot use {place:?}: {cause}"))?;
    if disk.f_type as u64 == TMPFS_MAGIC {
        return Err(format!("{place:?} is in memory; give a --scratch on a disk").into());
    }
    termline_benchmarks::rounds::catch_signals()?;
    let messages = |size: ByteSize| (size.0 / MESSAGE as u64).max(1);
    for part in args.only {
        let scratch = tempfile::Builder::new().prefix("archive-bench-").tempdir_in(&place)?;
        let (scratch, rounds) = (scratch.path(), args.rounds);
        match part {
            Part::Record => record::run(&termline, scratch, messages(args.size), rounds)?,
            Part::Mirror => mirror::run(&termline, scratch, messages(args.size), rounds)?,
            Part::Replay => replay::run(&termline, scratch, messages(args.size), rounds)?,
            Part::Consumer => consumer::run(&termline, scratch, args.samples, rounds)?,
            Part::Seek => seek::run(scratch, [args.small, args.large].map(messages), rounds)?,
        }
    }
    Ok(())
}

fn name() -> RecordingName {
    "bench".parse().expect("a valid name")
}

/// A message that no disk can compress.
fn payload(length: usize) -> Vec<u8> {
    std::iter::repeat_with(|| fastrand::u8(..)).take(length).collect()
}

fn volume(messages: u64) -> ByteSize {
    ByteSize(messages * MESSAGE as u64)
}

/// Writes a recording without a driver. Each message's time is its number, in nanoseconds.
fn prepare(archive: &Path, messages: u64) -> Result<()> {
    let mut writer = Archive::new(archive).lock()?.writer(&name(), DEFAULT_TERM_LENGTH)?;
    let message = payload(MESSAGE);
    for number in 0..messages {
        termline_benchmarks::rounds::check_signals()?;
        writer.append(&message, SessionId(1), Position(0), Timestamp(number as i64))?;
    }
    Ok(writer.close()?)
}

/// The recording's term files, in order.
fn term_files(archive: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(archive.join(name().as_str()))?;
    let mut files = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "term"));
    files.sort();
    Ok(files)
}

/// Waits for the disk to finish with removed files, so that the next turn does not pay for them.
fn settle(directory: &Path) -> Result<()> {
    Ok(File::open(directory)?.sync_all()?)
}
