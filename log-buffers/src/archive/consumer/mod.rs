//! Consumers' places, one file each in the folder `consumers` of a recording.

mod error;
mod file;

use std::fmt;
use std::str::FromStr;

use super::folder::Folder;
use super::{Archive, ArchiveError, RecordingName, Result};
use crate::Sequence;
pub use error::ConsumerError;
pub use file::ConsumerFile;
use file::Consumers;

/// The most consumers that one recording has.
pub const MAX_CONSUMERS: usize = 1024;

/// The name of a consumer, which is also the name of its file. The rules are a recording's.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConsumerName(RecordingName);

impl ConsumerName {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }
}

impl FromStr for ConsumerName {
    type Err = ArchiveError;

    fn from_str(name: &str) -> Result<Self> {
        let invalid = |_| ConsumerError::Name { name: name.chars().take(256).collect() }.into();
        name.parse().map(Self).map_err(invalid)
    }
}

impl fmt::Display for ConsumerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How far a consumer has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredPlace {
    /// The first message that is not committed.
    pub next: Sequence,
    /// No message from this one on has been handed out.
    pub handed_out: Sequence,
    /// Whether the recording was cut back from beyond `next`, and no holder has accepted that yet.
    pub rewound: bool,
}

impl StoredPlace {
    /// A place from which nothing has been handed out.
    pub fn at(next: Sequence) -> Self {
        Self { next, handed_out: next, rewound: false }
    }

    /// The place in a recording that ends at `end`.
    pub fn within(self, end: Sequence) -> Self {
        let rewound = self.rewound || self.next > end;
        Self { next: self.next.min(end), handed_out: self.handed_out.min(end), rewound }
    }
}

/// One consumer in a listing.
#[derive(Debug)]
#[non_exhaustive]
pub struct ConsumerEntry {
    /// The consumer.
    pub name: ConsumerName,
    /// Its place, or why that cannot be read.
    pub place: Result<StoredPlace>,
    /// Who holds it now.
    pub holder: Option<String>,
}

impl Archive {
    /// A recording's consumers, in order of name.
    ///
    /// # Errors
    /// When there is no such recording, or its consumers cannot be listed.
    pub fn consumers(&self, name: &RecordingName) -> Result<Vec<ConsumerEntry>> {
        let Some(consumers) = Consumers::open(&self.folder(name)?)? else { return Ok(Vec::new()) };
        Ok(consumers.names()?.into_iter().filter_map(|name| consumers.entry(name)).collect())
    }

    /// Takes the exclusive right to move a consumer's place. `holder` is what a refusal of others
    /// shows. With `create`, a missing consumer is made, and exists once its place is stored.
    ///
    /// # Errors
    /// [`ConsumerError::Held`] after half a second, [`ConsumerError::NotFound`],
    /// [`ConsumerError::TooMany`], or when the recording or the file cannot be opened.
    pub fn hold_consumer(
        &self,
        name: &RecordingName,
        consumer: &ConsumerName,
        holder: &str,
        create: bool,
    ) -> Result<ConsumerFile> {
        ConsumerFile::hold(self.folder(name)?, consumer, holder, create)
    }

    /// Durably stores a place that was read from another copy of the recording. The consumer may
    /// have gone further there, so its next holder here gets every message up to the recording's
    /// end marked as a possible repeat. Storing the same place again writes no new one.
    ///
    /// # Errors
    /// As [`Archive::hold_consumer`], or when the file cannot be written.
    pub fn copy_consumer(
        &self,
        name: &RecordingName,
        consumer: &ConsumerName,
        next: Sequence,
    ) -> Result<()> {
        let mut file = self.hold_consumer(name, consumer, "the mirror", true)?;
        let place = StoredPlace { handed_out: Sequence(u64::MAX), ..StoredPlace::at(next) };
        if file.place().is_ok_and(|stored| stored == Some(place)) {
            return Ok(());
        }
        file.replace(place)
    }

    /// Deletes a consumer.
    ///
    /// # Errors
    /// As [`Archive::hold_consumer`], or when the file cannot be removed.
    pub fn delete_consumer(&self, name: &RecordingName, consumer: &ConsumerName) -> Result<()> {
        self.hold_consumer(name, consumer, "a deletion", false)?.delete()
    }
}

/// Pulls back every place beyond `end`, before a writer uses those numbers again.
pub(super) fn cut_back(folder: impl Fn() -> Result<Folder>, end: Sequence) -> Result<()> {
    let Some(consumers) = Consumers::open(&folder()?)? else { return Ok(()) };
    for entry in consumers.names()?.into_iter().filter_map(|name| consumers.entry(name)) {
        // A file that cannot be read is reported to its consumer, and stops no recording.
        if !entry.place.is_ok_and(|place| place.next > end) {
            continue;
        }
        match ConsumerFile::hold(folder()?, &entry.name, "the recorder", false) {
            Ok(mut file) => file.cut_back(end)?,
            // A holder learns of the cut from its replay.
            Err(ArchiveError::Consumer(
                ConsumerError::Held { .. } | ConsumerError::NotFound { .. },
            )) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
