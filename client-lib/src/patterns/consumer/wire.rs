//! The messages between a driver's consumer service and a client on another node.
//!
//! The circuit's greeting is a [`Request`], which gets one [`Reply`]. After [`Reply::Held`] the
//! circuit stays open as the hold, and each [`Update`] gets one reply in turn.

use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_log::archive::{StoredPlace, Timestamp};

use super::files::Names;
use super::{ConsumerInfo, ResetTo};
use crate::control::to_bytes;
use crate::error::Printable;
use crate::{
    ArchiveError, Circuit, CircuitError, CircuitOptions, Client, ConsumerError, Error, Place,
    Reason, Sequence,
};

/// The service's port. Its number is the version of the protocol.
pub const PORT: &str = "termline.consumer.1";
/// How long a node may take to answer. This exceeds the outage that a circuit survives.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) fn circuit_options() -> CircuitOptions {
    CircuitOptions::new().term_length(64 << 10)
}

/// The names of a recording and of its consumer.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct WireNames(pub String, pub String);

/// The fields of a [`StoredPlace`].
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct WirePlace(u64, u64, bool);

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) enum Request {
    /// `again` is set by a holder whose circuit has ended.
    Hold {
        names: WireNames,
        holder: String,
        token: u64,
        again: bool,
    },
    List {
        recording: Option<String>,
    },
    Reset {
        names: WireNames,
        to: Target,
    },
    Delete {
        names: WireNames,
    },
}

/// The wire form of [`ResetTo`].
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) enum Target {
    Start,
    End,
    Place(u64),
    Time(i64),
}

/// A holder's new place. With `last`, the service lets go before it replies.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Update {
    pub place: WirePlace,
    pub durable: bool,
    pub last: bool,
}

#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub(crate) enum Reply {
    /// The consumer is held. A new one has no place.
    Held(Option<WirePlace>),
    Done,
    Listing(Vec<Row>),
    Reset {
        next: u64,
    },
    /// The service closes the circuit after this.
    Fault(Fault),
}

/// The fields of a [`ConsumerInfo`].
#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Row(WireNames, [u64; 3], bool, Option<String>, Option<String>);

/// The wire form of an error.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) enum Fault {
    NoRecording { archive: String },
    NoConsumer,
    Held { holder: String },
    Lost,
    BeyondEnd { wanted: u64, end: u64 },
    Expired { first: u64, end: u64 },
    Damaged { file: String },
    TooMany,
    Other(String),
}

/// Makes a request of `node`, and returns the circuit and the reply, which is no fault.
pub(super) fn ask(
    client: &Client,
    node: &str,
    request: &Request,
) -> Result<(Circuit, Reply), Error> {
    let (mut circuit, reply) = call(client, node, request).map_err(|error| match error {
        Error::Circuit(CircuitError::NoListener { .. }) => Error::Refused {
            reason: Reason::NotFound,
            message: format!("node {node} keeps no consumers; run a newer Termline there"),
        },
        other => other,
    })?;
    let Reply::Fault(fault) = reply else { return Ok((circuit, reply)) };
    // Reading on confirms the reply, and its outcome adds nothing to the fault.
    _ = circuit.try_recv();
    Err(match request {
        Request::Hold { names, .. } | Request::Reset { names, .. } | Request::Delete { names } => {
            fault.into_error(node, &names.0, &names.1)
        }
        Request::List { recording } => {
            fault.into_error(node, recording.as_deref().unwrap_or(""), "")
        }
    })
}

/// As [`ask`], and the reply may be a fault.
pub(super) fn call(
    client: &Client,
    node: &str,
    request: &Request,
) -> Result<(Circuit, Reply), Error> {
    let (greeting, timeout) = (to_bytes(request), client.options.timeout);
    let mut circuit =
        Circuit::connect_with(client, node, PORT, &greeting, circuit_options(), timeout)?;
    let reply = borsh::from_slice(&circuit.recv(ANSWER_TIMEOUT)?).map_err(|_| garbled(node))?;
    Ok((circuit, reply))
}

const GARBLED: &str = "its answer makes no sense; use the same release on both nodes";

pub(super) fn garbled(node: &str) -> Error {
    Fault::garbled().into_error(node, "", "")
}

impl Fault {
    pub(super) fn garbled() -> Self {
        Self::Other(GARBLED.into())
    }

