//! Tracking which of a publication's messages the receivers have confirmed.

use std::ops::Range;

use termline_log::{Position, Sequence, Writer};

use super::Publication;
use crate::{Error, Reason, Unattended};

/// What a publication remembers of its last flush.
pub(super) struct Flushed {
    /// The log's count of unread gaps when the publication was added.
    first_gaps: u64,
    /// The last flush. The next one does not report the same gap or loss again.
    last: Checkpoint,
    /// The last flush that found nothing missed. What was missed since then is still in doubt.
    clean: Checkpoint,
    /// No message before this one is in doubt.
    settled: Sequence,
    /// The log's count of messages that were not retained.
    unretained: u64,
}

/// The log as a flush found it.
#[derive(Clone, Copy)]
struct Checkpoint {
    /// The log's count of unread gaps.
    gaps: u64,
    /// The end of the messages that the flush covered.
    position: Position,
}

impl Flushed {
    pub fn new(writer: &Writer) -> Self {
        let (gaps, settled) = (writer.unread_gaps(), writer.log().params().start_sequence);
        let (position, unretained) = (writer.log().tail().position, writer.log().unretained());
        let start = Checkpoint { gaps, position };
        Self { first_gaps: gaps, last: start, clean: start, settled, unretained }
    }
}

impl Publication {
    /// The numbers of the messages that no receiver has confirmed, up to the session's end. After a
    /// failed [`flush`](Self::flush) these messages are in doubt: each may or may not have arrived,
    /// so publishing it again may repeat it.
    ///
    /// In a shared session, some of the messages may be other publishers'. If receivers have lost
    /// messages or left them unread, the range reaches back to the last successful flush, or to the
    /// start of a shared session.
    pub fn unconfirmed(&self) -> Range<Sequence> {
        let log = self.writer.log();
        let end = log.tail().sequence;
        let Some(run) = self.writer.run() else { return end..end };
        let Checkpoint { gaps, position } = self.flushed.clean;
        let confirmed = self.combined_progress(gaps, position);
        let start = match confirmed.max(Some(log.receivers().taken_by(1, run.start))) {
            Some(confirmed) if confirmed >= run.end => Some(end),
            confirmed => confirmed.and_then(|position| log.frames().sequence_from(position)),
        };
        start.unwrap_or_default().max(self.flushed.settled).min(end)..end
    }

    /// The end of this publication's last message.
    #[doc(hidden)]
    #[inline]
    pub fn written(&self) -> Position {
        self.writer.written().unwrap_or_default()
    }

    /// The oldest position that the log still holds.
    #[doc(hidden)]
    pub fn oldest(&self) -> Position {
        self.writer.log().floor()
    }

    /// The position up to which `receivers` have each taken all of this publication's messages.
    /// With `in_turns`, receivers that followed one another without a gap count as one.
    #[doc(hidden)]
    pub fn taken_by(&self, receivers: usize, in_turns: bool) -> Position {
        let Some(run) = self.writer.run() else { return Position(0) };
        let in_turns = in_turns && receivers == 1;
        let together =
            self.combined_progress(self.flushed.first_gaps, run.start).filter(|_| in_turns);
        let taken = self.writer.log().receivers().taken_by(receivers, run.start);
        taken.max(together.unwrap_or_default())
    }

    /// The combined progress of successive receivers. `None` if the log has had more unread gaps
    /// than `gaps`, or a loss after `start`.
    fn combined_progress(&self, gaps: u64, start: Position) -> Option<Position> {
        let log = self.writer.log();
        // The position is read before the losses, so that a loss before that position is seen too.
        let (confirmed, losses) = (log.receivers().confirmed(), log.receivers().losses());
        let lossless = losses.lost_before.max(losses.dropped_before) <= start;
        confirmed.filter(|_| lossless && self.writer.unread_gaps() == gaps)
    }

    /// Completes a flush that found `served` receivers at the end of `run` and none pending.
    /// Returns how many receivers have all of `run`.
    pub(super) fn settle(&mut self, run: Range<Position>, served: usize) -> Result<usize, Error> {
        let (log, flushed) = (self.writer.log(), &mut self.flushed);
        let now = Checkpoint { gaps: self.writer.unread_gaps(), position: run.end };
        let last = std::mem::replace(&mut flushed.last, now);
        let start = last.position.max(run.start);
        let (whole, losses) =
            (log.receivers().having_all_of(run.clone()), log.receivers().losses());
        let lost = |before| before > start && log.receivers().having_all_of(start..run.end) == 0;
        let missed = served == 0 || last.gaps != now.gaps || lost(losses.lost_before);
        if missed && self.spec.options.unattended != Unattended::Publish {
            return Err(Error::Undelivered);
        }
        if !missed && !lost(losses.dropped_before) {
            flushed.clean = now;
            // A shared log's tail also counts claims whose numbers will be used again.
            if !self.spec.options.shared {
                flushed.settled = log.tail().sequence;
            }
        }
        let before = std::mem::replace(&mut flushed.unretained, log.unretained());
        match flushed.unretained.wrapping_sub(before) {
            0 => Ok(whole),
            count => Err(Error::Refused {
                reason: Reason::Limit,
                message: format!(
                    "{count} messages were delivered but not retained, because the driver's retained \
                     values are at their limit; clear some, or raise its --max-retained"
                ),
            }),
        }
    }
}
