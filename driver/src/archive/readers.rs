//! The readers of one recording's sessions, which take turns at copying messages to the archive.

use std::collections::VecDeque;

use mio::Registry;
use termline_client::service::Rejoins;
use termline_log::archive::{Bookmark, Mark, RecordingWriter, Result, Timestamp};
use termline_log::{Loss, Sequence, SessionId, Stall, StallNotice};

use super::session::SessionReader;
use super::{RecorderEvent, RecorderShared, Slot};
use crate::epoll::unwatch;
use crate::protocol::LogId;

/// How many bytes are taken before they are written and released. The value is a little under the
/// writer's batch, so that they are one write. It is well under a default term, so that a publisher
/// can continue meanwhile.
const BATCH_BYTES: usize = 192 << 10;
/// How many bytes of one session are taken before the others are looked at and the clock is read
/// again. This bounds how far a backlog can get ahead of another session's message.
const TURN_BYTES: usize = 8 << 10;
/// A turn is longer where there are many sessions, so that looking at them all stays a small cost.
const TURN_BYTES_PER_SESSION: usize = 128;
/// How many sessions that were left out may wait to be marked.
const MAX_LEFT_OUT: usize = 8192;

#[derive(Default)]
pub(super) struct SessionReaders {
    /// The sessions being read, oldest first.
    active: Vec<SessionReader>,
    /// The places in `active` of the ended sessions that still have messages after their turn.
    unfinished: Vec<usize>,
    /// Slots that have no reader yet. A resumed session waits here until its earlier run is
    /// finished.
    waiting: VecDeque<Slot>,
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

    pub fn add(&mut self, slot: Slot) {
        self.waiting.push_back(slot);
        self.show_stall(self.stall.as_ref().map(|(stall, _)| *stall));
    }

    /// Tells the publishers that are held back why the recording is stalled. `None` withdraws the
    /// notices.
    pub fn show_stall(&mut self, stall: Option<Stall>) {
        let active = self.active.iter().map(|input| (input.reader.log(), input.reader.slot()));
        let waiting = self.waiting.iter().map(|it| (&it.log, it.joined.point().slot));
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

    /// Drops finished sessions and attaches readers to new sessions. Call this only when
    /// [`SessionReaders::release`] has been called for everything taken.
    pub fn refresh(
        &mut self,
        registry: &Registry,
        shared: &RecorderShared,
        writer: &RecordingWriter,
    ) {
        for input in
            self.active.extract_if(.., |input| input.reader.is_finished() && input.held.is_empty())
        {
            input.reader.log().bell().inspect(|bell| unwatch(registry, bell));
            self.rejoins.retire(input.reader);
            shared.report(RecorderEvent::Left(input.intake.index, input.log));
        }
        for _ in 0..self.waiting.len() {
            let Some(Slot { joined, log, from, intake }) = self.waiting.pop_front() else { break };
            let session = log.params().session;
            if joined.resumed && self.active.iter().any(|input| input.session() == session) {
                self.waiting.push_back(Slot { joined, log, from, intake });
                continue;
            }
            let is_same = |known: &Bookmark| {
                joined.resumed && known.initial_term_id == log.params().initial_term_id
            };
            let from = from.or(writer.bookmark(session).filter(is_same));
            match self.rejoins.attach(log, &joined, false) {
                Ok(reader) => {
                    let mut input = SessionReader::new(&joined, reader, from, intake, registry);
                    if self.ending {
                        input.wind_down();
                    }
                    self.active.push(input);
                }
                Err(error) => {
                    shared.report(RecorderEvent::Problem(format!(
                        "session {session} is left out: {error}"
                    )));
                    shared.report(RecorderEvent::Left(intake.index, LogId(joined.log)));
                    self.leave_out(session);
                }
            }
        }
    }

    /// Gives the sessions turns at appending, and adds the number of messages and marks to
    /// `taken`. The messages hold their publishers back until [`SessionReaders::release`].
    pub fn take(&mut self, writer: &mut RecordingWriter, taken: &mut usize) -> Result<()> {
        let turn = match self.active.len() {
            1 => BATCH_BYTES,
            count => (count * TURN_BYTES_PER_SESSION).clamp(TURN_BYTES, BATCH_BYTES),
        };
        let mut bytes = 0;
        while bytes < BATCH_BYTES {
            let before = bytes;
            self.unfinished.clear();
            for at in 0..self.active.len() {
                // The rest of an ended session must be recorded before its successor.
                let input = &self.active[at];
                let waits = self.unfinished.iter().any(|&it| input.may_succeed(&self.active[it]));
                let input = &mut self.active[at];
                let used = if waits { 0 } else { input.take(writer, turn, taken)? };
                if (waits || used >= turn) && input.reader.log().ended().is_some() {
                    self.unfinished.push(at);
                }
                bytes += used;
            }
            if bytes - before < turn {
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

    /// Tells the publishers that what was taken has been stored, as far as it is `confirmed`. The
    /// recording ends at `written`.
    pub fn release(&mut self, written: Sequence, confirmed: Sequence) {
        self.active.iter_mut().for_each(|it| it.held.release(&mut it.reader, written, confirmed));
    }

    /// Whether any message waits for the recording's mirrors.
    pub fn holds_any(&self) -> bool {
        self.active.iter().any(|input| !input.held.is_empty())
    }

    /// Whether a session has ended, and waits only to be dropped.
    pub fn has_finished(&self) -> bool {
        self.active.iter().any(|input| input.reader.is_finished() && input.held.is_empty())
    }

    /// Asks every session to ring its bell at its next commit.
    pub fn arm(&self) {
        self.active.iter().for_each(|input| input.reader.log().expect_commit());
    }

    pub fn are_all_watched(&self) -> bool {
        self.active.iter().all(|input| input.watched)
    }
}
