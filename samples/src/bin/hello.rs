//! Sends one message through the running driver, and receives it.

use std::{io::Write, time::Duration};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = termline_client::Client::connect()?;
    let mut subscription = client.subscribe_topic("greetings")?;
    let mut publication = client.publish_topic("greetings")?;

    publication.send(b"Hello, world!\n", Duration::from_secs(1))?;
    let message = subscription.recv(Duration::from_secs(1))?;
    Ok(std::io::stdout().write_all(&message)?)
}
