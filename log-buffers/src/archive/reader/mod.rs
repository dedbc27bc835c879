//! Reading a recording in order, across its terms and up to its live end.
//!
//! Every frame carries its sequence. Anything missing between two good frames, from one byte to
//! whole files, therefore shows as one jump. The reader reports the jump as one range when it finds
//! the second frame.

mod entry;
mod follow;
mod terms;

pub use entry::Entry;

use super::descriptions::ReadDescriptions;
use super::folder::Folder;
use super::format::frame::Frame;
use super::format::header::{FRAMES_START, Point};
use super::term::{Step, Term};
use super::watch::Watch;
use super::{ArchiveError, Damage, Label, Result, Seek, seek};
use crate::Sequence;

/// Why the next good frame may not have the expected sequence.
#[derive(Clone, Copy, Debug)]
enum Fault {
    Damage { term: u64, offset: usize },
    Expired,
    Rewound,
}

/// A reader of one recording, from [`Archive::reader`](super::Archive::reader). It has one term
/// open at a time.
#[derive(Debug)]
pub struct RecordingReader {
    folder: Folder,
    /// The current term. It is `None` until the first term has been found.
    term: Option<Term>,
    /// The expected offset and sequence of the next frame.
    next: Point,
    /// Where to start. It is `None` once the start has been reached.
    seek: Option<Seek>,
    /// The first fault since the last good frame.
    suspect: Option<Fault>,
    /// A fault that stops the reader until `skip` is called, and the first message after the fault.
    obstacle: Option<(Fault, Sequence)>,
    current: Option<(usize, Frame)>,
    descriptions: ReadDescriptions,
    watch: Option<Watch>,
    /// Whether the start is a time, and retention has removed messages recorded after that time.
    start_expired: bool,
}

impl RecordingReader {
    pub(super) fn open(folder: Folder, seek: Seek) -> Result<Self> {
        let (term, next) = seek::locate(&folder, seek)?.unzip();
        let next = next.unwrap_or(Point { offset: FRAMES_START, sequence: Sequence(0) });
        let mut reader = Self {
            folder,
            term,
            next,
            seek: Some(seek),
            suspect: None,
            obstacle: None,
            current: None,
            descriptions: ReadDescriptions::default(),
            watch: None,
            start_expired: false,
        };
        if let Seek::Sequence(wanted) = seek
            && wanted < next.sequence
        {
            reader.next.sequence = wanted;
            reader.obstacle = Some((Fault::Expired, next.sequence));
        }
        reader.note_expired_start();
        Ok(reader)
    }

    /// The number of the first message that has been neither read nor skipped. If the reader starts
    /// at a time or at the earliest message, this is known only after the first
    /// [`advance`](Self::advance).
    pub fn next_sequence(&self) -> Sequence {
        match self.seek {
            Some(Seek::Sequence(wanted)) => wanted.max(self.next.sequence),
            _ => self.next.sequence,
        }
    }

    /// Whether the reader was to start at a time, and retention has removed messages recorded after
    /// that time. This is known after the first [`advance`](Self::advance).
    pub fn start_has_expired(&self) -> bool {
        self.start_expired
    }

    /// Call this on entering a term without having read the previous term.
    fn note_expired_start(&mut self) {
        if let (Some(Seek::Time(wanted)), Some(Term { header, .. })) = (self.seek, &self.term) {
            self.start_expired |= header.first_sequence.0 > 0 && header.latest_before >= wanted;
        }
    }

