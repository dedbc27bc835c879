//! Finding where a replay starts: a binary search of the terms' headers, then of one index.

use super::folder::Folder;
use super::format::frame::Frame;
use super::format::header::{Header, Point};
use super::term::Term;
use super::{Result, Timestamp};
use crate::Sequence;

/// Where a reader starts. If the recording does not reach that far yet, the reader waits at the
/// end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Seek {
    /// At the oldest entry that is kept.
    #[default]
    Earliest,
    /// At this message, or the marks just before it.
    Sequence(Sequence),
    /// At the first message or mark recorded at or after this time. All that follows is read,
    /// even if the clock then stepped back.
    Time(Timestamp),
}

impl Seek {
    /// Whether `frame` comes before the start, given that all earlier frames did.
    #[inline]
    pub(super) fn passes_over(self, frame: &Frame) -> bool {
        self.is_after(frame.sequence, frame.time)
    }

    fn is_after_start_of(self, header: &Header) -> bool {
        self.is_after(header.first_sequence, header.latest_before)
    }

    fn is_after_all_of(self, term: &Term) -> bool {
        term.seal.is_some_and(|seal| self.is_after(seal.end.sequence, seal.latest))
    }

    /// Whether the start is after every frame with at most this sequence and time.
    #[inline]
    fn is_after(self, sequence: Sequence, time: Timestamp) -> bool {
        match self {
            Self::Earliest => false,
            Self::Sequence(wanted) => sequence < wanted,
            Self::Time(wanted) => time < wanted,
        }
    }
}

/// A term and a point in it, at or shortly before the start. Returns `None` if the reader must
/// begin with the oldest file.
pub fn locate(folder: &Folder, seek: Seek) -> Result<Option<(Term, Point)>> {
    if seek == Seek::Earliest {
        return Ok(None);
    }
    let found = match search_numbers(folder, seek)? {
        None => search_listing(folder, seek)?,
        found => found,
    };
    let Some(mut term) = found else { return Ok(None) };
    let entry = term.find(folder, |it| seek.is_after(it.point.sequence, it.latest_before))?;
    Ok(Some((term, entry.point)))
}

/// Finds the term without listing the folder, because listing is slow when there are many terms.
/// Returns `None` if a missing file or a stepped clock leaves the result in doubt.
fn search_numbers(folder: &Folder, seek: Seek) -> Result<Option<Term>> {
    let Some(newest) = folder.progress()?.map(|it| it.header.number) else { return Ok(None) };
    let (mut low, mut high) = (0, newest.saturating_add(1));
    while low < high {
        let middle = low.midpoint(high);
        match Term::header_of(folder, middle)? {
            Some(header) if !seek.is_after_start_of(&header) => high = middle,
            // A term that is missing has most likely expired.
            _ => low = middle + 1,
        }
    }
    let Some(number) = low.checked_sub(1) else { return Ok(None) };
    let holds_start = |term: &Term| {
        seek.is_after_start_of(&term.header) && (number == newest || !seek.is_after_all_of(term))
    };
    Ok(Term::open(folder, number)?.filter(holds_start))
}

fn search_listing(folder: &Folder, seek: Seek) -> Result<Option<Term>> {
    let terms = folder.terms()?;
    let (mut low, mut high) = (0, terms.len());
    while high - low > 1 {
        let middle = low.midpoint(high);
        match first_header(folder, &terms[middle..high])? {
            Some((skipped, header)) if seek.is_after_start_of(&header) => low = middle + skipped,
            _ => high = middle,
        }
    }
    for &number in &terms[low..] {
        let Some(term) = Term::open(folder, number)? else { break };
        // A time far in the future stays in later headers after retention has removed its term,
        // which makes those headers useless for the search. The seals are still accurate.
        if seek.is_after_all_of(&term)
            && Some(&number) != terms.last()
            && Term::header_of(folder, number + 1)?.is_some()
        {
            continue;
        }
        return Ok(Some(term));
    }
    Ok(None)
}

/// The first header to be found among `terms`, and how many unreadable terms precede it.
fn first_header(folder: &Folder, terms: &[u64]) -> Result<Option<(usize, Header)>> {
    for (skipped, &number) in terms.iter().enumerate() {
        if let Some(header) = Term::header_of(folder, number)? {
            return Ok(Some((skipped, header)));
        }
    }
    Ok(None)
}
