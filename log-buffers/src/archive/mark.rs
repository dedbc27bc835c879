//! Notes that lie between a recording's messages.

use std::fmt;

use super::format::word;
use super::{Bookmark, Description};
use crate::{EndReason, Loss, Position, Sequence, SessionId};

/// Something that happened between two messages. A mark takes no sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mark {
    /// The recording began to take a session.
    SessionBegan {
        /// The session.
        session: SessionId,
        /// The session's own number for the first recorded message. It is above 0 after a late
        /// join.
        first: Sequence,
    },
    /// A session ended.
    SessionEnded {
        /// The session.
        session: SessionId,
        /// Why the session ended.
        reason: EndReason,
    },
    /// Part of a session never reached the recorder.
    Gap(Loss),
    /// The recorder restarted. A session that outlived the old recorder continues, after a gap if
    /// messages were lost.
    Resumed(Cut),
    /// How far a network session is recorded, so that a later recorder can continue from there.
    Bookmark(Bookmark),
    /// A copy of a description, which [`RecordingReader::described`](super::RecordingReader::described)
    /// gives. The writer makes these marks itself, and ignores one that it is given.
    Described,
    /// A copy of a retained value that this session published, at the start of a term. The writer makes
    /// these marks itself too.
    Retained(SessionId),
}

/// What recovery left out at the end of a recording. Both counts are zero after a clean stop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cut {
    /// How many bytes followed the last whole message or mark.
    pub bytes: u64,
    /// How many messages are missing although they had been synced. No crash or power loss can
    /// cause this: the disk failed, or the files were changed.
    pub durable_messages: u64,
    /// Whether it is known that nothing was published while the recorder was away.
    pub seamless: bool,
}

impl Cut {
    /// Whether nothing was left out.
    pub fn is_empty(&self) -> bool {
        self.bytes == 0 && self.durable_messages == 0
    }
}

const BEGAN: u64 = 1;
const ENDED: u64 = 2;
const GAP: u64 = 3;
const RESUMED: u64 = 4;
/// The upper half of a bookmark's first word holds the initial term id.
const BOOKMARK: u32 = 5;
/// An optional fourth word of a bookmark.
const INCOMPLETE: u64 = 1;
const UNKNOWN_COUNT: u64 = u64::MAX;
const LENGTH: usize = 24;

impl Mark {
    /// The session for the frame's header, and the frame's payload, unless that is a description.
    pub(super) fn encode(self) -> Option<(SessionId, Vec<u8>)> {
        let (session, words) = match self {
            Self::Described | Self::Retained(_) => return None,
            Self::SessionBegan { session, first } => (session, [BEGAN, first.0, 0]),
            Self::SessionEnded { session, reason } => (session, [ENDED, reason as u64, 0]),
            Self::Gap(Loss { session, bytes, messages, .. }) => {
                (session, [GAP, bytes, messages.unwrap_or(UNKNOWN_COUNT)])
            }
            Self::Resumed(cut) => {
                (SessionId(cut.seamless.into()), [RESUMED, cut.bytes, cut.durable_messages])
            }
            Self::Bookmark(Bookmark { session, initial_term_id, next, position, .. }) => {
                let kind = u64::from(BOOKMARK) | u64::from(initial_term_id as u32) << 32;
                (session, [kind, next.0, position.0])
            }
        };
        let incomplete = matches!(self, Self::Bookmark(bookmark) if bookmark.incomplete);
        let words = words.into_iter().chain(incomplete.then_some(INCOMPLETE));
        Some((session, words.flat_map(u64::to_le_bytes).collect()))
    }

    /// Returns `None` for a kind of mark that this build does not know.
    pub(crate) fn decode(session: SessionId, payload: &[u8]) -> Option<Self> {
        if Description::is_in(payload) {
            return Some(Self::Described);
        }
        if super::retained::is_in(payload) {
            return Some(Self::Retained(session));
        }
        let (payload, more) = payload.split_first_chunk::<LENGTH>()?;
        let (first, second) = (word(payload, 8), word(payload, 16));
        Some(match word(payload, 0) {
            BEGAN => Self::SessionBegan { session, first: Sequence(first) },
            ENDED => Self::SessionEnded { session, reason: EndReason::from_code(first as u8)? },
            GAP => {
                let messages = (second != UNKNOWN_COUNT).then_some(second);
                Self::Gap(Loss::new(session, first, messages))
            }
            RESUMED => Self::Resumed(Cut {
                bytes: first,
                durable_messages: second,
                seamless: session.0 == 1,
            }),
            kind if kind as u32 == BOOKMARK => Self::Bookmark(Bookmark {
                session,
                initial_term_id: (kind >> 32) as i32,
                next: Sequence(first),
                position: Position(second),
                incomplete: more.starts_with(&INCOMPLETE.to_le_bytes()),
            }),
            _ => return None,
        })
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SessionBegan { session, first: Sequence(0) } => {
                write!(f, "session {session} began")
            }
            Self::SessionBegan { session, first } => {
                write!(f, "session {session} was joined at its message {first}")
            }
            Self::SessionEnded { session, reason } => {
                write!(f, "session {session} ended: {reason}")
            }
            Self::Described => write!(f, "a description of messages"),
            Self::Retained(session) => write!(f, "a retained value of session {session}"),
            Self::Gap(loss) => write!(f, "the recorder {loss}"),
            Self::Resumed(cut) if cut.is_empty() => write!(f, "recording resumed"),
            Self::Resumed(cut) => write!(f, "recording resumed after {cut}"),
            Self::Bookmark(Bookmark { session, next, .. }) => {
                write!(f, "session {session} is at its message {next}")
            }
        }
    }
}

impl fmt::Display for Cut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a cut of {} torn bytes", self.bytes)?;
        match self.durable_messages {
            0 => Ok(()),
            count => write!(f, " and the loss of {count} messages that had been synced"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mark_is_read_as_written() {
        let session = SessionId(-5);
        for mark in [
            Mark::SessionBegan { session, first: Sequence(9) },
            Mark::SessionEnded { session, reason: EndReason::PublisherDied },
            Mark::Gap(Loss::new(session, 4096, Some(3))),
            Mark::Gap(Loss::new(session, 4096, None)),
            Mark::Resumed(Cut { bytes: 17, durable_messages: 2, seamless: false }),
            Mark::Resumed(Cut { seamless: true, ..Cut::default() }),
            Mark::Bookmark(Bookmark {
                session,
                initial_term_id: -7,
                next: Sequence(3),
                position: Position(96),
                incomplete: true,
            }),
        ] {
            let (session, payload) = mark.encode().unwrap();
            assert_eq!(Mark::decode(session, &payload), Some(mark));
        }
    }

    #[test]
    fn unknown_and_short_marks_are_none() {
        assert_eq!(Mark::decode(SessionId(0), &[9; LENGTH]), None);
        assert_eq!(Mark::decode(SessionId(0), &[1]), None);
    }
}
