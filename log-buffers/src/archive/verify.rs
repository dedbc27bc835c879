//! Checking every byte of a recording, without changing any.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use super::error::Messages;
use super::folder::{Folder, PROGRESS};
use super::term::Term;
use super::{ArchiveError, Damage, Entry, RecordingReader, Result, Settings};
use crate::Sequence;

/// A report lists no more findings than this.
const MAX_FINDINGS: usize = 1000;

/// What [`Archive::verify`](super::Archive::verify) found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// How many messages are intact.
    pub messages: u64,
    /// The first thousand faults. The list is empty if the recording is sound.
    pub findings: Vec<Finding>,
    /// How many more faults were found.
    pub unlisted: u64,
    /// Whether the page cache was checked rather than the disk, because the file system has no
    /// direct I/O.
    pub cached: bool,
}

/// One fault in a recording. Only `Damage` and `Unstored` concern messages.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Finding {
    /// Messages or marks cannot be read.
    Damage(Damage),
    /// The last term ends in bytes that are no whole frame. The next writer cuts them off.
    Torn {
        /// The term file.
        file: PathBuf,
        /// How many bytes are torn.
        bytes: u64,
    },
    /// This term's header is damaged, and a copy is used instead.
    Header(PathBuf),
    /// This term's index or seal is damaged or missing, so seeking in it is slower.
    Index(PathBuf),
    /// This settings or progress file is damaged.
    Bookkeeping(PathBuf),
    /// These messages are in the page cache but not on the disk, as after a failed sync. The next
    /// writer stores the messages that are still cached.
    Unstored(Range<Sequence>),
}

impl Report {
    /// `written` is where the recording ended in the page cache before `reader` was opened.
    pub(super) fn of(
        folder: &Folder,
        mut reader: RecordingReader,
        written: Sequence,
    ) -> Result<Self> {
        let mut report = Self { cached: !folder.bypasses_cache(), ..Self::default() };
        loop {
            match reader.read() {
                Ok(Some(Entry::Message { .. })) => report.messages += 1,
                Ok(Some(Entry::Mark { .. })) => {}
                Ok(None) => break,
                Err(ArchiveError::Damaged(damage)) => {
                    report.add(Finding::Damage(damage));
                    reader.skip();
                }
                Err(ArchiveError::Expired { .. }) => reader.skip(),
                Err(error) => return Err(error),
            }
        }
        if reader.next_sequence() < written {
            report.add(Finding::Unstored(reader.next_sequence()..written));
        }
        let terms = folder.terms()?;
        for &number in &terms {
            report.check_term(folder, number, terms.last() == Some(&number))?;
        }
        match Settings::load(folder) {
            Err(ArchiveError::BadSettings { file }) => report.add(Finding::Bookkeeping(file)),
            other => drop(other?),
        }
        if let Some(file) = folder.read(PROGRESS)?
            && file.length()? > 0
            && folder.progress()?.is_none()
        {
            report.add(Finding::Bookkeeping(file.path));
        }
        Ok(report)
    }

    /// Checks the parts of a term that are not frames.
    fn check_term(&mut self, folder: &Folder, number: u64, is_last: bool) -> Result<()> {
        // The newest term is normally unfinished while it has a writer.
        let abandoned = is_last && !folder.is_locked();
        let file = folder.term_path(number);
        let Some(mut term) = Term::open(folder, number)? else {
            // If a later term exists, the reader has already reported this term as damage.
            if abandoned {
                self.add(Finding::Torn { file, bytes: folder.term_length(number) });
            }
            return Ok(());
        };
        if term.length() > 0 && !term.has_header()? {
            self.add(Finding::Header(file.clone()));
        }
        if term.seal.is_some() || !is_last {
            if !term.has_index(folder)? {
                self.add(Finding::Index(file));
            }
        } else if abandoned {
            let end = term.walk(term.start(), |_, _| {})?;
            if term.length() > end.offset {
                self.add(Finding::Torn { file, bytes: (term.length() - end.offset) as u64 });
            }
        }
        Ok(())
    }

    fn add(&mut self, finding: Finding) {
        if self.findings.len() < MAX_FINDINGS {
            self.findings.push(finding);
        } else {
            self.unlisted += 1;
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Damage(damage) => damage.fmt(f),
            Self::Torn { file, bytes } => write!(f, "{file:?} ends in {bytes} torn bytes"),
            Self::Header(file) => write!(f, "the header of {file:?} is damaged; a copy is used"),
            Self::Index(file) => write!(f, "the index of {file:?} is damaged or missing"),
            Self::Bookkeeping(file) => write!(f, "{file:?} is damaged; it holds no messages"),
            Self::Unstored(messages) => {
                write!(f, "the disk lacks {}, which a sync failed to store", Messages(messages))
            }
        }
    }
}
