//! One circuit to a replay service, and the records that come over it.

use std::time::Duration;

use borsh::BorshDeserialize;
use termline_log::archive::{Label, MAX_RECORDED_MESSAGE, RecordingName, Seek, Timestamp};
use termline_log::{Message, Position, Sequence, SessionId};

use crate::control::to_bytes;
use crate::patterns::chunk::{Chunk, Reassembler};
use crate::patterns::replay::ReplayOptions;
use crate::patterns::replay::descriptions::ReceivedDescriptions;
use crate::patterns::replay::selection::Times;
use crate::patterns::replay::wire::{
    EXTENDED, Fault, LABELLED, NOT_UNDERSTOOD, PORT, Record, ReplayRequest, SELECTED,
};
use crate::{Awaited, Circuit, CircuitError, CircuitOptions, Client, Error};

/// How long a node may take to open a recording. This exceeds the outage that a circuit survives.
const OPEN_TIMEOUT: Duration = Duration::from_secs(60);
/// The shortest and longest outage that one circuit is made to survive. A channel allows no less.
const MIN_PATIENCE: Duration = Duration::from_secs(3);
const MAX_PATIENCE: Duration = Duration::from_secs(30);

/// What a replay asks of which node.
#[derive(Clone)]
pub(super) struct Call {
    pub client: Client,
    pub node: String,
    pub name: RecordingName,
    pub options: ReplayOptions,
}

impl Call {
    /// How long the node may be out of reach before a circuit ends.
    pub fn patience(&self) -> Duration {
        let limit = self.options.max_outage.filter(|limit| !limit.is_zero());
        limit.map_or(MAX_PATIENCE, |limit| limit.clamp(MIN_PATIENCE, MAX_PATIENCE))
    }

    /// Calls the service, asking for less if it is of an older release.
    fn connect(&self, timeout: Duration) -> Result<Circuit, Error> {
        let wanted = to_bytes(&ReplayRequest::new(&self.name, self.options.start));
        let connect = |greeting: &[u8]| {
            let options = CircuitOptions::new().term_length(64 << 10).outage(self.patience());
            Circuit::connect_with(&self.client, &self.node, PORT, greeting, options, timeout)
        };
        let selection = &self.options.selection;
        if !selection.is_everything() {
            selection.patterns()?;
            return connect(&[&wanted, SELECTED, &to_bytes(selection)].concat()).map_err(|error| {
                match &error {
                    Error::Circuit(CircuitError::Rejected { reason, .. })
                        if reason == NOT_UNDERSTOOD =>
                    {
                        Error::invalid(format!(
                            "node {} is too old to select topics, an end or retained values, or to \
                             be republished from; upgrade it, or replay everything",
                            self.node
                        ))
                    }
                    _ => error,
                }
            });
        }
        let mut outcome = connect(&[&wanted, LABELLED].concat());
        for older in [EXTENDED, &[]] {
            if let Err(Error::Circuit(CircuitError::Rejected { reason, .. })) = &outcome
                && reason == NOT_UNDERSTOOD
            {
                outcome = connect(&[&wanted, older].concat());
            }
        }
        outcome
    }

    /// The same call for every message from `first` on.
    pub fn plain_from(&self, first: Sequence) -> Self {
        let options = ReplayOptions { start: Seek::Sequence(first), ..ReplayOptions::new() };
        Self { options, ..self.clone() }
    }
}

/// Why a link gives nothing more.
pub(super) enum Failure {
    /// The replay cannot go on, on this circuit or another.
    Fault(Fault),
    Circuit(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Circuit(error)
    }
}

/// What tells one message from any other that a recording of the same name may have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stamp {
    pub sequence: u64,
    pub time: i64,
    pub session: i32,
    pub position: u64,
    pub length: usize,
}

/// A record that matters beyond its link.
pub(super) enum News {
    Message(Stamp),
    /// A retained value from before the start, and its sequence.
    Value(u64),
    /// The messages before this one have been left out.
    Passed(Sequence),
    Notice(Notice),
    CaughtUp,
}

/// A record that a replay returns as an error.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Notice {
    Hole(crate::Loss),
    Fault(Fault),
}

pub(super) struct Link {
    pub circuit: Circuit,
    /// The recording's end when the link was opened.
    pub end: Sequence,
    /// The number of the first message, which a node of the first release does not say.
    pub start: Option<Sequence>,
    /// What the selection's offsets came to, if there is a selection.
    pub times: Option<Times>,
    reassembler: Reassembler<MAX_RECORDED_MESSAGE>,
    /// The label in the last record, or nothing.
    label: Vec<u8>,
    descriptions: ReceivedDescriptions,
    latest: Stamp,
    /// Whether retained values may still come.
    awaits_values: bool,
}

