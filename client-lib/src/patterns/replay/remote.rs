//! Reading a recording from another node's replay service.

use std::time::{Duration, Instant};

use borsh::BorshDeserialize;
use termline_log::archive::{Label, MAX_RECORDED_MESSAGE, RecordingName, Seek, Timestamp};
use termline_log::{EndReason, Loss, Message, Position, Sequence, SessionId};

use super::descriptions::ReceivedDescriptions;
use super::wire::{EXTENDED, Fault, LABELLED, PORT, Record, ReplayRequest};
use crate::control::to_bytes;
use crate::patterns::chunk::{Chunk, Reassembler};
use crate::{Awaited, Circuit, CircuitError, CircuitOptions, Client, Error};

/// How long a node may take to open a recording. This exceeds the outage that a circuit survives.
const OPEN_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Remote {
    pub circuit: Circuit,
    pub name: RecordingName,
    /// The furthest known end of the recording.
    pub end: Sequence,
    /// The first message that has been neither delivered nor skipped, once that is known.
    pub resume_at: Option<Sequence>,
    reassembler: Reassembler<MAX_RECORDED_MESSAGE>,
    /// The label in the last record, or nothing.
    label: Vec<u8>,
    descriptions: ReceivedDescriptions,
    /// Whether the service's last record said that it has no more messages.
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
        let wanted = to_bytes(&ReplayRequest::new(&name, start));
        let timeout = client.options.timeout;
        let connect = |greeting: &[u8]| {
            let options = CircuitOptions::new().term_length(64 << 10);
            Circuit::connect_with(client, node, PORT, greeting, options, timeout)
        };
        let mut outcome = connect(&[&wanted, LABELLED].concat());
        for older in [EXTENDED, &[]] {
            if let Err(Error::Circuit(CircuitError::Rejected { .. })) = outcome {
                outcome = connect(&[&wanted, older].concat());
            }
        }
        let circuit = outcome?;
        let resume_at = if let Seek::Sequence(first) = start { Some(first) } else { None };
        let (end, reassembler) = (Sequence(0), Reassembler::default());
        let mut remote = Self {
            circuit,
            name,
            end,
            resume_at,
            reassembler,
            label: Vec::new(),
            descriptions: ReceivedDescriptions::default(),
            caught_up: false,
            fault: None,
        };
        match remote.read(OPEN_TIMEOUT)? {
            Some(Record::OpenedAt { end, start }) => {
                Ok(Self { end: Sequence(end), resume_at: Some(Sequence(start)), ..remote })
            }
            Some(Record::Opened { end }) => Ok(Self { end: Sequence(end), ..remote }),
            Some(Record::Fault(fault)) => Err(fault.into_error(node, &remote.name, resume_at)),
            Some(_) => Err(remote.garbled()),
            None => Err(remote.failure(format!(
                "it has not opened the recording within {OPEN_TIMEOUT:?}; check its disk"
            ))),
        }
    }

    pub fn node(&self) -> &str {
        self.circuit.peer()
    }

    pub fn skip(&mut self) {
        if let Some(next) = self.fault.as_ref().and_then(Fault::next_after) {
            (self.fault, self.resume_at) = (None, Some(next));
        }
    }

    /// The next message within `timeout`. Without a timeout, the call waits until the service has
    /// caught up.
    pub fn next(
        &mut self,
        timeout: Option<Duration>,
    ) -> Result<Option<(Message<'_>, Timestamp)>, Error> {
        let began = Instant::now();
        loop {
            if let Some(fault) = self.fault.clone() {
                return Err(fault.into_error(self.node(), &self.name, self.resume_at));
            }
            let wait = match timeout {
                Some(timeout) => timeout.saturating_sub(began.elapsed()),
                None if self.caught_up => Duration::ZERO,
                None => Duration::MAX,
            };
            let Some(record) = self.read(wait)? else { return Ok(None) };
            self.caught_up = matches!(record, Record::CaughtUp);
            match record {
                Record::Message { sequence, time, session, position }
                | Record::Labelled { sequence, time, session, position } => {
                    let next = Sequence(sequence.saturating_add(1));
                    (self.end, self.resume_at) = (self.end.max(next), Some(next));
                    let (session, position) = (SessionId(session), Position(position));
                    let payload = self.reassembler.message();
                    let message = Message::new(payload, session, position, Sequence(sequence));
                    let message =
                        Label::decode(&self.label).map_or(message, |(label, places, _)| {
                            let description = places.and_then(|[it, _]| self.descriptions.get(it));
                            Label { description, ..label }.apply(message)
                        });
                    return Ok(Some((message, Timestamp(time))));
                }
                Record::Description { number } => {
                    let added = self.descriptions.add(number, self.reassembler.message());
                    added.ok_or_else(|| self.garbled())?;
                }
                Record::Gap { session, bytes, messages } => {
                    return Err(Error::Loss(Loss::new(SessionId(session), bytes, messages)));
                }
                Record::Hole { session, bytes, messages, cause } => {
                    let loss = Loss::new(SessionId(session), bytes, messages);
                    return Err(Error::Loss(loss.caused_by(cause.into())));
                }
                Record::Fault(fault) => self.fault = Some(fault),
                Record::Part | Record::CaughtUp => {}
                Record::Opened { .. } | Record::OpenedAt { .. } => return Err(self.garbled()),
            }
        }
    }

    /// Reads the next record, and passes the bytes that follow it to the reassembler.
    fn read(&mut self, timeout: Duration) -> Result<Option<Record>, Error> {
        let mut bytes = match self.circuit.recv(timeout) {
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
        let Ok(record) = Record::deserialize(&mut bytes) else { return Err(self.garbled()) };
        self.label.clear();
        if let Record::Labelled { .. } = record {
            let is_known = |[number, _]: [u32; 2]| self.descriptions.get(number).is_some();
            let decoded = Label::decode(bytes).filter(|(_, places, _)| places.is_none_or(is_known));
            let Some((_, _, chunk)) = decoded else { return Err(self.garbled()) };
            self.label.extend_from_slice(&bytes[..bytes.len() - chunk.len()]);
            bytes = chunk;
        }
        let is_last = matches!(
            record,
            Record::Message { .. } | Record::Labelled { .. } | Record::Description { .. }
        );
        self.reassembler.add(Chunk { bytes, is_last }).ok_or_else(|| self.garbled())?;
        Ok(Some(record))
    }

    fn garbled(&self) -> Error {
        self.failure("its answer makes no sense; use the same release on both nodes".into())
    }

    fn failure(&self, problem: String) -> Error {
        Error::RemoteReplay { node: self.node().into(), problem, resume_at: self.resume_at }
    }
}
