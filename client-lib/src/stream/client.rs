//! Connecting to a driver.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use termline_log::{Bell, StreamId};

use crate::control::{Answer, Command};
use crate::stream::connection::Connection;
use crate::stream::wait::{Sleeper, lock};
use crate::{
    Awaited, Channel, ClientOptions, Error, Interrupter, Publication, PublishOptions, Reason,
    SubscribeOptions, Subscription,
};

/// The shortest and longest pause between attempts to reach a new driver.
const MIN_PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(100);
/// How long to retry when a new driver finds a port in use. A stopping driver keeps its ports for a
/// second.
const PORT_WAIT: Duration = Duration::from_secs(3);

/// A connection to the driver on this host.
///
/// Clones share the connection, and any thread may use a clone. The connection closes when the last
/// clone, publication and subscription has been dropped.
#[derive(Clone)]
pub struct Client {
    pub(crate) options: Arc<ClientOptions>,
    /// The newest connection. A publication or subscription keeps its own until it reattaches.
    connection: Arc<Mutex<Arc<Connection>>>,
    interrupter: Interrupter,
}

impl Client {
    /// Connects to the driver in `TERMLINE_DIR`, or else in this user's default directory.
    ///
    /// # Errors
    /// [`Error::NoDriver`] if no driver is running there, [`Error::Version`] if the driver has
    /// other format versions, and [`Error::ForeignPath`] if the driver is another user's and not
    /// shared with this user.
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
        let dir = std::path::absolute(&options.dir);
        let dir = dir.map_err(|error| Error::io(format!("use {:?}", options.dir), error))?;
        let bell = Bell::new().map_err(|error| Error::io("set up a client", error))?;
        let (options, interrupter) = (options.dir(dir), Interrupter::new(bell));
        let connection = Arc::new(Mutex::new(Arc::new(Connection::open(&options, &interrupter)?)));
        Ok(Self { options: Arc::new(options), connection, interrupter })
    }

    /// If the driver has stopped, waits up to `timeout` for a new driver in the same directory, and
    /// connects to it. Reattaching any of the client's publications or subscriptions also
    /// reconnects.
    ///
    /// # Errors
    /// [`Error::TimedOut`], after which the call can be repeated, and as for [`Client::connect`].
    pub fn reconnect(&self, timeout: Duration) -> Result<(), Error> {
        let old = self.connection();
        if old.is_over() { self.with_next_driver(&old, timeout, |_| Ok(())) } else { Ok(()) }
    }

    /// Calls `attach` with a connection to the driver that replaces `old`'s, which has stopped or
    /// is stopping. Retries if the new driver stops too.
    pub(crate) fn with_next_driver<T>(
        &self,
        old: &Arc<Connection>,
        timeout: Duration,
        mut attach: impl FnMut(&Arc<Connection>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (started, mut pause, mut refused) = (Instant::now(), MIN_PAUSE, None);
        loop {
            let error = match self.successor(old).and_then(|connection| attach(&connection)) {
                Err(Error::NoDriver { .. } | Error::DriverGone | Error::DriverUnresponsive) => {
                    Error::TimedOut(Awaited::Driver)
                }
                Err(error @ Error::Refused { reason: Reason::Address, .. })
                    if refused.get_or_insert_with(Instant::now).elapsed() < PORT_WAIT =>
                {
                    error
                }
                outcome => return outcome,
            };
            self.interrupter.check()?;
            let Some(left) = timeout.checked_sub(started.elapsed()) else { return Err(error) };
            std::thread::sleep(pause.min(left));
            pause = (pause * 2).min(MAX_PAUSE);
        }
    }

    /// The connection that has replaced `old`. By then, every reply on `old` has been dispatched.
    fn successor(&self, old: &Arc<Connection>) -> Result<Arc<Connection>, Error> {
        if self.connection().inbox.is_closed() {
            let new = Arc::new(Connection::open(&self.options, &self.interrupter)?);
            let mut newest = lock(&self.connection);
            // Another thread may have reconnected first.
            if newest.inbox.is_closed() {
                *newest = new;
            }
        }
        Some(self.connection()).filter(|newest| !Arc::ptr_eq(newest, old)).ok_or(Error::DriverGone)
    }

    pub(crate) fn connection(&self) -> Arc<Connection> {
        Arc::clone(&lock(&self.connection))
    }

    /// A handle that can end the waits of this client's publications and subscriptions.
    pub fn interrupter(&self) -> Interrupter {
        self.interrupter.clone()
    }

    /// A clone that ignores interrupts, for work that a shutdown has to finish.
    pub(crate) fn uninterruptible(&self) -> Self {
        Self { interrupter: self.interrupter.sibling(), ..self.clone() }
    }

    pub(crate) fn sleeper(&self) -> Sleeper {
        Sleeper::new(self.options.spin, self.interrupter())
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
        let (client, channel) = (self.clone(), channel.as_ref().parse()?);
        let spec = Spec { client, channel, stream: stream.into(), options };
        Publication::add(&self.connection(), spec, None)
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
        let (client, channel): (_, Channel) = (self.clone(), channel.as_ref().parse()?);
        let options = options.latest(options.latest || channel.options().latest == Some(true));
        let channel = match options.latest.then(|| self.connection().require("topics")) {
            None => channel,
            // An older driver knows no such subscriber, and takes it for any droppable one.
            Some(Err(Error::Refused { .. })) if channel.topic().is_none() => {
                channel.with_option("tether", false)?
            }
            Some(known) => known.and_then(|()| Ok(channel.with_option("latest", true)?))?,
        };
        Subscription::add(Spec { client, channel, stream: stream.into(), options })
    }

    /// The driver's directory.
    pub fn dir(&self) -> &Path {
        &self.options.dir
    }

    /// Whether the driver was still there when last heard from.
    pub fn is_connected(&self) -> bool {
        !self.connection().inbox.is_closed()
    }

    /// Sends a command that makes neither a publication nor a subscription.
    #[doc(hidden)]
    pub fn request(&self, command: Command) -> Result<Answer, Error> {
        let connection = self.connection();
        Ok(connection.request(connection.new_id(), command)?.0)
    }
}

/// The arguments with which a publication or subscription was added, kept for reattaching.
#[derive(Clone)]
pub(crate) struct Spec<Options> {
    pub client: Client,
    pub channel: Channel,
    pub stream: StreamId,
    pub options: Options,
}

impl_debug!(Client, |self| dir: self.dir());
