//! The messages between a driver's replay service and a reader on another node.
//!
//! The circuit's greeting is a [`ReplayRequest`]. Each message to the reader is a [`Record`],
//! followed by a chunk of a recorded message if the record has one. The service follows the
//! recording until the reader closes the circuit.
//!
//! A reader that knows [`Record::OpenedAt`] and [`Record::Hole`] adds [`EXTENDED`] to its greeting.
//! One that also knows labels adds [`LABELLED`] instead. An older service rejects a greeting that it
//! does not know, and the reader then asks for less.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use borsh::{BorshDeserialize, BorshSerialize};
use termline_log::archive::{RecordingName, Seek, Timestamp};

use crate::error::Printable;
use crate::{ArchiveError, Damage, EndReason, Error, Loss, LossCause, ReplayOptions, Sequence};

/// The service's port. Its number is the version of the replay protocol.
pub const PORT: &str = "termline.replay.1";
/// Follows the [`ReplayRequest`] of a reader that knows every [`Record`] up to `Hole`.
pub(crate) const EXTENDED: &[u8] = &[1];
/// Follows the [`ReplayRequest`] of a reader that knows every [`Record`] up to `Labelled`.
pub(crate) const LABELLED: &[u8] = &[2];
/// As [`LABELLED`] for every kind of [`Record`], and followed by a `Selection`. A reader never asks
/// for less than this.
pub(crate) const SELECTED: &[u8] = &[3];
/// How every release rejects a greeting that it does not know.
pub(crate) const NOT_UNDERSTOOD: &str =
    "it is no request for a replay; use the same release on both nodes";
/// The most bytes of a recorded message that one [`Record`] carries.
pub(crate) const MAX_CHUNK: usize = 32 << 10;

/// A reader's request.
#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub struct ReplayRequest {
    /// The recording.
    pub name: String,
    sequence: Option<u64>,
    time: Option<i64>,
}

impl ReplayRequest {
    pub(crate) fn new(name: &RecordingName, start: Seek) -> Self {
        let sequence = if let Seek::Sequence(sequence) = start { Some(sequence.0) } else { None };
        let time = if let Seek::Time(time) = start { Some(time.0) } else { None };
        Self { name: name.to_string(), sequence, time }
    }

    /// The options of the replay that the reader asks for.
    pub fn options(&self) -> ReplayOptions {
        match (self.sequence, self.time) {
            (Some(sequence), _) => ReplayOptions::new().start_at(Sequence(sequence)),
            (None, Some(time)) => ReplayOptions::new().since(Timestamp(time).into()),
            (None, None) => ReplayOptions::new(),
        }
    }
}

/// One step of a replay.
#[derive(Debug, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "the fields are those of the local replay's results")]
pub enum Record {
    /// The first record, unless opening fails with a fault.
    Opened { end: u64 },
    /// A chunk of a long message. A `Message` carries the last chunk.
    Part,
    /// A whole message, or the last chunk of a long message.
    Message { sequence: u64, time: i64, session: i32, position: u64 },
    /// Messages never reached the recorder.
    Gap { session: i32, bytes: u64, messages: Option<u64> },
    /// The recording has no more messages for now.
    CaughtUp,
    /// An error. The service continues if the fault can be skipped, and otherwise closes the
    /// circuit.
    Fault(Fault),
    /// Takes the place of `Opened`, and adds the number of the first message.
    OpenedAt { end: u64, start: u64 },
    /// Takes the place of `Gap`, and adds the cause.
    Hole { session: i32, bytes: u64, messages: Option<u64>, cause: Cause },
    /// A whole description, or the last chunk of a long one, which later labels refer to by number.
    Description { number: u32 },
    /// As `Message`, with the message's label in front of the chunk. The label is that of the
    /// archive's format, and its first place is the number of its description.
    Labelled { sequence: u64, time: i64, session: i32, position: u64 },
    /// Comes before `OpenedAt`, for a reader with a selection: the times that its offsets came to.
    Resolved { since: Option<i64>, until: Option<i64> },
    /// The selection has left out every message that was not sent, up to `next`.
    Passed { next: u64 },
}

impl Record {
    /// The equivalent record for a reader that did not send [`EXTENDED`].
    pub fn without_extensions(self) -> Self {
        match self {
            Self::OpenedAt { end, .. } => Self::Opened { end },
            Self::Hole { session, bytes, messages, .. } => Self::Gap { session, bytes, messages },
            other => other,
        }
    }
}

/// The wire form of a [`LossCause`].
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "see `LossCause`")]
pub enum Cause {
    Missed,
    BrokeOff(u8),
    JoinedLate(u64),
    RecorderAway,
    Expired,
}

impl From<LossCause> for Cause {
    fn from(cause: LossCause) -> Self {
        match cause {
            LossCause::BrokeOff(reason) => Self::BrokeOff(reason as u8),
            LossCause::JoinedLate(first) => Self::JoinedLate(first.0),
            LossCause::RecorderAway => Self::RecorderAway,
            LossCause::Expired => Self::Expired,
            _ => Self::Missed,
        }
    }
}

impl From<Cause> for LossCause {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::Missed => Self::Missed,
            Cause::BrokeOff(code) => {
                EndReason::from_code(code).map_or(Self::Missed, Self::BrokeOff)
            }
            Cause::JoinedLate(first) => Self::JoinedLate(Sequence(first)),
            Cause::RecorderAway => Self::RecorderAway,
            Cause::Expired => Self::Expired,
        }
    }
}

