//! The loop that takes messages from a recording to a sink.

use std::fmt::Display;
use std::time::{Duration, Instant, SystemTime};

use termline_client::{ArchiveError, Error, Replay, Sequence};

use super::{Pace, Progress, ReplayError, Sink};
use crate::cli::Failure;
use crate::cli::console::note;
use crate::cli::signals::{self, TICK};

pub struct Player {
    pub sink: Sink,
    pub progress: Progress,
    pub pace: Option<Pace>,
    /// The first message that is not wanted. A follower has none.
    pub end: Option<Sequence>,
    /// How many more messages are wanted.
    pub count: u64,
    pub skip_damage: bool,
}

impl Player {
    pub fn play(mut self, replay: &mut Replay) -> Result<(), Failure> {
        let outcome = self.copy(replay);
        self.progress.clear();
        match outcome {
            Ok(()) => self.sink.finish(),
            // What came before is good. Delivering it can take long, so the user is told first.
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
            failed => failed,
        }
    }

    fn copy(&mut self, replay: &mut Replay) -> Result<(), Failure> {
        let mut caught_up = false;
        while self.count > 0 {
            if signals::interrupted() {
                return if self.end.is_some() { self.sink.check_signals() } else { Ok(()) };
            }
            // Only the search for the end may wait for another node without heeding signals.
            let next = match (self.end, caught_up) {
                (Some(_), _) => replay.try_recv_timed(),
                (None, false) => replay.recv_timed(Duration::ZERO).map(Some),
                (None, true) => replay.recv_timed(TICK).map(Some),
            };
            match next {
                Ok(Some((message, time))) => {
                    if self.end.is_some_and(|end| message.sequence() >= end) {
                        break;
                    }
                    if self.pace.is_some() && !self.wait_for_turn(time)? {
                        continue;
                    }
                    self.sink.write(message)?;
                    self.progress.passed(message.sequence());
                    (self.count, caught_up) = (self.count - 1, false);
                }
                Ok(None) => break,
                Err(Error::TimedOut(_)) => {
                    self.progress.clear();
                    self.sink.idle()?;
                    caught_up = true;
                }
                Err(error) => {
                    self.overcome(error)?;
                    replay.skip();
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
        Ok(true)
    }

    /// Warns of `error` if the replay is to go on after it, and otherwise fails.
    #[cold]
    fn overcome(&mut self, error: Error) -> Result<(), Failure> {
        use ArchiveError::{Damaged, Expired, Rewound};
        match error {
            Error::Loss(loss) => {
                self.warn(format_args!("the recording has a gap here: the recorder {loss}"))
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
