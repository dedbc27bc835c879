//! Prints all that happens on a stream, until a publisher has finished: `subscriber [CHANNEL]`.

use std::io::{Write, stdout};
use std::time::Duration;

use termline_client::{Client, Event};

fn main() -> anyhow::Result<()> {
    let channel = std::env::args().nth(1).unwrap_or("ipc".into());
    let mut subscription = Client::connect()?.subscribe(channel, 1)?;
    let mut out = stdout().lock();

    loop {
        // If only the messages matter, `recv` is simpler.
        match subscription.next_event(Duration::MAX)? {
            Event::SessionStarted(start) => writeln!(out, "a session from {}", start.source)?,
            Event::Message(message) => {
                writeln!(out, "{}: {}", message.sequence(), message.escape_ascii())?;
            }
            Event::Loss(loss) => writeln!(out, "{loss}")?,
            Event::SessionEnded(end) => return Ok(writeln!(out, "the end: {}", end.reason)?),
            _ => {}
        }
    }
}
