//! Putting frames on the wire, straight from the log: resends first, then what is new.

use std::time::Duration;

use termline_log::frame::HEADER_LENGTH;
use termline_log::{EndReason, Position, Run};

use super::{Lane, Sender, Stall};
use crate::counters::{Counter, Gauge};
use crate::protocol::wire::{ACK_LENGTH, Ack};
use crate::protocol::{Context, Event, Time};

/// The datagrams that one stream sends before the next has its turn: two segmented sends at the
/// default MTU.
pub(super) const MAX_BATCH: usize = 92;
/// The bytes likewise, which matters with a large MTU.
const MAX_BATCH_BYTES: usize = 256 << 10;
/// The pace may be kept in bursts of this many seconds, which is as finely as a sleeper can time.
const BURST: f64 = 0.001;
/// How soon to try a full socket again.
const SOCKET_RETRY: Duration = Duration::from_micros(100);
/// Each new byte earns a byte of resends, and time earns this many per second.
const RESEND_RATE: f64 = 2e6;

/// Datagrams longer than this can be too long for a path; IPv4 guarantees 576 bytes.
const SAFE_LENGTH: usize = 512;
/// A range that has been resent this often, over this long, is not being lost by chance.
const STUCK: (u32, Duration) = (12, Duration::from_secs(1));

/// Where a sender gets acknowledgements to carry.
pub(in crate::protocol) trait Acks {
    /// Unreported progress on a session that comes from `node`.
    fn take(&mut self, node: u64) -> Option<Ack>;
}

impl Sender {
    pub(super) fn transmit(&mut self, lane: &mut Lane, cx: &mut Context, acks: &mut dyn Acks) {
        self.resend_at = Time::NEVER;
        if self.audience.is_empty() {
            return self.pass_over();
        }
        let rate = self.audience.rate;
        let burst =
            (rate * (BURST + self.timing.crowd.as_secs_f64())).max(4.0 * self.config.mtu as f64);
        self.stall = Stall::None;
        if !self.resends.is_empty() || self.has_data() {
            self.probe_if_due(lane, cx);
        }
        if !self.resends.is_empty() {
            let allowance = self.pacer.refill(cx.now, rate, burst);
            self.resend(allowance, lane, cx);
        }
        let allowance = self.pacer.refill(cx.now, rate, burst);
        let behind = !self.resends.is_empty() && self.resend_at == Time::NEVER;
        if allowance > 0 && self.stall == Stall::None && !behind && self.drained.is_none() {
            if lane.admits() {
                self.send_new(allowance, lane, cx, acks);
            } else if self.has_data() {
                self.stall = Stall::Lane;
            }
        }

        let more = behind || (self.drained.is_none() && self.has_data());
        if self.stall == Stall::None && more && self.pacer.refill(cx.now, rate, burst) == 0 {
            self.stall = Stall::Until(self.pacer.ready_at(burst / 4.0, rate));
            self.audience.remotes.iter_mut().for_each(|remote| remote.congestion.on_limited());
        } else if self.stall == Stall::None && behind {
            self.stall = Stall::Until(cx.now);
        }
    }

    /// With no receiver: waits for one or, if the publisher does not, keeps up with it.
    fn pass_over(&mut self) {
        self.stall = if self.config.unattended { Stall::None } else { Stall::Window };
        if !self.config.unattended || self.tap.next_run(self.params.term_length).is_none() {
            return self.check_log();
        }
        self.release();
    }

