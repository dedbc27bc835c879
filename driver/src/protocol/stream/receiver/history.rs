//! History for a subscriber that wants messages from before its session's image began.
//!
//! An image cannot grow backwards. So the sender is asked for a fresh SETUP, which names the oldest
//! message that it still holds, and the session gets a *second image* that starts there. Both images
//! take every datagram and repair their own gaps. Only the first reports, for the subscribers of both.

use std::time::Duration;

use termline_log::{Departures, Missed, Position, Sequence, Tail};

use super::image::Image;
use super::{ImageEvent, ImageLog, Receivers, discard};
use crate::protocol::stream::Progress;
use crate::protocol::wire::Gone;
use crate::protocol::{Context, Event, LogId, Time};

/// How often the sender is asked for its SETUP, and how many times.
const ASK_INTERVAL: Duration = Duration::from_millis(100);
const ASKS: u32 = 20;
/// A second image gives up on its history after this long without progress. A sender of the first
/// release ignores NAKs for what the first image has reported as received.
const REPAIR_TIMEOUT: Duration = Duration::from_secs(5);

/// An image's part in fetching history.
#[derive(Default)]
pub(super) struct History {
    role: Role,
    /// The subscribers that left the session's other image before it was closed.
    left: Departures,
}

#[derive(Default)]
enum Role {
    #[default]
    Alone,
    /// The image waits for a SETUP, and asks again at `due` if it has `asks` left.
    Asking { due: Time, asks: u32 },
    /// With the index of the second image, and its subscribers' progress when it was last serviced.
    First { second: usize, progress: Progress },
    /// With the index of the first image, that image's tail when this one was opened, and this
    /// image's tail with the time at which it last moved.
    Second { first: usize, wanted: Gone, stuck: (Position, Time) },
}

impl History {
    /// The index of the second image, if this is the first.
    #[inline]
    pub fn second(&self) -> Option<usize> {
        if let Role::First { second, .. } = self.role { Some(second) } else { None }
    }

    pub fn is_second(&self) -> bool {
        matches!(self.role, Role::Second { .. })
    }

    pub fn due(&self) -> Time {
        if let Role::Asking { due, .. } = self.role { due } else { Time::NEVER }
    }

    /// Adds the second image's subscribers to the first image's `own`. The sender has been told
    /// that all subscribers are past `confirmed`.
    pub fn add_second_image(&self, mut own: Progress, confirmed: u64) -> Progress {
        own.left = own.left.and(self.left);
        let Role::First { progress: mut second, .. } = self.role else { return own };
        if second.consumed < confirmed {
            let behind = Missed::before(Position(confirmed), second.subscribers);
            second.missed = Missed { receivers: 0, ..second.missed }.and(behind);
        }
        Progress { joined: own.joined, ..own.with(second) }
    }
}

impl Image {
    /// Does what is due for a subscriber that waits for history.
    pub fn pursue_history(&mut self, events: &mut Vec<ImageEvent>, cx: &mut Context) {
        let tail = self.writer.tail();
        match &mut self.history.role {
            Role::Asking { due, .. } if cx.now < *due => {}
            Role::Asking { asks: 0, .. } => self.answer_for_history(None, cx),
            Role::Asking { due, asks } => {
                (*due, *asks) = (cx.now + ASK_INTERVAL, *asks - 1);
                let upstream = *self.paths.latest();
                if upstream.is_tunnelled() {
                    return events.push(ImageEvent::HistoryWanted { run: self.session.run });
                }
                upstream.elicit(None, cx);
            }
            Role::Second { stuck, .. } if stuck.0 != tail || self.gaps.len() == 0 => {
                *stuck = (tail, cx.now);
            }
            Role::Second { wanted, stuck, .. } if cx.now >= stuck.1 + REPAIR_TIMEOUT => {
                self.gone = self.gone.into_iter().chain([*wanted]).max_by_key(|gone| gone.below);
            }
            _ => {}
        }
    }

    /// If history was asked for, tells the conductor the `earliest` message that the sender holds.
    pub fn answer_for_history(&mut self, earliest: Option<(Position, Sequence)>, cx: &mut Context) {
        if let Role::Asking { .. } = self.history.role {
            self.history.role = Role::Alone;
            let earliest = earliest.filter(|&(_, first)| first < self.params.start_sequence);
            cx.events.push(Event::History(self.id, earliest));
        }
    }
}

impl Receivers {
    /// Finds out what an image's sender holds from before that image.
    pub fn ask_for_history(&mut self, log: LogId, cx: &mut Context) {
        let Some(&index) = self.by_log.get(&log) else {
            return cx.events.push(Event::History(log, None));
        };
        let image = &mut self.images[index];
        // The source of a relayed session keeps only the term of the first unconfirmed message.
        let kept = image.params.term_start(image.status.report.ack.consumed);
        let hopeless = image.paths.latest().is_tunnelled() && kept >= image.params.start_position.0;
        match image.history.role {
            Role::Alone if !hopeless => {
                image.history.role = Role::Asking { due: cx.now, asks: ASKS }
            }
            _ => cx.events.push(Event::History(log, None)),
        }
        self.touch(index);
    }

    /// Starts a second image of the session that `first` is an image of.
    pub fn open_second(&mut self, first: LogId, log: ImageLog, cx: &mut Context) {
        let alone = |index: &usize| matches!(self.images[*index].history.role, Role::Alone);
        let Some(first) = self.by_log.get(&first).copied().filter(alone) else {
            return discard(log, cx);
        };
        let of = &self.images[first];
        cx.events.push(Event::Proven(log.id));
        let mut image = Image::new(log, *of.paths.latest(), of.session, of.config, cx);
        image.paths = of.paths.for_second_image();
        (image.heard, image.round_trip, image.end) = (of.heard, of.round_trip, of.end);
        // History is asked for even where gaps are otherwise skipped.
        (image.proven, image.config.reliable) = (true, true);
        let Tail { position: below, sequence: next_sequence } = of.log().tail();
        let wanted = Gone { below: below.0, next_sequence: next_sequence.0 };
        image.history.role = Role::Second { first, wanted, stuck: (image.writer.tail(), cx.now) };
        let progress = image.status.report.progress();

        let second = self.insert(image);
        let of = &mut self.images[first];
        of.history.role = Role::First { second, progress };
        of.status.report.refetches = true;
        of.status.owe();
        self.touch(first);
    }

    /// After the service of a second image, lets the first report for it.
    pub(super) fn report_to_first(&mut self, second: usize) {
        let Role::Second { first, .. } = self.images[second].history.role else { return };
        let progress = self.images[second].status.report.progress();
        self.images[first].history.role = Role::First { second, progress };
        // An image that is awake would time out unless the sender is woken too.
        if !self.images[second].rest.is_resting() {
            self.images[first].rouse();
        }
        self.touch(first);
    }

    /// If `ended`, which has been taken out of the tables, was one of two images, leaves the session
    /// to the other and returns true.
    pub(super) fn leave_to_other_image(&mut self, ended: &mut Image) -> bool {
        let (Role::First { second: index, .. } | Role::Second { first: index, .. }) =
            std::mem::take(&mut ended.history.role)
        else {
            return false;
        };
        let other = &mut self.images[index];
        let left =
            ended.log().receivers().status().left.and(ended.history.left).and(other.history.left);
        if other.history.is_second() {
            std::mem::swap(&mut other.status, &mut ended.status);
            std::mem::swap(&mut other.paths, &mut ended.paths);
            other.paths.changed = true;
        }
        other.history = History { role: Role::Alone, left };
        other.status.owe();
        self.by_key.insert(other.key, index);
        self.touch(index);
        true
    }
}
