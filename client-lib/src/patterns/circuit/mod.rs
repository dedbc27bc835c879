//! Two-way circuits.

pub(crate) mod handshake;
mod listener;

use std::time::{Duration, Instant};

use termline_log::{DEFAULT_MAX_MESSAGE, EndReason, Message, Sequence};

use handshake::{CHECK_INTERVAL, Signal, StreamAddress};
pub use listener::{Incoming, Listener};

use super::datagram::check_length;
use crate::error::Printable;
use crate::{
    Awaited, Client, Datagram, DatagramSocket, Delivery, Destination, Error, OfferError,
    Publication, Reach, Subscription,
};

/// Settings for one end of a circuit.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct CircuitOptions {
    term_length: usize,
    max_message: usize,
    outage: Duration,
}

impl Default for CircuitOptions {
    fn default() -> Self {
        let outage = Duration::from_secs(30);
        Self { term_length: 256 << 10, max_message: DEFAULT_MAX_MESSAGE, outage }
    }
}

impl CircuitOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The term length of what this end sends: a power of two from 64 KiB. Each node on the way
    /// keeps four terms. The default is 256 KiB; more suits bulk data.
    pub fn term_length(self, term_length: usize) -> Self {
        Self { term_length, ..self }
    }

    /// The longest message. The lower of the two ends' limits holds both ways. The default is 64 MiB.
    pub fn max_message(self, max_message: usize) -> Self {
        Self { max_message, ..self }
    }

    /// How long the peer's node may be out of reach before the circuit ends. The default is 30 s.
    pub fn outage(self, outage: Duration) -> Self {
        Self { outage, ..self }
    }

    fn channel(&self, node: &str, session: i32, max_message: usize) -> String {
        let (term, outage) = (self.term_length, self.outage.as_millis());
        let options = format!("session-id={session}&term-length={term}&max-message={max_message}");
        match node {
            crate::LONE_NODE => format!("ipc?{options}"),
            _ => format!("relay://{node}?{options}&timeout={outage}ms"),
        }
    }
}

/// Why a circuit could not be set up.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields mean")]
pub enum CircuitError {
    /// Nobody has bound the name.
    #[error("nobody listens on {name} at node {node}; check the name, or start the listener")]
    #[non_exhaustive]
    NoListener { node: String, name: String },
    /// The listener's queue of requests is full.
    #[error("too many requests wait for {name} at node {node}; try again later")]
    #[non_exhaustive]
    Busy { node: String, name: String },
    /// The listener rejected the request.
    #[error("node {node} rejected the request: {}", Printable(.reason))]
    #[non_exhaustive]
    Rejected { node: String, reason: String },
    /// The mesh cannot carry the circuit. [`Destination::reach`] distinguishes a missing route from
    /// a full relay.
    #[error("{0}")]
    Unreachable(Destination),
    /// The other end gave up or died during the set-up.
    #[error("the peer on node {node} left while the circuit was being set up")]
    #[non_exhaustive]
    Abandoned { node: String },
}

/// A private connection between two applications on a mesh. Messages go both ways, each once and in
/// order, also across the loss of a relay. Dropping it closes it; what was sent is still delivered.
///
/// ```
/// # use termline_doctests::{Sandbox, TIMEOUT};
/// # let mut sandbox = Sandbox::mesh("london");
/// # let listener = termline_client::Listener::bind(&sandbox.peer(), "echo")?;
/// # sandbox.spawn(move || {
/// #     let mut circuit = listener.accept(TIMEOUT)?.accept(TIMEOUT)?;
/// #     let message = circuit.recv(TIMEOUT)?.payload().to_vec();
/// #     circuit.send(&message, TIMEOUT).map(drop)
/// # });
/// use std::time::Duration;
/// use termline_client::{Circuit, Client};
///
/// let timeout = Duration::from_secs(5);
/// let mut circuit = Circuit::connect(&Client::connect()?, "london", "echo", timeout)?;
/// circuit.send(b"hello", timeout)?;
/// assert_eq!(circuit.recv(timeout)?.payload(), b"hello");
/// # Ok::<(), termline_client::Error>(())
/// ```
#[derive(Debug)]
pub struct Circuit {
    peer: String,
    pub(crate) publication: Publication,
    pub(crate) subscription: Subscription,
}

impl Circuit {
    /// The longest greeting, and the longest reason for a rejection.
    pub const MAX_GREETING: usize = 1024;

    /// Calls the [`Listener`](crate::Listener) `name` on `node`, which may be this node. It waits
    /// for `timeout`, and at most for 60 s.
    ///
    /// # Errors
    /// [`Error::Circuit`] with the cause, [`Error::TimedOut`] if the listener does not answer, and
    /// [`Error::Refused`] for an unknown node. A driver in no mesh knows only [`LONE_NODE`](crate::LONE_NODE).
    pub fn connect(
        client: &Client,
        node: &str,
        name: &str,
        timeout: Duration,
    ) -> Result<Self, Error> {
        Self::connect_with(client, node, name, &[], CircuitOptions::new(), timeout)
    }

