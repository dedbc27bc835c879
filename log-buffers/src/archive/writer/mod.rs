//! Appending to a recording.

mod labels;
mod retained;

use std::hash::{BuildHasher, RandomState};

use rustix::fs::OFlags;

use super::bookmark::Bookmarks;
use super::folder::{Folder, NamedFile, PROGRESS};
use super::format::frame::Frame;
use super::format::header::{FRAMES_START, Header, PAIR_LENGTH, Point, Progress};
use super::format::{ARCHIVE_VERSION, PLAIN_VERSION, index};
use super::recover::LastWriter;
use super::retained::RetainedValues;
use super::rewrite::rewrite;
use super::term::Term;
use super::term_writer::TermWriter;
use super::{
    ArchiveError, ArchiveLock, Bookmark, Cut, Label, MAX_RECORDED_MESSAGE, Mark, Result, Retention,
    Seek, Timestamp, recover, retention,
};
use crate::{Position, Sequence, SessionId};
use labels::Labels;

/// The open term's index entries are published to readers in groups of this size.
const SHARED_ENTRIES: usize = 8;

/// A term is at least this many times as long as the bookmarks at its start, and as its
/// descriptions.
const BOOKMARK_SHARE: usize = 4;

/// The one writer of a recording, from [`ArchiveLock::writer`].
///
/// A message passes three points, each counted as the number of messages that have reached it:
///
/// | Point | Reached by | The message then |
/// |---|---|---|
/// | [`appended`](Self::appended) | [`append`](Self::append) | is in this writer's memory |
/// | [`written`](Self::written) | [`flush`](Self::flush) | can be read, and outlives this process |
/// | [`durable`](Self::durable) | [`sync`](Self::sync) | outlives a power loss |
///
/// After [`ArchiveError::Full`] nothing is lost: the same call goes on once there is space.
/// Dropping the writer without [`close`](Self::close) is the same as being killed.
#[derive(Debug)]
pub struct RecordingWriter {
    folder: Folder,
    progress: NamedFile,
    term_length: usize,
    /// The newest term. It is `None` in a new recording.
    term: Option<TermWriter>,
    /// How many of the newest term's index entries are in the progress file.
    shared_entries: usize,
    /// The time of the newest term's first message or, if the term was recovered, of its latest.
    oldest_message: Option<Timestamp>,
    cut: Cut,
    /// Whether the next term must open with [`Mark::Resumed`].
    resuming: bool,
    last_writer: LastWriter,
    bookmarks: Bookmarks,
    retained: RetainedValues,
    /// Whether the marks that open a term take their time from the clock.
    uses_clock: bool,
    /// Set once the recording has labels, which all its later terms then have.
    labels: Option<Labels>,
    /// The offset at which the newest term is ended.
    term_end: usize,
    lock: ArchiveLock,
}

impl RecordingWriter {
    pub(super) fn open(lock: ArchiveLock, folder: Folder, term_length: usize) -> Result<Self> {
        let folder = folder.lock()?;
        match rewrite(&folder, PROGRESS, 0) {
            // An old durable point is still valid, and retention must be able to run on a full
            // disk.
            Ok(()) | Err(ArchiveError::Full { .. }) => {}
            Err(error) => return Err(error),
        }
        let progress = folder.file(PROGRESS, OFlags::WRONLY | OFlags::CREATE)?;
        let (term, cut, last_writer) = recover::recover(&folder)?;
        // An earlier writer may have been killed before it synced the files' names.
        folder.sync()?;
        let filled = term.as_ref().filter(|term| term.end.sequence > term.header.first_sequence);
        let mut writer = Self {
            folder,
            progress,
            term_length,
            shared_entries: 0,
            oldest_message: filled.map(|term| term.index.latest),
            cut,
            resuming: term.is_some() || !cut.is_empty(),
            last_writer,
            bookmarks: Bookmarks::default(),
            retained: RetainedValues::default(),
            uses_clock: true,
            labels: term
                .as_ref()
                .filter(|term| term.header.has_labels())
                .map(|_| Labels::default()),
            term_end: term_length,
            term,
            lock,
        };
        writer.inherit_retained()?;
        if last_writer == LastWriter::Suspended {
            // If this writer is killed, the next writer must not treat it as suspended.
            writer.store_progress(false)?;
            writer.progress.sync()?;
        }
        Ok(writer)
    }

