//! Going on with a new driver.

use std::time::Duration;

use termline_log::{EndReason, SessionId, Start};

use super::Subscription;
use super::sessions::Feed;
use crate::Error;
use crate::stream::client::Recipe;

/// The sessions that a subscription lost along with its driver.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use = "messages may have been lost"]
#[non_exhaustive]
pub struct BrokenOff {
    /// Those that a driver's end has broken off since the subscription was added or last
    /// reattached, up to 8,192. Their last messages may be missing, unless they
    /// [resume](crate::SessionStart::resumed).
    pub sessions: Vec<SessionId>,
}

impl Subscription {
    /// After [`Error::DriverGone`], waits up to `timeout` for another driver in the same directory
    /// and subscribes there, on the same port if it had been given one for port 0.
    ///
    /// What is unread from the old driver comes first. A session from another host then goes on
    /// where it was left, as far as its sender still has the messages, and sessions that began in
    /// the meantime are read from their start. Whatever is missing from either comes as a
    /// [`Loss`](crate::Loss), and no message comes twice.
    ///
    /// It does nothing while the driver runs. A new driver that is paused can stretch the wait by
    /// the client's [timeout](crate::ClientOptions::timeout).
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`Client::connect`](crate::Client::connect) and
    /// [`Client::subscribe`](crate::Client::subscribe). Nothing has changed then, and it can be
    /// called again. Half of a circuit cannot reattach, and gives [`Error::CircuitEnded`].
    pub fn reattach(&mut self, timeout: Duration) -> Result<BrokenOff, Error> {
        let old = self.sessions.newest_connection();
        if !old.is_over() {
            return Ok(BrokenOff::default());
        }
        if let Some(pinned) = &self.sessions.pinned {
            return Err((pinned.error)(EndReason::DriverStopped));
        }
        self.sessions.check_room_for_successor()?;
        let Recipe { client, channel, stream, options } = &self.recipe;
        let channel = channel.with_chosen_port(self.address)?;
        let (feed, address) = client.after(&old, timeout, |connection| {
            let start = match options.start {
                Start::Sequence(_) if !self.sessions.has_had_one() => options.start,
                _ => Start::Earliest,
            };
            Feed::open(connection, &channel, *stream, start)
        })?;
        self.address = address;
        Ok(BrokenOff { sessions: self.sessions.add_successor(feed) })
    }
}
