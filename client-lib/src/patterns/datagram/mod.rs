//! Exactly-once datagrams.

mod port;

use std::sync::Arc;
use std::time::{Duration, Instant};

use port::Port;

use super::node::{LONE_NODE, random};
use crate::control::{self, Answer, Command};
use crate::stream::connection::{PendingAnswer, Registration};
use crate::{Awaited, Client, Error, Reason};

/// The outcome of sending a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub enum Delivery {
    /// The datagram was put in the port's queue, once.
    Delivered = 0,
    /// The datagram was not delivered, because nobody has that port open.
    NoListener = 1,
    /// The datagram was not delivered, because the port's queue is full.
    Full = 2,
    /// The datagram was not delivered, because the node could not be reached in time.
    NoRoute = 3,
    /// The datagram was delivered once or not at all: the node restarted, or went silent after the
    /// send.
    Unknown = 4,
}

impl Delivery {
    fn from_code(code: u8) -> Self {
        let known = [Self::Delivered, Self::NoListener, Self::Full, Self::NoRoute];
        known.into_iter().find(|&delivery| delivery as u8 == code).unwrap_or(Self::Unknown)
    }
}

/// A datagram that has arrived.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Datagram {
    /// The sender's node.
    pub node: String,
    /// The sender's port, to which an answer can go.
    pub port: String,
    /// What was sent.
    pub payload: Vec<u8>,
}

/// A named port on this node, for short messages that arrive exactly once and in any order.
/// Any thread may use it. Dropping it closes the port and discards what is unread.
///
/// About a thousand datagrams can wait unread; senders of more are told [`Delivery::Full`].
///
/// # Restarts
///
/// No datagram is delivered twice, however late a copy comes and whichever driver has restarted.
/// If the receiving driver restarts while one is on its way, the result is [`Delivery::Unknown`]:
/// it arrived once or not at all, and sending it again makes a new datagram. The same holds when
/// this node's driver stops first, which gives [`Error::DriverGone`]. Queues are in memory, so a
/// delivered datagram is lost if its receiver ends without reading it.
///
/// ```
/// # use termline_doctests::{Sandbox, TIMEOUT};
/// # let mut sandbox = Sandbox::mesh("london");
/// # let clock = DatagramSocket::bind(&sandbox.peer(), "clock")?;
/// # sandbox.spawn(move || {
/// #     let question = clock.recv(TIMEOUT)?;
/// #     clock.send_to(&question.node, &question.port, b"noon", TIMEOUT).map(drop)
/// # });
/// use std::time::Duration;
/// use termline_client::{Client, DatagramSocket, Delivery};
///
/// let socket = DatagramSocket::ephemeral(&Client::connect()?)?;
/// if socket.send_to("london", "clock", b"time?", Duration::from_secs(5))? == Delivery::Delivered {
///     println!("{:?}", socket.recv(Duration::from_secs(5))?.payload);
/// }
/// # Ok::<(), termline_client::Error>(())
/// ```
pub struct DatagramSocket {
    node: String,
    name: String,
    port: Arc<Port>,
    registration: Registration,
}

impl DatagramSocket {
    /// The longest payload.
    pub const MAX_PAYLOAD: usize = control::MAX_DATAGRAM;
    /// The longest time that the driver tries to deliver a datagram. Longer timeouts are cut to
    /// this.
    pub const MAX_TIMEOUT: Duration = Duration::from_secs(60);

    /// Opens the port `name`: 1 to 64 bytes of letters, digits and `-_.:/`. Names that start with
    /// `termline.` are for the driver's own services.
    ///
    /// # Errors
    /// [`Error::Refused`] when the name is malformed, reserved or in use.
    pub fn bind(client: &Client, name: impl AsRef<str>) -> Result<Self, Error> {
        let (connection, name) = (&client.connection(), name.as_ref().to_owned());
        control::check_port_name(&name).map_err(Error::invalid)?;
        let registration = Registration::new(connection)?;
        let port = Arc::new(Port::default());
        connection.inbox.set_handler(registration.id, port.clone());
        match registration.request(Command::OpenPort { name: name.clone() })? {
            (Answer::Node(node), _) => Ok(Self { node, name, port, registration }),
            _ => Err(Error::unexpected_answer("a port")),
        }
    }

    /// Opens a port with a random name.
    ///
    /// # Errors
    /// [`Error::Refused`] when the driver has its limit of ports.
    pub fn ephemeral(client: &Client) -> Result<Self, Error> {
        Self::bind(client, format!("ephemeral:{:016x}", random()))
    }

    /// This node's name, which is [`LONE_NODE`] if the driver is in no mesh.
    pub fn node(&self) -> &str {
        &self.node
    }

    /// This port's name.
    pub fn port(&self) -> &str {
        &self.name
    }

