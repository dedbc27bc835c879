//! Continuing a session where its earlier reader stopped, after a timeout or under a new driver.

use std::collections::VecDeque;

use termline_log::{EndReason, JoinError, Log, LogKind, Position, Reader, Sequence, SessionId};

use crate::control::Joined;

/// How many ended sessions are remembered in case they come back: as many as a driver can have.
pub(super) const MAX_REMEMBERED: usize = 8192;

/// One subscriber's progress in the sessions that timed out. When such a session comes back, its
/// loss is reported and no message is repeated.
#[derive(Debug, Default)]
pub struct Rejoins(VecDeque<(SessionId, Progress)>);

/// How far a subscriber had read a session when its reader finished.
#[derive(Clone, Copy, Debug)]
struct Progress {
    position: Position,
    sequence: Sequence,
    intact_from: Position,
}

impl Progress {
    fn of(reader: &Reader) -> Self {
        let (position, sequence) = reader.progress();
        Self { position, sequence, intact_from: reader.intact_from() }
    }

    /// Makes `reader` continue from this point.
    fn resume(self, reader: &mut Reader) {
        reader.continue_from(Some(self.position), self.sequence);
        reader.missed_before(self.intact_from);
    }
}

impl Rejoins {
    /// Attaches a reader at a join point. If `joined` is resumed, the session's earlier reader must
    /// have been [retired](Self::retire) first.
    ///
    /// # Errors
    /// As for [`Reader::attach`].
    pub fn attach(
        &mut self,
        log: Log,
        joined: &Joined,
        fragments: bool,
    ) -> Result<Reader, JoinError> {
        let id = log.params().session;
        let mut reader = Reader::attach(log, joined.point(), fragments)?;
        if let Some(topic) = &joined.topic {
            reader.set_topic(topic.declaration.clone(), Some(&topic.wanted));
        }
        let earlier = self.0.iter().position(|&(session, ..)| session == id);
        match (earlier.and_then(|at| self.0.remove(at)), joined.wanted) {
            (Some((_, progress)), _) if joined.resumed => progress.resume(&mut reader),
            (_, Some(wanted)) => reader.continue_from(None, Sequence(wanted)),
            _ => {}
        }
        Ok(reader)
    }

    /// Drops a reader that has finished, after which its slot may be freed.
    pub fn retire(&mut self, reader: Reader) {
        if reader.log().ended() == Some(EndReason::TimedOut) {
            self.0.push_front((reader.log().params().session, Progress::of(&reader)));
            self.0.truncate(MAX_REMEMBERED);
        }
    }
}

/// Identifies one run of a session across drivers.
#[derive(Clone, Copy, PartialEq, Eq)]
struct RunId {
    session: SessionId,
    run: u64,
    initial_term_id: i32,
}

/// A subscription's progress in the sessions of other hosts, which can outlive this host's driver.
/// The newest comes first.
#[derive(Default)]
pub(super) struct RemoteProgress(VecDeque<(RunId, Progress)>);

impl RemoteProgress {
    /// Records a finished reader's progress. A closed session is recorded too, because a sender
    /// that missed the acknowledgement of the close offers the session to the next driver.
    pub fn note(&mut self, reader: &Reader, joined: &Joined) {
        if reader.log().params().kind == LogKind::Image {
            let run_id = run_id(reader, joined);
            self.0.retain(|(other, ..)| *other != run_id);
            self.0.truncate(MAX_REMEMBERED - 1);
            self.0.push_front((run_id, Progress::of(reader)));
        }
    }

    /// Makes a reader from a new driver continue where its session was left, and returns whether
    /// the session had been read before. A session that began in the meantime is expected from its
    /// first message.
    pub fn resume(&self, reader: &mut Reader, joined: &Joined) -> bool {
        let (wanted, point) = (run_id(reader, joined), joined.point());
        let sequenced = reader.log().params().sequenced;
        // Aeron never rewinds for a new receiver, so joining at an earlier position means a new
        // run.
        let known = self.0.iter().find(|&&(run_id, progress)| {
            run_id == wanted && (sequenced || progress.position <= point.position)
        });
        match known {
            Some(&(_, progress)) => progress.resume(reader),
            None if point.exact || joined.wanted.is_some() => {}
            None => reader.continue_from(None, Sequence(0)),
        }
        known.is_some()
    }
}

fn run_id(reader: &Reader, joined: &Joined) -> RunId {
    let params = reader.log().params();
    RunId { session: params.session, run: joined.run, initial_term_id: params.initial_term_id }
}
