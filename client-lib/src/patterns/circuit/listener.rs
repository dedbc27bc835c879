//! Accepts incoming circuits.

use std::sync::Arc;
use std::time::Duration;

use super::handshake::{self, Signal, StreamAddress};
use crate::control::MAX_UNREAD_DATAGRAMS;
use crate::{
    Awaited, Circuit, CircuitError, CircuitOptions, Client, Datagram, DatagramSocket, Delivery,
    Error, Receipt,
};

/// How long the driver tries to deliver a reply to a caller.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

/// A name on this node that [`Circuit::connect`] can call. Any thread may use it. Dropping it
/// rejects the requests that wait, and leaves its circuits open.
///
/// ```
/// # use termline_doctests::{Sandbox, TIMEOUT};
/// # use termline_client::{Circuit, CircuitOptions, LONE_NODE};
/// # let mut sandbox = Sandbox::start();
/// use std::time::Duration;
/// use termline_client::{Client, Listener};
///
/// let listener = Listener::bind(&Client::connect()?, "echo")?;
/// # let (peer, options) = (sandbox.peer(), CircuitOptions::new());
/// # sandbox.spawn(move || {
/// #     let mut circuit = Circuit::connect_with(&peer, LONE_NODE, "echo", b"version 2", options, TIMEOUT)?;
/// #     circuit.recv(TIMEOUT).map(drop)
/// # });
/// let request = listener.accept(Duration::MAX)?;
/// if request.greeting() == b"version 2" {
///     request.accept(Duration::from_secs(5))?.send(b"welcome", Duration::from_secs(5))?;
/// } else {
///     request.reject("only version 2 is spoken here");
/// }
/// # Ok::<(), termline_client::Error>(())
/// ```
#[derive(Debug)]
pub struct Listener(Arc<ListenerState>);

#[derive(Debug)]
struct ListenerState {
    client: Client,
    socket: DatagramSocket,
    options: CircuitOptions,
}

impl Listener {
    /// Listens on the port `name`. Listeners and [`DatagramSocket`]s share one set of names.
    ///
    /// # Errors
    /// As for [`DatagramSocket::bind`].
    pub fn bind(client: &Client, name: impl AsRef<str>) -> Result<Self, Error> {
        Self::bind_with(client, name, CircuitOptions::new())
    }

    /// Listens, with the given settings for this end of its circuits.
    ///
    /// # Errors
    /// As for [`DatagramSocket::bind`], and [`Error::Channel`] for a setting out of range.
    pub fn bind_with(
        client: &Client,
        name: impl AsRef<str>,
        options: CircuitOptions,
    ) -> Result<Self, Error> {
        let socket = DatagramSocket::bind(client, name)?;
        options.channel(socket.node(), 0, options.max_message).parse::<crate::Channel>()?;
        Ok(Self(Arc::new(ListenerState { client: client.clone(), socket, options })))
    }

    /// The next request, sleeping up to `timeout` for one. `Duration::MAX` waits without limit.
    ///
    /// # Errors
    /// [`Error::TimedOut`] and [`Error::DriverGone`].
    pub fn accept(&self, timeout: Duration) -> Result<Incoming, Error> {
        let request = self.0.socket.recv_matching(timeout, |datagram| self.request_in(datagram))?;
        request.ok_or(Error::TimedOut(Awaited::Peer))
    }

    fn request_in(&self, Datagram { node, port, payload }: Datagram) -> Option<Incoming> {
        let Signal::Request { address, greeting } = Signal::decode(&payload)? else { return None };
        let shared = Arc::clone(&self.0);
        Some(Incoming { shared, node, port, address, greeting, answered: false })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // An error means that the driver has gone, and then no caller can be told.
        let waiting = (0..MAX_UNREAD_DATAGRAMS).map_while(|_| self.0.socket.try_recv().ok()?);
        for request in waiting.filter_map(|datagram| self.request_in(datagram)) {
            request.reject("the listener has closed");
        }
    }
}

