//! Putting frames on the wire, straight from the log: resends first, then what is new.

use std::time::Duration;

use termline_log::frame::HEADER_LENGTH;
use termline_log::{EndReason, Position, Run};

use super::{Blocked, EndpointCredit, Sender};
use crate::counters::{Counter, Gauge};
use crate::protocol::wire::{ACK_LENGTH, Ack};
use crate::protocol::{Context, Event, Time};

/// The most datagrams in one stream's turn: two segmented sends at the default MTU.
pub(super) const MAX_BATCH: usize = 92;
/// The most bytes in one turn, which is the tighter limit with a large MTU.
const MAX_BATCH_BYTES: usize = 256 << 10;
/// Pacing allows bursts of this many seconds, because a sleeping thread cannot keep finer time.
const BURST: f64 = 0.001;
/// How soon to try a full socket again.
const SOCKET_RETRY: Duration = Duration::from_micros(100);
/// The resend budget grows by one byte for each new byte sent, and by this many per second.
const RESEND_RATE: f64 = 2e6;

/// Datagrams longer than this can be too long for a path; IPv4 guarantees 576 bytes.
const SAFE_LENGTH: usize = 512;
/// A range that has been resent this many times, over this long, is not being lost by chance.
const STUCK_TRIES: u32 = 12;
const STUCK_TIME: Duration = Duration::from_secs(1);

/// A position that has been resent at full size `tries` times.
#[derive(Default)]
pub(super) struct Stuck {
    at: u64,
    tries: u32,
    since: Time,
}

/// Supplies the acknowledgements that a sender piggybacks on its data.
pub(in crate::protocol) trait Acks {
    /// Unreported progress on a session that comes from `node`.
    fn take(&mut self, node: u64) -> Option<Ack>;
}

