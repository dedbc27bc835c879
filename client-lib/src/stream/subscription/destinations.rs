//! Receiving one stream at several addresses.

use super::Subscription;
use crate::Error;

impl Subscription {
    /// Starts receiving at `destination` too, on a channel with `control-mode=manual`. A session that
    /// arrives at several destinations is merged: each message comes once, from whichever path is first.
    ///
    /// A destination is a `HOST:PORT` of this host, or a UDP channel with `endpoint`, `control` or
    /// `interface`. A subscription can have eight.
    ///
    /// # Errors
    /// [`Error::Refused`] on any other channel, or when the address cannot be listened at.
    pub fn add_destination(&mut self, destination: &str) -> Result<(), Error> {
        self.change_destination(destination, true)
    }

    /// Stops receiving at a destination that [`add_destination`](Self::add_destination) added.
    ///
    /// # Errors
    /// [`Error::Refused`] if `destination` is not one of those.
    pub fn remove_destination(&mut self, destination: &str) -> Result<(), Error> {
        self.change_destination(destination, false)
    }

    fn change_destination(&mut self, destination: &str, add: bool) -> Result<(), Error> {
        self.sessions.newest_feed().registration.change_destination(destination, add)?;
        self.destinations.retain(|other| other != destination);
        self.destinations.extend(add.then(|| destination.to_owned()));
        Ok(())
    }
}
