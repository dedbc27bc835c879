//! Handles each message of a recording exactly once, however often the program is killed.
//!
//! `consumer RECORDING FILE [NODE]` adds up the numbers in a recording until it reads `end`. The
//! file holds the total and, in the same atomic write, the place that the total is good for.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use termline_client::{Client, Error, Place, ReplayOptions};

fn main() -> Result<()> {
    let args = Vec::from_iter(std::env::args().skip(1));
    let [recording, file, node @ ..] = &args[..] else {
        anyhow::bail!("usage: consumer RECORDING FILE [NODE]");
    };
    let options = node.iter().fold(ReplayOptions::new(), ReplayOptions::node);
    // Hold the consumer first, so that no other process is using the file.
    let mut consumer = Client::connect()?.consumer_with(recording, "totals", options)?;
    let (mut place, mut total) = load(file.as_ref())?;
    ensure!(consumer.place() <= place, "{file} is behind the consumer; reset it to {place}");
    eprintln!("ready");

    loop {
        let message = match consumer.recv(Duration::MAX) {
            Err(Error::Loss(loss)) => {
                eprintln!("warning: {loss}");
                continue;
            }
            other => other?,
        };
        if *message.payload() == *b"end" {
            println!("{total}");
            return Ok(());
        }
        // After a kill between the save and the commit, the message comes again.
        if let Some(after) = message.place().filter(|&after| after > place) {
            total += str::from_utf8(&message)?.parse::<u64>()?;
            place = after;
            save(file.as_ref(), place, total)?;
        }
        consumer.commit(Duration::MAX)?;
    }
}

fn load(file: &Path) -> Result<(Place, u64)> {
    let text = match fs::read_to_string(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok((Place::START, 0)),
        text => text?,
    };
    let (place, total) = text.split_once(' ').context("the file holds no place and total")?;
    Ok((Place::from_u64(place.parse()?), total.parse()?))
}

/// Replaces the file in one step. With a database, this is one transaction.
fn save(file: &Path, place: Place, total: u64) -> Result<()> {
    let draft = file.with_extension("new");
    write!(File::create(&draft)?, "{} {total}", place.to_u64())?;
    Ok(fs::rename(draft, file)?)
}