    /// Whether the last writer ended without closing the recording, or recovery cut something.
    pub fn follows_a_failure(&self) -> bool {
        self.last_writer == LastWriter::Failed
    }

    /// Declares that nothing can have been published since the last writer's driver ended. If that
    /// writer was [suspended](Self::suspend), readers get no warning of the interruption.
    pub fn resume_seamlessly(&mut self) {
        self.cut.seamless = self.last_writer == LastWriter::Suspended;
    }

    /// Gives the marks that open a term the greatest time so far. Call this before appending messages
    /// from the past: a seek by time would stop at the first mark with today's time.
    pub fn ignore_clock(&mut self) {
        self.uses_clock = false;
    }

    /// What recovery left out when this writer was opened.
    pub fn cut(&self) -> Cut {
        self.cut
    }

    /// The number of the newest term, if there is one.
    #[inline]
    pub fn term(&self) -> Option<u64> {
        self.term.as_ref().map(|term| term.header.number)
    }

    /// How far each session that has not ended for good is written. This reads the last two terms,
    /// or back to the last term that has a message.
    ///
    /// # Errors
    /// When a file cannot be read. Damage is passed over.
    pub fn bookmarks(&self) -> Result<Vec<Bookmark>> {
        let mut table = self.read_bookmarks()?;
        table.drop_ended();
        Ok(table.all())
    }

    /// Takes over the [bookmarks](Self::bookmarks) of earlier writers, and returns them together
    /// with the bookmarks of the sessions that ended last. Call this before appending anything.
    ///
    /// A writer starts each term with the bookmarks that it has taken over or received as marks.
    ///
    /// # Errors
    /// As [`bookmarks`](Self::bookmarks).
    pub fn inherit_bookmarks(&mut self) -> Result<Vec<Bookmark>> {
        self.bookmarks = self.read_bookmarks()?;
        Ok(self.bookmarks.all())
    }

    /// How far a session with a bookmark is appended.
    pub fn bookmark(&self, session: SessionId) -> Option<Bookmark> {
        self.bookmarks.get(session)
    }

    /// How many bookmarks of interrupted sessions have been evicted at
    /// [`MAX_BOOKMARKS`](super::MAX_BOOKMARKS) since the last call.
    pub fn take_forgotten(&mut self) -> u64 {
        std::mem::take(&mut self.bookmarks.forgotten)
    }

    /// The first sequence of the last term before the newest that has a message. A term's bookmarks
    /// and retained values come before its messages, so that term has them all.
    fn start_of_last_messages(&self) -> Result<Option<Sequence>> {
        let Some(newest) = self.term.as_ref().map(|term| term.header) else { return Ok(None) };
        let mut start = newest;
        while start.first_sequence == newest.first_sequence
            && let Some(number) = start.number.checked_sub(1)
            && let Some(earlier) = Term::header_of(&self.folder, number)?
        {
            start = earlier;
        }
        Ok(Some(start.first_sequence))
    }

    fn read_bookmarks(&self) -> Result<Bookmarks> {
        let Some(first) = self.start_of_last_messages()? else { return Ok(Bookmarks::default()) };
        // Reading starts one message earlier, so that no mark at the start of the term is skipped.
        let from = Sequence(first.0.saturating_sub(1));
        let seek = if from.0 == 0 { Seek::Earliest } else { Seek::Sequence(from) };
        Bookmarks::collect(self.lock.archive().reader(self.folder.name(), seek)?)
    }

    /// The number that the next message will get.
    pub fn appended(&self) -> Sequence {
        self.term.as_ref().map_or(Sequence(0), |term| term.end.sequence)
    }

    /// All messages below this number are in the files.
    pub fn written(&self) -> Sequence {
        self.term.as_ref().map_or(Sequence(0), |term| term.written.sequence)
    }

    /// All messages below this number have been synced.
    pub fn durable(&self) -> Sequence {
        self.term.as_ref().map_or(Sequence(0), |term| term.durable.sequence)
    }