impl Link {
    /// Connects within `timeout`, and waits until the node has opened the recording.
    pub fn open(call: &Call, timeout: Duration) -> Result<Self, Failure> {
        let mut link = Self {
            circuit: call.connect(timeout)?,
            end: Sequence(0),
            start: None,
            times: None,
            reassembler: Reassembler::default(),
            label: Vec::new(),
            descriptions: ReceivedDescriptions::default(),
            latest: Stamp::default(),
            awaits_values: call.options.selection.has_retained(),
        };
        let mut first = link.read(OPEN_TIMEOUT)?;
        if let Some(Record::Resolved { since, until }) = first {
            link.times = Some(Times { since, until });
            first = link.read(OPEN_TIMEOUT)?;
        }
        (link.end, link.start) = match first {
            Some(Record::OpenedAt { end, start }) => (Sequence(end), Some(Sequence(start))),
            Some(Record::Opened { end }) => (Sequence(end), None),
            Some(Record::Fault(fault)) => return Err(Failure::Fault(fault)),
            Some(_) => return Err(garbled()),
            None => {
                let problem = format!(
                    "it has not opened the recording within {OPEN_TIMEOUT:?}; check its disk"
                );
                let (node, resume_at) = (call.node.clone(), None);
                return Err(Error::RemoteReplay { node, problem, resume_at }.into());
            }
        };
        Ok(link)
    }

    /// Asks the node for one message. Returns `None` if that is damaged, expired or past the end.
    pub fn probe(call: &Call, wanted: u64, timeout: Duration) -> Result<Option<Stamp>, Failure> {
        let mut link = Self::open(&call.plain_from(Sequence(wanted)), timeout)?;
        loop {
            match link.next(|| OPEN_TIMEOUT)?.ok_or(Error::TimedOut(Awaited::Message))? {
                News::Message(stamp) => return Ok(Some(stamp)),
                News::Notice(Notice::Hole(_)) | News::Value(_) | News::Passed(_) => {}
                News::Notice(Notice::Fault(_)) | News::CaughtUp => return Ok(None),
            }
        }
    }

    /// The next news, waiting for each record as long as `left` says.
    #[inline]
    pub fn next(&mut self, mut left: impl FnMut() -> Duration) -> Result<Option<News>, Failure> {
        let hole = |session, bytes, messages| crate::Loss::new(SessionId(session), bytes, messages);
        while let Some(record) = self.read(left())? {
            return Ok(Some(match record {
                Record::Message { sequence, time, session, position }
                | Record::Labelled { sequence, time, session, position } => {
                    let length = self.reassembler.bytes().len();
                    self.latest = Stamp { sequence, time, session, position, length };
                    self.awaits_values &= self.start.is_some_and(|start| sequence < start.0);
                    if self.awaits_values {
                        News::Value(sequence)
                    } else {
                        News::Message(self.latest)
                    }
                }
                Record::Description { number } => {
                    self.descriptions.add(number, self.reassembler.bytes()).ok_or_else(garbled)?;
                    continue;
                }
                Record::Part => continue,
                Record::Gap { session, bytes, messages } => {
                    News::Notice(Notice::Hole(hole(session, bytes, messages)))
                }
                Record::Hole { session, bytes, messages, cause } => {
                    let loss = hole(session, bytes, messages).caused_by(cause.into());
                    News::Notice(Notice::Hole(loss))
                }
                Record::Fault(fault) => News::Notice(Notice::Fault(fault)),
                Record::CaughtUp => News::CaughtUp,
                Record::Passed { next } => News::Passed(Sequence(next)),
                Record::Opened { .. } | Record::OpenedAt { .. } | Record::Resolved { .. } => {
                    return Err(garbled());
                }
            }));
        }
        Ok(None)
    }

    /// The message that [`Link::next`] has just announced.
    #[inline]
    pub fn message(&self) -> (Message<'_>, Timestamp, Option<Label<'_>>) {
        let Stamp { sequence, time, session, position, .. } = self.latest;
        let (session, position) = (SessionId(session), Position(position));
        let message = Message::new(self.reassembler.bytes(), session, position, Sequence(sequence));
        // To resume after a value from before the start would go backwards, so it has no place.
        let message = if self.awaits_values { message } else { message.recorded() };
        let label = Label::decode(&self.label).map(|(label, places, _)| {
            let description = places.and_then(|[it, _]| self.descriptions.get(it));
            Label { description, ..label }
        });
        (label.map_or(message, |label| label.apply(message)), Timestamp(time), label)
    }

    /// Reads the next record, and passes the bytes that follow it to the reassembler.
    fn read(&mut self, timeout: Duration) -> Result<Option<Record>, Failure> {
        let mut bytes = match self.circuit.recv(timeout) {
            Ok(message) => message.payload(),
            Err(Error::TimedOut(Awaited::Message)) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let record = Record::deserialize(&mut bytes).map_err(|_| garbled())?;
        self.label.clear();
        if let Record::Labelled { .. } = record {
            let is_known = |[number, _]: [u32; 2]| self.descriptions.get(number).is_some();
            let decoded = Label::decode(bytes).filter(|(_, places, _)| places.is_none_or(is_known));
            let (_, _, chunk) = decoded.ok_or_else(garbled)?;
            self.label.extend_from_slice(&bytes[..bytes.len() - chunk.len()]);
            bytes = chunk;
        }
        let is_last = matches!(
            record,
            Record::Message { .. } | Record::Labelled { .. } | Record::Description { .. }
        );
        self.reassembler.add(Chunk { bytes, is_last }).ok_or_else(garbled)?;
        Ok(Some(record))
    }
}

fn garbled() -> Failure {
    let problem = "its answer makes no sense; use the same release on both nodes";
    Failure::Fault(Fault::Other(problem.into()))
}
