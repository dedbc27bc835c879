//! The wire form of a recording's policies.

use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_log::archive::{DEFAULT_TERM_LENGTH, Durability, Settings};

/// Retention removes whole terms, so a size limit is spread over this many terms.
const TERMS_PER_LIMIT: u64 = 8;
const MIN_TERM_LENGTH: u64 = 64 << 10;

/// Changes to a recording's policies. A field that is `None` keeps its stored value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Policy {
    /// The time between syncs; 0 to sync before acknowledging.
    pub sync_ns: Option<u64>,
    /// The age limit, or `u64::MAX` for none.
    pub max_age_ns: Option<u64>,
    /// The size limit, or `u64::MAX` for none.
    pub max_bytes: Option<u64>,
    /// On how many nodes a message must be durable. This and `promote` are sent beside the policy,
    /// in [`MirrorCommand::Start`](super::MirrorCommand::Start).
    #[borsh(skip)]
    pub copies: Option<u8>,
    /// Whether a mirror is to become the recording.
    #[borsh(skip)]
    pub promote: bool,
}

impl Policy {
    /// `settings` with these changes.
    pub fn applied_to(&self, mut settings: Settings) -> Settings {
        let limit = |value| (value != u64::MAX).then_some(value);
        match self.sync_ns {
            Some(0) => settings.durability = Durability::BeforeAcknowledging,
            Some(ns) => settings.durability = Durability::Interval(Duration::from_nanos(ns)),
            None => {}
        }
        if let Some(ns) = self.max_age_ns {
            settings.retention.max_age = limit(ns).map(Duration::from_nanos);
        }
        if let Some(bytes) = self.max_bytes {
            settings.retention.max_bytes = limit(bytes);
            settings.term_length = (bytes / TERMS_PER_LIMIT)
                .clamp(MIN_TERM_LENGTH, DEFAULT_TERM_LENGTH as u64)
                as usize;
        }
        settings.copies = self.copies.unwrap_or(settings.copies);
        settings
    }
}
