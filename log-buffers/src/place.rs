//! A place in a recording.

use std::fmt;

use crate::Sequence;

/// A place between two messages of a recording, from which a replay can go on.
///
/// Only a replayed message [has one](crate::Message::place), so a live message's number, which
/// counts its session, cannot be taken for it. To keep a place with your own data, convert it to a
/// number or to bytes. It is valid only in its own recording and that recording's mirrors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place(u64);

impl Place {
    /// The place before the first message that was ever recorded.
    pub const START: Self = Self(0);

    /// The recording's number for the message that follows this place.
    pub const fn to_u64(self) -> u64 {
        self.0
    }

    /// The place that [`to_u64`](Self::to_u64) gave this number for.
    pub const fn from_u64(number: u64) -> Self {
        Self(number)
    }

    /// The place as bytes, which sort as places do and stay the same in later releases.
    pub const fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    /// The place that [`to_bytes`](Self::to_bytes) gave these bytes for.
    pub const fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(u64::from_be_bytes(bytes))
    }

    pub(crate) const fn after(sequence: Sequence) -> Self {
        Self(sequence.0.saturating_add(1))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
