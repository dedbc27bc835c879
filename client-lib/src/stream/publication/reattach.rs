//! Reattaching a publication to a new driver.

use std::ops::Range;
use std::time::Duration;

use termline_log::{EndReason, Sequence, SessionId};

use super::Publication;
use crate::Error;
use crate::stream::wait::lock;

/// The messages that no receiver had confirmed when a publication reattached. Each may or may not
/// have arrived, so publishing it again may repeat it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "messages may have been lost"]
#[non_exhaustive]
pub struct Unconfirmed {
    /// The session that broke off.
    pub session: SessionId,
    /// The messages' numbers in that session, up to its end; empty if nothing is in doubt. In a
    /// shared session, some of the messages may be other publishers'. If receivers had left
    /// messages unread before, the range reaches back to the last successful flush, or to the start
    /// of a shared session.
    pub sequences: Range<Sequence>,
}

impl Publication {
    /// After [`Error::DriverGone`], waits up to `timeout` for a new driver in the same directory
    /// and continues in a new session, with the same channel, options and added destinations. The
    /// new session numbers its messages afresh, and no message is sent again.
    ///
    /// The call does nothing while the driver runs. A new driver that is paused can stretch the
    /// wait by the client's [timeout](crate::ClientOptions::timeout).
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`Client::connect`](crate::Client::connect) and
    /// [`Client::publish`](crate::Client::publish). After an error nothing has changed, and the
    /// call can be repeated. Half of a circuit cannot reattach, and gives [`Error::CircuitEnded`].
    pub fn reattach(&mut self, timeout: Duration) -> Result<Unconfirmed, Error> {
        let (old, log, session) =
            (&self.registration.connection, self.writer.log(), self.session());
        if log.ended() != Some(EndReason::DriverStopped) && !old.is_over() {
            return Ok(Unconfirmed { session, sequences: Sequence(0)..Sequence(0) });
        }
        if let Some(error) = self.waiting.end_error {
            return Err(error(EndReason::DriverStopped));
        }
        let new = self.spec.client.with_next_driver(old, timeout, |connection| {
            let new = self.twin(connection, self.spec.clone())?;
            lock(&self.added).iter().try_for_each(|address| new.add_destination(address))?;
            Ok(new)
        })?;
        // This is computed last, because subscribers on this host kept reading the old log during
        // the wait.
        let sequences = self.unconfirmed();
        *self = new;
        Ok(Unconfirmed { session, sequences })
    }
}
