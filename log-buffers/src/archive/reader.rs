//! Reading a recording in order, across its terms and up to its live end.
//!
//! Every frame carries its sequence. Anything missing between two good frames, from one byte to
//! whole files, therefore shows as one jump. The reader reports the jump as one range when it finds
//! the second frame.

use std::time::{Duration, Instant};

use super::descriptions::ReadDescriptions;
use super::folder::Folder;
use super::format::frame::Frame;
use super::format::header::{FRAMES_START, PAIR_LENGTH, Point};
use super::term::{Step, Term};
use super::watch::Watch;
use super::{ArchiveError, Damage, Description, Label, Mark, Result, Seek, Timestamp, seek};
use crate::{Message, Sequence};

/// A message or a mark in a recording.
#[derive(Clone, Copy, Debug)]
pub enum Entry<'a> {
    /// A message, borrowed from the mapped file after its checksum has been verified.
    Message {
        /// The sequence is the recording's. The session and position are the publisher's.
        message: Message<'a>,
        /// When the message was recorded.
        time: Timestamp,
    },
    /// Something that happened between messages.
    Mark {
        /// What happened.
        mark: Mark,
        /// The number of the next message.
        sequence: Sequence,
        /// When the mark was recorded.
        time: Timestamp,
    },
}

/// Why the next good frame may not have the expected sequence.
#[derive(Clone, Copy, Debug)]
enum Fault {
    Damage { term: u64, offset: usize },
    Expired,
    Rewound,
}

