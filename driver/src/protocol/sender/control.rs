//! A sender's SETUPs, probes and heartbeats, and when each is due.
//!
//! The sender decides when it is acknowledged. It asks as the window is used up, about once a
//! round trip in a bulk transfer, and soon after it goes quiet with anything unconfirmed.

use std::net::SocketAddr;
use std::time::Duration;

use termline_log::Position;

use super::remote::Remote;
use super::{Lane, Sender, Stall};
use crate::counters::Counter;
use crate::protocol::wire::{Gone, Heartbeat, Hello, Packet, Place, Probe, Rttm, Setup};
use crate::protocol::{Context, Destinations, Time};

/// SETUPs start this far apart, and back off to [`HEARTBEAT`].
const FIRST_SETUP_INTERVAL: Duration = Duration::from_millis(4);
/// Aeron's interval, which its receivers and any newcomer to a group rely on.
const HEARTBEAT: Duration = Duration::from_millis(100);
/// Enough for a Termline receiver that has confirmed everything.
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// A probe and its answer per this many datagrams is 1% of the traffic.
const DATAGRAMS_PER_PROBE: usize = 200;
/// A probe that went unanswered is repeated after as few as this.
const MIN_DATAGRAMS_PER_PROBE: usize = 32;
/// On a short path, more than one routine probe in this time would tell nothing new.
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(1);
/// A hop waits for the far end as long as after this many unanswered probes: four timeouts.
const ONWARD_TRIES: u32 = 6;

pub(super) struct Timing {
    setup_at: Time,
    setup_interval: Duration,
    /// When a receiver's request for a SETUP may next be answered.
    elicit_at: Time,
    /// When new data was last sent.
    pub data_at: Time,
    probe_at: Time,
    heartbeat_at: Time,
    gone_at: Time,
    /// Datagrams and bytes since the last probe.
    unasked: (usize, usize),
    /// Probes since the last new data or progress.
    unanswered: u32,
    urgent: bool,
    /// How long a pause may be only the turns of other streams.
    pub crowd: Duration,
}

impl Timing {
    pub fn new(now: Time) -> Self {
        Self {
            setup_at: now,
            setup_interval: FIRST_SETUP_INTERVAL,
            elicit_at: now,
            data_at: now,
            probe_at: now,
            heartbeat_at: now,
            gone_at: now,
            unasked: (0, 0),
            unanswered: 0,
            urgent: false,
            crowd: Duration::ZERO,
        }
    }

    pub fn on_new_data(&mut self, now: Time) {
        (self.data_at, self.unanswered) = (now, 0);
    }

    pub fn on_sent(&mut self, datagrams: usize, bytes: usize) {
        self.unasked = (self.unasked.0 + datagrams, self.unasked.1 + bytes);
    }

    pub fn on_progress(&mut self) {
        self.unanswered = 0;
    }

    pub fn ask_now(&mut self) {
        (self.urgent, self.unanswered) = (true, 0);
    }

    /// The last receiver has left, so another is looked for at once.
    pub fn seek_receiver(&mut self, now: Time) {
        (self.setup_at, self.setup_interval) = (now, FIRST_SETUP_INTERVAL);
    }
}

impl Sender {
    pub(super) fn attend(&mut self, lane: &mut Lane, cx: &mut Context) {
        let now = cx.now;
        if now >= self.audience.next_expiry().max(cx.grace) {
            let expired = self.audience.expire(now, self.tap.log());
            cx.counters.add(Counter::ReceiversTimedOut, expired);
            self.audience_changed();
        }
        if now >= self.setup_due() {
            self.send_setup(None, cx);
            self.timing.setup_at = now + self.timing.setup_interval;
            self.timing.setup_interval = (self.timing.setup_interval * 2).min(HEARTBEAT);
        }
        if self.audience.is_empty() {
            return;
        }
        if now >= self.quiet_probe_due() {
            self.probe_when_quiet(lane, cx);
        }
        if now >= self.heartbeat_due() {
            self.send_heartbeat(cx);
        }
    }

