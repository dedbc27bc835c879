//! Publishes ten messages, and waits until they have been received: `publisher [TOPIC]`.

use std::io::{Write, stdout};
use std::time::Duration;

use termline_client::Client;

const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    let topic = std::env::args().nth(1).unwrap_or("news/today".into());
    let mut publication = Client::connect()?.publish_topic(topic)?;

    for number in 0..10 {
        // This waits for a subscriber, and for room if the subscriber is behind.
        publication.send(format!("message {number}").as_bytes(), TIMEOUT)?;
    }
    let receivers = publication.flush(TIMEOUT)?;
    writeln!(stdout(), "receivers that have everything: {receivers}")?;
    Ok(())
}
