//! The handshake of a circuit: a request, a reply, and then a relayed stream in each direction.
//!
//! Each end subscribes before it sends its datagram, and publishes once it has the peer's datagram,
//! so the first bind of each stream finds its subscriber. An end finishes only when the peer's
//! session has started. From then on, the peer's departure always shows as the end of that session.

use std::time::{Duration, Instant};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::error::Printable;
use crate::patterns::node::{LONE_NODE, private_stream, random};
use crate::{
    Awaited, Circuit, CircuitError, CircuitOptions, Client, Destination, Error, Publication,
    PublishOptions, Reach, Subscription, Unattended,
};

/// The prefix of every signal. The last byte is the version.
const MAGIC: &[u8] = b"TLCIRC\x01";
/// How often a waiting end checks why the circuit is not up yet.
pub(super) const CHECK_INTERVAL: Duration = Duration::from_millis(20);
/// How many consecutive checks must find a stream blocked before the handshake fails. The peer's
/// session, or its own report of the failure, may arrive just after the first such check.
const BLOCKED_CHECKS: usize = 10;

#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum Signal {
    Request {
        address: StreamAddress,
        greeting: Vec<u8>,
    },
    Accept(StreamAddress),
    Reject(String),
    /// The stream to the caller cannot be built. Holds a [`Reach`] and the node that reported it.
    Blocked(u8, String),
}

impl Signal {
    pub fn encode(&self) -> Vec<u8> {
        [MAGIC, &crate::control::to_bytes(self)].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        borsh::from_slice(bytes.strip_prefix(MAGIC)?).ok()
    }

    /// What a signal from the listener on `peer` means to a caller on `own_node`: where to publish,
    /// or why there is no circuit. Returns `None` if the signal is not a reply.
    pub fn into_verdict(
        self,
        own_node: &str,
        peer: &str,
    ) -> Option<Result<StreamAddress, CircuitError>> {
        Some(match self {
            Self::Request { .. } => return None,
            Self::Accept(address) => Ok(address),
            Self::Reject(reason) => Err(CircuitError::Rejected { node: peer.into(), reason }),
            Self::Blocked(reach, at) => {
                let at = Printable(&at).to_string();
                Err(CircuitError::Unreachable(Destination::new(own_node.into(), reach, at)))
            }
        })
    }
}

/// The stream and session on which one end receives.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(crate) struct StreamAddress {
    stream: i32,
    session: i32,
    max_message: u64,
}

impl StreamAddress {
    pub fn subscribe(
        client: &Client,
        node: &str,
        options: &CircuitOptions,
    ) -> Result<(Self, Subscription), Error> {
        let (stream, session) = (private_stream(), random() as i32);
        let channel = options.channel(node, session, options.max_message);
        let address = Self { stream, session, max_message: options.max_message as u64 };
        Ok((address, client.subscribe(channel, stream)?))
    }

    /// Opens the publication that sends to this address on `node`.
    pub fn publish(
        self,
        client: &Client,
        node: &str,
        options: &CircuitOptions,
    ) -> Result<Publication, Error> {
        let limit = self.max_message.min(options.max_message as u64) as usize;
        let (channel, stream) = (options.channel(node, self.session, limit), self.stream);
        client.publish_with(channel, stream, PublishOptions::new().unattended(Unattended::Fail))
    }
}

/// Waits until both streams are up. An error from `check` ends the wait.
pub(super) fn establish(
    peer: &str,
    mut publication: Publication,
    mut subscription: Subscription,
    deadline: Instant,
    mut check: impl FnMut() -> Result<(), Error>,
) -> Result<Circuit, Error> {
    let (mut incoming, mut blocked) = (None, 0);
    loop {
        let pause = deadline.saturating_duration_since(Instant::now()).min(CHECK_INTERVAL);
        if incoming.is_none() {
            incoming = subscription.pin_first_session(pause, Error::CircuitEnded)?;
        }
        if incoming.is_some() && peer == LONE_NODE {
            // Over IPC the peer's subscription has been a receiver from the start.
            break;
        }
        if incoming.is_some() {
            match publication.wait_for_receivers(1, pause) {
                Ok(()) => break,
                Err(Error::TimedOut(_)) => {}
                Err(error) => return Err(error),
            }
        }
        check()?;
        let late = Instant::now() >= deadline;
        let destination = publication.destinations()?.pop();
        match destination.filter(|it| !matches!(it.reach, Reach::Binding | Reach::Connected)) {
            // The peer connected and has already left. Its messages can still be read.
            Some(it) if it.reach == Reach::NoSubscriber && incoming.is_some() => break,
            Some(it) if late || blocked >= BLOCKED_CHECKS => {
                return Err(match it.reach {
                    Reach::NoSubscriber => CircuitError::Abandoned { node: it.node },
                    _ => CircuitError::Unreachable(it),
                }
                .into());
            }
            // The peer may only see that this end has left, so this end, which knows the cause,
            // must fail first.
            Some(it) if it.reach != Reach::NoSubscriber => blocked += 2,
            Some(_) => blocked += 1,
            None if late => return Err(Error::TimedOut(Awaited::Peer)),
            None => blocked = 0,
        }
    }
    publication.depend_on(incoming, Error::CircuitEnded);
    Ok(Circuit { peer: peer.into(), publication, subscription })
}

/// The deadline of a handshake step that starts now.
pub(super) fn deadline(timeout: Duration) -> Instant {
    Instant::now() + timeout.min(crate::DatagramSocket::MAX_TIMEOUT)
}
