//! An image's side of a tunnel's *rest*, in which neither end has a timer or sends anything.
//!
//! An image whose report has stopped changing offers to rest, in its status messages. A sender with
//! nothing to do rests, and answers with a receipt. Only that receipt lets the image rest, so the
//! sender has the last report whenever both ends are silent. An end that is awake keeps sending, which
//! wakes the other, or times out.

use std::time::Duration;

use termline_log::Position;

use super::image::Image;
use crate::protocol::Time;
use crate::protocol::wire::Report;

/// How long a report must stay the same before the image offers to rest. A stream with shorter pauses
/// sends nothing extra.
const CALM: Duration = Duration::from_millis(500);
/// How often a status is repeated for a sender that may be resting. A sender that is awake probes as
/// often.
const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Awake,
    /// The sender may be resting, so the status is repeated until anything comes from it.
    Calling,
    /// With the position of the slowest local subscriber.
    Resting(Option<Position>),
}

#[derive(Default)]
pub(super) struct Rest {
    state: State,
    /// The first of the reports that have said what the last one said. It is boxed, because only a
    /// tunnel's image has one.
    stated: Option<Box<Report>>,
    /// When that was sent, or the image last woke itself.
    calm_since: Time,
}

impl Rest {
    #[inline]
    pub fn is_resting(&self) -> bool {
        matches!(self.state, State::Resting(_))
    }

    fn has_stated(&self, report: &Report) -> bool {
        self.stated.as_deref().is_some_and(|stated @ &Report { serial, echo, rests, .. }| {
            Report { serial, echo, rests, ..*report } == *stated
        })
    }
}

impl Image {
    /// Whether every change to the report would come with a datagram, a bell or a command.
    fn can_rest(&self) -> bool {
        let ack = &self.status.report.ack;
        // No bell rings for progress in an earlier image, for a subscriber's first read, or for a
        // term that becomes free.
        let polls = !self.earlier.is_empty()
            || self.inherited.is_some()
            || ack.edge < ack.consumed + self.window();
        let complete = self.gaps.len() == 0 && self.end.is_none();
        self.session.rests && self.paths.latest().open && complete && !polls
    }

    /// Notes the report that is about to be sent, and returns whether it offers to rest.
    pub fn offer_rest(&mut self, now: Time) -> bool {
        if !self.session.rests {
            return false;
        }
        if !self.rest.has_stated(&self.status.report) {
            **self.rest.stated.get_or_insert_default() = self.status.report;
            self.rest.calm_since = now;
        }
        let offers = now - self.rest.calm_since >= CALM && self.can_rest();
        if offers {
            self.rest.state = State::Calling;
        }
        offers
    }

    /// The time after a status at which the next is due for the sake of a rest, if there is one.
    #[inline]
    pub fn rest_interval(&self) -> Option<Duration> {
        match self.rest.state {
            State::Resting(_) => Some(Duration::MAX),
            State::Calling if self.paths.latest().open => {
                Some(RETRY.max(self.round_trip.timeout()))
            }
            _ => (self.session.rests && self.earlier.is_empty()).then_some(CALM),
        }
    }

    /// Takes in that the sender rests, and has the report numbered `serial`.
    pub fn on_receipt(&mut self, serial: u64, now: Time) {
        let Some(stated) = &self.rest.stated else { return };
        let current = stated.serial..=self.status.report.serial;
        // A second image sends no reports. If it cannot rest, it wakes the first.
        if self.session.rests && (current.contains(&serial) || self.history.is_second()) {
            (self.rest.state, self.heard_at) = (State::Resting(self.slowest_subscriber()), now);
        }
    }

    /// Notes a datagram, which shows that the sender is awake.
    #[inline]
    pub fn on_sender_awake(&mut self, now: Time) {
        if self.rest.is_resting() {
            self.heard_at = now;
        }
        self.rest.state = State::Awake;
    }

    /// Returns whether the image goes on resting. It wakes if it has anything to report, and its
    /// timeout then starts.
    #[inline]
    pub fn keep_resting(&mut self, now: Time) -> bool {
        let State::Resting(slowest) = self.rest.state else { return false };
        // The bell is requested before the survey, so that no progress falls in between.
        if let Some(behind) = slowest.filter(|&slowest| slowest < self.writer.tail()) {
            self.log().readers().expect_at(Position(behind.0 + 1));
        }
        self.survey();
        let unchanged =
            self.rest.has_stated(&self.status.report) && self.slowest_subscriber() == slowest;
        if unchanged && !self.status.is_owed() && self.can_rest() {
            return true;
        }
        (self.rest.state, self.rest.calm_since, self.heard_at) = (State::Calling, now, now);
        self.status.owe();
        false
    }

    /// Makes a resting image wake at its next service. Returns whether it was resting.
    pub fn rouse(&mut self) -> bool {
        if self.rest.is_resting() {
            self.status.owe();
        }
        self.rest.is_resting()
    }

    /// A relay has no subscribers: it is told of the progress downstream.
    fn slowest_subscriber(&self) -> Option<Position> {
        self.downstream.is_none().then(|| self.log().receivers().status().slowest).flatten()
    }
}