    pub(super) fn control_deadline(&self) -> Time {
        if self.audience.is_empty() {
            return self.setup_due();
        }
        self.quiet_probe_due().min(self.heartbeat_due())
    }

    fn setup_due(&self) -> Time {
        // A dynamic publication has nobody to send to, and waits to be asked.
        let seeking = self.audience.is_empty() && self.config.destinations != Destinations::Dynamic;
        if seeking && self.drained.is_none() { self.timing.setup_at } else { Time::NEVER }
    }

    fn quiet_probe_due(&self) -> Time {
        let Timing { data_at, probe_at, unanswered, urgent, .. } = self.timing;
        if urgent {
            return Time(0);
        }
        let position = self.position();
        let unconfirmed = self.audience.remotes.iter().any(|remote| remote.consumed < position);
        let ending = self.drained.is_some() && self.config.eos;
        let pressed = ending || matches!(self.stall, Stall::Window | Stall::Lane);
        if !unconfirmed && !pressed {
            return Time::NEVER;
        }
        // What has crossed a hop is confirmed from the circuit's far end, which takes longer.
        let crossed = |remote: &Remote| remote.received >= position;
        let onward = self.is_hop() && !pressed && self.audience.remotes.iter().all(crossed);
        let tries = if onward { unanswered.max(ONWARD_TRIES) } else { unanswered };
        let wait = self.audience.round_trip.backed_off(tries, HEARTBEAT);
        data_at.max(probe_at) + wait + self.timing.crowd
    }

    /// Sends a routine probe if one is due. It goes ahead of a batch, since whatever follows a
    /// batch is the likeliest to find a queue full.
    pub(super) fn probe_if_due(&mut self, lane: &mut Lane, cx: &mut Context) {
        if lane.wants_probe() {
            return self.send_probe(false, None, lane, cx);
        }
        let ((datagrams, bytes), waited) = (self.timing.unasked, cx.now - self.timing.probe_at);
        if datagrams < MIN_DATAGRAMS_PER_PROBE
            && waited < HEARTBEAT
            && (bytes as u64) < self.audience.window / 2
        {
            return;
        }
        // Aeron reports as its window is used without being asked.
        let window_low = bytes as u64 >= self.audience.window / 2 && self.audience.has_termline();
        let routine = datagrams >= DATAGRAMS_PER_PROBE
            && waited >= MIN_PROBE_INTERVAL.max(self.round_trip() / 4);
        let lost = self.audience.remotes.iter().all(|remote| remote.congestion.is_waiting())
            && waited >= MIN_PROBE_INTERVAL.max(self.audience.round_trip.timeout());
        if datagrams > 0 && (window_low || routine || lost || waited >= HEARTBEAT) {
            self.send_probe(false, None, lane, cx);
        }
    }

    fn heartbeat_due(&self) -> Time {
        let frequent = self.is_group() || self.audience.has_foreign();
        let Timing { data_at, heartbeat_at, .. } = self.timing;
        data_at.max(heartbeat_at) + if frequent { HEARTBEAT } else { KEEP_ALIVE }
    }

    fn probe_when_quiet(&mut self, lane: &mut Lane, cx: &mut Context) {
        let urgent = std::mem::take(&mut self.timing.urgent);
        self.timing.unanswered = self.timing.unanswered.saturating_add(1);
        let unmeasured =
            self.audience.remotes.iter().any(|remote| !remote.round_trip.is_measured());
        if self.audience.has_termline() || unmeasured {
            self.send_probe(true, None, lane, cx);
        }
        // Aeron learns of a lost last datagram only from a heartbeat.
        if self.audience.has_foreign() || self.drained.is_some() || urgent {
            self.send_heartbeat(cx);
        }
        self.timing.probe_at = cx.now;
    }

    /// Tells the receivers that a range they asked for is gone.
    pub(super) fn send_gone(&mut self, lane: &mut Lane, cx: &mut Context) {
        if cx.now >= self.timing.gone_at && self.audience.has_termline() {
            self.timing.gone_at = cx.now + self.round_trip() / 2;
            self.send_probe(false, Some(self.gone()), lane, cx);
        }
    }

