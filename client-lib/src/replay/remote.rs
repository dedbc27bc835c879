//! Reading a recording from another node's replay service.

use std::time::{Duration, Instant};

use borsh::BorshDeserialize;
use termline_log::archive::{MAX_RECORDED_MESSAGE, RecordingName, Seek, Timestamp};
use termline_log::{EndReason, Loss, Message, Position, Sequence, SessionId};

use crate::control::replay::{Fault, PORT, Record, Wanted};
use crate::control::to_bytes;
use crate::{Awaited, Circuit, CircuitOptions, Client, Error};

pub(super) struct Remote {
    circuit: Circuit,
    name: RecordingName,
    /// The furthest end that has been heard of.
    pub end: Sequence,
    /// The message that is being put together, or the last one if `whole`.
    bytes: Vec<u8>,
    whole: bool,
    /// Whether the service had no more when last heard from.
    caught_up: bool,
    /// The error that is repeated until it is skipped.
    fault: Option<Fault>,
}

impl Remote {
    pub fn open(
        client: &Client,
        node: &str,
        name: RecordingName,
        start: Seek,
    ) -> Result<Self, Error> {
        let wanted = to_bytes(&Wanted::new(&name, start));
        let (options, timeout) =
            (CircuitOptions::new().term_length(64 << 10), client.options().timeout);
        let circuit = Circuit::connect_with(client, node, PORT, &wanted, options, timeout)?;
        let (end, bytes) = (Sequence(0), Vec::new());
        let mut remote =
            Self { circuit, name, end, bytes, whole: false, caught_up: false, fault: None };
        match remote.read(Duration::MAX)? {
            Some(Record::Opened { end }) => Ok(Self { end: Sequence(end), ..remote }),
            Some(Record::Fault(fault)) => Err(fault.into_error(node, &remote.name)),
            _ => Err(remote.garbled()),
        }
    }

    pub fn node(&self) -> &str {
        self.circuit.peer()
    }

    pub fn name(&self) -> &RecordingName {
        &self.name
    }

    pub fn skip(&mut self) {
        self.fault.take_if(|fault| fault.can_be_skipped());
    }

    /// The next message within `timeout`. Without one it waits for as long as the service has more.
    pub fn next(
        &mut self,
        timeout: Option<Duration>,
    ) -> Result<Option<(Message<'_>, Timestamp)>, Error> {
        let began = Instant::now();
        if std::mem::take(&mut self.whole) {
            self.bytes.clear();
        }
        loop {
            if let Some(fault) = self.fault.clone() {
                return Err(fault.into_error(self.node(), &self.name));
            }
            let patience = match timeout {
                Some(timeout) => timeout.saturating_sub(began.elapsed()),
                None if self.caught_up => Duration::ZERO,
                None => Duration::MAX,
            };
            let Some(record) = self.read(patience)? else { return Ok(None) };
            self.caught_up = matches!(record, Record::CaughtUp);
            match record {
                Record::Message { sequence, time, session, position } => {
                    self.whole = true;
                    self.end = self.end.max(Sequence(sequence.saturating_add(1)));
                    let (session, position) = (SessionId(session), Position(position));
                    let message = Message::new(&self.bytes, session, position, Sequence(sequence));
                    return Ok(Some((message, Timestamp(time))));
                }
                Record::Gap { session, bytes, messages } => {
                    return Err(Error::Loss(Loss::new(SessionId(session), bytes, messages)));
                }
                Record::Fault(fault) => self.fault = Some(fault),
                Record::Part | Record::CaughtUp => {}
                Record::Opened { .. } => return Err(self.garbled()),
            }
        }
    }

    /// The next record. The bytes that follow it are added to the message.
    fn read(&mut self, timeout: Duration) -> Result<Option<Record>, Error> {
        let mut rest = match self.circuit.recv(timeout) {
            Ok(message) => message.payload(),
            Err(Error::TimedOut(Awaited::Message)) => return Ok(None),
            Err(Error::CircuitEnded(reason)) => {
                let cause = match reason {
                    EndReason::TimedOut => "the node is out of reach",
                    _ => "its driver or this one has stopped",
                };
                return Err(self.failure(format!("{cause}; replay again once it is back")));
            }
            Err(error) => return Err(error),
        };
        match Record::deserialize(&mut rest) {
            Ok(record) if self.bytes.len() + rest.len() <= MAX_RECORDED_MESSAGE => {
                self.bytes.extend_from_slice(rest);
                Ok(Some(record))
            }
            _ => Err(self.garbled()),
        }
    }

    fn garbled(&self) -> Error {
        self.failure("its answer makes no sense; use the same release on both nodes".into())
    }

    fn failure(&self, problem: String) -> Error {
        Error::RemoteReplay { node: self.node().into(), problem }
    }
}
