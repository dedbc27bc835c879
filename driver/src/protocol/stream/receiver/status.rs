//! Telling the sender how far the subscribers have come, and how much more it may send.

use std::time::Duration;

use termline_log::{Departures, Log, Missed, Position};

use super::Upstream;
use super::image::Image;
use crate::counters::Gauge;
use crate::protocol::stream::Progress;
use crate::protocol::time::nanos;
use crate::protocol::wire::{Ack, Echo, Place, Report, Roster, Rttm, Status};
use crate::protocol::{Context, Time};

/// Aeron's interval between status messages.
const INTERVAL: Duration = Duration::from_millis(200);
/// The interval for a Termline sender, which probes when it needs a status sooner.
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// How often the round trip to an Aeron sender is measured while data flows.
const MEASURE_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct StatusState {
    /// The next report. It outlives the image if the session may resume.
    pub report: Report,
    /// The progress that the sender has been told of, by a status or a piggybacked acknowledgement.
    told: Ack,
    sent_at: Time,
    /// A request that has not been answered, and when it came.
    request: Option<(Echo, Time)>,
    /// Whether a status message is due even if nothing has changed.
    owed: bool,
    /// The sender wants to hear when the subscribers reach this position.
    awaited: Option<u64>,
    /// When the round trip was last measured, and the image's `heard` at that time.
    measured: (Time, u64),
}

impl StatusState {
    pub fn new(start: u64, run: u64, buffer: usize, cx: &mut Context) -> Self {
        let buffer = buffer.try_into().unwrap_or(u32::MAX);
        let image = cx.secret.token(cx.rng.u64(..));
        let ack = Ack { image, consumed: start, ..Ack::default() };
        let (node, slices) = (cx.node, true);
        Self {
            report: Report { ack, node, joined: start, run, buffer, slices, ..Report::default() },
            told: ack,
            sent_at: cx.now,
            request: None,
            owed: true,
            awaited: None,
            measured: (Time(0), 0),
        }
    }

    pub fn on_request(&mut self, echo: Echo, awaited: Option<u64>, now: Time) {
        // A slower path can bring an older request.
        if self.request.is_none_or(|(newer, _)| newer.timestamp <= echo.timestamp) {
            self.request = Some((echo, now));
        }
        self.awaited = awaited.or(self.awaited);
        self.owed = true;
    }

    pub fn is_owed(&self) -> bool {
        self.owed
    }

    pub fn owe(&mut self) {
        self.owed = true;
    }
}

impl Status {
    /// The departures that a final status reports.
    pub(super) fn departures(&self) -> Departures {
        self.report.map(|report| report.departures()).unwrap_or_default()
    }
}

impl Report {
    /// The departures that there would be if all subscribers left now.
    pub(super) fn departures(&self) -> Departures {
        let Progress { consumed, subscribers: receivers, missed, left, .. } = self.progress();
        left.and(Departures { position: Position(consumed), receivers, missed })
    }

    pub(super) fn progress(&self) -> Progress {
        let &Self { ack, joined, subscribers, missed, left, stall, roster, .. } = self;
        let missed = missed.unwrap_or_default();
        Progress { consumed: ack.consumed, joined, subscribers, missed, left, stall, roster }
    }
}

/// The position of the slowest subscriber of an ended image, unless all have read to its end.
fn unread_from(log: &Log) -> Option<u64> {
    log.receivers()
        .status()
        .slowest
        .filter(|&slowest| slowest < log.tail().position)
        .map(|slowest| slowest.0)
}

impl Image {
    /// Surveys the subscribers and opens terms to match. Returns whether their number, their losses
    /// or a recording's stall changed.
    pub fn survey(&mut self) -> bool {
        let floor = self.log().floor();
        let changed = self.survey_once();
        // Opening a term may have overtaken a droppable subscriber.
        (self.log().floor() != floor && self.survey_once()) || changed
    }

    fn survey_once(&mut self) -> bool {
        let (tail, window) = (self.writer.tail().0, self.window());
        // A subscriber leaves this image before it leaves the earlier ones, so those are surveyed
        // first.
        let behind = self.earlier.iter().filter_map(unread_from).min();
        let Progress { mut consumed, joined, subscribers, missed, mut left, stall, roster } =
            self.downstream.unwrap_or_else(|| self.local_progress());
        let report = &mut self.status.report;
        let abandoned =
            |log: &Log| subscribers == 0 && log.receivers().read_to() < Some(log.tail().position);
        if behind.is_some() || self.earlier.iter().any(abandoned) {
            // A subscriber at the start of this image may not have finished the earlier ones.
            (consumed, left) = (behind.map_or(consumed, |at| at.min(consumed)), report.left);
        } else {
            self.earlier.clear();
        }
        report.joined = joined;
        let ack = &mut report.ack;
        // A subscriber that joins late may be further back; the open terms then hold the sender.
        if subscribers > 0 {
            ack.consumed = ack.consumed.max(consumed.min(tail));
        }
        let wanted = (ack.consumed + window).max(self.params.start_position.0);
        self.limit = self.writer.open_to(Position(wanted)).0;
        (ack.ids, ack.edge) = (self.key.ids, wanted.min(self.limit));
        ack.received = tail.max(ack.consumed);

        let lacking = report.missed.replace(missed).unwrap_or_default().receivers;
        let counted = (subscribers, left);
        let changed = counted != (report.subscribers, report.left) || lacking != missed.receivers;
        (report.subscribers, report.left) = counted;
        // The slowest endpoint changes too often to be worth a report of its own.
        let before = std::mem::replace(&mut report.roster, roster);
        let changed = changed || Roster { slowest: roster.slowest, ..before } != roster;
        std::mem::replace(&mut report.stall, stall) != stall || changed
    }

