//! Receiving one session into its log.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use termline_log::{EndReason, ImageWriter, Log, LogParams, Missed, Position, TERM_COUNT};

use super::gaps::{Arrival, Gaps};
use super::history::History;
use super::paths::Paths;
use super::repair::NakDelay;
use super::rest::Rest;
use super::status::StatusState;
use super::{ImageEvent, SessionInfo, Upstream};
use crate::counters::{Counter, Gauges};
use crate::protocol::rtt::RoundTrip;
use crate::protocol::stream::Progress;
use crate::protocol::wire::{Data, Echo, Frame, Gone, Heartbeat, Probe, Rttm, Slice, SliceHeader};
use crate::protocol::{Context, Event, ImageConfig, Key, LogId, NetworkLog, Time};

/// The usual window.
const WINDOW: usize = 4 << 20;
/// Publishing walks the frames, so a long read is published in steps that are still in the cache.
const PUBLISH_STEP: u64 = 16 << 10;
/// How long a half-open session may be silent. Its SETUP has been answered several times by then.
const HALF_OPEN_TIMEOUT: Duration = Duration::from_secs(3);
/// The most terms that a sender is believed to have advanced at once, because lost terms are
/// skipped one by one. If it really has gone further, the image times out and the session resumes
/// there.
const MAX_LEAP: u64 = 4096;

pub(super) struct Image {
    pub id: LogId,
    pub key: Key,
    pub paths: Paths,
    pub session: SessionInfo,
    pub writer: ImageWriter,
    pub params: LogParams,
    pub config: ImageConfig,
    pub gauges: Arc<Gauges>,
    pub gaps: Gaps,
    pub nak_delay: NakDelay,
    pub status: StatusState,
    pub rest: Rest,
    pub round_trip: RoundTrip,
    /// The end of the open terms.
    pub limit: u64,
    /// The furthest frame boundary that the sender is known to have reached.
    pub heard: u64,
    pub heard_at: Time,
    /// Whether anything but a SETUP has come from the sender.
    pub proven: bool,
    /// Whether the image is scheduled for service.
    pub touched: bool,
    /// What the sender has said it no longer has.
    pub gone: Option<Gone>,
    /// Where the session ends, and why.
    pub end: Option<(u64, EndReason)>,
    /// At a relay, the progress of the downstream subscribers, which the image reports as its own.
    pub downstream: Option<Progress>,
    /// Images of the session that timed out before this one, until their subscribers have read them.
    pub earlier: Vec<Log>,
    /// What those subscribers had missed, until all of them have begun to read this image.
    pub inherited: Option<Missed>,
    pub history: History,
    /// A position implausibly far ahead, which is believed once a second datagram confirms it.
    unconfirmed_leap: u64,
    bytes_received: u64,
    /// The tail when the subscribers were last woken.
    delivered: Position,
}

impl Image {
    pub fn new(
        NetworkLog { id, end: mut writer, gauges }: NetworkLog<ImageWriter>,
        upstream: Upstream,
        session: SessionInfo,
        config: ImageConfig,
        cx: &mut Context,
    ) -> Self {
        let params = *writer.log().params();
        let start = params.start_position.0;
        writer.set_max_frame(session.mtu);
        Self {
            id,
            key: upstream.key,
            paths: Paths::new(upstream, cx.now),
            session,
            writer,
            params,
            config,
            gauges,
            gaps: Gaps::new(start),
            nak_delay: NakDelay::default(),
            status: StatusState::new(start, session.run, config.buffer, cx),
            rest: Rest::default(),
            round_trip: RoundTrip::default(),
            limit: start,
            heard: start,
            heard_at: cx.now,
            proven: false,
            touched: false,
            gone: None,
            end: None,
            downstream: None,
            earlier: Vec::new(),
            inherited: None,
            history: History::default(),
            unconfirmed_leap: 0,
            bytes_received: 0,
            delivered: params.start_position,
        }
    }

    pub fn log(&self) -> &Log {
        self.writer.log()
    }

