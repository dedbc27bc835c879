//! Reattaching a subscription to a new driver.

use std::time::Duration;

use termline_log::{EndReason, SessionId, Start};

use super::Subscription;
use super::sessions::Feed;
use crate::Error;
use crate::stream::client::Spec;

/// The sessions that a subscription lost along with its driver.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use = "messages may have been lost"]
#[non_exhaustive]
pub struct BrokenOff {
    /// The sessions that a driver's end has broken off since the subscription was added or last
    /// reattached, up to 8,192. A session's last messages may be missing, unless it
    /// [resumes](crate::SessionStart::resumed).
    pub sessions: Vec<SessionId>,
}

impl Subscription {
    /// After [`Error::DriverGone`], waits up to `timeout` for a new driver in the same directory
    /// and subscribes there. It keeps its destinations, and the port that it was given for port 0.
    ///
    /// Unread events from the old driver come first. A session from another host then continues
    /// where it was left, as far as its sender still has the messages. Sessions that began in the
    /// meantime are read from their start. Any missing messages come as a [`Loss`](crate::Loss),
    /// and no message comes twice.
    ///
    /// The call does nothing while the driver runs. A new driver that is paused can stretch the
    /// wait by the client's [timeout](crate::ClientOptions::timeout).
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`Client::connect`](crate::Client::connect) and
    /// [`Client::subscribe`](crate::Client::subscribe). After an error nothing has changed, and the
    /// call can be repeated. Half of a circuit cannot reattach, and gives [`Error::CircuitEnded`].
    pub fn reattach(&mut self, timeout: Duration) -> Result<BrokenOff, Error> {
        let old = self.sessions.newest_connection();
        if !old.is_over() {
            return Ok(BrokenOff::default());
        }
        if let Some(pinned) = &self.sessions.pinned {
            return Err((pinned.error)(EndReason::DriverStopped));
        }
        self.sessions.check_room_for_successor()?;
        let Spec { client, channel, stream, options } = &self.spec;
        let channel = channel.with_chosen_port(self.address)?;
        let (feed, address) = client.with_next_driver(&old, timeout, |connection| {
            let start = match options.start {
                Start::Sequence(_) if !self.sessions.has_had_session() => options.start,
                _ => Start::Earliest,
            };
            let (feed, address) = Feed::open(connection, &channel, *stream, start)?;
            let add = |it: &String| feed.registration.change_destination(it, true);
            self.destinations.iter().try_for_each(add).map(|()| (feed, address))
        })?;
        self.address = address;
        Ok(BrokenOff { sessions: self.sessions.add_successor(feed) })
    }
}
