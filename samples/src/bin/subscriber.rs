//! Prints all that happens on some topics, until a publisher has finished: `subscriber [PATTERN]`.

use std::io::{Write, stdout};
use std::time::Duration;

use termline_client::{Client, Event};

fn main() -> anyhow::Result<()> {
    let pattern = std::env::args().nth(1).unwrap_or("news/*".into());
    let mut subscription = Client::connect()?.subscribe_topic(pattern)?;
    let mut out = stdout().lock();

    loop {
        // If only the messages matter, `recv` is simpler.
        match subscription.next_event(Duration::MAX)? {
            Event::SessionStarted(start) => writeln!(out, "a session from {}", start.source)?,
            Event::Message(message) => {
                let topic = message.topic().unwrap_or_default();
                writeln!(out, "{topic} {}: {}", message.sequence(), message.escape_ascii())?;
            }
            Event::Loss(loss) => writeln!(out, "{loss}")?,
            Event::SessionEnded(end) => return Ok(writeln!(out, "the end: {}", end.reason)?),
            _ => {}
        }
    }
}
