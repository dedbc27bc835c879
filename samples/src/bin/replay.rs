//! Records five messages, then replays the last three. Each run appends to the recording `sample`.

use std::io::{Write, stdout};
use std::time::Duration;

use termline_client::{Client, ReplayOptions, Sequence};

const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    let client = Client::connect()?;
    client.start_recording("sample", "ipc", 1)?;
    let mut publication = client.publish("ipc", 1)?;
    for word in ["one", "two", "three", "four", "five"] {
        publication.send(word.as_bytes(), TIMEOUT)?;
    }
    // The recording is a receiver like any other.
    publication.flush(TIMEOUT)?;
    client.stop_recording("sample")?;

    let Sequence(end) = client.replay("sample")?.end()?;
    let last_three = ReplayOptions::new().start_at(Sequence(end - 3));
    let mut replay = client.replay_with("sample", last_three)?;
    while let Some(message) = replay.try_recv()? {
        writeln!(stdout(), "{}: {}", message.sequence(), message.escape_ascii())?;
    }
    Ok(())
}