    /// How far the sender may run ahead of the subscribers.
    #[inline]
    pub fn window(&self) -> u64 {
        let (term, least) = (self.params.term_length as u64, 2 * self.session.mtu as u64);
        let widest = match self.session.node {
            // Two terms still leave one of history for late joiners.
            Some(_) => (TERM_COUNT - 2) * term,
            // Aeron ignores reports from more than half a term back, and the PAD that ends a term
            // can take it a quarter of one past the window.
            None => least.clamp(term / 4, term / 2),
        };
        // Unless the sender counts the socket's buffer, only the window keeps it from overflowing.
        let usual = self.config.buffer.max(if self.session.counts_buffer { WINDOW } else { 0 });
        (self.config.window.unwrap_or(usual) as u64 / 64 * 64).max(least).min(widest)
    }

    pub fn is_group(&self) -> bool {
        self.config.group.unwrap_or(self.session.group)
    }

    /// Takes in what a repeated SETUP says. A relayed session may have a new sender.
    pub fn on_sender(&mut self, session: SessionInfo) {
        if self.session.counts_buffer && !session.counts_buffer {
            // The first release resends only whole frames, and slices may have left gaps within them.
            self.gaps = Gaps::new(self.writer.tail().0);
        }
        let (group, proves) =
            (self.session.group || session.group, self.session.proves || session.proves);
        self.session = SessionInfo { group, proves, ..session };
    }

    /// Takes in a frame of its session.
    #[inline]
    pub fn on_frame(&mut self, frame: &Frame, cx: &mut Context) {
        self.on_sender_awake(cx.now);
        match frame {
            Frame::Data(data) => self.on_data(data, cx),
            Frame::Slice(slice) => self.on_slice(slice, cx),
            Frame::Heartbeat(heartbeat) => self.on_heartbeat(heartbeat, cx),
            Frame::Rttm(rttm) => self.on_rttm(rttm, cx),
            _ => {}
        }
    }

    /// Takes in whole frames. Subscribers get them at the next [`Image::deliver`].
    #[inline]
    fn on_data(&mut self, data: &Data, cx: &mut Context) {
        let start = data.place.position(&self.params).filter(|_| {
            data.frames.len() <= self.session.mtu
                && data.place.offset as usize + data.span <= self.params.term_length
        });
        let Some(start) = start else { return cx.count(Counter::Invalid) };
        let end = start + data.span as u64;
        if end > self.limit {
            cx.count(Counter::OutOfWindow);
            return self.on_claimed_position(end, cx);
        }
        self.on_sender_at(end, cx);

        if self.arrive(start..end, start, data.frames.len(), cx) {
            self.writer.insert(Position(start), data.frames);
        }
    }

    /// Takes in a slice. Subscribers get its frames once they are whole.
    #[inline]
    fn on_slice(&mut self, &Slice { header, records, .. }: &Slice, cx: &mut Context) {
        let start =
            header.place.byte_position(&self.params).filter(|_| self.session.node.is_some());
        let Some(start) = start.map(Position) else { return cx.count(Counter::Invalid) };
        // Beyond all that has arrived, a malformed slice spoils nothing, so one pass is enough.
        let ahead = start.0 >= self.gaps.horizon();
        let extent = match ahead {
            true => self.writer.unpack(start, header.previous, records),
            false => self.writer.measure(start, records),
        };
        let Some(extent) = extent else { return cx.count(Counter::Invalid) };
        if extent.end.0 > self.limit {
            cx.count(Counter::OutOfWindow);
            return extent.last_frame.into_iter().for_each(|at| self.on_claimed_position(at.0, cx));
        }
        let length = SliceHeader::LENGTH + records.len();
        self.on_sender_at(extent.last_frame.map_or(0, |at| at.0), cx);
        if self.arrive(start.0..extent.end.0, extent.first_frame.0, length, cx) && !ahead {
            self.writer.unpack(start, header.previous, records);
        }
        if self.gaps.contiguous() >= self.writer.tail().0 + PUBLISH_STEP {
            self.publish(cx);
        }
    }

