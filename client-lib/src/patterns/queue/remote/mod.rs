//! Queues on other nodes.
//!
//! The queue's driver answers commands in datagrams. For each sender or receiver the driver accepts
//! a circuit and runs a proxy. The circuit's greeting is the command that would open that sender or
//! receiver locally. The number in a port's name is the version of all that passes through the
//! port, envelopes included.

pub(crate) mod circuit;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

pub(super) use circuit::RouteProbe;
pub(super) use receiver::RemoteReceiver;
pub(super) use sender::RemoteSender;

use crate::control::{Answer, QueueCommand, to_bytes};
use crate::error::Printable;
use crate::{CircuitOptions, Client, Datagram, DatagramSocket, Delivery, Error, Reason};

/// The port that receives commands.
pub const COMMAND_PORT: &str = "termline.queue.commands.1";
/// The port that accepts the circuits of senders and receivers.
pub const PORT: &str = "termline.queue.1";

/// Asks for the time on the node's clock. It starts no [`QueueCommand`]. The answer is
/// [`Answer::Done`] and a `u64` of nanoseconds.
pub(crate) const TIME_COMMAND: &[u8] = &[255];

/// The settings of both ends of a circuit, which must carry a queue's longest message and a record.
pub fn circuit_options() -> CircuitOptions {
    CircuitOptions::new().max_message(termline_log::DEFAULT_MAX_MESSAGE + circuit::MAX_RECORD)
}

/// Sends a command to `node`, and waits for the answer.
pub(super) fn ask(
    client: &Client,
    node: &str,
    command: &QueueCommand,
    timeout: Duration,
) -> Result<Answer, Error> {
    answer_in(&exchange(client, node, &to_bytes(command), timeout)?.payload, node)
}

/// Asks `node` for a timestamp of the clock that its queues' deadlines are written in.
pub(super) fn ask_time(client: &Client, node: &str, timeout: Duration) -> Result<u64, Error> {
    let reply = exchange(client, node, TIME_COMMAND, timeout)?;
    match borsh::from_slice(&reply.payload) {
        Ok((Answer::Done, timestamp)) => Ok(timestamp),
        _ => answer_in(&reply.payload, node).and_then(|_| Err(garbled(node))),
    }
}

fn exchange(
    client: &Client,
    node: &str,
    command: &[u8],
    timeout: Duration,
) -> Result<Datagram, Error> {
    let (socket, began) = (DatagramSocket::ephemeral(client)?, Instant::now());
    let unreachable = |problem: &str| Error::Refused {
        reason: Reason::Unreachable,
        message: format!("node {node} {problem}; check its driver, and `termline routes`"),
    };
    match socket.send_to(node, COMMAND_PORT, command, timeout)? {
        Delivery::Delivered | Delivery::Unknown => {}
        Delivery::NoRoute => return Err(unreachable("is out of reach")),
        Delivery::NoListener | Delivery::Full => return Err(unreachable("is not serving queues")),
    }
    let is_reply = |datagram: &Datagram| datagram.node == node && datagram.port == COMMAND_PORT;
    let left = timeout.saturating_sub(began.elapsed());
    match socket.recv_matching(left, |datagram| Some(datagram).filter(is_reply))? {
        Some(reply) => Ok(reply),
        None => Err(unreachable("has not answered, and may or may not have done it")),
    }
}

fn answer_in(bytes: &[u8], node: &str) -> Result<Answer, Error> {
    match borsh::from_slice(bytes).map_err(|_| garbled(node))? {
        Answer::Refused { reason, message } => {
            let message = format!("on node {node}, {}", Printable(&message));
            Answer::Refused { reason, message }.into_result()
        }
        answer => Ok(answer),
    }
}

fn garbled(node: &str) -> Error {
    Error::Protocol(format!("node {node} makes no sense; use the same release on both nodes"))
}
