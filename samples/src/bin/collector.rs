//! Many producers, on any nodes, send to one collector through a queue.
//!
//! `collector collect COUNT` prints that many readings. `collector produce NODE READING...` sends
//! some to the collector's node, which is `-` for this host.

use std::time::Duration;

use termline_client::{Client, Queue};

const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    let args = Vec::from_iter(std::env::args().skip(1));
    match &Vec::from_iter(args.iter().map(String::as_str))[..] {
        ["collect", count] => collect(&Client::connect()?, count.parse()?),
        ["produce", node, readings @ ..] => produce(&Client::connect()?, node, readings),
        _ => anyhow::bail!("usage: collector collect COUNT | collector produce NODE READING..."),
    }
}

fn collect(client: &Client, count: u64) -> anyhow::Result<()> {
    let queue = Queue::create(client, "readings")?;
    let mut readings = queue.receiver()?;
    eprintln!("ready");
    for _ in 0..count {
        println!("{}", readings.recv(Duration::MAX)?.escape_ascii());
    }
    Ok(())
}

fn produce(client: &Client, node: &str, readings: &[&str]) -> anyhow::Result<()> {
    let queue = match node {
        "-" => Queue::find(client, "readings")?,
        node => Queue::find_on(client, node, "readings")?,
    };
    let mut sender = queue.sender()?;
    for reading in readings {
        sender.send(reading.as_bytes(), TIMEOUT)?;
    }
    // From another node, this waits until all of them are in the queue.
    Ok(sender.flush(TIMEOUT)?)
}