    /// Does the disk work that the next [`append`](Self::append) or [`mark`](Self::mark) would
    /// need, so that the next such call cannot fail on the disk. Call this before taking a message
    /// that cannot be put back. The first call also stores what recovery found.
    ///
    /// # Errors
    /// When a batch cannot be written or a term cannot be begun.
    #[inline]
    pub fn make_room(&mut self) -> Result<()> {
        match &self.term {
            Some(term) if self.resuming || !term.is_open() => self.roll(),
            Some(term) if term.end.offset >= self.term_end => self.roll(),
            Some(term) if term.needs_flush() => self.flush(),
            Some(_) => Ok(()),
            None => self.roll(),
        }
    }

    /// Adds a whole message, which began at `position` in `session` and was received at `time`.
    /// Returns its number in the recording.
    ///
    /// # Errors
    /// As [`make_room`](Self::make_room), or [`ArchiveError::TooLong`]. The message is not added.
    #[inline]
    pub fn append(
        &mut self,
        payload: &[u8],
        session: SessionId,
        position: Position,
        time: Timestamp,
    ) -> Result<Sequence> {
        if self.labels.is_some() {
            return self.append_labelled(payload, session, position, time, &Label::default());
        }
        let length = payload.len();
        if length > MAX_RECORDED_MESSAGE {
            return Err(ArchiveError::TooLong { length });
        }
        self.make_room()?;
        let sequence = self.appended();
        let frame = Frame { length, is_mark: false, session, sequence, time, position };
        self.open_term().push(&frame, &[], payload);
        self.oldest_message.get_or_insert(time);
        self.bookmarks.on_message(session, position, length);
        Ok(sequence)
    }

    /// Adds a mark.
    ///
    /// # Errors
    /// As [`make_room`](Self::make_room). The mark is not added.
    pub fn mark(&mut self, mark: Mark, time: Timestamp) -> Result<()> {
        self.make_room()?;
        self.push_mark(mark, time);
        self.bookmarks.on_mark(mark);
        Ok(())
    }

    /// Writes all that has been appended, which wakes the followers.
    ///
    /// # Errors
    /// When only part of the data could be written. [`written`](Self::written) says how much.
    pub fn flush(&mut self) -> Result<()> {
        let Some(term) = &mut self.term else { return Ok(()) };
        term.flush()?;
        let fresh = &term.index.entries[self.shared_entries..];
        if fresh.len() >= SHARED_ENTRIES && term.is_open() {
            let mut bytes = Vec::with_capacity(fresh.len() * index::LENGTH);
            index::encode(fresh, term.header.salt, &mut bytes);
            // An error is harmless: without these entries, a seek in the open term only reads
            // further.
            let _ = self.progress.write(&bytes, PAIR_LENGTH + self.shared_entries * index::LENGTH);
            self.shared_entries += fresh.len();
        }
        Ok(())
    }

    /// Writes all that has been appended and makes it durable.
    ///
    /// # Errors
    /// As [`flush`](Self::flush), in which case what was written is still synced, or
    /// [`ArchiveError::SyncFailed`].
    pub fn sync(&mut self) -> Result<()> {
        // A seal or a new durable point would hide the last writer's failure, so the mark for that
        // failure is stored first.
        if self.resuming && self.follows_a_failure() {
            self.roll()?;
        }
        let flushed = self.flush();
        let Some(term) = &mut self.term else { return flushed };
        term.sync()?;
        term.trim_buffer();
        // An error is harmless: the durable point is a lower bound, so the old value is still
        // valid.
        let _ = self.store_progress(false);
        flushed
    }

    /// Syncs, and seals the newest term so that the next writer need not read it.
    ///
    /// # Errors
    /// As [`sync`](Self::sync). What was written stays, and the next writer recovers it.
    pub fn close(mut self) -> Result<()> {
        self.sync()?;
        self.term.as_mut().map_or(Ok(()), TermWriter::seal)
    }

