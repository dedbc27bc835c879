//! Copying one session from its log to the archive.

use std::sync::Arc;

use mio::{Registry, Token};
use termline_client::control::Joined;
use termline_log::archive::{
    Bookmark, Description, Label, MAX_RECORDED_MESSAGE, Mark, RecordingWriter, Result, Timestamp,
};
use termline_log::{
    EndReason, Item, LogKind, MAX_MESSAGE_LIMIT, Message, Position, Reader, Sequence, SessionId,
};

use super::Intake;
use super::mirror::Held;
use crate::epoll::watch;
use crate::protocol::LogId;

const BELL: Token = Token(1);
/// The bytes that a message or mark costs beyond its payload, rounded up.
const ITEM_BYTES: usize = 48;

// A message that has been read cannot be put back, so the archive must accept every length that a
// log can hold.
const _: () = assert!(MAX_MESSAGE_LIMIT <= MAX_RECORDED_MESSAGE);

pub(super) struct SessionReader {
    pub log: LogId,
    pub reader: Reader,
    /// What waits for the recording's mirrors.
    pub held: Held,
    pub intake: Arc<Intake>,
    /// The first sequence number of the session, until the session's start has been marked.
    unmarked: Option<Sequence>,
    /// Whether the log's bell wakes the recorder.
    pub watched: bool,
    /// Where to stop, once the recording is ending.
    last: Option<Position>,
    /// How far the session is recorded, if the session can outlive this driver.
    resume: Option<ResumePoint>,
    /// An earlier recorder stored the messages that start before this position.
    recorded_to: Position,
    /// The declared encoding of a topic's session, or the channel of any other among several.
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

impl SessionReader {
    pub fn new(
        joined: &Joined,
        mut reader: Reader,
        from: Option<Bookmark>,
        intake: Arc<Intake>,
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
            held: Held::default(),
            description: description.or_else(|| intake.description.clone()),
            intake,
            unmarked: (from.is_none() && !is_snapshot).then_some(next),
            watched,
            last: None,
            // A feed's positions and sequences are not those of the session that it stands for.
            resume: (params.kind == LogKind::Image && feed.is_none())
                .then_some(ResumePoint { bookmark, marked: false }),
            recorded_to: from.map_or(Position(0), |from| from.position),
        }
    }

    /// Whether this session can have later messages of a stream or topic that `earlier` has.
    pub fn may_succeed(&self, earlier: &Self) -> bool {
        let topics = self.reader.declaration().zip(earlier.reader.declaration());
        self.intake.index == earlier.intake.index
            && topics.is_none_or(|(one, other)| one.pattern.overlaps(&other.pattern))
    }

    pub fn session(&self) -> SessionId {
        self.reader.log().params().session
    }

    pub fn wind_down(&mut self) {
        self.last = Some(self.reader.log().tail().position);
    }

    /// Appends one turn of the session, and returns its bytes. They are fewer than `turn` only if
    /// the reader has caught up.
    pub fn take(
        &mut self,
        writer: &mut RecordingWriter,
        turn: usize,
        taken: &mut usize,
    ) -> Result<usize> {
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
            return Ok(0);
        }
        let mut bytes = 0;
        while bytes < turn {
            // Everything that can fail is done here, before an item is taken.
            writer.make_room()?;
            if let Some(resume) = self.resume.as_mut().filter(|_| !self.reader.is_finished()) {
                *taken += resume.mark(writer)?;
                writer.make_room()?;
            }
            let found = self.reader.poll_held(1, |item| {
                let appended = match item {
                    Item::Message(message) if message.position() < self.recorded_to => Ok(()),
                    Item::Message(message) if !self.intake.wants(&message) => Ok(()),
                    // A recorder that resumes is offered the values that it has.
                    Item::Message(message) if is_snapshot && writer.has_retained(&message) => {
                        Ok(())
                    }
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
                        } else if let Some(channel) = &self.description {
                            let label = Label { description: Some(channel), ..Label::default() };
                            writer
                                .append_labelled(&message, session, position, time, &label)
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
                break;
            }
            bytes += ITEM_BYTES;
            *taken += 1;
        }
        if is_topic {
            *taken += self.mark_passed_over(writer)?;
        }
        Ok(bytes)
    }

    /// Moves the bookmark past the names that are not recorded, before they are confirmed.
    /// Otherwise the next recorder would take them for a gap. Returns the number of marks written.
    fn mark_passed_over(&mut self, writer: &mut RecordingWriter) -> Result<usize> {
        let Some(resume) = self.resume.as_mut().filter(|_| !self.reader.is_finished()) else {
            return Ok(0);
        };
        let (position, next) = self.reader.progress();
        if next > resume.bookmark.next {
            (resume.bookmark.next, resume.bookmark.position, resume.marked) =
                (next, position, false);
        }
        resume.mark(writer)
    }
}

impl Intake {
    #[inline]
    fn wants(&self, message: &Message<'_>) -> bool {
        let matches = |name| self.patterns.iter().any(|pattern| pattern.matches(name));
        self.patterns.len() < 2 || message.topic().is_some_and(matches)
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
