//! An election in total order: run `group NAME` three times, and all three name the same winner.

use std::time::Duration;

use anyhow::Context;
use termline_client::Client;
use termline_client::group::{Group, GroupEvent, Order, To};

const VOTERS: usize = 3;
const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    let name = std::env::args().nth(1).context("usage: group NAME")?;
    let group = Group::join(&Client::connect()?, "election", Order::Total, TIMEOUT)?;
    while group.members().len() < VOTERS {
        group.recv(Duration::MAX)?;
    }
    group.send(To::All, name.as_bytes(), TIMEOUT)?;
    // Whichever claim comes first here comes first everywhere.
    loop {
        if let GroupEvent::Message(claim) = group.recv(TIMEOUT)? {
            println!("{} leads", String::from_utf8_lossy(&claim.payload));
            return Ok(group.leave(TIMEOUT)?);
        }
    }
}