/// A request for a circuit. It can be answered on another thread, and keeps its listener's name
/// bound until then. Dropping it rejects it.
#[must_use = "dropping a request rejects it"]
pub struct Incoming {
    shared: Arc<ListenerState>,
    node: String,
    port: String,
    address: StreamAddress,
    greeting: Vec<u8>,
    answered: bool,
}

impl Incoming {
    /// The caller's node.
    pub fn peer(&self) -> &str {
        &self.node
    }

    /// What the caller gave to [`Circuit::connect_with`].
    pub fn greeting(&self) -> &[u8] {
        &self.greeting
    }

    /// Sets the circuit up, waiting for `timeout` and at most for 60 s.
    ///
    /// # Errors
    /// [`CircuitError::Abandoned`] if the caller has given up or died,
    /// [`CircuitError::Unreachable`], [`Error::TimedOut`], and [`Error::Refused`] when the driver
    /// cannot make the log. None of them harms the listener.
    pub fn accept(self, timeout: Duration) -> Result<Circuit, Error> {
        let options = self.shared.options;
        self.accept_with(options, timeout)
    }

    /// As [`accept`](Self::accept), with other settings than the listener's.
    ///
    /// # Errors
    /// As for [`accept`](Self::accept), and [`Error::Channel`] for a setting out of range.
    pub fn accept_with(
        mut self,
        options: CircuitOptions,
        timeout: Duration,
    ) -> Result<Circuit, Error> {
        let outcome = self.set_up(&options, timeout);
        self.answered = true;
        match &outcome {
            Ok(_) | Err(Error::Circuit(CircuitError::Abandoned { .. })) => {}
            Err(Error::Circuit(CircuitError::Unreachable(it))) => {
                // If the reply cannot be sent, the caller times out.
                _ = self.reply(&Signal::Blocked(it.reach as u8, it.reported_by.clone()));
            }
            Err(error) => self.refuse(&error.to_string()),
        }
        outcome
    }

    /// Rejects the request without waiting. The caller gets [`CircuitError::Rejected`], with the
    /// first [`Circuit::MAX_GREETING`] bytes of `reason`.
    pub fn reject(mut self, reason: &str) {
        self.refuse(reason);
    }

    fn set_up(&self, options: &CircuitOptions, timeout: Duration) -> Result<Circuit, Error> {
        let ListenerState { client, socket, .. } = &*self.shared;
        let deadline = handshake::deadline(timeout);
        let (address, subscription) = StreamAddress::subscribe(client, socket.node(), options)?;
        let mut receipt = self.reply(&Signal::Accept(address))?;
        let publication = self.address.publish(client, &self.node, options)?;
        let check = || match receipt.try_wait()? {
            Some(Delivery::NoListener) => {
                Err(CircuitError::Abandoned { node: self.node.clone() }.into())
            }
            // The reply may have been meant for an earlier driver of the caller's node. A caller
            // ignores a second one.
            Some(Delivery::Unknown) => {
                receipt = self.reply(&Signal::Accept(address))?;
                Ok(())
            }
            _ => Ok(()),
        };
        handshake::establish(&self.node, publication, subscription, deadline, check)
    }

    fn refuse(&mut self, reason: &str) {
        self.answered = true;
        let ends = (0..=reason.len().min(Circuit::MAX_GREETING)).rev();
        let reason = ends.into_iter().find_map(|end| reason.get(..end)).unwrap_or_default();
        // If the reply cannot be sent, the caller times out.
        let _ = self.reply(&Signal::Reject(reason.into()));
    }

    fn reply(&self, signal: &Signal) -> Result<Receipt, Error> {
        self.shared.socket.post_to(&self.node, &self.port, &signal.encode(), REPLY_TIMEOUT)
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        if !self.answered {
            self.refuse("the listener dropped it unanswered");
        }
    }
}

impl_debug!(Incoming, |self| peer: self.node);
