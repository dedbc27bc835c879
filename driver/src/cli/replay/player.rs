//! The loop that takes messages from a recording to a sink.

use std::fmt::Display;
use std::time::{Duration, Instant, SystemTime};

use termline_client::{ArchiveError, Error, LossCause, Sequence};

use super::{Pace, Progress, ReplayError, Sink};
use crate::cli::console::note;
use crate::cli::consumer::Source;
use crate::cli::signals::{self, TICK};
use crate::cli::{Failure, extent};

/// How long another node may send nothing, while its recording has more messages, before the user
/// is told.
const SILENCE: Duration = Duration::from_secs(3);

pub struct Player {
    pub sink: Sink,
    pub progress: Progress,
    pub pace: Option<Pace>,
    /// The first message that is not wanted. It is `None` with `--follow`.
    pub end: Option<Sequence>,
    /// How many more messages are wanted, if there is a limit.
    pub count: Option<u64>,
    pub skip_damage: bool,
    /// Whether the messages just before `end` may not be wanted.
    pub is_selective: bool,
    /// How long a follower may sleep before it checks its sink.
    pub longest_wait: Duration,
    /// The node that has the recording, if the replay is remote.
    pub node: Option<String>,
}

impl Player {
    pub fn play(mut self, replay: &mut Source) -> Result<(), Failure> {
        let copied = self.copy(replay);
        self.progress.clear();
        if signals::interrupted() {
            // `deliver` cannot wait after a signal, so this call waits for the confirmations in
            // flight.
            self.sink.record_extent();
        }
        let outcome = self.deliver(copied);
        self.sink.record_extent();
        let outcome = replay.finish(outcome);
        if outcome.is_ok() && self.end.is_none() && self.count.is_none() {
            // A signal has ended a follower, and the user may want to resume.
            extent::report();
        }
        outcome
    }

    /// Finishes delivering the messages that have been copied.
    fn deliver(&mut self, copied: Result<(), Failure>) -> Result<(), Failure> {
        match copied {
            Ok(()) => self.sink.finish(),
            // The earlier messages are good. Delivering them can take long, so the error is printed
            // first.
            Err(
                failure @ (Failure::Replay(_)
                | Failure::Client(Error::Archive(_) | Error::RemoteReplay { .. })),
            ) => {
                let told = self.sink.idle();
                note(format_args!("error: {failure}"));
                match told.and_then(|()| self.sink.finish()) {
                    Ok(()) | Err(Failure::ClosedPipe) => Err(Failure::Reported),
                    failed => failed,
                }
            }
            Err(failure) => {
                // This prints the buffered messages. If printing fails, the extent shows that.
                let _ = self.sink.idle();
                Err(failure)
            }
        }
    }

    fn copy(&mut self, replay: &mut Source) -> Result<(), Failure> {
        replay.resume_at().map_or(Ok(()), |first| self.sink.expect(first))?;
        self.sink.wait_for_receivers()?;
        let (mut caught_up, mut start) = (false, replay.resume_at());
        while self.count != Some(0) {
            if signals::interrupted() {
                // A signal is the normal end of a follower. Any other replay that a signal cuts
                // short has failed.
                let endless = self.end.is_none() && self.count.is_none();
                return if endless { Ok(()) } else { Err(self.sink.interruption()) };
            }
            replay.commit(|| self.sink.record_extent())?;
            let next = match (self.end, caught_up) {
                (Some(end), false)
                    if self.node.is_some()
                        && !self.is_selective
                        && replay.resume_at().is_some_and(|next| next < end) =>
                {
                    replay.recv_timed(SILENCE).map(Some)
                }
                (Some(_), _) => replay.try_recv_timed(),
                (None, false) => replay.recv_timed(Duration::ZERO).map(Some),
                (None, true) => replay.recv_timed(self.longest_wait).map(Some),
            };
            match next {
                Ok(Some((value, time)))
                    if value.is_retained() && start.is_some_and(|it| value.sequence() < it) =>
                {
                    self.sink.write_value(value, time)?;
                }
                Ok(Some((message, time))) => {
                    start = None;
                    if self.end.is_some_and(|end| message.sequence() >= end) {
                        break;
                    }
                    if self.pace.is_some() && !self.wait_for_turn(time)? {
                        continue;
                    }
                    self.sink.write(message, time)?;
                    self.progress.passed(message.sequence());
                    (self.count, caught_up) = (self.count.map(|count| count - 1), false);
                }
                Ok(None) | Err(Error::ReplayEnded) => break,
                Err(Error::TimedOut(_)) => {
                    self.progress.clear();
                    self.sink.idle()?;
                    if let (Some(node), Some(_)) = (&self.node, self.end) {
                        note(format_args!("waiting for node {node} to send the rest"));
                    }
                    caught_up = true;
                }
                Err(Error::Interrupted) if signals::interrupted() => {}
                Err(Error::Interrupted) => return Err(Failure::ClosedPipe),
                Err(error) => {
                    let next = replay.resume_at();
                    if next.zip(self.end).is_some_and(|(next, end)| next > end) {
                        break;
                    }
                    self.handle_error(error, next)?;
                    replay.skip();
                    replay.resume_at().map_or(Ok(()), |next| self.sink.expect(next))?;
                }
            }
        }
        Ok(())
    }

    /// Sleeps until the message that was recorded at `time` is due. Returns false after a signal.
    fn wait_for_turn(&mut self, time: SystemTime) -> Result<bool, Failure> {
        let Some(pace) = &mut self.pace else { return Ok(true) };
        let (start, due) = pace.due(time, Instant::now());
        while start.elapsed() < due {
            self.sink.idle()?;
            if signals::interrupted() {
                return Ok(false);
            }
            std::thread::sleep(due.saturating_sub(start.elapsed()).min(TICK));
        }
        pace.passed_at(Instant::now());
        Ok(true)
    }

    /// Warns of `error` if the replay can continue, and otherwise fails.
    #[cold]
    fn handle_error(&mut self, error: Error, next: Option<Sequence>) -> Result<(), Failure> {
        use ArchiveError::{Damaged, Expired, Rewound};
        match error {
            Error::Loss(loss) => {
                let place = next.map_or(String::new(), |next| format!(" (before message {next})"));
                self.warn(match loss.cause {
                    LossCause::Missed => {
                        format!("the recording has a gap here: the recorder {loss}{place}")
                    }
                    _ => format!("{loss}{place}"),
                })
            }
            Error::Archive(error) => match (error, self.skip_damage) {
                (Damaged(damage), true) => self.warn(format_args!("skipped: {damage}")),
                (Damaged(damage), false) => Err(ReplayError::Damaged(damage).into()),
                (error @ Expired { .. }, true) => self.warn(format_args!("skipped: {error}")),
                (error @ Expired { .. }, false) => Err(ReplayError::Expired(error).into()),
                (Rewound { to, .. }, true) => {
                    self.warn(format_args!("the recording was cut back, and goes on from {to}"))
                }
                (error, _) => Err(Error::Archive(error).into()),
            },
            error => Err(error.into()),
        }
    }

    fn warn(&mut self, warning: impl Display) -> Result<(), Failure> {
        self.sink.idle()?;
        self.progress.aside(|| note(format_args!("warning: {warning}")));
        Ok(())
    }
}