    /// Notes the arrival of `range` in a datagram of `length` bytes. Its first frame starts at
    /// `first_frame`. Returns whether any of it is new.
    #[inline]
    fn arrive(
        &mut self,
        range: Range<u64>,
        first_frame: u64,
        length: usize,
        cx: &mut Context,
    ) -> bool {
        let (group, config) = (self.is_group(), &self.config);
        let delay = || self.nak_delay.first_delay(config, group, &self.round_trip, cx.rng);
        let arrival = self.gaps.arrive(range, first_frame, cx.now, delay);
        match &arrival {
            Arrival::Ahead => {}
            Arrival::Filled(gap) => self.nak_delay.on_filled(gap, &self.round_trip, cx.now),
            Arrival::Duplicate => cx.count(Counter::Duplicates),
            Arrival::Untracked => cx.count(Counter::OutOfWindow),
        }
        let new = matches!(arrival, Arrival::Ahead | Arrival::Filled(_));
        // The sender measures loss by this total, and counts the copies for several paths once.
        if new || !self.paths.are_several() {
            self.bytes_received += length as u64;
        }
        new
    }

    fn on_heartbeat(&mut self, heartbeat: &Heartbeat, cx: &mut Context) {
        let Some(position) = heartbeat.place.position(&self.params) else {
            return cx.count(Counter::Invalid);
        };
        self.on_claimed_position(position, cx);
        if position > self.heard {
            return cx.count(Counter::OutOfWindow);
        }
        // A Termline sender gives the end in a probe, with its reason.
        if heartbeat.end
            && self.session.node.is_none()
            && self.paths.on_end()
            && position == self.heard
        {
            self.end = Some(match heartbeat.revoked {
                true => (0, EndReason::Revoked),
                false => (position, EndReason::Closed),
            });
        }
    }

    /// Notes that the sender has reached `position`, if that is plausible.
    fn on_claimed_position(&mut self, position: u64, cx: &mut Context) {
        let term = self.params.term_length as u64;
        // A PAD may reach a term past the window. Only a group runs on without its receiver.
        let plausible = position
            <= self.limit.max(self.heard) + if self.session.group { term } else { 0 }
            || (self.session.group
                && (self.unconfirmed_leap..=self.unconfirmed_leap + 64 * term).contains(&position));
        if plausible && self.is_in_reach(position) {
            self.on_sender_at(position, cx);
        } else {
            self.unconfirmed_leap = position;
        }
    }

    pub fn is_in_reach(&self, position: u64) -> bool {
        position <= self.params.max_position()
            && self.params.term_of(position.saturating_sub(self.heard)) <= MAX_LEAP
    }

    /// Notes that the sender lives, and has reached `position`.
    #[inline]
    fn on_sender_at(&mut self, position: u64, cx: &mut Context) {
        (self.heard, self.heard_at) = (self.heard.max(position), cx.now);
        if !std::mem::replace(&mut self.proven, true) {
            cx.events.push(Event::Proven(self.id));
        }
    }

    fn on_rttm(&mut self, rttm: &Rttm, cx: &mut Context) {
        let receiver = self.paths.latest().receiver;
        match rttm.probe.filter(|_| self.session.node.is_some()) {
            _ if ![0, receiver].contains(&rttm.receiver) => {}
            Some(probe) if probe.run != self.session.run => cx.count(Counter::Stranger),
            Some(Probe { receipt: Some(serial), .. }) => self.on_receipt(serial, cx.now),
            Some(probe) => self.on_probe(&probe, rttm.timestamp, cx),
            None if rttm.request && self.history.is_second() => {}
            // Only over the path of the request, which may be an MTU probe.
            None if rttm.request => {
                self.paths.latest().send(&Rttm { receiver, ..rttm.answer() }.encode(), cx)
            }
            // The old address of a session that was about to move has answered.
            None if rttm.is_challenge() => {}
            None if Time(rttm.timestamp) <= cx.now => {
                let held = Duration::from_nanos(rttm.held);
                self.round_trip.on_sample((cx.now - Time(rttm.timestamp)).saturating_sub(held));
            }
            None => cx.count(Counter::Invalid),
        }
    }