    /// The progress of the session's subscribers on this host.
    fn local_progress(&mut self) -> Progress {
        let Report { ack, joined, .. } = self.status.report;
        let readers = self.log().receivers().status_after(Position(ack.consumed));
        self.inherited.take_if(|_| !readers.starting);
        let own = Progress {
            consumed: readers.slowest.unwrap_or(self.writer.tail()).0,
            joined,
            subscribers: readers.present,
            missed: self.inherited.unwrap_or(readers.missed),
            left: readers.left,
            stall: self.log().stall(),
            roster: match self.paths.latest().is_tunnelled() {
                true => Roster::of_one(readers.present > 0 && readers.slowest.is_none()),
                false => Roster::default(),
            },
        };
        self.history.add_second_image(own, ack.consumed)
    }

    pub fn report_if_due(&mut self, cx: &mut Context) {
        // The bell is requested before the second survey, so that no progress falls in between.
        for _ in 0..2 {
            let changed = self.survey();
            let StatusState { report: Report { ack, .. }, told, awaited, owed, .. } = self.status;
            // A Termline sender probes when half of the window is used. An unasked report after each
            // `step` frees a sender that is blocked at the end of the window.
            let step = self.window() / if self.session.node.is_some() { 2 } else { 4 };
            let reached = awaited.is_some_and(|awaited| ack.consumed >= awaited);
            if owed
                || changed
                || reached
                || ack.edge >= told.edge + step
                || cx.now >= self.report_due()
            {
                let Upstream { path, source, .. } = *self.paths.latest();
                self.status.report.cheap_runs = cx.wire.runs_are_cheap(path.socket, source);
                let status = self.status(false, cx.now);
                if !self.history.is_second() {
                    self.paths.send(&status.encode(), cx);
                    self.paths.show(self.report_interval() * 5 / 2, cx.now);
                }
            }
            let next = self.status.told.consumed + step;
            let next = self.status.awaited.map_or(next, |awaited| awaited.min(next));
            if next > ack.received {
                // The subscribers cannot get there before more data arrives, and that services the
                // image again.
                break;
            }
            self.log().readers().expect_at(Position(next));
        }
        if self.session.node.is_none() {
            self.measure(cx);
        }
    }

    pub fn report_due(&self) -> Time {
        self.status.sent_at + self.rest_interval().unwrap_or_else(|| self.report_interval())
    }

    /// The longest time between two status messages. The sender's heartbeats are at least as frequent.
    fn report_interval(&self) -> Duration {
        let calm = self.session.node.is_some() && !self.session.group && self.proven;
        // No bell rings for progress in an earlier image, so that is polled.
        if calm && self.earlier.is_empty() { KEEP_ALIVE } else { INTERVAL }
    }

    /// The image's last status message.
    pub fn final_status(&mut self, now: Time) -> Status {
        self.survey();
        self.status(true, now)
    }

    /// Builds a status message, and records it as sent.
    fn status(&mut self, finished: bool, now: Time) -> Status {
        self.status.report.serial += 1;
        self.status.report.rests = !finished && self.offer_rest(now);
        let status = &mut self.status;
        let ack = status.report.ack;
        status.report.echo =
            status.request.take().map(|(echo, at)| Echo { held: now - at, ..echo });
        status.awaited = status.awaited.filter(|&awaited| ack.consumed < awaited);
        (status.told, status.sent_at, status.owed) = (ack, now, false);
        let window = ack.edge.saturating_sub(ack.consumed);
        self.gauges.set(Gauge::Window, window);
        self.gauges.set(Gauge::RoundTripNs, nanos(self.round_trip.smoothed()));
        Status {
            ids: ack.ids,
            place: Place::of(&self.params, ack.consumed),
            window: window.min(self.params.term_length as u64 / 2) as u32,
            receiver: self.paths.latest().receiver,
            tag: self.config.tag,
            elicit: false,
            finished,
            report: self.session.node.map(|_| status.report),
        }
    }

    /// Whether the sender has yet to hear of some progress.
    pub fn has_news(&self) -> bool {
        self.status.told.consumed < self.writer.tail().0 && !self.rest.is_resting()
    }

    /// Takes any unreported progress, to piggyback it on data that goes to the sender's node.
    pub fn take_ack(&mut self) -> Option<Ack> {
        self.status.owed |= self.survey();
        let Report { ack, missed, roster, .. } = self.status.report;
        // An acknowledgement does not say who has missed something or has been shed, so the sender
        // would count everyone.
        if missed.is_some_and(|missed| missed != Missed::default()) || roster.shed != 0 {
            return None;
        }
        (std::mem::replace(&mut self.status.told, ack) != ack).then_some(ack)
    }

    fn measure(&mut self, cx: &mut Context) {
        let (at, heard) = self.status.measured;
        let wanted = heard != self.heard || !self.round_trip.is_measured();
        if self.proven && wanted && cx.now >= at + MEASURE_INTERVAL {
            self.status.measured = (cx.now, self.heard);
            let rttm = Rttm::request(self.key.ids, self.paths.latest().receiver, cx.now.0);
            self.paths.send(&rttm.encode(), cx);
        }
    }
}
