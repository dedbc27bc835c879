//! Runs a driver whose network traffic moves on the application's thread, between its own work.

use std::io::{Write, stdout};
use std::time::Duration;

use anyhow::Context;
use termline_client::Client;
use termline_driver::{Driver, DriverOptions};

const MESSAGES: u32 = 3;

fn main() -> anyhow::Result<()> {
    let (driver, mut stepper) = Driver::stepped(DriverOptions::new())?;
    let client = Client::connect_to(driver.dir())?;

    let mut subscription = client.subscribe("udp://127.0.0.1:0", 1)?;
    let address = subscription.local_address().context("a UDP subscription has an address")?;
    let mut publication = client.publish(format!("udp://{address}"), 1)?;

    // No call here may block: it would wait for steps that only this thread can take.
    let (mut sent, mut received) = (0, 0);
    while received < MESSAGES {
        if sent < MESSAGES {
            match publication.offer(format!("message {sent}\n").as_bytes()) {
                Ok(_) => sent += 1,
                Err(refusal) if refusal.is_transient() => {}
                Err(refusal) => return Err(refusal.into()),
            }
        }
        let work = stepper.step();
        if let Some(message) = subscription.try_recv()? {
            stdout().write_all(&message)?;
            received += 1;
        } else if work == 0 {
            stepper.wait(Duration::from_millis(1));
        }
    }
    Ok(())
}
