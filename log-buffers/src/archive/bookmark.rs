//! Bookmarks: how far each network session is recorded. A session can outlive its recorder.

use std::collections::BTreeMap;

use super::{ArchiveError, Entry, Label, Mark, RecordingReader, Result};
use crate::frame::{HEADER_LENGTH, WIRE_ALIGNMENT};
use crate::{EndReason, LogParams, Message, Position, Sequence, SessionId};

/// The most bookmarks in a recording: twice the most sessions that a driver can have at once.
pub const MAX_BOOKMARKS: usize = 16_384;

/// The place in a session up to which it is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bookmark {
    /// The session.
    pub session: SessionId,
    /// Distinguishes the session from another with the same id.
    pub initial_term_id: i32,
    /// The session's own number for its next message.
    pub next: Sequence,
    /// Every recorded message starts before this position, and every later message at or after it.
    pub position: Position,
    /// Whether some message before `next` is missing from the recording.
    pub incomplete: bool,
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
        self.pass_at(message.position(), message.len());
    }

    #[inline]
    fn pass_at(&mut self, position: Position, length: usize) {
        let span = (HEADER_LENGTH + length).next_multiple_of(WIRE_ALIGNMENT);
        self.position = Position(position.0.saturating_add(span as u64));
        self.next = Sequence(self.next.0.saturating_add(1));
    }

    /// Moves past messages that are not recorded.
    #[inline]
    pub fn skip(&mut self, messages: u64) {
        (self.next, self.incomplete) = (Sequence(self.next.0.saturating_add(messages)), true);
    }
}

/// A session's state. Bookmarks are evicted in the order of these variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum SessionState {
    /// The sender offers an ended session again if the recorder was killed before confirming the
    /// end.
    Ended,
    Interrupted,
    Running,
}

#[derive(Clone, Copy, Debug)]
struct Place {
    bookmark: Bookmark,
    state: SessionState,
    /// The table's `changes` when the state was set.
    since: u64,
}

/// The bookmarks that follow from a recording's messages and marks. The writer and recovery update
/// this table in the same way, so their results agree.
#[derive(Debug, Default)]
pub(super) struct Bookmarks {
    places: BTreeMap<i32, Place>,
    changes: u64,
    /// How many bookmarks of sessions that may come back were evicted at [`MAX_BOOKMARKS`].
    pub forgotten: u64,
}

impl Bookmarks {
    /// Builds the table by reading to the end of the recording. No session counts as running
    /// afterwards.
    pub fn collect(mut reader: RecordingReader) -> Result<Self> {
        let mut table = Self::default();
        loop {
            match reader.read() {
                Ok(Some(Entry::Message { message, .. })) => {
                    let (session, position, length) =
                        (message.session(), message.position(), message.len());
                    table.on_labelled(
                        session,
                        position,
                        length,
                        &reader.label().unwrap_or_default(),
                    );
                }
                Ok(Some(Entry::Mark { mark, .. })) => table.on_mark(mark),
                Ok(None) => break,
                // Later messages still set the right positions, so nothing is recorded twice.
                Err(
                    ArchiveError::Damaged(_)
                    | ArchiveError::Expired { .. }
                    | ArchiveError::Rewound { .. },
                ) => reader.skip(),
                Err(error) => return Err(error),
            }
        }
        for place in table.places.values_mut() {
            place.state = place.state.min(SessionState::Interrupted);
        }
        Ok(table)
    }

    pub fn get(&self, session: SessionId) -> Option<Bookmark> {
        self.places.get(&session.0).map(|place| place.bookmark)
    }

    /// All bookmarks, oldest first.
    pub fn all(&self) -> Vec<Bookmark> {
        let mut places = Vec::from_iter(self.places.values());
        places.sort_unstable_by_key(|place| place.since);
        places.iter().map(|place| place.bookmark).collect()
    }

    /// Removes the bookmarks of sessions that have ended for good.
    pub fn drop_ended(&mut self) {
        self.places.retain(|_, place| place.state != SessionState::Ended);
    }

    #[inline]
    pub fn on_message(&mut self, session: SessionId, position: Position, length: usize) {
        if let Some(place) = self.places.get_mut(&session.0) {
            place.bookmark.pass_at(position, length);
        }
    }

    #[inline]
    pub fn on_labelled(
        &mut self,
        session: SessionId,
        position: Position,
        length: usize,
        label: &Label<'_>,
    ) {
        // A retained value has the id of its session, and a position in another log.
        if let Some(place) = self.places.get_mut(&session.0).filter(|_| !label.is_retained_value) {
            place.bookmark.next = label.sequence.unwrap_or(place.bookmark.next);
            place.bookmark.pass_at(position, length);
        }
    }

    pub fn on_mark(&mut self, mark: Mark) {
        self.changes += 1;
        let since = self.changes;
        match mark {
            Mark::Bookmark(bookmark) => {
                let place = Place { bookmark, state: SessionState::Running, since };
                self.places.insert(bookmark.session.0, place);
                self.keep_to_limit();
            }
            Mark::Gap(loss) => {
                if let Some(place) = self.places.get_mut(&loss.session.0) {
                    place.bookmark.skip(loss.messages.unwrap_or(0));
                }
            }
            Mark::SessionEnded { session, reason } => {
                if let Some(place) = self.places.get_mut(&session.0) {
                    place.since = since;
                    place.state = match reason {
                        EndReason::TimedOut | EndReason::DriverStopped => SessionState::Interrupted,
                        _ => SessionState::Ended,
                    };
                }
            }
            Mark::SessionBegan { session, .. } => _ = self.places.remove(&session.0),
            Mark::Resumed(_) | Mark::Described | Mark::Retained(_) => {}
        }
    }

    fn keep_to_limit(&mut self) {
        if self.places.len() > MAX_BOOKMARKS {
            // Evicts many at once, so that a run of short sessions does not cause a search for
            // each.
            let recent = self.changes.saturating_sub(MAX_BOOKMARKS as u64);
            self.places
                .retain(|_, place| place.state != SessionState::Ended || place.since > recent);
        }
        if self.places.len() > MAX_BOOKMARKS
            && let Some(&oldest) = self.places.values().min_by_key(|it| (it.state, it.since))
        {
            self.places.remove(&oldest.bookmark.session.0);
            self.forgotten += u64::from(oldest.state != SessionState::Ended);
        }
    }
}
