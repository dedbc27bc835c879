//! Publishing without blocking.

#[cfg(feature = "tokio")]
mod asynchronous;
mod attempt;
mod blocking;
mod delivery;
mod pollable;
mod reattach;
mod refusal;
mod topic;

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use termline_log::{Claim, Position, Schema, Sequence, SessionId, Stall, Writer};

use crate::control::{Answer, Command, TopicCommand};
use crate::stream::client::Spec;
use crate::stream::connection::{Connection, Registration};
use crate::stream::wait::lock;
use crate::{Destination, Error, OfferError, PublishOptions, Unattended};
#[cfg(feature = "tokio")]
pub use asynchronous::AsyncPublication;
use blocking::WaitState;
use delivery::Flushed;
pub use pollable::PollablePublication;
pub use reattach::Unconfirmed;

/// The sending end of a stream. Dropping the publication closes it, and its messages are still
/// delivered.
///
/// [`offer`](Self::offer) and its relatives never block, allocate or lock, and make a system call
/// only to wake a sleeping receiver. [`send`](Self::send) and its relatives wait, asleep, for a
/// receiver and for room.
///
/// A publication belongs to one thread at a time. For several writers on one session, give each
/// its own [shared](PublishOptions::shared) publication.
pub struct Publication {
    // The writer is dropped first, because an open claim must be padded before the driver hears of
    // the close.
    writer: Writer,
    waiting: WaitState,
    flushed: Flushed,
    address: Option<SocketAddr>,
    /// The destinations that have been added to a manual channel.
    added: Mutex<Vec<String>>,
    /// The schema of a topic's encoding.
    schema: Option<Schema>,
    pub(crate) registration: Registration,
    pub(crate) spec: Spec<PublishOptions>,
}

impl Publication {
    pub(crate) fn add(
        connection: &Arc<Connection>,
        spec: Spec<PublishOptions>,
        schema: Option<Schema>,
    ) -> Result<Self, Error> {
        let Spec { client, channel, stream, options } = &spec;
        let PublishOptions { shared, unattended } = *options;
        connection.require_channel(channel)?;
        let registration = Registration::new(connection)?;
        let waiting = WaitState::new(client);
        let unattended = unattended == Unattended::Publish;
        let (declaration, channel) = (channel.declaration(), channel.to_string());
        let command = match schema.as_ref().map(Into::into) {
            None => Command::Publish { channel, stream: stream.0, shared, unattended },
            Some(schema) => {
                connection.require("topics")?;
                Command::Topic(TopicCommand::Publish { channel, shared, unattended, schema })
            }
        };
        if shared {
            connection.allow_guests();
        }
        let (answer, log) = registration.request(command)?;
        let Some(((_, place, address), log)) = answer.as_published().zip(log) else {
            return Err(Error::Protocol("a publication came without a log".into()));
        };
        let writer = Writer::attach_at(log, place, unattended).map_err(Error::protocol)?;
        let writer = declaration.iter().fold(writer, Writer::of_topic);
        let address = address.and_then(|address| address.parse().ok());
        let (flushed, added) = (Flushed::new(&writer), Mutex::default());
        Ok(Self { flushed, writer, waiting, address, added, schema, registration, spec })
    }

    /// Publishes a message if that can be done at once, and returns its number.
    ///
    /// # Errors
    /// [`OfferError::BackPressure`] and [`OfferError::NoReceiver`] are ordinary: try again. The
    /// limit on length is [`max_offer`](Self::max_offer).
    #[inline(always)]
    pub fn offer(&mut self, message: &[u8]) -> Result<Sequence, OfferError> {
        self.writer.offer(message).map_err(|it| refusal::explain(&self.writer, it))
    }

    /// Publishes one message made of several parts, without joining them first.
    ///
    /// # Errors
    /// As for [`offer`](Self::offer).
    pub fn offer_vectored(&mut self, parts: &[&[u8]]) -> Result<Sequence, OfferError> {
        self.writer.offer_vectored(parts).map_err(|it| refusal::explain(&self.writer, it))
    }

    /// Publishes messages from the front of `messages` with one claim and one wake-up, and returns
    /// their numbers. The call takes at least one message and may take fewer than all: offer the
    /// rest again.
    ///
    /// # Errors
    /// As for [`offer`](Self::offer), when not even the first message was published.
    pub fn offer_batch<M: AsRef<[u8]>>(&mut self, messages: &[M]) -> Result<Batch, OfferError> {
        let (first, count) =
            self.writer.offer_batch(messages).map_err(|it| refusal::explain(&self.writer, it))?;
        Ok(Batch { first, count })
    }

