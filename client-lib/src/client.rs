//! Connecting to a driver.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use termline_log::StreamId;

use crate::connection::Connection;
use crate::control::{Answer, Command};
use crate::{ClientOptions, Error, Publication, PublishOptions, SubscribeOptions, Subscription};

/// A connection to the driver on this host.
///
/// Clones share the connection, and any thread may use one. It closes when the last clone,
/// publication and subscription has been dropped.
#[derive(Clone)]
pub struct Client {
    pub(crate) connection: Arc<Connection>,
}

impl Client {
    /// Connects to the driver in `TERMLINE_DIR`, or else in this user's default directory.
    ///
    /// # Errors
    /// [`Error::NoDriver`] if none is running there, and [`Error::Version`] if it has other formats.
    pub fn connect() -> Result<Self, Error> {
        Self::connect_with(ClientOptions::new())
    }

    /// Connects to the driver in `dir`.
    ///
    /// # Errors
    /// As for [`Client::connect`].
    pub fn connect_to(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Self::connect_with(ClientOptions::new().dir(dir.as_ref()))
    }

    /// Connects with the given settings.
    ///
    /// # Errors
    /// As for [`Client::connect`].
    pub fn connect_with(options: ClientOptions) -> Result<Self, Error> {
        let connection = Connection::open(&options.dir, options.timeout, options.spin)?;
        Ok(Self { connection: Arc::new(connection) })
    }

    /// Adds an exclusive publication: a new session with one writer.
    ///
    /// # Errors
    /// [`Error::Channel`] for a malformed [channel](crate::Channel), and [`Error::Refused`] when
    /// the driver cannot make the log or the socket.
    pub fn publish(
        &self,
        channel: impl AsRef<str>,
        stream: impl Into<StreamId>,
    ) -> Result<Publication, Error> {
        self.publish_with(channel, stream, PublishOptions::new())
    }

    /// Adds a publication with the given settings.
    ///
    /// # Errors
    /// As for [`Client::publish`]. A shared publication is also refused if its channel's settings
    /// contradict those of the running session.
    pub fn publish_with(
        &self,
        channel: impl AsRef<str>,
        stream: impl Into<StreamId>,
        options: PublishOptions,
    ) -> Result<Publication, Error> {
        Publication::add(&self.connection, &channel.as_ref().parse()?, stream.into(), options)
    }

    /// Adds a subscription to every session of a stream, present and future.
    ///
    /// # Errors
    /// [`Error::Channel`] for a malformed [channel](crate::Channel), and [`Error::Refused`] when
    /// the driver cannot bind the address.
    pub fn subscribe(
        &self,
        channel: impl AsRef<str>,
        stream: impl Into<StreamId>,
    ) -> Result<Subscription, Error> {
        self.subscribe_with(channel, stream, SubscribeOptions::new())
    }

    /// Adds a subscription with the given settings.
    ///
    /// # Errors
    /// As for [`Client::subscribe`], and [`Error::SequenceGone`].
    pub fn subscribe_with(
        &self,
        channel: impl AsRef<str>,
        stream: impl Into<StreamId>,
        options: SubscribeOptions,
    ) -> Result<Subscription, Error> {
        Subscription::add(&self.connection, &channel.as_ref().parse()?, stream.into(), options)
    }

    /// The driver's directory.
    pub fn dir(&self) -> &Path {
        &self.connection.dir
    }

    /// Whether the driver was still there when last heard from.
    pub fn is_connected(&self) -> bool {
        !self.connection.inbox.is_closed()
    }

    /// Sends a command that makes neither a publication nor a subscription.
    #[doc(hidden)]
    pub fn request(&self, command: Command) -> Result<Answer, Error> {
        Ok(self.connection.request(self.connection.new_id(), command)?.0)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("dir", &self.dir()).finish_non_exhaustive()
    }
}
