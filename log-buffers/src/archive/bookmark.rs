//! How far a recording has a session from the network, which may outlive the recorder.

use super::{ArchiveError, Entry, Mark, RecordingReader, Result};
use crate::frame::{HEADER_LENGTH, WIRE_ALIGNMENT};
use crate::{EndReason, LogParams, Message, Position, Sequence, SessionId};

/// How many interrupted sessions a recording remembers. The oldest makes room.
pub const MAX_BOOKMARKS: usize = 256;

/// The place in a session up to which it is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bookmark {
    /// The session.
    pub session: SessionId,
    /// Tells it from another session with the same id.
    pub initial_term_id: i32,
    /// The session's own number for its next message.
    pub next: Sequence,
    /// Every recorded message starts before this position, and no later one does.
    pub position: Position,
}

impl Bookmark {
    /// Whether a sender that offers a log with `params` is still in this session.
    pub fn is_continued_by(&self, params: &LogParams) -> bool {
        (params.session, params.initial_term_id) == (self.session, self.initial_term_id)
            && params.start_position >= self.position
            && (!params.sequenced || params.start_sequence >= self.next)
    }

    /// Moves past one recorded message.
    #[inline]
    pub fn pass(&mut self, message: &Message<'_>) {
        let span = (HEADER_LENGTH + message.len()).next_multiple_of(WIRE_ALIGNMENT);
        self.position = Position(message.position().0.saturating_add(span as u64));
        self.skip(1);
    }

    /// Moves past messages that are not recorded.
    #[inline]
    pub fn skip(&mut self, messages: u64) {
        self.next = Sequence(self.next.0.saturating_add(messages));
    }

    /// Reads to the end, and returns the places of the sessions that may still be running.
    pub(super) fn collect(mut reader: RecordingReader) -> Result<Vec<Self>> {
        let mut open: Vec<Self> = Vec::new();
        loop {
            let entry = match reader.read() {
                Ok(Some(entry)) => entry,
                Ok(None) => return Ok(open),
                // The positions stay right, so nothing is recorded twice.
                Err(
                    ArchiveError::Damaged(_)
                    | ArchiveError::Expired { .. }
                    | ArchiveError::Rewound { .. },
                ) => {
                    reader.skip();
                    continue;
                }
                Err(error) => return Err(error),
            };
            match entry {
                Entry::Message { message, .. } => {
                    if let Some(place) = find(&mut open, message.session()) {
                        place.pass(&message);
                    }
                }
                Entry::Mark { mark, .. } => apply(&mut open, mark),
            }
        }
    }
}

fn find(open: &mut [Bookmark], session: SessionId) -> Option<&mut Bookmark> {
    open.iter_mut().rev().find(|place| place.session == session)
}

fn apply(open: &mut Vec<Bookmark>, mark: Mark) {
    match mark {
        Mark::Bookmark(new) => {
            open.retain(|place| place.session != new.session);
            if open.len() == MAX_BOOKMARKS {
                open.remove(0);
            }
            open.push(new);
        }
        Mark::Gap(loss) => {
            if let Some(place) = find(open, loss.session) {
                place.skip(loss.messages.unwrap_or(0));
            }
        }
        Mark::SessionEnded { reason: EndReason::TimedOut | EndReason::DriverStopped, .. }
        | Mark::Resumed(_) => {}
        Mark::SessionBegan { session, .. } | Mark::SessionEnded { session, .. } => {
            open.retain(|place| place.session != session);
        }
    }
}
