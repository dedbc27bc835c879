//! Reading a recording from its files.

use std::time::{Duration, Instant};

use termline_log::Message;
use termline_log::archive::{Archive, Entry, Mark, RecordingName, RecordingReader, Timestamp};

use crate::{Awaited, Error};

pub(super) struct Local {
    pub archive: Archive,
    pub name: RecordingName,
    pub reader: RecordingReader,
}

impl Local {
    #[inline]
    pub fn next_now(&mut self) -> Result<Option<(Message<'_>, Timestamp)>, Error> {
        while self.reader.advance()? {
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
        while self.reader.advance()? || self.reader.advance_within(left())? {
            if self.is_at_message()? {
                break;
            }
        }
        self.message().ok_or(Error::TimedOut(Awaited::Message))
    }

    #[inline]
    fn is_at_message(&self) -> Result<bool, Error> {
        match self.reader.current() {
            Some(Entry::Mark { mark: Mark::Gap(loss), .. }) => Err(Error::Loss(loss)),
            entry => Ok(matches!(entry, Some(Entry::Message { .. }))),
        }
    }

    #[inline]
    fn message(&self) -> Option<(Message<'_>, Timestamp)> {
        match self.reader.current()? {
            Entry::Message { message, time } => Some((message, time)),
            Entry::Mark { .. } => None,
        }
    }
}
