//! Removing a recording's oldest terms.

use std::time::Duration;

use super::folder::{Folder, term_name};
use super::term::Term;
use super::{Result, Timestamp};
use crate::Sequence;

/// How much of a recording to keep. The default keeps everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Retention {
    /// A term is removed once all of its contents are older than this.
    pub max_age: Option<Duration>,
    /// The oldest terms are removed while the total size of all terms exceeds this.
    pub max_bytes: Option<u64>,
}

impl Retention {
    pub(super) fn is_too_old(&self, time: Timestamp, now: Timestamp) -> bool {
        self.max_age.is_some_and(|age| time < now.saturating_sub(age))
    }
}

/// Removes only the oldest terms, so that the rest has no hole. The newest term always stays,
/// because it carries the numbering, and so do the messages from `keep` on.
pub fn apply(
    folder: &Folder,
    retention: Retention,
    now: Timestamp,
    keep: Option<Sequence>,
) -> Result<usize> {
    let terms = folder.terms()?;
    let mut bytes: u64 = terms.iter().map(|&number| folder.term_length(number)).sum();
    let mut removed = 0;
    for (&number, &next) in terms.iter().zip(terms.iter().skip(1)) {
        let unwanted = retention.max_bytes.is_some_and(|limit| bytes > limit)
            || latest(folder, number, next)?.is_some_and(|time| retention.is_too_old(time, now));
        if !unwanted {
            break;
        }
        if let Some(keep) = keep
            && Term::header_of(folder, next)?.is_none_or(|next| next.first_sequence > keep)
        {
            break;
        }
        bytes = bytes.saturating_sub(folder.term_length(number));
        folder.remove(&term_name(number))?;
        removed += 1;
    }
    if removed > 0 {
        folder.sync()?;
    }
    Ok(removed)
}

/// An upper bound on the times in a finished term.
fn latest(folder: &Folder, number: u64, next: u64) -> Result<Option<Timestamp>> {
    match Term::open(folder, number)?.and_then(|term| term.seal) {
        Some(seal) => Ok(Some(seal.latest)),
        None => Ok(Term::header_of(folder, next)?.map(|header| header.latest_before)),
    }
}
