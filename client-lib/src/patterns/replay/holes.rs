//! Decides which of a recording's marks mean that messages may be missing.

use std::collections::HashSet;

use termline_log::archive::{Entry, Mark, RecordingReader};
use termline_log::{EndReason, Loss, LossCause, Message, SessionId};

/// More sessions than a driver can have at once.
const MAX_OPEN: usize = 16_384;

/// How many entries are searched for the return of a session that broke off.
const LOOK_AHEAD: usize = 65_536;

/// Turns marks into the losses that a replay reports.
#[derive(Default)]
pub(super) struct Holes {
    /// The sessions that have been seen since the recorder last resumed, and have not ended.
    open: HashSet<SessionId>,
    /// The last message's session, while it is in `open`.
    latest: Option<SessionId>,
    /// Whether the recorder's absence has been reported since the last message.
    absence_reported: bool,
}

impl Holes {
    #[inline]
    pub fn on_message(&mut self, message: &Message<'_>) {
        self.absence_reported = false;
        // A retained value's session may have ended long ago.
        let session = message.session();
        if !message.is_retained() && self.latest.replace(session) != Some(session) {
            self.note_open(session);
        }
    }

    #[cold]
    pub fn on_mark(&mut self, mark: Mark) -> Option<Loss> {
        match mark {
            Mark::Gap(loss) => Some(loss),
            Mark::SessionBegan { session, first } => {
                self.note_open(session);
                (first.0 > 0).then(|| unmeasured(session, LossCause::JoinedLate(first)))
            }
            Mark::SessionEnded { session, reason } => {
                self.open.remove(&session);
                self.latest = None;
                let cause = LossCause::BrokeOff(reason);
                (reason != EndReason::Closed).then(|| unmeasured(session, cause))
            }
            Mark::Resumed(cut) if cut.seamless || (self.absence_reported && cut.is_empty()) => None,
            Mark::Resumed(cut) => {
                let messages = (cut.durable_messages > 0).then_some(cut.durable_messages);
                let mut loss = self.on_absence();
                (loss.bytes, loss.messages) = (cut.bytes, messages);
                Some(loss)
            }
            _ => None,
        }
    }

    /// Whether a session would be cut short if the recorder were gone.
    pub fn has_open_session(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn on_absence(&mut self) -> Loss {
        self.open.clear();
        (self.latest, self.absence_reported) = (None, true);
        unmeasured(SessionId(0), LossCause::RecorderAway)
    }

    fn note_open(&mut self, session: SessionId) {
        if self.open.len() < MAX_OPEN {
            self.open.insert(session);
        }
    }
}

/// Whether `mark` ends a session that soon continues in the recording. In that case a gap mark at
/// the continuation reports anything that is missing. `reader` opens a reader just before `mark`.
pub(super) fn is_continued(mark: Mark, reader: impl FnOnce() -> Option<RecordingReader>) -> bool {
    let Mark::SessionEnded { session, reason: EndReason::TimedOut | EndReason::DriverStopped } =
        mark
    else {
        return false;
    };
    let Some(mut reader) = reader() else { return false };
    let mut passed = false;
    for _ in 0..LOOK_AHEAD {
        // The replay reports the error when it reaches this entry.
        let Ok(Some(entry)) = reader.read() else { break };
        match entry {
            Entry::Mark { mark: found, .. } if found == mark => passed = true,
            _ if !passed => {}
            Entry::Message { message, .. } if message.is_retained() => {}
            Entry::Message { message, .. } if message.session() == session => return true,
            Entry::Mark { mark: Mark::SessionEnded { session: it, .. }, .. } if it == session => {
                return true;
            }
            Entry::Mark { mark: Mark::SessionBegan { session: it, .. }, .. } if it == session => {
                break;
            }
            _ => {}
        }
    }
    false
}

/// A loss of unknown size.
pub(super) fn unmeasured(session: SessionId, cause: LossCause) -> Loss {
    Loss::new(session, 0, None).caused_by(cause)
}
