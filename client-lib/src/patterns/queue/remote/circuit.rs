//! The circuit between a sender or receiver and its proxy.
//!
//! The proxy first sends an [`Answer`](crate::control::Answer). After that each message is a
//! [`ProxyRecord`], followed by a queue's message if the record has one.

use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_log::{Log, Position};

use super::{PORT, answer_in, circuit_options, garbled};
use crate::control::{QueueCommand, to_bytes};
use crate::{Circuit, Client, Destination, Error, QueueError};

/// Asks the driver whether the circuit reaches the queue's node.
pub(crate) type RouteProbe = Box<dyn Fn() -> Result<Vec<Destination>, Error> + Send>;

/// The longest encoded record.
pub(crate) const MAX_RECORD: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum ProxyRecord {
    /// From a sender, or to a receiver. A message to a receiver uses up one credit.
    Message { redelivered: bool },
    /// From a sender: answer with a `Status`.
    Sync,
    /// To a sender: in answer to `Sync`, whenever `receivers` or `state` changes, and when the
    /// queue is full. Eight bytes may follow: how many of the accepted messages receivers are known
    /// to have released.
    Status { accepted: u64, receivers: u32, state: QueueState },
    /// From a receiver: release the oldest messages that are held, and take more.
    Ask { released: u32, credit: u32 },
    /// From a receiver: release the oldest messages, give back the rest, and cancel the credit.
    Recall { released: u32 },
    /// To a receiver: the messages before this record have been given back.
    Recalled,
    /// To a receiver that has credit: there is nothing to take.
    Empty(QueueState),
    /// From a receiver: release the oldest messages, give back the rest, and close the circuit.
    Close { released: u32 },
    /// To a receiver that counts deliveries, in place of a `Message` that is redelivered or whose
    /// queue is `limited`. The receiver of such a queue reports each release at once.
    Counted { redelivered: bool, deliveries: u32, limited: bool },
    /// From a receiver that counts deliveries: as `Recall`, and the oldest of the rest has failed.
    Failed { released: u32 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum QueueState {
    Open,
    Flushed,
    Destroyed,
}

impl QueueState {
    pub fn check(self) -> Result<(), Error> {
        match self {
            Self::Open => Ok(()),
            Self::Flushed => Err(QueueError::Flushed.into()),
            Self::Destroyed => Err(QueueError::Destroyed.into()),
        }
    }
}

pub(crate) struct ProxyCircuit {
    circuit: Circuit,
    pub peer: Peer,
    /// The log of the direction that this end reads.
    pub incoming: Log,
}

impl ProxyCircuit {
    pub fn new(client: &Client, circuit: Circuit) -> Result<Self, Error> {
        let peer = Peer { client: client.clone(), node: circuit.peer().into() };
        let incoming = circuit.subscription.pinned_log().cloned().ok_or_else(|| peer.garbled())?;
        Ok(Self { circuit, peer, incoming })
    }

    /// Connects to `node`, which opens a sender or a receiver as `command` says.
    pub fn call(
        client: &Client,
        node: &str,
        command: &QueueCommand,
        term_length: usize,
    ) -> Result<Self, Error> {
        let (options, timeout) =
            (circuit_options().term_length(term_length), client.options.timeout);
        let mut circuit =
            Circuit::connect_with(client, node, PORT, &to_bytes(command), options, timeout)?;
        let peer = Peer { client: client.clone(), node: node.into() };
        answer_in(&circuit.recv(timeout).map_err(|error| peer.explain(error))?, node)?;
        Self::new(client, circuit)
    }

    pub fn send(
        &mut self,
        record: ProxyRecord,
        message: &[u8],
        timeout: Duration,
    ) -> Result<(), Error> {
        let mut bytes = [0; MAX_RECORD];
        let mut rest = &mut bytes[..];
        record.serialize(&mut rest).expect("no record is longer");
        let length = MAX_RECORD - rest.len();
        let sent = self.circuit.send_vectored(&[&bytes[..length], message], timeout);
        sent.map(drop).map_err(|error| self.peer.explain(error))
    }

    /// The next record and the bytes that follow it, if one is waiting.
    pub fn try_recv(&mut self) -> Result<Option<(ProxyRecord, &[u8])>, Error> {
        let message = self.circuit.try_recv().map_err(|error| self.peer.explain(error))?;
        message.map(|message| self.peer.parse(message.payload())).transpose()
    }

    pub fn recv(&mut self, timeout: Duration) -> Result<(ProxyRecord, &[u8]), Error> {
        let message = self.circuit.recv(timeout).map_err(|error| self.peer.explain(error))?;
        self.peer.parse(message.payload())
    }

    pub fn route_probe(&self) -> RouteProbe {
        Box::new(self.circuit.publication.destinations_probe())
    }

    /// How far this end has written.
    pub fn position(&self) -> Position {
        self.circuit.publication.position()
    }

    /// Makes later waits on this circuit ignore interrupts.
    pub fn ignore_interrupts(&mut self) {
        let interrupter = self.peer.client.interrupter().sibling();
        self.circuit.publication.set_interrupter(interrupter.clone());
        self.circuit.subscription.set_interrupter(interrupter);
    }
}

/// The node at the other end of a [`ProxyCircuit`], which the circuit's errors name.
pub(crate) struct Peer {
    client: Client,
    pub node: String,
}

impl Peer {
    /// The error for an unexpected record.
    pub fn garbled(&self) -> Error {
        garbled(&self.node)
    }

    /// The error for a circuit that cannot be used any more.
    pub fn lost(&self) -> Error {
        if self.client.connection().is_over() {
            return Error::DriverGone;
        }
        QueueError::Disconnected { node: self.node.clone() }.into()
    }

    fn explain(&self, error: Error) -> Error {
        if matches!(error, Error::CircuitEnded(_)) { self.lost() } else { error }
    }

    fn parse<'a>(&self, mut bytes: &'a [u8]) -> Result<(ProxyRecord, &'a [u8]), Error> {
        let record = ProxyRecord::deserialize(&mut bytes).map_err(|_| self.garbled())?;
        Ok((record, bytes))
    }
}