    fn send_new(
        &mut self,
        allowance: usize,
        lane: &mut Lane,
        cx: &mut Context,
        acks: &mut dyn Acks,
    ) {
        let mut bytes = 0;
        self.batch.clear();
        while self.batch.len() < MAX_BATCH && bytes < allowance.min(MAX_BATCH_BYTES) {
            let position = self.position();
            let window = self.audience.limit.saturating_sub(position);
            let room = window.min(self.config.mtu as u64) as usize;
            let Some(run) = self.tap.next_run(room) else {
                if room < self.config.mtu && self.has_data() {
                    self.stall = Stall::Window;
                }
                break;
            };
            if position + run.span as u64 > self.audience.reach && self.can_await_reach(run) {
                // The frames before the PAD go, so that the receiver can make room for it.
                self.tap.rewind(Position(position));
                let before = self.tap.next_run(run.length - HEADER_LENGTH);
                self.batch.extend(before.map(|run| (position, run)));
                self.stall = Stall::Window;
                break;
            }
            self.batch.push((position, run));
            bytes += run.length;
        }
        let Some(&(_, last)) = self.batch.last() else {
            return self.check_log();
        };

        let has_room = last.length == last.span && last.length + ACK_LENGTH <= self.config.mtu;
        let peer = self.audience.remotes[0].node.filter(|_| has_room && !self.is_group());
        let ack = peer.and_then(|node| acks.take(node));
        let (count, bytes) = self.send_batch(ack, lane, cx);
        if let Some(&(unsent, _)) = self.batch.get(count) {
            self.tap.rewind(Position(unsent));
        }
        self.resend_budget.add(bytes);
        self.timing.on_new_data(cx.now);
        self.release();
    }

    /// Whether the PAD that ends `run` comes within Aeron's reach once all before it is read.
    /// Aeron's reports lag by up to an eighth of a term, so a longer one might never.
    fn can_await_reach(&self, run: Run) -> bool {
        run.span - run.length + HEADER_LENGTH <= self.params.term_length / 8 * 3
    }

    fn check_log(&mut self) {
        if self.tap.is_corrupt(self.config.mtu) {
            // Only once, as it rings the bell that has this sender served again.
            if !std::mem::replace(&mut self.corrupt, true) {
                self.log().end(EndReason::Corrupt);
            }
            self.stall = Stall::Window;
        }
    }

    fn resend(&mut self, allowance: usize, lane: &mut Lane, cx: &mut Context) {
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
                    // Not the start of a frame, or released since it was asked for.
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
        // What a full socket turns away is asked for again.
        let (_, bytes) = self.send_batch(None, lane, cx);
        self.resend_budget.spend(bytes);
        cx.counters.add(Counter::BytesResent, bytes);
        self.gauges.add(Gauge::BytesResent, bytes);
    }

    /// Sends the batch, and returns how many of its datagrams and bytes went.
    fn send_batch(
        &mut self,
        ack: Option<Ack>,
        lane: &mut Lane,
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
        // A destination whose copy does not fit the socket asks for it again.
        let (mut count, mut copies) = (0, 0);
        for target in self.targets() {
            let mut datagrams = direct.iter().map_while(bytes).chain(carrier);
            let taken = cx.send(self.key.socket, target.into(), &mut datagrams);
            (count, copies) = (count.max(taken), copies + taken);
        }
        cx.counters.add(Counter::DataSent, copies);
        if count < self.batch.len() {
            self.stall = Stall::Until(cx.now + SOCKET_RETRY);
        }
        let bytes = self.batch.iter().take(count).map(|(_, run)| run.length).sum();
        self.pacer.spend(bytes);
        self.bytes_sent += bytes as u64;
        self.timing.on_sent(count, bytes);
        lane.on_sent(count, bytes);
        (count, bytes)
    }

    /// NAKs are short and keep arriving, so a long datagram that never does is being singled out.
    fn watch_for_black_hole(&mut self, (position, run): (u64, Run), cx: &mut Context) {
        let (at, tries, since) = &mut self.stuck;
        let passed = self.audience.remotes.iter().all(|remote| remote.received > *at);
        if run.length <= SAFE_LENGTH || (position > *at && !passed && *tries > 0) {
            return;
        }
        if position != *at || *tries == 0 {
            (*at, *tries, *since) = (position, 0, cx.now);
        }
        *tries = tries.saturating_add(1);
        if *tries >= STUCK.0 && cx.now - *since >= STUCK.1 {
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
