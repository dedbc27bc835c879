//! Times round trips between two processes: `ping-pong pong` echoes, and `ping-pong ping` measures.

use std::io::{Write, stdout};
use std::time::{Duration, Instant};

use termline_client::{Client, Event};

const PINGS: i32 = 1;
const PONGS: i32 = 2;
const ROUNDS: usize = 10_000;
const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    match std::env::args().nth(1).as_deref() {
        Some("ping") => ping(&Client::connect()?),
        Some("pong") => pong(&Client::connect()?),
        _ => anyhow::bail!("run `ping-pong pong` in one terminal and `ping-pong ping` in another"),
    }
}

fn ping(client: &Client) -> anyhow::Result<()> {
    let mut pongs = client.subscribe("ipc", PONGS)?;
    let mut pings = client.publish("ipc", PINGS)?;
    pings.wait_for_receivers(1, TIMEOUT)?;

    let mut times = Vec::with_capacity(ROUNDS);
    for round in 0..ROUNDS {
        let started = Instant::now();
        pings.send(&round.to_le_bytes(), TIMEOUT)?;
        anyhow::ensure!(*pongs.recv(TIMEOUT)? == round.to_le_bytes(), "that is not our echo");
        times.push(started.elapsed());
    }
    times.sort();
    let (median, p99) = (times[ROUNDS / 2], times[ROUNDS * 99 / 100]);
    Ok(writeln!(stdout(), "{ROUNDS} round trips: median {median:?}, 99th percentile {p99:?}")?)
}

fn pong(client: &Client) -> anyhow::Result<()> {
    let mut pongs = client.publish("ipc", PONGS)?;
    let mut pings = client.subscribe("ipc", PINGS)?;
    loop {
        match pings.next_event(Duration::MAX)? {
            Event::Message(message) => {
                // A claim is room in the log itself, so the echo is built where it will be read.
                let mut claim = pongs.claim(message.len(), TIMEOUT)?;
                claim.copy_from_slice(&message);
                claim.commit();
            }
            Event::SessionEnded(_) => return Ok(()),
            _ => {}
        }
    }
}
