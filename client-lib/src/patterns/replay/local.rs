//! Reading a recording from its files.

use std::sync::Arc;
use std::time::Duration;

use termline_log::archive::{
    Archive, Entry, Label, RecordingName, RecordingReader, Seek, Timestamp,
};
use termline_log::{LossCause, Message, Sequence, SessionId};

use super::holes::{Holes, is_continued, unmeasured};
use super::selection::{Filter, Selection};
use super::waker::Waker;
use crate::stream::wait::{self, Timer};
use crate::{Error, Interrupter};

pub(super) struct Local {
    pub archive: Archive,
    pub name: RecordingName,
    pub reader: RecordingReader,
    pub waker: Waker,
    /// Whether the reader's descriptors are in the waker's selector.
    is_watched: bool,
    holes: Holes,
    pub filter: Filter,
    /// Whether the reader's current entry has yet to be delivered.
    peeked: bool,
    /// Whether the start has expired, and that has not been reported yet.
    start_expired: bool,
}

impl Local {
    pub fn open(
        archive: Archive,
        name: RecordingName,
        start: Seek,
        selection: &Selection,
        interrupter: Interrupter,
    ) -> Result<Self, Error> {
        let (filter, start) = selection.resolve(&archive, &name, start)?;
        let mut reader = archive.reader(&name, start)?;
        // Peek to find the number of the first message. The first read meets any error again.
        let peeked = !matches!(start, Seek::Sequence(_)) && matches!(reader.advance(), Ok(true));
        let start_expired = reader.start_has_expired();
        let (waker, holes) = (Waker::new(interrupter), Holes::default());
        let mut local = Self {
            filter,
            archive,
            name,
            reader,
            waker,
            is_watched: false,
            holes,
            peeked,
            start_expired,
        };
        let first = local.resume_at();
        local.filter.load_values(&local.archive, &local.name, first)?;
        Ok(local)
    }

    pub fn resume_at(&self) -> Sequence {
        match self.recorded() {
            Some((message, _)) if self.peeked => message.sequence(),
            _ => self.reader.next_sequence(),
        }
    }

    /// Moves to the next message, if there is one.
    #[inline]
    pub fn advance_to_message(&mut self) -> Result<bool, Error> {
        if self.filter.next_value() {
            return Ok(true);
        }
        while self.advance()? {
            if self.is_at_message()? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    #[inline]
    pub fn advance_within(&mut self, timeout: Duration) -> Result<bool, Error> {
        Ok(self.advance_to_message()? || self.sleep_and_advance(timeout)?)
    }

    #[cold]
    fn sleep_and_advance(&mut self, timeout: Duration) -> Result<bool, Error> {
        if timeout.is_zero() {
            return self.waker.interrupter.check().map(|()| false);
        }
        let mut selector = Arc::clone(&self.waker.watch()?.selector);
        let mut has_tried = true;
        let attempt = |_: &mut _, arm| {
            if arm {
                self.arm()?;
            }
            if !std::mem::take(&mut has_tried) && self.advance_to_message()? {
                return Ok(Some(()));
            }
            self.waker.interrupter.check().map(|()| None)
        };
        Ok(wait::until(&mut selector, |it| it, &mut Timer::new(timeout), attempt)?.is_some())
    }

    /// Asks for the selector to become readable at the recording's next change.
    pub fn arm(&mut self) -> Result<(), Error> {
        let watch = self.waker.drain()?;
        for bell in self.reader.arm()?.filter(|_| !self.is_watched) {
            // An earlier call may have failed after adding some.
            watch.remove(bell);
            watch.add(bell)?;
        }
        self.is_watched = true;
        Ok(())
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
            Some(Entry::Message { time, .. }) if self.filter.ends_before(time) => {
                self.peeked = true;
                Err(Error::ReplayEnded)
            }
            Some(Entry::Message { message, .. }) => {
                self.holes.on_message(&message);
                Ok(self.filter.passes(&message))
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
        self.filter.value.as_ref().map(|value| value.message()).or_else(|| self.recorded())
    }

    #[inline]
    pub fn label(&self) -> Option<Label<'_>> {
        self.filter.value.as_ref().map(|value| value.label()).or_else(|| self.reader.label())
    }

    #[inline]
    fn recorded(&self) -> Option<(Message<'_>, Timestamp)> {
        match self.reader.current()? {
            Entry::Message { message, time } => Some((message, time)),
            Entry::Mark { .. } => None,
        }
    }
}