    /// Calls with the given settings, and a greeting that the listener sees before it decides.
    ///
    /// # Errors
    /// As for [`Circuit::connect`]. [`Error::Refused`] for a greeting over
    /// [`MAX_GREETING`](Self::MAX_GREETING), and [`Error::Channel`] for a setting out of range.
    pub fn connect_with(
        client: &Client,
        node: &str,
        name: &str,
        greeting: &[u8],
        options: CircuitOptions,
        timeout: Duration,
    ) -> Result<Self, Error> {
        check_length("greeting", greeting, Self::MAX_GREETING)?;
        let deadline = handshake::deadline(timeout);
        let socket = DatagramSocket::ephemeral(client)?;
        let (address, subscription) = StreamAddress::subscribe(client, socket.node(), &options)?;
        let request = Signal::Request { address, greeting: greeting.into() }.encode();
        let left = || deadline.saturating_duration_since(Instant::now());
        let mut delivery = socket.send_to(node, name, &request, timeout)?;
        // Before the deadline this means that the node has restarted, so no listener that is there
        // now has the request.
        while delivery == Delivery::Unknown && left() > 2 * CHECK_INTERVAL {
            std::thread::sleep(CHECK_INTERVAL);
            delivery = socket.send_to(node, name, &request, left())?;
        }
        // Fail if the request is known not to have arrived.
        match delivery {
            Delivery::Delivered | Delivery::Unknown => Ok(()),
            Delivery::NoListener => {
                Err(CircuitError::NoListener { node: node.into(), name: name.into() })
            }
            Delivery::Full => Err(CircuitError::Busy { node: node.into(), name: name.into() }),
            Delivery::NoRoute => {
                let (node, reach, reported_by) =
                    (node.into(), Reach::NoRoute, socket.node().into());
                Err(CircuitError::Unreachable(Destination { node, reach, reported_by }))
            }
        }?;

        let read = |datagram: Datagram| {
            let genuine = datagram.node == node && datagram.port == name;
            Signal::decode(&datagram.payload).filter(|_| genuine)?.into_verdict(socket.node(), node)
        };
        let theirs =
            socket.recv_matching(left(), read)?.ok_or(Error::TimedOut(Awaited::Peer))??;
        let publication = theirs.publish(client, node, &options)?;
        handshake::establish(node, publication, subscription, deadline, || {
            socket.try_recv()?.and_then(read).transpose()?;
            Ok(())
        })
    }

    /// The node at the other end.
    pub fn peer(&self) -> &str {
        &self.peer
    }

    /// Sends a message, waiting up to `timeout` for room. `Duration::MAX` waits without limit.
    ///
    /// # Errors
    /// [`Error::CircuitEnded`] when the peer reads no more, and as for [`Publication::send`].
    #[inline]
    pub fn send(&mut self, message: &[u8], timeout: Duration) -> Result<Sequence, Error> {
        self.publication.send(message, timeout).map_err(|error| self.explain(error))
    }

    /// As [`send`](Self::send), for one message made of several parts.
    ///
    /// # Errors
    /// As for [`send`](Self::send).
    pub fn send_vectored(&mut self, parts: &[&[u8]], timeout: Duration) -> Result<Sequence, Error> {
        self.publication.send_vectored(parts, timeout).map_err(|error| self.explain(error))
    }

    /// Waits up to `timeout` until the peer has taken all that was sent.
    ///
    /// # Errors
    /// [`Error::CircuitEnded`] if the peer left first, [`Error::TimedOut`] and
    /// [`Error::DriverGone`].
    pub fn flush(&mut self, timeout: Duration) -> Result<(), Error> {
        self.publication.flush(timeout).map(drop).map_err(|error| self.explain(error))
    }

    /// The next message, if one is waiting.
    ///
    /// # Errors
    /// [`Error::CircuitEnded`] after the last message, and from then on.
    #[inline]
    pub fn try_recv(&mut self) -> Result<Option<Message<'_>>, Error> {
        self.subscription.try_recv()
    }

    /// The next message, waiting up to `timeout` for it. `Duration::MAX` waits without limit.
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`try_recv`](Self::try_recv).
    #[inline]
    pub fn recv(&mut self, timeout: Duration) -> Result<Message<'_>, Error> {
        self.subscription.recv(timeout)
    }

    /// Separates the two directions, to use them on two threads or to close one first.
    ///
    /// The subscription's `recv` and `try_recv` still end with [`Error::CircuitEnded`]. The
    /// publication fails with [`OfferError::NoReceiver`] once the peer has left, but sees a node
    /// that is out of reach only as back pressure, so give its calls a timeout.
    pub fn split(mut self) -> (Publication, Subscription) {
        self.publication.depend_on(None, Error::CircuitEnded);
        (self.publication, self.subscription)
    }

    /// For the driver's services. Makes the statistics attribute this circuit to `service` and to
    /// the peer in its `role`, rather than to the driver. Returns the peer's name in the
    /// statistics.
    #[doc(hidden)]
    pub fn act_for(&self, service: &str, role: &str) -> String {
        // The stream id identifies the peer: its own driver lists the process that subscribes.
        let (node, stream) = (&self.peer, self.publication.log().params().stream.0);
        let party = format!("{role} on node {node} (stream {stream})");
        self.publication.registration.act_for(service, &party);
        self.subscription.registration().act_for(service, &party);
        party
    }

    #[cold]
    fn explain(&self, error: Error) -> Error {
        match error {
            Error::Offer(OfferError::NoReceiver) | Error::Undelivered => {
                Error::CircuitEnded(self.publication.watched_end().unwrap_or(EndReason::Closed))
            }
            other => other,
        }
    }
}
