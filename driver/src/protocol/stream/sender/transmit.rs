//! Putting data on the wire: resends first, then what is new.

use std::ops::Range;
use std::time::Duration;

use termline_log::frame::HEADER_LENGTH;
use termline_log::{EndReason, Position, Run};

use super::batch::{Batch, Form};
use super::control::ProbeKind;
use super::flow_control::Headroom;
use super::path_mtu::SAFE_LENGTH;
use super::socket_buffer::Traffic;
use super::{Blocked, EndpointCredit, Sender};
use crate::counters::{Counter, Gauge};
use crate::protocol::path::MAX_RUNS;
use crate::protocol::wire::Ack;
use crate::protocol::{Context, Time};

/// Pacing allows bursts of this many seconds, because a sleeping thread cannot keep finer time.
const BURST: f64 = 0.001;
/// How soon to try a full socket again.
const SOCKET_RETRY: Duration = Duration::from_micros(100);
/// The resend budget grows by one byte for each new byte sent, and by this many per second.
const RESEND_RATE: f64 = 2e6;

/// Supplies the acknowledgements that a sender piggybacks on its data.
pub(in crate::protocol) trait Acks {
    /// Unreported progress on a session that comes from `node`.
    fn take(&mut self, node: u64) -> Option<Ack>;
}

/// What a sender borrows for its turn.
pub(super) struct Turn<'a> {
    pub credit: &'a mut EndpointCredit,
    pub batch: &'a mut Batch,
    pub acks: &'a mut dyn Acks,
}

/// The most datagrams and bytes that a batch may have.
#[derive(Clone, Copy)]
struct Quota {
    datagrams: usize,
    bytes: usize,
}

impl Quota {
    const ANY: Self = Self { datagrams: usize::MAX, bytes: usize::MAX };

    #[inline]
    fn admits(self, batch: &Batch) -> bool {
        batch.is_below(self.datagrams, self.bytes)
    }
}

impl Sender {
    pub(super) fn transmit(&mut self, turn: &mut Turn, cx: &mut Context) {
        self.resend_at = Time::NEVER;
        if self.flow.is_empty() {
            return self.skip_unreceived();
        }
        let rate = self.flow.rate;
        let burst = (rate * (BURST + self.timing.turn_delay.as_secs_f64()))
            .max(4.0 * self.config.mtu as f64);
        self.blocked = Blocked::None;
        if !self.resends.is_empty() || self.has_data() {
            self.probe_if_due(turn.credit, cx);
        }
        if !self.resends.is_empty() {
            let allowance = self.pacer.refill(cx.now, rate, burst);
            self.resend(allowance, turn, cx);
        }
        let allowance = self.pacer.refill(cx.now, rate, burst);
        let behind = !self.resends.is_empty() && self.resend_at == Time::NEVER;
        let free = self.blocked == Blocked::None && !behind && self.drained.is_none();
        if free && allowance > 0 && self.has_data() {
            self.send_new(allowance, turn, cx);
        }

        let more = behind || (self.drained.is_none() && self.has_data());
        if self.blocked == Blocked::None && more && self.pacer.refill(cx.now, rate, burst) == 0 {
            self.blocked = Blocked::Until(self.pacer.ready_at(burst / 4.0, rate));
            self.flow.remotes.iter_mut().for_each(|remote| remote.congestion.on_limited());
        } else if self.blocked == Blocked::None && behind {
            self.blocked = Blocked::Until(cx.now);
        }
    }

    /// Starts a batch, and returns what it may hold. If that is nothing, the sender is blocked.
    #[inline]
    fn start_batch(
        &mut self,
        traffic: Traffic,
        turn: &mut Turn,
        cx: &mut Context,
    ) -> Option<Headroom> {
        let (form, credit) = (self.flow.form(cx.now), &mut *turn.credit);
        // A short message need not wait for a known route to be checked again. More may be published
        // before the batch is cut, so an unknown one is always looked up.
        let long = || self.log().tail().position.0 > self.position() + SAFE_LENGTH as u64;
        let urgent = credit.mtu.is_route_unknown() || traffic == Traffic::Resent;
        if credit.mtu.needs_route(cx.now) && (urgent || long()) {
            self.look_up_route(credit, cx);
        }
        let mtu = self.datagram_length(form, credit);
        let Headroom { limit, datagrams } = match self.is_group() {
            true => self.flow.headroom(self.position(), credit.sent, mtu, traffic),
            false => Headroom { limit: self.flow.limit, datagrams: credit.room(mtu, traffic) },
        };
        if datagrams == 0 {
            self.blocked = if self.is_group() { Blocked::Window } else { Blocked::Credit };
            if credit.waiting.is_empty() {
                credit.wanted = 0;
            }
            credit.wanted = credit.wanted.max(mtu);
            if credit.sent > credit.probed && (self.is_group() || !credit.has_credit()) {
                self.send_probe(ProbeKind::Routine, credit, cx);
            }
            return None;
        }
        turn.batch.start(form, mtu, self.tunnel);
        self.gauges.set(Gauge::Mtu, mtu as u64);
        let run = cx.wire.run_length(mtu + self.prefix_length());
        // A small buffer is emptied more evenly if each run is followed by its own probe.
        let runs = (self.probe_interval(credit) / (run as u64 * credit.buffer.charge(mtu, run)))
            .clamp(1, MAX_RUNS as u64);
        Some(Headroom { limit, datagrams: datagrams.min(runs as usize * run) })
    }

