//! Finding where a recording ends, however its last writer stopped.

use super::folder::{Folder, term_name};
use super::format::header::FRAMES_START;
use super::term::Term;
use super::term_writer::TermWriter;
use super::{Cut, Result, Timestamp};

/// How a recording's last writer ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LastWriter {
    /// The writer closed the recording, or there was no writer.
    Closed,
    Suspended,
    /// The writer was killed, or its disk failed.
    Failed,
}

/// Takes over the newest term, and reports what is cut after its last whole frame. Earlier terms
/// are not read, because each was synced and sealed before the next was begun.
pub fn recover(folder: &Folder) -> Result<(Option<TermWriter>, Cut, LastWriter)> {
    let progress = folder.progress()?;
    let mut cut = Cut::default();
    let (mut newest, mut last_writer) = (None, LastWriter::Closed);
    for number in folder.terms()?.into_iter().rev() {
        let Some(mut term) = Term::open(folder, number)? else {
            cut.bytes += set_aside(folder, number)?;
            continue;
        };
        let writer = TermWriter::adopt(folder, &mut term)?;
        if term.seal.is_none() {
            cut.bytes += term.length().saturating_sub(writer.end.offset) as u64;
            last_writer = LastWriter::Failed;
        } else if progress.is_some_and(|it| it.suspended && it.header == term.header) {
            last_writer = LastWriter::Suspended;
        }
        newest = Some(writer);
        break;
    }
    if let Some(progress) = progress {
        // If every term is gone, the numbering continues from the header in the progress file.
        let writer = match &mut newest {
            Some(writer) => writer,
            None => newest.insert(TermWriter::create(folder, progress.header)?),
        };
        cut.durable_messages = progress.durable.sequence.0.saturating_sub(writer.end.sequence.0);
    }
    Ok((newest, cut, if cut.is_empty() { last_writer } else { LastWriter::Failed }))
}

/// Moves aside a term file that has no header left, so that its number can be reused and its
/// contents are kept. Returns the file's length.
fn set_aside(folder: &Folder, number: u64) -> Result<u64> {
    let (name, length) = (term_name(number), folder.term_length(number));
    if length <= FRAMES_START as u64 {
        folder.remove(&name)?;
    } else {
        folder.rename(&name, &format!("{name}.{}.unreadable", Timestamp::now().0))?;
    }
    Ok(length)
}

/// Rebuilds the header, index and seal of a finished term, if any of them is lost. Returns whether
/// the term needed that.
pub fn repair(folder: &Folder, number: u64) -> Result<bool> {
    let Some(mut term) = Term::open(folder, number)? else { return Ok(false) };
    if term.has_header()? && term.has_index(folder)? {
        return Ok(false);
    }
    TermWriter::adopt(folder, &mut term)?.seal()?;
    Ok(true)
}