/// A reader of one recording, from [`Archive::reader`](super::Archive::reader). It maps one term
/// at a time.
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

    /// Whether the reader is at the end of a recording whose writer stopped without closing it.
    /// Call this when [`advance`](Self::advance) has found nothing.
    ///
    /// # Errors
    /// When a file cannot be read.
    pub fn is_abandoned(&mut self) -> Result<bool> {
        let Some(term) = &mut self.term else { return Ok(false) };
        // If a seal's length of bytes follows the durable point and holds no frame, those bytes are
        // a damaged seal.
        let was_sealed = term.synced_length() == self.next.offset
            && term.length() >= self.next.offset + PAIR_LENGTH;
        if term.end.is_some() || was_sealed || self.folder.is_locked() {
            return Ok(false);
        }
        // A writer seals before it unlocks, so the term is read again after the lock has been
        // checked.
        Ok(!term.refresh(&self.folder)?)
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

    /// The next entry, sleeping up to `timeout` for one to be written.
    ///
    /// # Errors
    /// As [`advance`](Self::advance).
    #[inline]
    pub fn follow(&mut self, timeout: Duration) -> Result<Option<Entry<'_>>> {
        self.advance_within(timeout)?;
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

    /// As [`advance`](Self::advance), sleeping up to `timeout` for an entry to be written.
    ///
    /// # Errors
    /// As [`advance`](Self::advance).
    #[inline]
    pub fn advance_within(&mut self, timeout: Duration) -> Result<bool> {
        Ok(self.advance()? || self.sleep_and_advance(timeout)?)
    }

    /// The entry that [`advance`](Self::advance) last found.
    #[inline]
    pub fn current(&self) -> Option<Entry<'_>> {
        let (offset, frame) = self.current.as_ref()?;
        let term = self.term.as_ref()?;
        let payload = term.payload(*offset, frame);
        let Frame { session, sequence, time, position, .. } = *frame;
        Some(if frame.is_mark {
            Entry::Mark { mark: Mark::decode(session, payload)?, sequence, time }
        } else if term.header.has_labels() {
            let (label, payload) = self.split(payload)?;
            let message = label.apply(Message::new(payload, session, position, sequence));
            Entry::Message { message, time }
        } else {
            Entry::Message { message: Message::new(payload, session, position, sequence), time }
        })
    }

    /// The label of the [current](Self::current) message. Messages of format 1 have none.
    #[inline]
    pub fn label(&self) -> Option<Label<'_>> {
        let (offset, frame) = self.current.as_ref().filter(|(_, frame)| !frame.is_mark)?;
        let term = self.term.as_ref().filter(|term| term.header.has_labels())?;
        Some(self.split(term.payload(*offset, frame))?.0)
    }

    /// What the [current](Self::current) entry says, if it is a [`Mark::Described`].
    pub fn described(&self) -> Option<Description> {
        let (offset, frame) = self.current.as_ref().filter(|(_, frame)| frame.is_mark)?;
        Description::from_bytes(self.term.as_ref()?.payload(*offset, frame))
    }

    /// Splits the current frame's payload into the label and the message.
    #[inline]
    fn split<'a>(&'a self, payload: &'a [u8]) -> Option<(Label<'a>, &'a [u8])> {
        let (label, places, message) = Label::decode(payload)?;
        Some((Label { description: places.and(self.descriptions.selected()), ..label }, message))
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

    /// At the end of the known frames, looks for more in this term or a later one.
    #[cold]
    fn look_further(&mut self) -> Result<bool> {
        if let Some(term) = &mut self.term {
            if term.refresh(&self.folder)? {
                return Ok(true);
            }
            if term.end.is_none() && term.is_newest() {
                return Ok(false);
            }
        }
        let Some((following, fault)) = self.following_term()? else { return Ok(false) };
        if let Some(term) = &mut self.term {
            // The writer may have appended to this term and moved on since the refresh above.
            if term.refresh(&self.folder)? {
                return Ok(true);
            }
            let Point { offset, sequence } = self.next;
            if term.end.is_some_and(|end| end.offset > offset || end.sequence > sequence) {
                self.suspect.get_or_insert(Fault::Damage { term: term.header.number, offset });
            }
        }
        let first = following.header.first_sequence;
        (self.term, self.next.offset) = (Some(following), FRAMES_START);
        self.descriptions = ReadDescriptions::default();
        self.suspect = self.suspect.or(fault);
        // Expiry is handled here. Left pending, it would also hide damage at the start of the new
        // term.
        if matches!(self.suspect, Some(Fault::Expired)) {
            self.note_expired_start();
            self.check_jump(first)?;
            self.next.sequence = first;
        }
        Ok(true)
    }

    /// The next readable term and, if terms before it are missing, the reason.
    fn following_term(&self) -> Result<Option<(Term, Option<Fault>)>> {
        let wanted = self.term.as_ref().map_or(0, |term| term.header.number + 1);
        if let Some(term) = Term::open(&self.folder, wanted)? {
            return Ok(Some((term, None)));
        }
        let terms = self.folder.terms()?;
        for &number in terms.iter().filter(|&&number| number >= wanted) {
            let Some(term) = Term::open(&self.folder, number)? else { continue };
            // Retention removes the oldest files first, so it explains a gap only if no file
            // precedes the gap. The folder is listed again because retention may have run
            // meanwhile.
            let oldest = self.folder.terms()?.first().copied().unwrap_or(number);
            let fault = match oldest {
                _ if number == wanted => None,
                oldest if oldest >= number => Some(Fault::Expired),
                oldest => Some(Fault::Damage { term: oldest.max(wanted), offset: 0 }),
            };
            return Ok(Some((term, fault)));
        }
        Ok(None)
    }

    /// At the end of the last term, fails if the recording is known to have reached further.
    #[cold]
    fn check_end(&mut self) -> Result<()> {
        self.folder.check_exists()?;
        let Some(term) = &self.term else { return self.check_no_terms() };
        let sealed = term.end.map_or(term.header.first_sequence, |end| end.sequence);
        let synced = term.progress.map_or(Sequence(0), |progress| progress.durable.sequence);
        if sealed <= self.next.sequence && synced > self.next.sequence && term.end.is_some() {
            let later = Fault::Damage { term: term.header.number + 1, offset: 0 };
            self.suspect.get_or_insert(later);
        }
        let end = sealed.max(synced).max(self.next.sequence);
        self.check_jump(end)?;
        self.next.sequence = end;
        Ok(())
    }

    fn check_no_terms(&mut self) -> Result<()> {
        // The progress file is read first: if messages were durable by then, a term must exist.
        let Some(progress) = self.folder.progress()? else { return Ok(()) };
        if progress.durable.sequence <= self.next.sequence || self.following_term()?.is_some() {
            return Ok(());
        }
        self.suspect = Some(Fault::Damage { term: progress.header.number, offset: 0 });
        self.check_jump(progress.durable.sequence)
    }

    #[cold]
    fn sleep_and_advance(&mut self, timeout: Duration) -> Result<bool> {
        let began = Instant::now();
        loop {
            let left = timeout.saturating_sub(began.elapsed());
            match &self.watch {
                _ if left.is_zero() => return Ok(false),
                Some(watch) => watch.wait(left),
                // Writes from before the watch began raise no event, so the loop checks once more.
                None => self.watch = Some(Watch::new(&self.folder.path())),
            }
            if self.advance()? {
                return Ok(true);
            }
        }
    }
}
