//! How far a command got. A command that ends early reports this, so that a script can resume.

use std::fmt;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use super::console::note;

/// The newest extent. This is global because the signal thread ends, and reports on, a command that
/// is stuck in a write.
static LATEST: Mutex<Option<Extent>> = Mutex::new(None);

/// The messages that a command has passed on, in the command's own numbering.
///
/// Messages after both ranges were not passed on at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// The messages that are known to have arrived.
    pub certain: Range<u64>,
    /// The messages that may or may not have arrived.
    pub doubtful: Range<u64>,
}

impl Extent {
    /// The extent when the first `certain` of `sent` messages have arrived. Messages are numbered
    /// from 1.
    pub fn of_counts(certain: u64, sent: u64) -> Self {
        Self { certain: 1..certain + 1, doubtful: certain + 1..sent + 1 }
    }

    /// Makes this the extent that [`report`] prints.
    pub fn record(self) {
        *LATEST.lock().unwrap_or_else(PoisonError::into_inner) = Some(self);
    }
}

/// The extent that was recorded last.
pub fn latest() -> Option<Extent> {
    LATEST.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

/// Writes the extent that was recorded last, if there is one, to standard error.
pub fn report() {
    if let Some(extent) = LATEST.lock().unwrap_or_else(PoisonError::into_inner).take() {
        note(format_args!("progress: {extent}"));
    }
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (range, state) in [(&self.certain, "certain"), (&self.doubtful, "in doubt")] {
            if range.is_empty() {
                write!(f, "none is {state}; ")?;
            } else {
                write!(f, "messages {} to {} are {state}; ", range.start, range.end - 1)?;
            }
        }
        write!(f, "resume at message {}", self.certain.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wording_that_scripts_read_is_fixed() {
        assert_eq!(
            Extent::of_counts(5, 955).to_string(),
            "messages 1 to 5 are certain; messages 6 to 955 are in doubt; resume at message 6"
        );
        assert_eq!(
            Extent { certain: 7..7, doubtful: 7..7 }.to_string(),
            "none is certain; none is in doubt; resume at message 7"
        );
    }
}
