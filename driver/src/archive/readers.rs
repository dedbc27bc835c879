//! The readers of one recording's sessions, which copy messages to the archive.

use std::collections::VecDeque;

use mio::{Registry, Token};
use termline_client::control::Joined;
use termline_client::service::Rejoins;
use termline_log::archive::{
    Bookmark, Description, Label, MAX_RECORDED_MESSAGE, Mark, RecordingWriter, Result, Timestamp,
};
use termline_log::{
    EndReason, Item, Log, LogKind, Loss, MAX_MESSAGE_LIMIT, Message, Position, Reader, Sequence,
    SessionId, Stall, StallNotice,
};

use super::{RecorderEvent, RecorderShared};
use crate::epoll::{unwatch, watch};
use crate::protocol::LogId;

const BELL: Token = Token(1);
/// How many bytes of one session are taken before they are written and released. The value is a
/// little under the writer's batch, so that a turn is one write. It is well under a default term,
/// so that the publisher can continue meanwhile.
const TURN_BYTES: usize = 192 << 10;
/// The bytes that a message or mark costs beyond its payload, rounded up.
const ITEM_BYTES: usize = 48;
/// How many sessions that were left out may wait to be marked.
const MAX_LEFT_OUT: usize = 8192;

// A message that has been read cannot be put back, so the archive must accept every length that a
// log can hold.
const _: () = assert!(MAX_MESSAGE_LIMIT <= MAX_RECORDED_MESSAGE);

struct SessionReader {
    log: LogId,
    reader: Reader,
    /// The first sequence number of the session, until the session's start has been marked.
    unmarked: Option<Sequence>,
    /// Whether the log's bell wakes the recorder.
    watched: bool,
    /// Where to stop, once the recording is ending.
    last: Option<Position>,
    /// How far the session is recorded, if the session can outlive this driver.
    resume: Option<ResumePoint>,
    /// An earlier recorder stored the messages that start before this position.
    recorded_to: Position,
    /// The declared encoding of a topic's session.
    description: Option<Description>,
}

/// A bookmark, and whether the writer can derive the bookmark from what it has been given.
#[derive(Clone, Copy)]
struct ResumePoint {
    bookmark: Bookmark,
    marked: bool,
}

impl ResumePoint {
    /// Writes the bookmark unless the writer can derive it, and returns the number of marks
    /// written.
    #[inline]
    fn mark(&mut self, writer: &mut RecordingWriter) -> Result<usize> {
        if self.marked {
            return Ok(0);
        }
        writer.mark(Mark::Bookmark(self.bookmark), Timestamp::now())?;
        self.marked = true;
        Ok(1)
    }

    #[inline]
    fn pass(&mut self, message: &Message<'_>) {
        // A shared publication leaves sequence numbers unused, so the writer cannot derive this
        // message's number by counting. A topic's message has its number in its label.
        let expected = std::mem::replace(&mut self.bookmark.next, message.sequence());
        if expected != message.sequence() && message.declaration().is_none() {
            self.marked = false;
        }
        self.bookmark.pass(message);
    }
}

#[derive(Default)]
pub(super) struct SessionReaders {
    /// The sessions being read, oldest first.
    active: Vec<SessionReader>,
    /// Slots that have no reader yet. A resumed session waits here until its earlier run is
    /// finished.
    waiting: VecDeque<(Joined, Log, Option<Bookmark>)>,
    /// Sessions that could not be joined, and whose gaps have not been marked yet.
    left_out: VecDeque<SessionId>,
    /// Why the recording is stalled, and the notices that tell its publishers.
    stall: Option<(Stall, Vec<StallNotice>)>,
    rejoins: Rejoins,
    ending: bool,
}

impl SessionReaders {
    /// Queues a gap mark for a session that the recording cannot join.
    pub fn leave_out(&mut self, session: SessionId) {
        // The queue fills only while the recording is stalled, and the marks already queued warn
        // its readers.
        if self.left_out.len() < MAX_LEFT_OUT {
            self.left_out.push_back(session);
        }
    }

    pub fn add(&mut self, joined: Joined, log: Log, from: Option<Bookmark>) {
        self.waiting.push_back((joined, log, from));
        self.show_stall(self.stall.as_ref().map(|(stall, _)| *stall));
    }

