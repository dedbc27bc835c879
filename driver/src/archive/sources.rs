//! The sessions that one recording is taking, and the copying of their messages.

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use termline_client::control::{Joined, Rejoins};
use termline_log::archive::{ArchiveError, MAX_RECORDED_MESSAGE, Mark, RecordingWriter, Timestamp};
use termline_log::{Item, Log, MAX_MESSAGE_LIMIT, Position, Reader, Sequence, SessionId};

use super::{Link, Report};
use crate::protocol::LogId;

const BELL: Token = Token(1);
/// How much of one session is taken before it is written and released. It is a little under the
/// writer's batch, so that a turn is one write, and well under a default term, so that the
/// publisher can go on meanwhile.
const TURN_BYTES: usize = 192 << 10;
/// What an item costs beyond its payload, rounded up.
const ITEM_BYTES: usize = 48;

// A message that has been read cannot be put back, so the archive must not refuse one.
const _: () = assert!(MAX_MESSAGE_LIMIT <= MAX_RECORDED_MESSAGE);

struct Source {
    log: LogId,
    reader: Reader,
    /// The number of its first message, until its start has been marked.
    unmarked: Option<Sequence>,
    /// Whether its bell wakes the recorder.
    watched: bool,
    /// Where to stop, once the recording is ending.
    last: Option<Position>,
}

#[derive(Default)]
pub(super) struct Sources {
    /// Oldest first.
    active: Vec<Source>,
    /// Seats not yet taken up. One may wait for an earlier run of its session to be finished.
    waiting: VecDeque<(Joined, Log)>,
    rejoins: Rejoins,
    ending: bool,
}

impl Sources {
    pub fn add(&mut self, joined: Joined, log: Log) {
        self.waiting.push_back((joined, log));
    }

    /// From now on, takes no more of a running session than it has at present.
    pub fn wind_down(&mut self) {
        self.ending = true;
        self.active.iter_mut().for_each(Source::wind_down);
    }

    /// Lets finished sessions go and takes in new ones. Call it only when all that was taken has
    /// been released.
    pub fn refresh(&mut self, registry: &Registry, link: &Link) {
        for source in self.active.extract_if(.., |source| source.reader.is_finished()) {
            if let Some(bell) = source.reader.log().bell() {
                // It fails only if the bell was not being watched.
                let _ = registry.deregister(&mut SourceFd(&bell.as_fd().as_raw_fd()));
            }
            self.rejoins.retire(source.reader);
            link.report(Report::Left(source.log));
        }
        for _ in 0..self.waiting.len() {
            let Some((joined, log)) = self.waiting.pop_front() else { break };
            let session = log.params().session;
            if joined.resumed && self.active.iter().any(|source| source.session() == session) {
                self.waiting.push_back((joined, log));
                continue;
            }
            match self.rejoins.attach(log, &joined, false) {
                Ok(reader) => {
                    let mut source = Source::new(&joined, reader, registry);
                    if self.ending {
                        source.wind_down();
                    }
                    self.active.push(source);
                }
                Err(error) => {
                    link.report(Report::Problem(format!("session {session} is left out: {error}")));
                    link.report(Report::Left(LogId(joined.log)));
                }
            }
        }
    }

    /// Gives each session a turn at appending, and counts its messages and marks in `taken`. They
    /// go on holding their publishers back until [`Sources::release`].
    pub fn take(
        &mut self,
        writer: &mut RecordingWriter,
        taken: &mut usize,
    ) -> Result<(), ArchiveError> {
        for source in &mut self.active {
            let caught_up = source.take(writer, taken)?;
            // The rest of an ended session goes before its successor.
            if !caught_up && source.reader.log().ended().is_some() {
                break;
            }
        }
        Ok(())
    }

    /// Tells the publishers that all that was taken is stored.
    pub fn release(&mut self) {
        self.active.iter_mut().for_each(|source| source.reader.release());
    }

    /// Asks every session to ring at its next commit.
    pub fn arm(&self) {
        self.active.iter().for_each(|source| source.reader.log().expect_commit());
    }

    pub fn are_all_watched(&self) -> bool {
        self.active.iter().all(|source| source.watched)
    }
}

impl Source {
    fn new(joined: &Joined, reader: Reader, registry: &Registry) -> Self {
        let watched = reader.log().bell().is_some_and(|bell| {
            let fd = bell.as_fd().as_raw_fd();
            registry.register(&mut SourceFd(&fd), BELL, Interest::READABLE).is_ok()
        });
        // A session that resumes goes on from its earlier run, whatever the seat says.
        let unmarked = Some(reader.progress().1);
        Self { log: LogId(joined.log), reader, unmarked, watched, last: None }
    }

    fn session(&self) -> SessionId {
        self.reader.log().params().session
    }

    fn wind_down(&mut self) {
        self.last = Some(self.reader.log().tail().0);
    }

    /// Returns whether it took all that there was.
    fn take(
        &mut self,
        writer: &mut RecordingWriter,
        taken: &mut usize,
    ) -> Result<bool, ArchiveError> {
        let (session, time) = (self.session(), Timestamp::now());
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
            // Whatever can fail does so here, before an item is taken.
            writer.make_room()?;
            let found = self.reader.poll_held(1, |item| {
                let appended = match item {
                    Item::Message(message) => {
                        bytes += message.len();
                        writer.append(&message, session, message.position(), time).map(drop)
                    }
                    Item::Loss(loss) => writer.mark(Mark::Gap(loss), time),
                    Item::End(reason) => writer.mark(Mark::SessionEnded { session, reason }, time),
                };
                appended.expect("room has been made, and no log holds too long a message");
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
