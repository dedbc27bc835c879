//! Reading a recording from its files.

use std::time::{Duration, Instant};

use termline_log::archive::{Archive, Entry, RecordingName, RecordingReader, Seek, Timestamp};
use termline_log::{LossCause, Message, Sequence, SessionId};

use super::holes::{Holes, is_continued, unmeasured};
use crate::{Awaited, Error};

pub(super) struct Local {
    pub archive: Archive,
    pub name: RecordingName,
    pub reader: RecordingReader,
    holes: Holes,
    /// Whether the reader's current entry has yet to be delivered.
    peeked: bool,
    /// Whether the start has expired, and that has not been reported yet.
    start_expired: bool,
}

impl Local {
    pub fn open(archive: Archive, name: RecordingName, start: Seek) -> Result<Self, Error> {
        let mut reader = archive.reader(&name, start)?;
        // Peek to find the number of the first message. The first read meets any error again.
        let peeked = !matches!(start, Seek::Sequence(_)) && matches!(reader.advance(), Ok(true));
        let start_expired = reader.start_has_expired();
        Ok(Self { archive, name, reader, holes: Holes::default(), peeked, start_expired })
    }

    pub fn resume_at(&self) -> Sequence {
        match self.message() {
            Some((message, _)) if self.peeked => message.sequence(),
            _ => self.reader.next_sequence(),
        }
    }

    #[inline]
    pub fn next_now(&mut self) -> Result<Option<(Message<'_>, Timestamp)>, Error> {
        while self.advance()? {
            if self.is_at_message()? {
                return Ok(self.message());
            }
        }
        Ok(None)
    }

    #[inline]
    pub fn next_within(&mut self, timeout: Duration) -> Result<(Message<'_>, Timestamp), Error> {
        let mut began = None;
        let mut left = || timeout.saturating_sub(began.get_or_insert_with(Instant::now).elapsed());
        while self.advance()? || self.reader.advance_within(left())? {
            if self.is_at_message()? {
                break;
            }
        }
        self.message().ok_or(Error::TimedOut(Awaited::Message))
    }

    /// Moves to the next entry. Reports the holes at the recording's start and end, which have no
    /// mark.
    #[inline]
    fn advance(&mut self) -> Result<bool, Error> {
        if std::mem::take(&mut self.start_expired) {
            return Err(Error::Loss(unmeasured(SessionId(0), LossCause::Expired)));
        }
        if std::mem::take(&mut self.peeked) || self.reader.advance()? {
            return Ok(true);
        }
        if self.holes.has_open_session() && self.reader.is_abandoned()? {
            return Err(Error::Loss(self.holes.on_absence()));
        }
        Ok(false)
    }

    #[inline]
    fn is_at_message(&mut self) -> Result<bool, Error> {
        match self.reader.current() {
            Some(Entry::Message { message, .. }) => {
                self.holes.on_message(&message);
                Ok(true)
            }
            Some(Entry::Mark { mark, sequence, .. }) => {
                // If a second reader cannot be opened, the hole is reported.
                let ahead = || self.archive.reader(&self.name, Seek::Sequence(sequence)).ok();
                let loss = self.holes.on_mark(mark).filter(|_| !is_continued(mark, ahead));
                loss.map_or(Ok(false), |loss| Err(Error::Loss(loss)))
            }
            None => Ok(false),
        }
    }

    #[inline]
    pub fn message(&self) -> Option<(Message<'_>, Timestamp)> {
        match self.reader.current()? {
            Entry::Message { message, time } => Some((message, time)),
            Entry::Mark { .. } => None,
        }
    }
}