    fn on_probe(&mut self, probe: &Probe, timestamp: u64, cx: &mut Context) {
        let aligned =
            |position: u64| position.is_multiple_of(32) && position <= self.params.max_position();
        let gone = probe.gone.map_or(0, |gone| gone.below);
        if !aligned(probe.position) || !aligned(gone) || gone > probe.position {
            return cx.count(Counter::Invalid);
        }
        if !self.is_in_reach(probe.position) {
            // A relayed session's source may be waiting for this image, so it times out at once.
            if self.paths.latest().is_tunnelled() && self.downstream.is_none() {
                self.config.timeout = Duration::ZERO;
            }
            return cx.count(Counter::OutOfWindow);
        }
        self.on_sender_at(probe.position, cx);
        self.round_trip = RoundTrip::told(probe.round_trip.0, probe.round_trip.1);
        // What is missing of a corrupt log may never come, so it is not waited for.
        let last = |reason| if reason == EndReason::Corrupt { 0 } else { probe.position };
        self.end = self.end.or(probe.end.map(|reason| (last(reason), reason)));
        self.gone = probe.gone.into_iter().chain(self.gone).max_by_key(|gone| gone.below);
        let (bytes_sent, bytes_received) = (probe.bytes_sent, self.bytes_received);
        let echo = Echo {
            timestamp,
            held: Duration::ZERO,
            bytes_sent,
            bytes_received,
            credit: probe.credit,
        };
        self.status.on_request(echo, probe.awaits.then_some(probe.position), cx.now);
    }

    /// Hands what has arrived to the subscribers, and does all that is due.
    /// Returns why the session is over, if it is.
    pub fn service(&mut self, events: &mut Vec<ImageEvent>, cx: &mut Context) -> Option<EndReason> {
        self.deliver(events, cx);
        if let Some((_, reason)) = self.end.filter(|&(end, _)| self.writer.tail().0 >= end) {
            if self.downstream.is_none() {
                return Some(reason);
            }
            // A relay's image stays until the downstream receivers have the end too.
            if self.log().ended().is_none() {
                self.log().end(reason);
                events.extend(self.key.tunnel.map(ImageEvent::Advanced));
            }
        }
        self.pursue_migrations(cx);
        let resting = self.keep_resting(cx.now);
        if cx.now >= self.expiry(cx.grace) {
            cx.count(Counter::SendersTimedOut);
            return Some(EndReason::TimedOut);
        }
        self.pursue_history(events, cx);
        if !resting {
            self.report_if_due(cx);
        }
        self.ask_for_gaps(cx);
        None
    }

    /// Hands what has arrived to the subscribers.
    #[inline]
    pub fn deliver(&mut self, events: &mut Vec<ImageEvent>, cx: &mut Context) {
        self.publish(cx);
        self.skip_unrecoverable(cx);
        if std::mem::replace(&mut self.delivered, self.writer.tail()) != self.writer.tail() {
            self.writer.notify();
            events.extend(self.key.tunnel.map(ImageEvent::Advanced));
        }
    }

    pub fn publish(&mut self, cx: &mut Context) {
        let contiguous = Position(self.gaps.contiguous());
        if contiguous <= self.writer.tail() {
            return;
        }
        // Only a frame that a slice has cut can be unfinished, and the sender has not passed that.
        let valid = self.writer.advance(contiguous);
        if !valid || (self.writer.tail().0 + 1..=contiguous.0).contains(&self.heard) {
            // Datagrams that were each well formed disagree on where frames start.
            cx.count(Counter::Invalid);
            self.gaps = Gaps::new(self.writer.tail().0);
        }
    }

    fn expiry(&self, grace: Time) -> Time {
        if self.rest.is_resting() {
            return Time::NEVER;
        }
        grace.max(self.heard_at + if self.proven { self.config.timeout } else { HALF_OPEN_TIMEOUT })
    }

    /// When [`Image::service`] is next needed, unless something happens first.
    pub fn deadline(&self, grace: Time) -> Time {
        let nak_due = if self.config.reliable { self.gaps.due() } else { Time::NEVER };
        let rare = self.history.due().min(self.migration_due());
        self.expiry(grace).min(self.report_due()).min(nak_due).min(rare)
    }
}