    pub(super) fn into_error(self, node: &str, recording: &str, consumer: &str) -> Error {
        let consumer_error = |error: ConsumerError| ArchiveError::from(error).into();
        let problem = match (self, recording.parse(), consumer.parse()) {
            (Self::NoRecording { archive }, Ok(name), _) => {
                return ArchiveError::NotFound { name, archive: archive.into() }.into();
            }
            (Self::Expired { first, end }, Ok(name), _) => {
                let messages = Sequence(first)..Sequence(end);
                return ArchiveError::Expired { name, messages }.into();
            }
            (Self::NoConsumer, Ok(recording), Ok(consumer)) => {
                return consumer_error(ConsumerError::NotFound { recording, consumer });
            }
            (Self::Held { holder }, Ok(recording), Ok(consumer)) => {
                let holder = Printable(&holder).to_string();
                return consumer_error(ConsumerError::Held { recording, consumer, holder });
            }
            (Self::Lost, Ok(recording), Ok(consumer)) => {
                return consumer_error(ConsumerError::Lost { recording, consumer });
            }
            (Self::BeyondEnd { wanted, end }, Ok(recording), _) => {
                let (wanted, end) = (Sequence(wanted), Sequence(end));
                return consumer_error(ConsumerError::BeyondEnd { recording, wanted, end });
            }
            (Self::TooMany, Ok(recording), _) => {
                return consumer_error(ConsumerError::TooMany { recording });
            }
            (Self::Damaged { file }, ..) => {
                return consumer_error(ConsumerError::Damaged { file: file.into() });
            }
            (Self::Other(problem), ..) => problem,
            _ => GARBLED.into(),
        };
        let message = format!("the consumers of node {node} failed: {}", Printable(&problem));
        Error::Refused { reason: Reason::Other, message }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error {
            Error::Archive(ArchiveError::NotFound { archive, .. }) => {
                Self::NoRecording { archive: archive.to_string_lossy().into() }
            }
            Error::Archive(ArchiveError::Expired { messages, .. }) => {
                Self::Expired { first: messages.start.0, end: messages.end.0 }
            }
            Error::Archive(ArchiveError::Consumer(error)) => match error {
                ConsumerError::NotFound { .. } => Self::NoConsumer,
                ConsumerError::Held { holder, .. } => Self::Held { holder },
                ConsumerError::Lost { .. } => Self::Lost,
                ConsumerError::BeyondEnd { wanted, end, .. } => {
                    Self::BeyondEnd { wanted: wanted.0, end: end.0 }
                }
                ConsumerError::Damaged { file } => {
                    Self::Damaged { file: file.to_string_lossy().into() }
                }
                ConsumerError::TooMany { .. } => Self::TooMany,
                other => Self::Other(other.to_string()),
            },
            other => Self::Other(other.to_string()),
        }
    }
}

impl From<&Names> for WireNames {
    fn from(names: &Names) -> Self {
        Self(names.recording.to_string(), names.consumer.to_string())
    }
}

impl From<StoredPlace> for WirePlace {
    fn from(place: StoredPlace) -> Self {
        Self(place.next.0, place.handed_out.0, place.rewound)
    }
}

impl From<WirePlace> for StoredPlace {
    fn from(WirePlace(next, handed_out, rewound): WirePlace) -> Self {
        Self { next: Sequence(next), handed_out: Sequence(handed_out), rewound }
    }
}

impl From<ResetTo> for Target {
    fn from(to: ResetTo) -> Self {
        match to {
            ResetTo::Start => Self::Start,
            ResetTo::End => Self::End,
            ResetTo::Place(place) => Self::Place(place.to_u64()),
            ResetTo::Time(time) => Self::Time(Timestamp::from(time).0),
        }
    }
}

impl From<Target> for ResetTo {
    fn from(to: Target) -> Self {
        match to {
            Target::Start => Self::Start,
            Target::End => Self::End,
            Target::Place(number) => Self::Place(Place::from_u64(number)),
            Target::Time(time) => Self::Time(Timestamp(time).into()),
        }
    }
}

impl From<ConsumerInfo> for Row {
    fn from(it: ConsumerInfo) -> Self {
        let numbers = [it.next_sequence, it.lag, it.expired];
        Self(WireNames(it.recording, it.name), numbers, it.rewound, it.holder, it.error)
    }
}

impl From<Row> for ConsumerInfo {
    fn from(Row(WireNames(recording, name), numbers, rewound, holder, error): Row) -> Self {
        let [next_sequence, lag, expired] = numbers;
        Self { recording, name, next_sequence, lag, expired, rewound, holder, error }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::assert_bytes;

    /// Nodes of different releases rely on these bytes.
    #[test]
    fn messages_keep_their_bytes() {
        const TEXT: &[u8] = b"\x01\0\0\0r";
        let ([one, two], text) = ([1, 2].map(u64::to_le_bytes), || String::from("r"));
        let (names, place) = (|| WireNames(text(), text()), WirePlace(1, 2, true));
        let hold = Request::Hold { names: names(), holder: text(), token: 1, again: true };
        assert_bytes(hold, &[&[0], TEXT, TEXT, TEXT, &one, &[1]]);
        assert_bytes(Request::List { recording: None }, &[&[1, 0]]);
        let reset = Request::Reset { names: names(), to: Target::Time(2) };
        assert_bytes(reset, &[&[2], TEXT, TEXT, &[3], &two]);
        assert_bytes(Request::Delete { names: names() }, &[&[3], TEXT, TEXT]);
        assert_bytes(Update { place, durable: false, last: true }, &[&one, &two, &[1, 0, 1]]);
        assert_bytes(Reply::Held(Some(place)), &[&[0, 1], &one, &two, &[1]]);
        let listing = Reply::Listing(vec![Row(names(), [1, 2, 1], false, Some(text()), None)]);
        let row = [TEXT, TEXT, &one, &two, &one, &[0, 1], TEXT, &[0]].concat();
        assert_bytes(listing, &[&[2, 1, 0, 0, 0], &row]);
        assert_bytes(Reply::Reset { next: 1 }, &[&[3], &one]);
        assert_bytes(Reply::Fault(Fault::Lost), &[&[4, 3]]);
        assert_bytes(Fault::Other(text()), &[&[8], TEXT]);
    }
}
