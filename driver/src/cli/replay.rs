//! `termline replay`.

use std::path::{Path, PathBuf};

use termline_client::{Client, Error, Replay, ReplayOptions, Sequence};
use termline_log::archive::RecordingName;

use super::arguments::NameParser;
use super::console::{Stdout, counted, note};
use super::format::{Format, MessageWriter};
use super::{Failure, signals};

const EXAMPLES: &str = "\
Examples:
  termline replay orders
  termline replay orders --from 1000 --count 10
  termline replay orders --follow
  termline replay orders --archive ~/.local/share/termline/archive";

/// Print the messages of a recording
///
/// They are numbered from 0, across all of its sessions. Where some never reached the recorder, that
/// is said on standard error.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The recording
    #[arg(value_parser = NameParser)]
    name: RecordingName,

    /// Start with this message [default: the earliest]
    #[arg(long, value_name = "SEQUENCE")]
    from: Option<u64>,

    /// Stop after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// At the end, wait for more and print it as it is recorded
    #[arg(long)]
    follow: bool,

    /// How messages are told apart
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    /// Read this archive, with no driver [default: ask the driver for its own]
    #[arg(long, value_name = "DIR")]
    archive: Option<PathBuf>,
}

/// A recording that a replay cannot find, or cannot start in.
#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error("{cause}, or read the files with `--archive {archive:?}`")]
    NoDriver { cause: Error, archive: PathBuf },
    #[error(
        "the recording {name} ends after {}, before message {from}; lower --from, or wait with \
         --follow",
        counted(*.end, "message")
    )]
    PastTheEnd { name: RecordingName, from: u64, end: u64 },
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let mut replay = args.open(dir)?;
    // Without this end, a slow reader of a busy recording would never finish.
    let end = if args.follow { None } else { Some(replay.end()?) };
    if let (Some(from), Some(Sequence(end))) = (args.from, end)
        && from > end
    {
        return Err(ReplayError::PastTheEnd { name: args.name, from, end }.into());
    }
    // A signal is how a follower is ended. Any other replay that it cuts short has failed.
    if args.follow {
        signals::catch()?;
    }
    let mut output = MessageWriter::new(Stdout, args.format);
    let outcome = copy(&mut replay, &mut output, args.count.unwrap_or(u64::MAX), end);
    // What came before damage is good.
    outcome.and(output.flush().map_err(Failure::output))
}

impl Args {
    fn open(&self, dir: &Path) -> Result<Replay, Failure> {
        let from = self.from.map(Sequence);
        let options = from.into_iter().fold(ReplayOptions::new(), ReplayOptions::start_at);
        if let Some(archive) = &self.archive {
            return Ok(Replay::open_with(archive, self.name.as_str(), options)?);
        }
        match (Client::connect_to(dir), termline_driver::default_archive()) {
            (Err(cause @ Error::NoDriver { .. }), Some(archive)) => {
                Err(ReplayError::NoDriver { cause, archive }.into())
            }
            (client, _) => Ok(client?.replay_with(self.name.as_str(), options)?),
        }
    }
}

/// Prints up to `count` messages from before `end` or, if there is none, as they are recorded.
fn copy(
    replay: &mut Replay,
    output: &mut MessageWriter<Stdout>,
    mut count: u64,
    end: Option<Sequence>,
) -> Result<(), Failure> {
    let mut caught_up = false;
    while count > 0 && !signals::interrupted() {
        let next = if caught_up { replay.recv(signals::TICK).map(Some) } else { replay.try_recv() };
        match next {
            Ok(Some(message)) if end.is_some_and(|end| message.sequence() >= end) => break,
            Ok(Some(message)) => {
                output.write(&message).map_err(Failure::output)?;
                (count, caught_up) = (count - 1, false);
            }
            Ok(None) if end.is_some() => break,
            Ok(None) => {
                output.flush().map_err(Failure::output)?;
                caught_up = true;
            }
            Err(Error::TimedOut(_)) if Stdout::is_closed() => return Err(Failure::ClosedPipe),
            Err(Error::TimedOut(_)) => {}
            Err(Error::Loss(loss)) => {
                output.flush().map_err(Failure::output)?;
                note(format_args!("warning: the recording has a gap here: the recorder {loss}"));
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
