//! Taking up seats in sessions, some of which have been read before.

use std::collections::VecDeque;

use termline_log::{EndReason, JoinError, Log, Position, Reader, Sequence, SessionId};

use super::Joined;

/// How many timed-out sessions are remembered, in case they come back.
const MAX_REMEMBERED: usize = 1024;

/// How far one subscriber read the sessions that timed out, so that one which comes back has its
/// loss reported and nothing repeated.
#[derive(Debug, Default)]
pub struct Rejoins(VecDeque<(SessionId, Position, Sequence)>);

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
        let mut reader = Reader::attach(log, joined.seat(), fragments)?;
        let earlier = self.0.iter().position(|&(session, ..)| session == id);
        match (earlier.and_then(|at| self.0.remove(at)), joined.wanted) {
            (Some((_, position, sequence)), _) if joined.resumed => {
                reader.continue_from(Some(position), sequence);
            }
            (_, Some(wanted)) => reader.continue_from(None, Sequence(wanted)),
            _ => {}
        }
        Ok(reader)
    }

    /// Drops a reader that has finished, after which its slot may be freed.
    pub fn retire(&mut self, reader: Reader) {
        if reader.log().ended() == Some(EndReason::TimedOut) {
            let (position, sequence) = reader.progress();
            self.0.push_front((reader.log().params().session, position, sequence));
            self.0.truncate(MAX_REMEMBERED);
        }
    }
}
