//! `termline queue send`.

use std::time::Duration;

use termline_client::{Client, Error, QueueSender};

use super::Args;
use crate::cli::console::{counted, note};
use crate::cli::extent::Extent;
use crate::cli::format::{Format, MessageReader, Next};
use crate::cli::input::{Alarm, Input};
use crate::cli::reach::ReachWatch;
use crate::cli::waiting::NOTICE_DELAY;
use crate::cli::{Failure, signals};

pub fn run(client: &Client, sender: QueueSender, limit: usize, args: &Args) -> Result<(), Failure> {
    signals::interrupt(client);
    let route = sender.route_probe();
    let (remote, _watch) = (route.is_some(), route.and_then(ReachWatch::route));
    let mut input = InputSender { sender, remote, sent: 0, notice_delay: NOTICE_DELAY };
    let outcome = input.send_input(args.format, limit, args.count.unwrap_or(u64::MAX));
    // The messages before a fault in the input are still delivered.
    let outcome = match (outcome, input.flush()) {
        (Err(fault), Err(error)) if !matches!(fault, Failure::Client(_)) => {
            note(format_args!("error: {fault}"));
            Err(error.into())
        }
        (outcome, flushed) => outcome.and(flushed.map_err(Failure::from)),
    };
    let doubtful = input.sender.unconfirmed();
    Extent::of_counts(doubtful.start, doubtful.end).record();
    match outcome {
        Err(Failure::Client(Error::Interrupted)) => {
            Err(Failure::Interrupted(format!("after sending {}", counted(input.sent, "message"))))
        }
        Err(Failure::Client(Error::DriverGone)) if !remote => Err(Failure::QueueLost),
        outcome => outcome,
    }
}

struct InputSender {
    sender: QueueSender,
    remote: bool,
    sent: u64,
    /// How long a send waits before the user is told. The user is told only once.
    notice_delay: Duration,
}

impl InputSender {
    fn send_input(&mut self, format: Format, limit: usize, count: u64) -> Result<(), Failure> {
        let alarm = Alarm::new()?;
        let mut input = MessageReader::new(Input::open(None)?.with_alarm(alarm.clone()), format);
        while self.sent < count {
            if signals::interrupted() {
                return Err(Error::Interrupted.into());
            }
            match input
                .next(limit)
                .map_err(Failure::input("create the queue with a larger --capacity"))?
            {
                Next::Message(message) => self.send(message)?,
                // While the input is idle, this branch notices the end of the queue or of its
                // driver.
                Next::Pending => {
                    alarm.watch(self.sender.expect_end())?;
                    match self.sender.flush(Duration::ZERO) {
                        // A timeout means that another node has been asked to confirm, and may
                        // answer later.
                        Ok(()) | Err(Error::TimedOut(_)) => {}
                        Err(error) => return Err(error.into()),
                    }
                    self.sender.receivers()?;
                }
                Next::End => break,
            }
        }
        Ok(())
    }

    fn send(&mut self, message: &[u8]) -> Result<(), Error> {
        match self.sender.send(message, self.notice_delay) {
            Err(Error::TimedOut(_)) => {
                let unless = if self.remote { ", or its node does not answer" } else { "" };
                note(format_args!(
                    "the queue is full after {}{unless}; waiting for a receiver to make room",
                    counted(self.sent, "message")
                ));
                self.notice_delay = Duration::MAX;
                self.sender.send(message, Duration::MAX)?;
            }
            outcome => outcome?,
        }
        self.sent += 1;
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        match self.sender.flush(NOTICE_DELAY) {
            Err(Error::TimedOut(_)) => {
                let doubtful = self.sender.unconfirmed();
                note(format_args!(
                    "waiting for the last {} to get into the queue, which is full, or its node does not answer",
                    counted(doubtful.end - doubtful.start, "message")
                ));
                self.sender.flush(Duration::MAX)
            }
            outcome => outcome,
        }
    }
}