    /// Tells the publishers that are held back why the recording is stalled. `None` withdraws the
    /// notices.
    pub fn show_stall(&mut self, stall: Option<Stall>) {
        let active = self.active.iter().map(|input| (input.reader.log(), input.reader.slot()));
        let waiting = self.waiting.iter().map(|(joined, log, _)| (log, joined.point().slot));
        let held = active
            .chain(waiting)
            .filter(|(log, slot)| log.readers().status(*slot).is_some_and(|(role, _)| role.holds));
        // The new notices are posted before the old are dropped, so a stall never seems to lift.
        self.stall = stall
            .map(|stall| (stall, held.map(|(log, _)| StallNotice::post(log, stall)).collect()));
    }

    /// Makes each running session's current tail the point at which recording stops.
    pub fn wind_down(&mut self) {
        self.ending = true;
        self.active.iter_mut().for_each(SessionReader::wind_down);
    }

    /// Drops finished sessions and attaches readers to new sessions. Call this only when everything
    /// taken has been released.
    pub fn refresh(
        &mut self,
        registry: &Registry,
        shared: &RecorderShared,
        writer: &RecordingWriter,
    ) {
        for input in self.active.extract_if(.., |input| input.reader.is_finished()) {
            input.reader.log().bell().inspect(|bell| unwatch(registry, bell));
            self.rejoins.retire(input.reader);
            shared.report(RecorderEvent::Left(input.log));
        }
        for _ in 0..self.waiting.len() {
            let Some((joined, log, from)) = self.waiting.pop_front() else { break };
            let session = log.params().session;
            if joined.resumed && self.active.iter().any(|input| input.session() == session) {
                self.waiting.push_back((joined, log, from));
                continue;
            }
            let is_same = |known: &Bookmark| {
                joined.resumed && known.initial_term_id == log.params().initial_term_id
            };
            let from = from.or(writer.bookmark(session).filter(is_same));
            match self.rejoins.attach(log, &joined, false) {
                Ok(reader) => {
                    let mut input = SessionReader::new(&joined, reader, from, registry);
                    if self.ending {
                        input.wind_down();
                    }
                    self.active.push(input);
                }
                Err(error) => {
                    shared.report(RecorderEvent::Problem(format!(
                        "session {session} is left out: {error}"
                    )));
                    shared.report(RecorderEvent::Left(LogId(joined.log)));
                    self.leave_out(session);
                }
            }
        }
    }

    /// Gives each session a turn at appending, and adds the number of messages and marks to
    /// `taken`. The messages hold their publishers back until [`SessionReaders::release`].
    pub fn take(&mut self, writer: &mut RecordingWriter, taken: &mut usize) -> Result<()> {
        for input in &mut self.active {
            let caught_up = input.take(writer, taken)?;
            // The rest of an ended session must be recorded before its successor.
            if !caught_up && input.reader.log().ended().is_some() {
                break;
            }
        }
        while let Some(&session) = self.left_out.front() {
            writer.mark(Mark::Gap(Loss::new(session, 0, None)), Timestamp::now())?;
            self.left_out.pop_front();
            *taken += 1;
        }
        Ok(())
    }

    /// Tells the publishers that everything taken has been stored.
    pub fn release(&mut self) {
        self.active.iter_mut().for_each(|input| input.reader.release());
    }

    /// Asks every session to ring its bell at its next commit.
    pub fn arm(&self) {
        self.active.iter().for_each(|input| input.reader.log().expect_commit());
    }

    pub fn are_all_watched(&self) -> bool {
        self.active.iter().all(|input| input.watched)
    }
}