    /// The next entry, or `None` at the recording's current end. More entries may come later.
    ///
    /// # Errors
    /// As [`advance`](Self::advance).
    #[inline]
    pub fn read(&mut self) -> Result<Option<Entry<'_>>> {
        self.advance()?;
        Ok(self.current())
    }

    /// Moves to the next entry, if there is one. [`current`](Self::current) then returns the entry.
    ///
    /// # Errors
    /// [`ArchiveError::Damaged`], [`ArchiveError::Expired`] and [`ArchiveError::Rewound`] are
    /// returned again until [`skip`](Self::skip) is called. [`ArchiveError::NotFound`] means that
    /// the recording has been deleted.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        self.current = None;
        if let Some((fault, resume)) = self.obstacle {
            return Err(self.explain(fault, resume));
        }
        loop {
            let offset = self.next.offset;
            let (number, step) = match &mut self.term {
                Some(term) => (term.header.number, term.step(offset)?),
                None => (0, Step::End),
            };
            match step {
                Step::Frame(frame) if self.take(frame)? => return Ok(true),
                Step::Frame(_) => {}
                Step::Damage(end) => {
                    self.suspect.get_or_insert(Fault::Damage { term: number, offset });
                    self.next.offset = end;
                }
                Step::End if self.look_further()? => {}
                Step::End => return self.check_end().map(|()| false),
            }
        }
    }

    /// Accepts the loss that the last error reported, so that reading continues after the loss.
    pub fn skip(&mut self) {
        if let Some((_, resume)) = self.obstacle.take() {
            self.next.sequence = resume;
        }
    }

    /// Moves past a good frame, and returns whether to deliver the frame.
    #[inline]
    fn take(&mut self, frame: Frame) -> Result<bool> {
        let early = self.seek.is_some_and(|seek| seek.passes_over(&frame));
        if early {
            self.suspect = None;
        } else {
            if self.suspect.is_some() || frame.sequence != self.next.sequence {
                self.check_jump(frame.sequence)?;
            }
            self.seek = None;
            if !frame.is_mark {
                self.read_label(&frame)?;
            }
            self.current = Some((self.next.offset, frame));
        }
        self.next = frame.end(self.next.offset);
        if frame.is_mark && self.current().is_none() {
            self.current = None;
        }
        Ok(self.current.is_some())
    }

    /// Checks the label of the next frame, if it has one, and finds its description.
    #[inline]
    fn read_label(&mut self, frame: &Frame) -> Result<()> {
        let Some(term) = self.term.as_mut().filter(|term| term.header.has_labels()) else {
            return Ok(());
        };
        let (number, offset) = (term.header.number, self.next.offset);
        self.next.sequence = frame.sequence;
        let (place, resume) = match Label::decode(term.payload(offset, frame)).map(|it| it.1) {
            Some(None) => return Ok(()),
            Some(Some(places)) if self.descriptions.select(places, term, offset)? => return Ok(()),
            // After a skip, the message is delivered with its topic and without its encoding.
            Some(Some([first, _])) => (first as usize, frame.sequence),
            None => {
                let end = frame.end(offset);
                self.next.offset = end.offset;
                (offset, end.sequence)
            }
        };
        let fault = Fault::Damage { term: number, offset: place };
        self.obstacle = Some((fault, resume));
        Err(self.explain(fault, resume))
    }

    /// Fails if anything that the caller wants is missing before message `resume`.
    #[cold]
    fn check_jump(&mut self, resume: Sequence) -> Result<()> {
        let term = self.term.as_ref().map_or(0, |term| term.header.number);
        let suspect = self.suspect.take();
        let mut fault = suspect.unwrap_or(Fault::Damage { term, offset: self.next.offset });
        match self.seek {
            Some(Seek::Sequence(wanted)) if resume <= wanted => return Ok(()),
            Some(Seek::Sequence(wanted)) => self.next.sequence = self.next.sequence.max(wanted),
            Some(_) if matches!(fault, Fault::Expired) => return Ok(()),
            _ => {}
        }
        if resume < self.next.sequence {
            fault = Fault::Rewound;
        } else if resume == self.next.sequence && !matches!(suspect, Some(Fault::Damage { .. })) {
            return Ok(());
        }
        // A recording that is being deleted loses its files in any order.
        self.folder.check_exists()?;
        self.obstacle = Some((fault, resume));
        Err(self.explain(fault, resume))
    }

    #[cold]
    fn explain(&self, fault: Fault, resume: Sequence) -> ArchiveError {
        let (name, messages) = (self.folder.name().clone(), self.next.sequence..resume);
        match fault {
            Fault::Damage { term, offset } => {
                let file = self.folder.term_path(term);
                ArchiveError::Damaged(Damage { file, offset: offset as u64, messages })
            }
            Fault::Expired => ArchiveError::Expired { name, messages },
            Fault::Rewound => ArchiveError::Rewound { name, to: resume },
        }
    }
}
