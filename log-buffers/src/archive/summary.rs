//! A recording's extent, worked out from its first and last terms.

use std::ops::Range;

use super::folder::Folder;
use super::term::Term;
use super::{Result, Timestamp};
use crate::Sequence;

/// What a recording holds. While the recording has a writer, a summary is stale at once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The messages that are kept.
    pub messages: Range<Sequence>,
    /// All messages below this number are known to have been synced.
    pub durable: Sequence,
    /// The time of the first message or mark that is kept.
    pub first_time: Option<Timestamp>,
    /// The greatest time that has been recorded.
    pub latest_time: Option<Timestamp>,
    /// How many term files there are.
    pub terms: usize,
    /// The total length of the term files.
    pub bytes: u64,
    /// The format of the newest term, which no earlier term exceeds. It is 0 without a term.
    pub version: u32,
    /// Whether a writer has the recording open.
    pub being_written: bool,
}

impl Summary {
    pub(super) fn of(folder: &Folder) -> Result<Self> {
        let terms = folder.terms()?;
        let mut summary = Self {
            terms: terms.len(),
            bytes: terms.iter().map(|&number| folder.term_length(number)).sum(),
            being_written: folder.is_locked(),
            ..Self::default()
        };
        let Some(mut last) = first_readable(folder, terms.iter().rev())? else {
            return Ok(summary);
        };
        summary.version = last.header.version;
        let (end, latest) = extent(folder, &mut last)?;
        let latest = latest.max(last.header.latest_before);
        summary.latest_time = (latest != Timestamp::MIN).then_some(latest);
        summary.durable = match last.progress {
            _ if last.seal.is_some() => end,
            Some(progress) => progress.durable.sequence.min(end),
            None => Sequence(0),
        }
        .max(last.header.first_sequence);

        let mut first = first_readable(folder, terms.iter())?.unwrap_or(last);
        summary.messages = first.header.first_sequence..end;
        summary.first_time = first.frame(first.start().offset)?.map(|frame| frame.time);
        Ok(summary)
    }
}

/// The number after the last message. The folder is listed only if the progress file is unusable.
pub(super) fn end(folder: &Folder) -> Result<Sequence> {
    if let Some(progress) = folder.progress()?
        && let Some(mut newest) = Term::open(folder, progress.header.number)?
        && Term::header_of(folder, progress.header.number + 1)?.is_none()
    {
        return Ok(extent(folder, &mut newest)?.0);
    }
    Ok(Summary::of(folder)?.messages.end)
}

/// The number after a term's last message, and its greatest time.
fn extent(folder: &Folder, term: &mut Term) -> Result<(Sequence, Timestamp)> {
    if let Some(seal) = term.seal {
        return Ok((seal.end.sequence, seal.latest));
    }
    let from = term.find(folder, |_| true)?;
    let mut latest = from.latest_before;
    let end = term.walk(from.point, |_, frame| latest = latest.max(frame.time))?;
    Ok((end.sequence, latest))
}

fn first_readable<'a>(
    folder: &Folder,
    mut numbers: impl Iterator<Item = &'a u64>,
) -> Result<Option<Term>> {
    numbers.find_map(|&number| Term::open(folder, number).transpose()).transpose()
}
