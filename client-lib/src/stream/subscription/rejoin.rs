//! Taking up seats in sessions, some of which have been read before.

use std::collections::VecDeque;

use termline_log::{EndReason, JoinError, Log, Position, Reader, Sequence, SessionId};

use crate::control::Joined;

/// How many timed-out sessions are remembered, in case they come back: as many as a driver can have.
const MAX_REMEMBERED: usize = 8192;

/// How far one subscriber read the sessions that timed out, so that one which comes back has its
/// loss reported and nothing repeated.
#[derive(Debug, Default)]
pub struct Rejoins(VecDeque<(SessionId, Progress)>);

/// How far a subscriber had read a session when its reader finished.
#[derive(Clone, Copy, Debug)]
pub(super) struct Progress {
    pub position: Position,
    sequence: Sequence,
    intact_from: Position,
}

impl Progress {
    pub fn of(reader: &Reader) -> Self {
        let (position, sequence) = reader.progress();
        Self { position, sequence, intact_from: reader.intact_from() }
    }

    /// Has `reader` go on from here.
    pub fn resume(self, reader: &mut Reader) {
        reader.continue_from(Some(self.position), self.sequence);
        reader.missed_before(self.intact_from);
    }
}

impl Rejoins {
    /// Makes the reader for a seat. If `joined` is resumed, the session's earlier reader must have
    /// been [retired](Self::retire) first.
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
