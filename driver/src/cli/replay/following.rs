//! What ends the sleep of `replay --follow`, and what it says of its node.

use std::time::Duration;

use termline_client::Replay;

use super::Args;
use crate::cli::console::{Stdout, note};
use crate::cli::{Failure, signals};

/// Sets a follower up, and returns how long it may sleep at a time.
pub fn prepare(replay: &mut Replay, args: &Args) -> Result<Duration, Failure> {
    if !args.follow {
        return Ok(Duration::ZERO);
    }
    if let Some(node) = args.node.clone() {
        replay.on_outage(move |cause| match cause {
            Some(cause) => note(format_args!("lost node {node}: {cause}; waiting for it")),
            None => note(format_args!("node {node} is back")),
        });
    }
    let interrupter = replay.interrupter();
    signals::pass_on_to(interrupter.clone());
    if args.to.is_some() {
        // The publisher learns that its driver has stopped only by asking.
        return Ok(signals::TICK);
    }
    Stdout::on_close(move || interrupter.interrupt()).map(|()| Duration::MAX)
}
