//! `termline queue recv`.

use std::time::Duration;

use termline_client::{Client, Error, QueueError, QueueReceiver};

use super::Args;
use crate::cli::console::{Stdout, counted, note};
use crate::cli::output::Output;
use crate::cli::reach::ReachWatch;
use crate::cli::{Failure, signals};

pub fn run(client: &Client, mut receiver: QueueReceiver, args: &Args) -> Result<(), Failure> {
    let &Args { format, count, .. } = args;
    signals::interrupt(client);
    let interrupter = client.interrupter();
    Stdout::on_close(move || interrupter.interrupt())?;
    let name = receiver.queue().name().unwrap_or_default();
    note(format_args!("ready: receiving from queue {name}"));
    let route = receiver.route_probe();
    let (remote, _watch) = (route.is_some(), route.and_then(ReachWatch::route));
    let (mut output, mut printed, mut malformed) = (Output::new(format, 1), 0, false);
    while count.is_none_or(|count| printed < count) {
        let next = if signals::interrupted() {
            Err(Error::Interrupted)
        } else {
            receiver.recv(Duration::MAX)
        };
        match next {
            Ok(message) => {
                if message.is_redelivered() {
                    note(format_args!(
                        "warning: message {} may be a repeat: a receiver has held it before (delivery {})",
                        printed + 1,
                        message.deliveries()
                    ));
                }
                if let Err(error) = output.write(&message).and_then(|()| output.flush()) {
                    message.give_back();
                    return Err(Failure::output(error));
                }
                printed += 1;
            }
            Err(Error::Interrupted) if count.is_some() && signals::interrupted() => {
                return Err(Failure::Interrupted(format!("after {}", counted(printed, "message"))));
            }
            Err(Error::Queue(QueueError::Flushed) | Error::Interrupted) => break,
            Err(error @ Error::Queue(QueueError::Malformed)) => {
                note(format_args!("error: before message {}: {error}", printed + 1));
                malformed = true;
            }
            Err(Error::DriverGone) if !remote => return Err(Failure::QueueLost),
            Err(error) => return Err(error.into()),
        }
    }
    if malformed { Err(Failure::Reported) } else { Ok(()) }
}