    fn gone(&self) -> Gone {
        let oldest = Position(self.oldest());
        Gone { below: oldest.0, next_sequence: self.tap.sequence_from(oldest).0 }
    }

    /// Aeron answers a probe as the round trip measurement that it is.
    fn send_probe(&mut self, awaits: bool, gone: Option<Gone>, lane: &mut Lane, cx: &mut Context) {
        let round_trip = &self.audience.round_trip;
        let probe = Probe {
            position: self.position(),
            bytes_sent: self.bytes_sent,
            round_trip: (round_trip.smoothed(), round_trip.variation()),
            awaits,
            end: self.drained.filter(|_| self.config.eos).map(|(reason, _)| reason),
            gone,
            run: self.run(cx),
            lane: lane.on_probe(),
        };
        let probe = self.audience.has_termline().then_some(probe);
        let rttm = Rttm {
            ids: self.key.ids,
            timestamp: cx.now.0,
            held: 0,
            receiver: 0,
            request: true,
            probe,
        };
        self.broadcast(&rttm.encode(), cx);
        self.audience.remotes.iter_mut().for_each(|remote| remote.congestion.on_probe());
        (self.timing.probe_at, self.timing.unasked) = (cx.now, (0, 0));
    }

    fn send_heartbeat(&mut self, cx: &mut Context) {
        let (place, end) = (self.place(), self.drained.is_some() && self.config.eos);
        self.broadcast(&Heartbeat { ids: self.key.ids, place, end, revoked: false }.encode(), cx);
        self.timing.heartbeat_at = cx.now;
    }

    /// Answers a request for a SETUP from `from`.
    pub fn on_elicit(&mut self, from: SocketAddr, cx: &mut Context) {
        // The interval is all that a stranger can draw from this session.
        const INTERVAL: Duration = Duration::from_millis(1);
        if self.drained.is_some() || cx.now < self.timing.elicit_at {
            return;
        }
        let to = match &self.config.destinations {
            Destinations::Unicast(_) | Destinations::Multicast(_) => None,
            Destinations::Manual(listed) if !listed.contains(&from) => {
                return cx.count(Counter::Stranger);
            }
            Destinations::Manual(_) | Destinations::Dynamic => Some(from),
        };
        self.timing.elicit_at = cx.now + INTERVAL;
        self.send_setup(to, cx);
    }

    /// Offers the session to an endpoint that has announced itself, unless it has it already.
    pub fn greet(&mut self, address: SocketAddr, cx: &mut Context) {
        let open = self.config.destinations == Destinations::Dynamic && self.drained.is_none();
        if open && self.audience.at(address).is_none() {
            self.send_setup(Some(address), cx);
        }
    }

    /// Sends a SETUP to one address, or to all.
    pub(super) fn send_setup(&mut self, to: Option<SocketAddr>, cx: &mut Context) {
        let hello = Hello {
            node: cx.node,
            timestamp: cx.now.0,
            sequence: self.tap.sequence_from(Position(self.position())).0,
            gone: self.gone(),
            max_message: self.params.max_message as u64,
            run: self.run(cx),
        };
        let setup = Setup {
            ids: self.key.ids,
            initial_term_id: self.params.initial_term_id,
            place: self.place(),
            term_length: self.params.term_length,
            mtu: self.config.mtu,
            ttl: self.config.ttl,
            group: self.is_group(),
            hello: Some(hello),
        };
        match to {
            Some(address) => cx.send_control(self.key.socket, address.into(), &setup.encode()),
            None => self.broadcast(&setup.encode(), cx),
        }
    }

    /// A number that no other session has, of this transport or another.
    pub(super) fn run(&self, cx: &Context) -> u64 {
        self.config.circuit.unwrap_or(cx.node ^ self.id.0)
    }

    fn place(&self) -> Place {
        Place::of(&self.params, self.position())
    }

    pub(super) fn broadcast(&self, packet: &Packet, cx: &mut Context) {
        self.targets().for_each(|target| cx.send_control(self.key.socket, target.into(), packet));
    }
}
