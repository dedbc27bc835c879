//! Finding where a replay starts: a binary search of the terms' headers, then of one index.

use super::folder::Folder;
use super::format::frame::Frame;
use super::format::header::{Header, Point};
use super::term::Term;
use super::{Result, Timestamp};
use crate::Sequence;

/// Where a reader starts. If the recording does not reach there yet, it waits at the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Seek {
    /// At the oldest thing that is kept.
    #[default]
    Earliest,
    /// At this message, or the marks just before it.
    Sequence(Sequence),
    /// At the first message or mark recorded at or after this time. All that follows is read,
    /// even if the clock then stepped back.
    Time(Timestamp),
}

impl Seek {
    /// Whether a frame comes before the start, given that all earlier ones did.
    #[inline]
    pub(super) fn passes_over(self, frame: &Frame) -> bool {
        self.is_after(frame.sequence, frame.time)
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

/// A term and a point in it, at or shortly before the start. Gives nothing when the reader has to
/// begin with the oldest file.
pub fn locate(folder: &Folder, seek: Seek) -> Result<Option<(Term, Point)>> {
    if seek == Seek::Earliest {
        return Ok(None);
    }
    let terms = folder.terms()?;
    let is_early = |header: Header| seek.is_after(header.first_sequence, header.latest_before);
    let (mut low, mut high) = (0, terms.len());
    while high - low > 1 {
        let middle = low.midpoint(high);
        match first_header(folder, &terms[middle..high])? {
            Some((skipped, header)) if is_early(header) => low = middle + skipped,
            _ => high = middle,
        }
    }
    for &number in &terms[low..] {
        let Some(mut term) = Term::open(folder, number)? else { break };
        // A time far ahead stays in the headers after retention has removed its term, and then
        // they say nothing. The seals still do.
        let all_early = term.seal.is_some_and(|it| seek.is_after(it.end.sequence, it.latest));
        if all_early
            && Some(&number) != terms.last()
            && Term::header_of(folder, number + 1)?.is_some()
        {
            continue;
        }
        let entry = term.find(folder, |it| seek.is_after(it.point.sequence, it.latest_before))?;
        return Ok(Some((term, entry.point)));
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
