//! Carrying the retained values from term to term.

use super::RecordingWriter;
use crate::archive::retained::RetainedValues;
use crate::archive::{Result, Timestamp};
use crate::{Message, Sequence};

impl RecordingWriter {
    /// Whether a topic's message is already the recording's retained value for its name.
    pub fn has_retained(&self, message: &Message<'_>) -> bool {
        self.retained.has(message)
    }

    /// Takes over the values of earlier writers. Damage costs the values that it covers.
    pub(super) fn inherit_retained(&mut self) -> Result<()> {
        if let Some(first) = self.start_of_last_messages()?.filter(|_| self.labels.is_some()) {
            let recording = (self.lock.archive(), self.folder.name());
            self.retained =
                RetainedValues::collect(recording, first, Sequence(u64::MAX), |_| Ok(()))?;
        }
        Ok(())
    }

    /// Copies the values to a term that has just begun.
    pub(super) fn push_retained(&mut self, time: Timestamp) {
        let values = std::mem::take(&mut self.retained);
        for (session, value) in values.grouped() {
            if let Some(description) = value.label().description {
                self.place(description, time);
            }
            self.open_term().push_mark(&value.encode(), session, time);
        }
        self.retained = values;
    }
}
