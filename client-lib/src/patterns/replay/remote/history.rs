//! What a follower has been told, so that a new circuit goes on exactly where the last one ended.
//!
//! The new circuit starts at the last message that was delivered, the *anchor*. If the node sends
//! the same message again, the recording is the same one and has kept its end. Holes and damage
//! take no sequence number, so those after the anchor come again too, and the ones that have been
//! reported are dropped. This asks nothing of the node that the first release does not do.
//!
//! Once a selection has left out later messages, the new circuit starts after those, because they
//! may expire. The anchor is then only a witness.

use std::collections::VecDeque;

use termline_log::archive::Seek;
use termline_log::{LossCause, Sequence};

use super::link::{News, Notice, Stamp};
use crate::patterns::replay::wire::Fault;

/// The most notices after one message that are remembered. Any more can be reported twice.
const MAX_NOTICES: usize = 65_536;

pub(super) struct History {
    /// Where to start while there is no anchor.
    start: Seek,
    anchor: Option<Stamp>,
    /// A message before the start, which identifies the recording while there is no anchor.
    pub witness: Option<Stamp>,
    /// The first message that has been neither delivered nor skipped, once that is known.
    pub resume_at: Option<Sequence>,
    /// The furthest known end of the recording.
    pub end: Sequence,
    /// What has been reported since the anchor.
    reported: Vec<Notice>,
    /// The sequence of the last retained value from before the start.
    last_value: Option<u64>,
    /// Set from the start of a new circuit until its first new message.
    repeats: Option<Repeats>,
}

/// What a new circuit is expected to repeat.
struct Repeats {
    anchor: Option<Stamp>,
    notices: VecDeque<Notice>,
}

impl History {
    pub fn new(start: Seek) -> Self {
        let resume_at = if let Seek::Sequence(first) = start { Some(first) } else { None };
        let (end, reported) = (Sequence(0), Vec::new());
        Self {
            start,
            anchor: None,
            witness: None,
            resume_at,
            end,
            reported,
            last_value: None,
            repeats: None,
        }
    }

    /// Where a new circuit must start.
    pub fn restart_at(&self) -> Seek {
        self.anchor.map_or(self.start, |anchor| Seek::Sequence(Sequence(anchor.sequence)))
    }

    /// Takes note of a new circuit, which found the recording's `end` and starts at `start`.
    pub fn on_opened(&mut self, end: Sequence, start: Option<Sequence>) -> Result<(), Fault> {
        if end < self.end {
            return Err(changed(format!("it had {} messages, and now has {end}", self.end)));
        }
        self.end = end;
        if self.anchor.is_none() && !matches!(self.start, Seek::Sequence(_)) {
            self.resume_at = start;
            // Whatever expires from now on is missed, and must be reported.
            if let (Seek::Earliest, Some(first)) = (self.start, start) {
                self.start = Seek::Sequence(first);
            }
        }
        let notices = self.reported.iter().cloned().collect();
        self.repeats = Some(Repeats { anchor: self.anchor, notices });
        Ok(())
    }

    /// Returns the news, unless the caller has had it before.
    #[inline]
    pub fn sift(&mut self, news: News) -> Option<News> {
        if let News::Value(sequence) = news {
            let is_new = self.anchor.is_none() && self.last_value < Some(sequence);
            self.last_value = self.last_value.max(Some(sequence));
            return is_new.then_some(news);
        }
        let news = if self.repeats.is_some() { self.drop_repeat(news)? } else { news };
        match &news {
            News::Message(stamp) => {
                let next = Sequence(stamp.sequence.saturating_add(1));
                (self.end, self.resume_at) = (self.end.max(next), Some(next));
                (self.anchor, self.witness) = (Some(*stamp), None);
                self.reported.clear();
            }
            News::Passed(next) => {
                (self.end, self.resume_at) = (self.end.max(*next), Some(*next));
                self.start = Seek::Sequence(*next);
                self.witness = self.anchor.take().or(self.witness);
                // The values came first, so those of a later circuit are all repeats.
                self.last_value = Some(u64::MAX);
                self.reported.clear();
            }
            News::Notice(notice) if self.reported.len() < MAX_NOTICES => {
                self.reported.push(notice.clone());
            }
            News::Notice(_) | News::Value(_) | News::CaughtUp => {}
        }
        Some(news)
    }

    /// The caller has skipped `fault`, and goes on with message `next`.
    pub fn on_skip(&mut self, fault: &Fault, next: Sequence) {
        if let Fault::Rewound { .. } = fault {
            *self = Self { end: next, ..Self::new(Seek::Sequence(next)) };
        }
        self.resume_at = Some(next);
    }

    #[cold]
    fn drop_repeat(&mut self, mut news: News) -> Option<News> {
        let (repeats, next) = (self.repeats.as_mut()?, self.resume_at.map_or(0, |it| it.0));
        match (&mut news, repeats.anchor) {
            (News::Message(stamp), Some(anchor)) if *stamp == anchor => {
                repeats.anchor = None;
                return None;
            }
            (News::Message(_) | News::Passed(_) | News::CaughtUp, Some(anchor)) => {
                return Some(News::Notice(Notice::Fault(replaced(anchor))));
            }
            // The message was skipped as damaged, and its file has been restored since.
            (News::Message(stamp), None) if stamp.sequence < next => return None,
            (News::Passed(passed), None) if passed.0 <= next => return None,
            (News::Message(_) | News::Passed(_), None) => self.repeats = None,
            (News::Value(_), _) => {}
            (News::CaughtUp, None) => repeats.notices.clear(),
            (News::Notice(Notice::Hole(_)), Some(_)) => return None,
            (News::Notice(notice), anchor) => {
                if let Notice::Fault(
                    Fault::Damaged { messages, .. } | Fault::Expired { messages },
                ) = notice
                {
                    // An anchor that is lost cannot be compared.
                    repeats.anchor = anchor.filter(|anchor| messages.end <= anchor.sequence);
                    if messages.start < next && messages.end <= next {
                        return None;
                    }
                    messages.start = messages.start.max(next);
                }
                if repeats.take(notice) {
                    return None;
                }
            }
        }
        Some(news)
    }
}

impl Repeats {
    /// Whether `notice` has been reported. Earlier notices need not come again: a session that had
    /// broken off may have resumed, and the recorder may be back.
    fn take(&mut self, notice: &Notice) -> bool {
        let is_absence =
            |it: &Notice| matches!(it, Notice::Hole(it) if it.cause == LossCause::RecorderAway);
        let found = self.notices.iter().position(|it| it == notice);
        // A return that says what was cut takes the place of the absence that was reported.
        let superseded = || self.notices.iter().position(|it| is_absence(it) && is_absence(notice));
        if let Some(last) = found.or_else(superseded) {
            self.notices.drain(..=last);
        }
        found.is_some()
    }
}

/// The fault of a recording that has another message in the place of `known`.
pub(super) fn replaced(known: Stamp) -> Fault {
    changed(format!("message {} is not the one that it was", known.sequence))
}

fn changed(evidence: String) -> Fault {
    Fault::Other(format!(
        "the recording was deleted and made anew, or has lost its end: {evidence}; check it, and \
         replay from a place of your choice"
    ))
}
