//! What a reader does where a term's frames end: it finds more, the next term, or the end.

use super::{Fault, RecordingReader};
use crate::Sequence;
use crate::archive::Result;
use crate::archive::descriptions::ReadDescriptions;
use crate::archive::format::header::{FRAMES_START, Point};
use crate::archive::term::Term;

impl RecordingReader {
    /// At the end of the known frames, looks for more in this term or a later one.
    #[cold]
    pub(super) fn look_further(&mut self) -> Result<bool> {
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
    pub(super) fn check_end(&mut self) -> Result<()> {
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
        // Nothing says how far an open term had got, so its truncation cannot be named as damage.
        self.term.iter().filter(|term| term.end.is_none()).try_for_each(Term::check_uncut)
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
}