    /// Handles a turn without a receiver. The sender waits for one or, if the publisher does not
    /// wait, skips what has been written.
    fn skip_unreceived(&mut self) {
        self.blocked = if self.config.unattended { Blocked::None } else { Blocked::Window };
        if !self.config.unattended || self.tap.next_run(self.params.term_length).is_none() {
            return self.check_log();
        }
        self.release();
    }

    fn send_new(&mut self, bytes: usize, turn: &mut Turn, cx: &mut Context) {
        let Some(Headroom { limit, datagrams }) = self.start_batch(Traffic::New, turn, cx) else {
            return;
        };
        let (quota, batch, mtu) = (Quota { datagrams, bytes }, &mut *turn.batch, self.config.mtu);
        match batch.form {
            Form::Frames => self.cut_new_runs(limit, quota, batch),
            Form::Slices => self.cut_new_slices(limit, quota, batch),
        }
        if batch.datagrams.is_empty() {
            if limit < self.position() + mtu as u64 {
                self.blocked = Blocked::Window;
            }
            return self.check_log();
        }

        let peer = self.flow.remotes[0].node.filter(|_| !self.is_group());
        let peer = peer.filter(|_| batch.has_room_for_ack());
        if let Some(ack) = peer.and_then(|node| turn.acks.take(node)) {
            batch.piggyback(&ack);
            cx.count(Counter::AcksPiggybacked);
        }
        let bytes = self.send_batch(Traffic::New, turn, cx);
        self.resend_budget.add(bytes);
        self.timing.on_new_data(cx.now);
        self.release();
    }

    #[inline]
    fn cut_new_slices(&mut self, limit: u64, quota: Quota, batch: &mut Batch) {
        let (tap, mtu) = (&mut self.tap, self.config.mtu);
        while quota.admits(batch) {
            let length = batch.push_slice(&self.params, mtu, |buffer| {
                Some((tap.next_slice(Position(limit), buffer)?, tap.cut().position()))
            });
            // What is published after a short slice waits for the next turn, and so for company.
            if length != Some(batch.mtu) {
                break;
            }
        }
    }

    fn cut_new_runs(&mut self, limit: u64, quota: Quota, batch: &mut Batch) {
        while quota.admits(batch) {
            let position = self.position();
            let room = |mtu: usize| limit.saturating_sub(position).min(mtu as u64) as usize;
            let mut run = self.tap.next_run(room(batch.mtu));
            if run.is_none() && batch.mtu < self.config.mtu {
                // A frame that is longer than the path's datagrams has to go all the same.
                run = self.tap.next_run(room(self.config.mtu));
            }
            let Some(run) = run else { break };
            if position + run.span as u64 > self.flow.reach && self.can_await_reach(run) {
                // Sends the frames before the PAD, so that the receiver can make room for it.
                self.tap.rewind(Position(position));
                let before = self.tap.next_run(run.length - HEADER_LENGTH);
                before.into_iter().for_each(|run| batch.push_run(position, run));
                self.blocked = Blocked::Window;
                break;
            }
            batch.push_run(position, run);
        }
    }

    /// Whether Aeron will accept the PAD that ends `run` once it has read everything before it.
    /// Aeron's reports lag by up to an eighth of a term, so it might never accept a longer PAD.
    fn can_await_reach(&self, run: Run) -> bool {
        run.span - run.length + HEADER_LENGTH <= self.params.term_length / 8 * 3
    }

    fn check_log(&mut self) {
        if self.tap.is_corrupt(self.config.mtu) {
            // Only once, because ending the log rings the bell, which services this sender again.
            if !std::mem::replace(&mut self.corrupt, true) {
                self.log().end(EndReason::Corrupt);
            }
            self.blocked = Blocked::Window;
        }
    }

    fn resend(&mut self, allowance: usize, turn: &mut Turn, cx: &mut Context) {
        let depth = 4.0 * self.params.term_length as f64;
        let budget = self.resend_budget.refill(cx.now, RESEND_RATE, depth);
        if budget == 0 {
            cx.count(Counter::ResendsDeferred);
            self.resend_at = self.resend_budget.ready_at(RESEND_RATE * BURST, RESEND_RATE);
            return;
        }
        let Some(Headroom { datagrams, .. }) = self.start_batch(Traffic::Resent, turn, cx) else {
            return;
        };
        let quota = Quota { datagrams, bytes: allowance.min(budget) };
        while quota.admits(turn.batch) {
            let Some(range) = self.resends.pop() else { break };
            let reached = self.cut_again(range.clone(), quota, turn.batch);
            self.resends.done(range.start..reached, reached..range.end, cx.now);
        }
        let Some(first) = turn.batch.datagrams.first() else { return };
        self.watch_for_black_hole(first, turn.batch.form, turn.credit, cx);
        // If the socket is full, the receiver asks again.
        let bytes = self.send_batch(Traffic::Resent, turn, cx);
        self.resend_budget.spend(bytes);
        cx.counters.add(Counter::BytesResent, bytes);
        self.gauges.add(Gauge::BytesResent, bytes);
    }

