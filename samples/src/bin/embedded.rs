//! Runs a driver inside the application, on threads of its own, and sends a message over UDP.

use std::io::{Write, stdout};
use std::time::Duration;

use anyhow::Context;
use termline_client::Client;
use termline_driver::{Driver, DriverOptions};

const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    // It takes the place of `termline driver`, for other processes too, until it is dropped.
    let driver = Driver::start(DriverOptions::new())?;
    let client = Client::connect_to(driver.dir())?;

    let mut subscription = client.subscribe("udp://127.0.0.1:0", 1)?;
    let address = subscription.local_address().context("a UDP subscription has an address")?;
    let mut publication = client.publish(format!("udp://{address}"), 1)?;

    publication.send(b"sent by an embedded driver\n", TIMEOUT)?;
    Ok(stdout().write_all(&subscription.recv(TIMEOUT)?)?)
}
