//! Waiting at the live end of a recording.

use std::time::{Duration, Instant};

use super::{Entry, RecordingReader};
use crate::Bell;
use crate::archive::Result;
use crate::archive::format::header::PAIR_LENGTH;
use crate::archive::watch::Watch;

impl RecordingReader {
    /// The next entry, sleeping up to `timeout` for one to be written.
    ///
    /// # Errors
    /// As [`advance`](Self::advance).
    #[inline]
    pub fn follow(&mut self, timeout: Duration) -> Result<Option<Entry<'_>>> {
        self.advance_within(timeout)?;
        Ok(self.current())
    }

    /// As [`advance`](Self::advance), sleeping up to `timeout` for an entry to be written.
    ///
    /// # Errors
    /// As [`advance`](Self::advance).
    #[inline]
    pub fn advance_within(&mut self, timeout: Duration) -> Result<bool> {
        Ok(self.advance()? || self.sleep_and_advance(timeout)?)
    }

    /// Whether the reader is at the end of a recording whose writer stopped without closing it.
    /// Call this when [`advance`](Self::advance) has found nothing.
    ///
    /// # Errors
    /// When a file cannot be read.
    pub fn is_abandoned(&mut self) -> Result<bool> {
        let Some(term) = &mut self.term else { return Ok(false) };
        // If a seal's length of bytes follows the durable point and holds no frame, those bytes are
        // a damaged seal.
        let was_sealed = term.synced_length() == self.next.offset
            && term.length() >= self.next.offset + PAIR_LENGTH;
        if term.end.is_some() || was_sealed || self.folder.is_locked() {
            return Ok(false);
        }
        // A writer seals before it unlocks, so the term is read again after the lock has been
        // checked.
        Ok(!term.refresh(&self.folder)?)
    }

    /// Prepares to sleep in the caller's own loop. The descriptors become readable at the next
    /// change of the recording, so [`advance`](Self::advance) must be tried once more before the
    /// sleep. They are the same at every call, and must be neither read nor rung.
    ///
    /// # Errors
    /// When the process is out of descriptors.
    pub fn arm(&mut self) -> Result<impl Iterator<Item = &Bell>> {
        let watch = match &mut self.watch {
            Some(watch) => watch,
            none => none.insert(Watch::new(&self.folder)?),
        };
        watch.arm(&self.folder)?;
        Ok(watch.bells())
    }

    #[cold]
    fn sleep_and_advance(&mut self, timeout: Duration) -> Result<bool> {
        let began = Instant::now();
        while began.elapsed() < timeout {
            self.arm().map(drop)?;
            if self.advance()? {
                return Ok(true);
            }
            self.watch.iter().for_each(|it| it.wait(timeout.saturating_sub(began.elapsed())));
            if self.advance()? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