    /// Reserves `length` bytes in the log, so that a message can be built in place.
    ///
    /// ```
    /// # let _sandbox = termline_doctests::Sandbox::start();
    /// # let client = termline_client::Client::connect()?;
    /// # let _subscription = client.subscribe("ipc", 1)?;
    /// # let mut publication = client.publish("ipc", 1)?;
    /// let mut claim = publication.try_claim(8)?;
    /// claim.copy_from_slice(&42u64.to_le_bytes());
    /// claim.commit();
    /// # Ok::<(), termline_client::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`offer`](Self::offer). The limit on length is [`max_claim`](Self::max_claim).
    #[inline]
    pub fn try_claim(&mut self, length: usize) -> Result<Claim<'_>, OfferError> {
        self.writer.reserve_claim(length).map_err(|it| refusal::explain(&self.writer, it))?;
        Ok(self.writer.take_claim(length))
    }

    /// The session that this publication writes to.
    pub fn session(&self) -> SessionId {
        self.writer.log().params().session
    }

    /// The end of what has been published to the session.
    pub fn position(&self) -> Position {
        self.writer.log().tail().position
    }

    /// How many receivers the session has: subscriptions and recordings, here or on other hosts.
    /// Each Aeron driver counts as one. The answer may be stale at once.
    pub fn receivers(&self) -> usize {
        self.writer.log().receivers().count()
    }

    /// Why a recording of the session, here or on another host, has stopped writing, if one has.
    /// [`offer`](Self::offer) shows this only as back pressure.
    pub fn recording_stall(&self) -> Option<Stall> {
        self.writer.log().stall()
    }

    /// For a `relay://` channel, asks the driver whether messages reach each of the channel's
    /// nodes, and if not, why. The answer explains back pressure, or the lack of a receiver.
    ///
    /// # Errors
    /// [`Error::DriverGone`] and [`Error::DriverUnresponsive`].
    pub fn destinations(&self) -> Result<Vec<Destination>, Error> {
        self.destinations_probe()()
    }

    /// Returns a function that calls [`destinations`](Self::destinations), for another thread to
    /// use while this one is blocked. The function fails once the publication has been dropped.
    #[doc(hidden)]
    pub fn destinations_probe(
        &self,
    ) -> impl Fn() -> Result<Vec<Destination>, Error> + Send + use<> {
        let (connection, publication) =
            (self.registration.connection.clone(), self.registration.id);
        move || {
            let command = Command::Destinations { publication };
            let (Answer::Destinations(each), _) =
                connection.request(connection.new_id(), command)?
            else {
                return Err(Error::Protocol(
                    "destinations were answered with something else".into(),
                ));
            };
            Ok(each.into_iter().map(|(node, code, at)| Destination::new(node, code, at)).collect())
        }
    }

    /// The bells that ring when the session's receivers or a recording's state change, when the
    /// driver stops, and at an interrupt.
    #[doc(hidden)]
    pub fn bells(&self) -> impl Iterator<Item = &termline_log::Bell> {
        self.waiting.log_bells(&self.writer).chain([&self.waiting.sleeper.interrupter.bell])
    }

    /// The address that a UDP publication sends from.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.address
    }

    /// The longest message that [`send`](Self::send) takes: the channel's `max-message` (64 MiB by
    /// default) if exclusive, and about half a term if shared. While an Aeron driver receives the
    /// session, the limit is an eighth of a term, and at most 16 MiB.
    pub fn max_message(&self) -> usize {
        self.writer.max_message()
    }

    /// The longest message that [`offer`](Self::offer) takes. It has to fit in one term.
    pub fn max_offer(&self) -> usize {
        self.writer.max_offer()
    }

    /// The longest message that [`try_claim`](Self::try_claim) takes. On UDP it has to fit in one datagram.
    pub fn max_claim(&self) -> usize {
        self.writer.max_claim()
    }

    /// Starts sending to `address`, a `HOST:PORT`, on a channel with `control-mode=manual`.
    ///
    /// # Errors
    /// [`Error::Refused`] on any other channel, or when the host is unknown.
    pub fn add_destination(&self, address: &str) -> Result<(), Error> {
        self.change_destination(address, true)
    }

    /// Stops sending to a destination that [`add_destination`](Self::add_destination) added.
    ///
    /// # Errors
    /// [`Error::Refused`] if `address` is not such a destination.
    pub fn remove_destination(&self, address: &str) -> Result<(), Error> {
        self.change_destination(address, false)
    }

    fn change_destination(&self, address: &str, add: bool) -> Result<(), Error> {
        // The lock is held throughout, so that this list and the driver's change in the same order.
        let mut added = lock(&self.added);
        self.registration.change_destination(address, add)?;
        added.retain(|other| other != address);
        added.extend(add.then(|| address.to_owned()));
        Ok(())
    }
}

impl_debug!(Publication, |self| session: self.session());

/// The messages that [`Publication::offer_batch`] took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "a batch may have been taken only in part"]
pub struct Batch {
    first: Sequence,
    count: usize,
}

impl Batch {
    /// How many messages were taken, from the front.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The numbers of the messages that were taken.
    pub fn sequences(&self) -> Range<Sequence> {
        self.first..Sequence(self.first.0.saturating_add(self.count as u64))
    }
}
