//! Asking for what is missing, and giving up on what cannot come.

use std::ops::Range;
use std::time::Duration;

use termline_log::{Position, Sequence};

use super::gaps::Gap;
use super::image::Image;
use crate::counters::{Counter, Gauge};
use crate::protocol::rtt::RoundTrip;
use crate::protocol::wire::{MAX_NAK_RANGES, Nak};
use crate::protocol::{Context, ImageConfig, Time};

/// A gap is asked for at least this often.
const MAX_NAK_INTERVAL: Duration = Duration::from_millis(100);
/// The ranges asked for in one go, before other streams have their turn.
const MAX_RANGES: usize = 4 * (MAX_NAK_RANGES + 1);
/// Receivers of a group spread their first NAKs over twice the round trip, within these bounds.
const GROUP_SPREAD: Range<Duration> = Duration::from_micros(500)..Duration::from_millis(10);

/// How long to wait before the first NAK for a gap, which may only be a late datagram.
#[derive(Default)]
pub(super) struct NakDelay {
    /// How late datagrams have recently been.
    lateness: Duration,
}

impl NakDelay {
    pub fn first_delay(
        &mut self,
        config: &ImageConfig,
        group: bool,
        round_trip: &RoundTrip,
        rng: &mut fastrand::Rng,
    ) -> Duration {
        if !config.reliable {
            return Duration::ZERO;
        }
        // The estimate decays with each gap, unless that gap too turns out to be reordering.
        self.lateness -= self.lateness / 64;
        let round_trip = round_trip.smoothed();
        let delay =
            (self.lateness * 5 / 4).clamp(round_trip / 16, round_trip).max(config.nak_delay);
        if !group {
            return delay;
        }
        // Few receivers draw a short delay, and the resend that they ask for spares the rest their
        // NAKs.
        let spread = (round_trip * 2).clamp(GROUP_SPREAD.start, GROUP_SPREAD.end);
        delay + spread.mul_f64((1.0 + rng.f64() * 26.0).log(27.0))
    }

    pub fn on_filled(&mut self, gap: &Gap, round_trip: &RoundTrip, now: Time) {
        // A datagram that comes sooner than any resend could was reordered, not lost.
        if gap.tries == 0 || (gap.tries == 1 && now - gap.asked_at < round_trip.smoothed() / 4) {
            self.lateness = self.lateness.max(now - gap.found_at).min(round_trip.smoothed());
        }
    }
}

impl Image {
    pub fn ask_for_gaps(&mut self, cx: &mut Context) {
        self.note_tail_gap(cx);
        self.gauges.set(Gauge::Gaps, self.gaps.len() as u64);
        if cx.now < self.gaps.due() || !self.config.reliable {
            return;
        }
        let (params, round_trip, now) = (self.params, self.round_trip, cx.now);
        let mut ranges = [const { 0..0 }; MAX_RANGES + termline_log::TERM_COUNT as usize];
        let mut count = 0;
        self.gaps.ask(now, round_trip.smoothed() / 8, |gap| {
            if count >= MAX_RANGES {
                return None;
            }
            // A gap lies within the open terms, so it has at most one part in each.
            let Range { mut start, end } = gap.range;
            while start < end {
                ranges[count] = start..end.min(params.term_end(start));
                start = ranges[count].end;
                count += 1;
            }
            Some(now + round_trip.backed_off(gap.tries, MAX_NAK_INTERVAL))
        });
        let per_datagram = if self.session.node.is_some() { MAX_NAK_RANGES + 1 } else { 1 };
        for chunk in ranges[..count].chunks(per_datagram) {
            self.paths.send(&Nak::encode(&params, &chunk[0], &chunk[1..]), cx);
            cx.count(Counter::NaksSent);
            self.gauges.add(Gauge::Naks, 1);
        }
    }

    /// Whatever the sender has sent beyond the last arrival is missing too.
    fn note_tail_gap(&mut self, cx: &mut Context) {
        let (group, config) = (self.is_group(), &self.config);
        let delay = || self.nak_delay.first_delay(config, group, &self.round_trip, cx.rng);
        let position = self.heard.min(self.limit);
        self.gaps.reach(position, position, cx.now, delay);
    }

    /// Skips gaps that will never be filled, so that the subscribers are told and can go on.
    pub fn skip_unrecoverable(&mut self, cx: &mut Context) {
        let term = self.params.term_length as u64;
        let unrecoverable_below = match (self.config.reliable, self.session.node) {
            (false, _) => u64::MAX,
            (true, Some(_)) => self.gone.map_or(0, |gone| gone.below),
            // Aeron does not say what is gone. It ignores NAKs from further back than this.
            (true, None) => self.heard.saturating_sub(term / 2 + (term / 8).min(16 << 20)),
        };
        if self.writer.tail().0 >= unrecoverable_below.min(self.heard.max(self.gaps.horizon())) {
            return;
        }
        self.note_tail_gap(cx);
        while let Some(Gap { range: gap, next_frame, .. }) = self.gaps.first().cloned() {
            // Skipping must end at the start of a frame: one that has arrived, or the one that the
            // sender named. A frame that the gap cuts at either end is lost with it.
            let named = self.gone.filter(|gone| gap.start < gone.below && gone.below <= gap.end);
            let (start, end) = (self.writer.tail().0, named.map_or(next_frame, |gone| gone.below));
            // The sender rejects a report from beyond the frames that it has sent whole.
            if gap.start >= unrecoverable_below || end > self.gaps.horizon() {
                break;
            }
            self.writer.skip(Position(end), named.map(|gone| Sequence(gone.next_sequence)));
            self.gaps.abandon_below(end);
            cx.counters.add(Counter::BytesLost, end.saturating_sub(start) as usize);
            self.gauges.add(Gauge::BytesLost, end.saturating_sub(start) as usize);
            self.publish(cx);
        }
    }
}