    /// Sends a datagram and waits for the outcome. The driver tries for `timeout`, and at most for
    /// [`MAX_TIMEOUT`](Self::MAX_TIMEOUT).
    ///
    /// # Errors
    /// [`Error::Refused`] for an unknown node, a malformed port or a payload over
    /// [`MAX_PAYLOAD`](Self::MAX_PAYLOAD), and [`Error::DriverGone`].
    pub fn send_to(
        &self,
        node: &str,
        port: &str,
        payload: &[u8],
        timeout: Duration,
    ) -> Result<Delivery, Error> {
        self.post_to(node, port, payload, timeout)?.wait()
    }

    /// As [`send_to`](Self::send_to) without the wait, so that many datagrams can be in flight.
    /// When too many are in flight to one node, the next one's outcome is [`Delivery::Full`].
    ///
    /// # Errors
    /// As for [`send_to`](Self::send_to). Errors that only the driver can detect come from the
    /// receipt.
    pub fn post_to(
        &self,
        node: &str,
        port: &str,
        payload: &[u8],
        timeout: Duration,
    ) -> Result<Receipt, Error> {
        if node != LONE_NODE {
            control::check_node_name(node).map_err(Error::invalid)?;
        }
        control::check_port_name(port).map_err(Error::invalid)?;
        check_length("datagram", payload, Self::MAX_PAYLOAD)?;
        let Registration { connection, id: from } = &self.registration;
        let timeout = timeout.min(Self::MAX_TIMEOUT);
        let due = Instant::now() + timeout;
        let command = Command::SendDatagram {
            from: *from,
            node: node.into(),
            port: port.into(),
            payload: payload.into(),
            timeout_ms: timeout.as_micros().div_ceil(1000) as u64,
        };
        Ok(Receipt { answer: connection.ask(connection.new_id(), command)?, due, known: None })
    }

    /// The next datagram, if one is waiting.
    ///
    /// # Errors
    /// [`Error::DriverGone`], once all earlier datagrams have been received.
    pub fn try_recv(&self) -> Result<Option<Datagram>, Error> {
        self.take(Duration::ZERO)
    }

    /// The next datagram, sleeping up to `timeout` for it. `Duration::MAX` waits without limit.
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`try_recv`](Self::try_recv).
    pub fn recv(&self, timeout: Duration) -> Result<Datagram, Error> {
        self.take(timeout)?.ok_or(Error::TimedOut(Awaited::Message))
    }

    /// Receives until `select` makes a value of a datagram, and discards the datagrams before it.
    /// Returns `None` at the timeout.
    pub(crate) fn recv_matching<T>(
        &self,
        timeout: Duration,
        select: impl Fn(Datagram) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let began = Instant::now();
        while let Some(datagram) = self.take(timeout.saturating_sub(began.elapsed()))? {
            let selected = select(datagram);
            if selected.is_some() || began.elapsed() >= timeout {
                return Ok(selected);
            }
        }
        Ok(None)
    }

    fn take(&self, timeout: Duration) -> Result<Option<Datagram>, Error> {
        let Some((datagram, count)) = self.port.take(timeout)? else { return Ok(None) };
        if count > 0 {
            self.registration.tell(Command::DatagramsTaken { count });
        }
        Ok(Some(datagram))
    }
}

pub(super) fn check_length(what: &str, bytes: &[u8], limit: usize) -> Result<(), Error> {
    let length = bytes.len();
    if length <= limit {
        return Ok(());
    }
    let message = format!(
        "a {what} of {length} bytes is over the limit of {limit}; send it over a circuit instead"
    );
    Err(Error::Refused { reason: Reason::Limit, message })
}

impl_debug!(DatagramSocket, |self| node: self.node, port: self.name);

/// Reports the outcome of a datagram. Dropping the receipt does not withdraw the datagram.
pub struct Receipt {
    answer: PendingAnswer,
    /// When the driver stops trying.
    due: Instant,
    known: Option<Delivery>,
}

impl Receipt {
    /// Sleeps until the result is known, which is by the end of the datagram's timeout.
    ///
    /// # Errors
    /// As for [`DatagramSocket::send_to`], and [`Error::DriverUnresponsive`].
    pub fn wait(mut self) -> Result<Delivery, Error> {
        let left = self.due.saturating_duration_since(Instant::now());
        let timeout = left.saturating_add(self.answer.connection.timeout);
        self.within(timeout)?.ok_or(Error::DriverUnresponsive)
    }

    /// The result, if it is known by now.
    ///
    /// # Errors
    /// As for [`DatagramSocket::send_to`]. The receipt is useless after an error.
    pub fn try_wait(&mut self) -> Result<Option<Delivery>, Error> {
        self.within(Duration::ZERO)
    }

    fn within(&mut self, timeout: Duration) -> Result<Option<Delivery>, Error> {
        if self.known.is_none() {
            self.known = match self.answer.wait(timeout)? {
                Some((Answer::Sent(code), _)) => Some(Delivery::from_code(code)),
                Some(_) => return Err(Error::unexpected_answer("a datagram")),
                None => None,
            };
        }
        Ok(self.known)
    }
}

impl_debug!(Receipt, |self| known: self.known);