impl Sender {
    pub(super) fn transmit(
        &mut self,
        credit: &mut EndpointCredit,
        cx: &mut Context,
        acks: &mut dyn Acks,
    ) {
        self.resend_at = Time::NEVER;
        if self.flow.is_empty() {
            return self.skip_unreceived();
        }
        let rate = self.flow.rate;
        let burst = (rate * (BURST + self.timing.turn_delay.as_secs_f64()))
            .max(4.0 * self.config.mtu as f64);
        self.blocked = Blocked::None;
        if !self.resends.is_empty() || self.has_data() {
            self.probe_if_due(credit, cx);
        }
        if !self.resends.is_empty() {
            let allowance = self.pacer.refill(cx.now, rate, burst);
            self.resend(allowance, credit, cx);
        }
        let allowance = self.pacer.refill(cx.now, rate, burst);
        let behind = !self.resends.is_empty() && self.resend_at == Time::NEVER;
        if allowance > 0 && self.blocked == Blocked::None && !behind && self.drained.is_none() {
            if credit.admits() {
                self.send_new(allowance, credit, cx, acks);
            } else if self.has_data() {
                self.blocked = Blocked::Credit;
            }
        }

        let more = behind || (self.drained.is_none() && self.has_data());
        if self.blocked == Blocked::None && more && self.pacer.refill(cx.now, rate, burst) == 0 {
            self.blocked = Blocked::Until(self.pacer.ready_at(burst / 4.0, rate));
            self.flow.remotes.iter_mut().for_each(|remote| remote.congestion.on_limited());
        } else if self.blocked == Blocked::None && behind {
            self.blocked = Blocked::Until(cx.now);
        }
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

    fn send_new(
        &mut self,
        allowance: usize,
        credit: &mut EndpointCredit,
        cx: &mut Context,
        acks: &mut dyn Acks,
    ) {
        let mut bytes = 0;
        self.batch.clear();
        while self.batch.len() < MAX_BATCH && bytes < allowance.min(MAX_BATCH_BYTES) {
            let position = self.position();
            let window = self.flow.limit.saturating_sub(position);
            let room = window.min(self.config.mtu as u64) as usize;
            let Some(run) = self.tap.next_run(room) else {
                if room < self.config.mtu && self.has_data() {
                    self.blocked = Blocked::Window;
                }
                break;
            };
            if position + run.span as u64 > self.flow.reach && self.can_await_reach(run) {
                // Sends the frames before the PAD, so that the receiver can make room for it.
                self.tap.rewind(Position(position));
                let before = self.tap.next_run(run.length - HEADER_LENGTH);
                self.batch.extend(before.map(|run| (position, run)));
                self.blocked = Blocked::Window;
                break;
            }
            self.batch.push((position, run));
            bytes += run.length;
        }
        let Some(&(_, last)) = self.batch.last() else {
            return self.check_log();
        };

        let has_room = last.length == last.span && last.length + ACK_LENGTH <= self.config.mtu;
        let peer = self.flow.remotes[0].node.filter(|_| has_room && !self.is_group());
        let ack = peer.and_then(|node| acks.take(node));
        let (count, bytes) = self.send_batch(ack, credit, cx);
        if let Some(&(unsent, _)) = self.batch.get(count) {
            self.tap.rewind(Position(unsent));
        }
        self.resend_budget.add(bytes);
        self.timing.on_new_data(cx.now);
        self.release();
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

    fn resend(&mut self, allowance: usize, credit: &mut EndpointCredit, cx: &mut Context) {
        let depth = 4.0 * self.params.term_length as f64;
        let budget = self.resend_budget.refill(cx.now, RESEND_RATE, depth);
        if budget == 0 {
            cx.count(Counter::ResendsDeferred);
            self.resend_at = self.resend_budget.ready_at(RESEND_RATE * BURST, RESEND_RATE);
            return;
        }
        let mut left = allowance.min(budget).min(MAX_BATCH_BYTES);
        self.batch.clear();
        while left > 0 && self.batch.len() < MAX_BATCH {
            let Some(range) = self.resends.pop() else { break };
            let (mut position, mut end) = (range.start, range.end);
            while position < end && left > 0 && self.batch.len() < MAX_BATCH {
                let room = (end - position).min(self.config.mtu as u64) as usize;
                let Some(run) = self.tap.earlier_run(Position(position), room) else {
                    // The range does not start at a frame, or was released since the NAK.
                    end = position;
                    break;
                };
                self.batch.push((position, run));
                position += run.span as u64;
                left = left.saturating_sub(run.length);
            }
            self.resends.done(range.start..position, position..end, cx.now);
        }
        let Some(&first) = self.batch.first() else { return };
        self.watch_for_black_hole(first, cx);
        // If the socket is full, the receiver asks again.
        let (_, bytes) = self.send_batch(None, credit, cx);
        self.resend_budget.spend(bytes);
        cx.counters.add(Counter::BytesResent, bytes);
        self.gauges.add(Gauge::BytesResent, bytes);
    }

    /// Sends the batch, and returns how many of its datagrams and bytes went.
    fn send_batch(
        &mut self,
        ack: Option<Ack>,
        credit: &mut EndpointCredit,
        cx: &mut Context,
    ) -> (usize, usize) {
        let tap = &self.tap;
        let bytes = |&(position, run): &(u64, Run)| tap.bytes(Position(position), run.length);
        let (mut direct, mut carrier) = (&self.batch[..], None);
        if let (Some(ack), Some((last, others))) = (ack, self.batch.split_last()) {
            self.scratch.clear();
            self.scratch.extend_from_slice(bytes(last).unwrap_or_default());
            self.scratch.extend_from_slice(&ack.encode());
            (direct, carrier) = (others, Some(&self.scratch[..]));
            cx.count(Counter::AcksPiggybacked);
        }
        // A destination whose copy does not fit in the socket sends a NAK for it.
        let (mut count, mut copies) = (0, 0);
        for target in self.targets() {
            let mut datagrams = direct.iter().map_while(bytes).chain(carrier);
            let taken = cx.send(&self.path_to(target), &mut datagrams);
            (count, copies) = (count.max(taken), copies + taken);
        }
        cx.counters.add(Counter::DataSent, copies);
        if count < self.batch.len() {
            self.blocked = Blocked::Until(cx.now + SOCKET_RETRY);
        }
        let bytes = self.batch.iter().take(count).map(|(_, run)| run.length).sum();
        self.pacer.spend(bytes);
        self.bytes_sent += bytes as u64;
        self.timing.on_sent(count, bytes);
        credit.on_sent(count, bytes);
        (count, bytes)
    }

    /// Warns of an MTU black hole: short NAKs keep arriving, but a long resend never does.
    fn watch_for_black_hole(&mut self, (position, run): (u64, Run), cx: &mut Context) {
        let Stuck { at, tries, since } = &mut self.stuck;
        let passed = self.flow.remotes.iter().all(|remote| remote.received > *at);
        if run.length <= SAFE_LENGTH || (position > *at && !passed && *tries > 0) {
            return;
        }
        if position != *at || *tries == 0 {
            (*at, *tries, *since) = (position, 0, cx.now);
        }
        *tries = tries.saturating_add(1);
        if *tries >= STUCK_TRIES && cx.now - *since >= STUCK_TIME {
            *since = Time::NEVER;
            let warning = format!(
                "datagrams of {} bytes do not reach the receiver, though short ones do; \
                 the path's MTU is probably smaller, so set a lower mtu= on the channel",
                run.length
            );
            cx.events.push(Event::Warning(self.id, warning));
        }
    }
}