    /// Adds datagrams that cover `range`, and returns where the quota stopped them. What can no longer
    /// be sent counts as done.
    fn cut_again(&mut self, range: Range<u64>, quota: Quota, batch: &mut Batch) -> u64 {
        let Some(mut cut) = self.tap.cut_at(Position(range.start)) else { return range.end };
        let (tap, mtu) = (&self.tap, self.config.mtu);
        let mut position = if batch.form == Form::Slices { cut.position() } else { cut.frame() }.0;
        while position < range.end && quota.admits(batch) {
            let end = match batch.form {
                Form::Slices => {
                    let length = batch.push_slice(&self.params, mtu, |buffer| {
                        let slice = tap.earlier_slice(&mut cut, Position(range.end), buffer)?;
                        Some((slice, cut.position()))
                    });
                    length.map(|_| cut.position().0)
                }
                Form::Frames => {
                    // The range may end within a frame, which has to be sent whole.
                    let rooms =
                        [(range.end - position).min(batch.mtu as u64) as usize, batch.mtu, mtu];
                    let run = rooms.iter().find_map(|&it| tap.earlier_run(Position(position), it));
                    run.inspect(|&run| batch.push_run(position, run))
                        .map(|run| position + run.span as u64)
                }
            };
            position = end.unwrap_or(range.end);
        }
        position.max(range.start)
    }

    /// Sends the batch, takes back any new data that found the socket full, and returns how many bytes
    /// went.
    fn send_batch(&mut self, traffic: Traffic, turn: &mut Turn, cx: &mut Context) -> usize {
        let Turn { credit, batch, .. } = turn;
        let count = self.send_copies(batch, cx);
        let sent = &batch.datagrams[..count];
        let bytes = sent.iter().map(|datagram| datagram.length).sum();
        self.pacer.spend(bytes);
        self.bytes_sent += bytes as u64;
        let span = sent.iter().map(|datagram| datagram.range.end - datagram.range.start);
        self.timing.on_sent(count, span.sum::<u64>() as usize);
        // A run is full datagrams, and one that may be shorter.
        let run = sent.iter().take_while(|datagram| datagram.length == batch.mtu).count();
        let charges = sent.iter().enumerate().map(|(index, datagram)| {
            credit.buffer.charge(datagram.length, if index <= run { run } else { 0 })
        });
        credit.sent += charges.sum::<u64>();
        if let Some(unsent) = batch.datagrams.get(count) {
            self.blocked = Blocked::Until(cx.now + SOCKET_RETRY);
            if traffic == Traffic::New {
                self.tap.rewind(Position(unsent.range.start));
            }
        }

        // Datagrams of frames are seldom exactly full.
        let full = run > 0 || (batch.form == Form::Frames && count > 1);
        if batch.form == Form::Frames && self.also_sends_slices() {
            self.bytes_saved += bytes.saturating_sub(self.repeat_as_slices(count, turn, cx)) as u64;
        }
        if full {
            self.probe_mtu(turn.credit, cx);
        }
        if turn.credit.sent - turn.credit.probed >= self.probe_interval(turn.credit) {
            self.send_probe(ProbeKind::Routine, turn.credit, cx);
        }
        bytes
    }

    /// Sends what the batch's first `count` datagrams of frames covered to the destinations that get
    /// slices. Returns how many bytes that took.
    fn repeat_as_slices(&mut self, count: usize, turn: &mut Turn, cx: &mut Context) -> usize {
        let (mtu, batch) = (self.datagram_length(Form::Slices, turn.credit), &mut *turn.batch);
        batch.keep_ranges(count);
        batch.start(Form::Slices, mtu, self.tunnel);
        let mut bytes = 0;
        for index in 0..batch.ranges.len() {
            let mut rest = batch.ranges[index].clone();
            while !rest.is_empty() {
                rest.start = self.cut_again(rest.clone(), Quota::ANY, batch);
                if !Quota::ANY.admits(batch) || (rest.is_empty() && index + 1 == batch.ranges.len())
                {
                    self.send_copies(batch, cx);
                    bytes += batch.length;
                    batch.start(Form::Slices, mtu, self.tunnel);
                }
            }
        }
        bytes
    }

    /// Sends the batch to all who get its form, and returns the most datagrams that any was sent. A
    /// destination whose copy does not fit in the socket sends a NAK for it.
    #[inline]
    fn send_copies(&self, batch: &Batch, cx: &mut Context) -> usize {
        let (mut count, mut copies) = (0, 0);
        for target in self.data_targets(batch.form) {
            let taken = cx.wire.send(
                self.key.socket,
                self.path_to(target).peer,
                &mut batch.parts(&self.tap),
            );
            (count, copies) = (count.max(taken), copies + taken);
        }
        cx.counters.add(Counter::DataSent, copies);
        count
    }
}