    /// As [`close`](Self::close), for a writer that has every message and ends only because its
    /// driver does. See [`resume_seamlessly`](Self::resume_seamlessly).
    ///
    /// # Errors
    /// As [`close`](Self::close).
    pub fn suspend(mut self) -> Result<()> {
        self.sync()?;
        self.term.as_mut().map_or(Ok(()), TermWriter::seal)?;
        // An earlier interruption that has no mark yet must still get its mark.
        self.store_progress(!self.resuming || self.cut.seamless)
    }

    fn store_progress(&self, suspended: bool) -> Result<()> {
        let Some(term) = &self.term else { return Ok(()) };
        let progress = Progress { header: term.header, durable: term.durable, suspended };
        self.progress.write(&progress.encode(), 0)
    }

    /// Removes the oldest terms that exceed `retention`, and returns how many. A reader that is
    /// inside a removed term can still finish that term.
    ///
    /// # Errors
    /// When a file cannot be read or removed, or a term cannot be begun.
    pub fn retain(&mut self, retention: Retention, now: Timestamp) -> Result<usize> {
        self.retain_keeping(retention, now, None)
    }

    /// As [`retain`](Self::retain), but no term is removed that has a message from `keep` on.
    ///
    /// # Errors
    /// As [`retain`](Self::retain).
    pub fn retain_keeping(
        &mut self,
        retention: Retention,
        now: Timestamp,
        keep: Option<Sequence>,
    ) -> Result<usize> {
        // The newest term is never removed, so a quiet recording must roll to let its messages
        // expire.
        let aged = self.oldest_message.is_some_and(|time| retention.is_too_old(time, now));
        let rolled = if aged { self.roll().and_then(|()| self.sync()) } else { Ok(()) };
        // On a full disk the roll fails, but removing terms frees space, so the removal runs
        // anyway.
        let removed = retention::apply(&self.folder, retention, now, keep)?;
        rolled.map(|()| removed)
    }

    #[inline]
    fn open_term(&mut self) -> &mut TermWriter {
        self.term.as_mut().expect("a term is begun before its first frame")
    }

    fn push_mark(&mut self, mark: Mark, time: Timestamp) {
        if let Some((session, payload)) = mark.encode() {
            self.open_term().push_mark(&payload, session, time);
        }
    }

    /// Seals the newest term and begins the next.
    #[cold]
    fn roll(&mut self) -> Result<()> {
        let mut header = Header {
            version: if self.labels.is_some() { ARCHIVE_VERSION } else { PLAIN_VERSION },
            number: 0,
            salt: RandomState::new().hash_one(()),
            first_sequence: self.appended(),
            latest_before: Timestamp::MIN,
            previous_end: 0,
        };
        if let Some(term) = &mut self.term {
            term.seal()?;
            header.number = term.header.number + 1;
            header.latest_before = term.header.latest_before.max(term.index.latest);
            header.previous_end = term.end.offset;
        }
        // Readers take the header from the progress file while the new term file is empty.
        let durable = Point { offset: FRAMES_START, sequence: header.first_sequence };
        self.progress.write(&Progress { header, durable, suspended: false }.encode(), 0)?;
        let mut term = TermWriter::create(&self.folder, header)?;
        if let Some(previous) = self.term.take() {
            term.reuse_buffer(previous);
        }
        (self.term, self.shared_entries, self.oldest_message) = (Some(term), 0, None);
        self.labels.iter_mut().for_each(Labels::begin_term);
        let resumed = std::mem::take(&mut self.resuming);
        let now = if self.uses_clock { Timestamp::now() } else { header.latest_before };
        self.bookmarks.drop_ended();
        let bookmarks = self.bookmarks.all().into_iter().map(Mark::Bookmark);
        for mark in resumed.then_some(Mark::Resumed(self.cut)).into_iter().chain(bookmarks) {
            self.push_mark(mark, now);
        }
        self.push_retained(now);
        let opening = self.term.as_ref().map_or(0, |term| term.end.offset - FRAMES_START);
        self.term_end = self.term_length.max(BOOKMARK_SHARE * opening);
        if opening > 0 {
            self.flush()?;
        }
        // A failed sync of the new file's name is reported now, because `make_room` promises that
        // the next append succeeds.
        self.term.as_ref().map_or(Ok(()), TermWriter::check_failure)
    }
}