impl SessionReader {
    fn new(
        joined: &Joined,
        mut reader: Reader,
        from: Option<Bookmark>,
        registry: &Registry,
    ) -> Self {
        let watched = reader.log().bell().is_some_and(|bell| watch(registry, bell, BELL).is_ok());
        if let Some(from) = from {
            // Padding may follow the bookmark, so sequence numbers, not positions, show whether
            // anything is missing.
            let whole = reader.log().params().sequenced && reader.progress().1 <= from.next;
            reader.continue_from((!whole).then_some(from.position), from.next);
            if from.incomplete {
                reader.missed_before(from.position.max(Position(1)));
            }
        }
        // A resumed session continues from its earlier run, whatever the join point says.
        let ((position, next), params) = (reader.progress(), *reader.log().params());
        let (session, initial_term_id) = (params.session, params.initial_term_id);
        let incomplete = reader.intact_from() > Position(0);
        let bookmark = Bookmark { session, initial_term_id, next, position, incomplete };
        let bookmark = from.unwrap_or(bookmark);
        let declaration = reader.declaration();
        let feed = declaration.and_then(|it| it.feed);
        let description = declaration.and_then(|it| it.encoding.as_ref()).map(Description::of);
        let is_snapshot = feed.is_some_and(|feed| feed.is_snapshot);
        Self {
            log: LogId(joined.log),
            reader,
            description,
            unmarked: (from.is_none() && !is_snapshot).then_some(next),
            watched,
            last: None,
            // A feed's positions and sequences are not those of the session that it stands for.
            resume: (params.kind == LogKind::Image && feed.is_none())
                .then_some(ResumePoint { bookmark, marked: false }),
            recorded_to: from.map_or(Position(0), |from| from.position),
        }
    }

    fn session(&self) -> SessionId {
        self.reader.log().params().session
    }

    fn wind_down(&mut self) {
        self.last = Some(self.reader.log().tail().position);
    }

    /// Appends one turn of the session, and returns whether the reader has caught up.
    fn take(&mut self, writer: &mut RecordingWriter, taken: &mut usize) -> Result<bool> {
        let declaration = self.reader.declaration();
        let (is_topic, feed) = (declaration.is_some(), declaration.and_then(|it| it.feed));
        let is_snapshot = feed.is_some_and(|feed| feed.is_snapshot);
        // A snapshot's marks keep its own id, so that they cannot disturb the live session's.
        let live_feed = feed.filter(|feed| !feed.is_snapshot);
        let (session, time) = (live_feed.map_or(self.session(), |it| it.session), Timestamp::now());
        if is_topic {
            writer.use_labels();
        }
        if let Some(first) = self.unmarked {
            writer.mark(Mark::SessionBegan { session, first }, time)?;
            self.unmarked = None;
            *taken += 1;
        }
        let past = self.last.is_some_and(|last| self.reader.progress().0 >= last);
        if past && self.reader.log().ended().is_none() {
            return Ok(true);
        }
        let mut bytes = 0;
        while bytes < TURN_BYTES {
            // Everything that can fail is done here, before an item is taken.
            writer.make_room()?;
            if let Some(resume) = self.resume.as_mut().filter(|_| !self.reader.is_finished()) {
                *taken += resume.mark(writer)?;
                writer.make_room()?;
            }
            let found = self.reader.poll_held(1, |item| {
                let appended = match item {
                    Item::Message(message) if message.position() < self.recorded_to => Ok(()),
                    Item::Message(message) => {
                        if let Some(resume) = &mut self.resume {
                            resume.pass(&message);
                        }
                        bytes += message.len();
                        fetch_ahead(&message);
                        let position = message.position();
                        if is_topic {
                            let label = Label::of(&message, self.description.as_ref());
                            writer
                                .append_labelled(
                                    &message,
                                    message.session(),
                                    position,
                                    time,
                                    &label,
                                )
                                .map(drop)
                        } else {
                            writer.append(&message, session, position, time).map(drop)
                        }
                    }
                    Item::Loss(mut loss) => {
                        loss.session = session;
                        if let Some(resume) = &mut self.resume {
                            resume.bookmark.skip(loss.messages.unwrap_or(0));
                        }
                        writer.mark(Mark::Gap(loss), time)
                    }
                    Item::End(EndReason::Closed) if is_snapshot => Ok(()),
                    Item::End(reason) => writer.mark(Mark::SessionEnded { session, reason }, time),
                };
                appended.expect("room has been made, and no log holds too long a message or name");
            });
            if found == 0 {
                return Ok(true);
            }
            bytes += ITEM_BYTES;
            *taken += 1;
        }
        Ok(false)
    }
}

/// Prefetches the part of the log that lies a few messages ahead. Those bytes are in the
/// publisher's cache, and would otherwise be fetched only between one checksum and the next.
#[inline]
fn fetch_ahead(message: &[u8]) {
    const AHEAD: usize = 4096;
    for offset in (0..AHEAD.min(message.len() + 64)).step_by(64) {
        let _line = message.as_ptr().wrapping_add(AHEAD + offset);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch changes nothing and cannot fault, whatever the address.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_line.cast());
        }
    }
}