/// The wire form of a replay's error.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "see `ArchiveError`")]
pub enum Fault {
    Damaged { file: Vec<u8>, offset: u64, messages: Range<u64> },
    Expired { messages: Range<u64> },
    Rewound { to: u64 },
    NotFound { archive: Vec<u8> },
    Other(String),
    // The end that the reader asked for.
    Ended,
}

impl Fault {
    /// The message with which a replay continues after this fault, if the fault can be skipped.
    pub(crate) fn next_after(&self) -> Option<Sequence> {
        match self {
            Self::Damaged { messages, .. } | Self::Expired { messages } => {
                Some(Sequence(messages.end))
            }
            Self::Rewound { to } => Some(Sequence(*to)),
            Self::NotFound { .. } | Self::Other(_) | Self::Ended => None,
        }
    }

    pub(crate) fn into_error(
        self,
        node: &str,
        name: &RecordingName,
        resume_at: Option<Sequence>,
    ) -> Error {
        let path = |bytes: Vec<u8>| PathBuf::from(OsStr::from_bytes(&bytes));
        let sequences = |range: Range<u64>| Sequence(range.start)..Sequence(range.end);
        let name = name.clone();
        Error::Archive(match self {
            Self::Damaged { file, offset, messages } => {
                ArchiveError::Damaged(Damage::new(path(file), offset, sequences(messages)))
            }
            Self::Expired { messages } => {
                ArchiveError::Expired { name, messages: sequences(messages) }
            }
            Self::Rewound { to } => ArchiveError::Rewound { name, to: Sequence(to) },
            Self::NotFound { archive } => ArchiveError::NotFound { name, archive: path(archive) },
            Self::Ended => return Error::ReplayEnded,
            Self::Other(problem) => {
                let problem = Printable(&problem).to_string();
                return Error::RemoteReplay { node: node.into(), problem, resume_at };
            }
        })
    }
}

impl From<Error> for Record {
    fn from(error: Error) -> Self {
        let bytes = |path: &Path| path.as_os_str().as_bytes().to_vec();
        let numbers = |range: Range<Sequence>| range.start.0..range.end.0;
        Self::Fault(match error {
            Error::Loss(Loss { session, bytes, messages, cause, .. }) => {
                return Self::Hole { session: session.0, bytes, messages, cause: cause.into() };
            }
            Error::Archive(ArchiveError::Damaged(Damage { file, offset, messages, .. })) => {
                Fault::Damaged { file: bytes(&file), offset, messages: numbers(messages) }
            }
            Error::Archive(ArchiveError::Expired { messages, .. }) => {
                Fault::Expired { messages: numbers(messages) }
            }
            Error::Archive(ArchiveError::Rewound { to, .. }) => Fault::Rewound { to: to.0 },
            Error::Archive(ArchiveError::NotFound { archive, .. }) => {
                Fault::NotFound { archive: bytes(&archive) }
            }
            Error::ReplayEnded => Fault::Ended,
            other => Fault::Other(other.to_string()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::assert_bytes;

    const TEXT: &[u8] = b"\x01\0\0\0r";

    /// Nodes of different releases rely on these bytes.
    #[test]
    fn records_keep_their_bytes() {
        let ([one, two, three], text) = ([1, 2, 3].map(u64::to_le_bytes), || String::from("r"));
        let wanted = ReplayRequest { name: text(), sequence: Some(1), time: Some(2) };
        assert_bytes(wanted, &[TEXT, &[1], &one, &[1], &two]);
        assert_bytes(Record::Opened { end: 1 }, &[&[0], &one]);
        assert_bytes(Record::Part, &[&[1]]);
        let message = Record::Message { sequence: 1, time: 2, session: 7, position: 3 };
        assert_bytes(message, &[&[2], &one, &two, &[7, 0, 0, 0], &three]);
        let gap = Record::Gap { session: 7, bytes: 1, messages: Some(2) };
        assert_bytes(gap, &[&[3, 7, 0, 0, 0], &one, &[1], &two]);
        assert_bytes(Record::OpenedAt { end: 1, start: 2 }, &[&[6], &one, &two]);
        let hole = Record::Hole { session: 7, bytes: 1, messages: None, cause: Cause::BrokeOff(2) };
        assert_bytes(hole, &[&[7, 7, 0, 0, 0], &one, &[0, 1, 2]]);
        assert_bytes(Cause::JoinedLate(3), &[&[2], &three]);
        assert_bytes([Cause::Missed, Cause::RecorderAway, Cause::Expired], &[&[0, 3, 4]]);
        assert_bytes(Record::Description { number: 7 }, &[&[8, 7, 0, 0, 0]]);
        let labelled = Record::Labelled { sequence: 1, time: 2, session: 7, position: 3 };
        assert_bytes(labelled, &[&[9], &one, &two, &[7, 0, 0, 0], &three]);
        assert_bytes(Record::Resolved { since: None, until: Some(2) }, &[&[10, 0, 1], &two]);
        assert_bytes(Record::Passed { next: 1 }, &[&[11], &one]);
        assert_bytes(Record::CaughtUp, &[&[4]]);
        let damaged = Fault::Damaged { file: text().into(), offset: 1, messages: 2..3 };
        assert_bytes(Record::Fault(damaged), &[&[5, 0], TEXT, &one, &two, &three]);
        assert_bytes(Fault::Expired { messages: 2..3 }, &[&[1], &two, &three]);
        assert_bytes(Fault::Rewound { to: 1 }, &[&[2], &one]);
        assert_bytes(Fault::NotFound { archive: text().into() }, &[&[3], TEXT]);
        assert_bytes(Fault::Other(text()), &[&[4], TEXT]);
    }
}
