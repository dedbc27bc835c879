//! A sender's SETUPs, probes and heartbeats, and when each is due.
//!
//! The sender decides when it is acknowledged. It asks as the window is used up, about once a
//! round trip in a bulk transfer, and soon after it goes quiet with anything unconfirmed.

use std::net::SocketAddr;
use std::time::Duration;

use termline_log::Position;

use super::batch::Form;
use super::remote::Remote;
use super::rest::Rest;
use super::{Blocked, EndpointCredit, Sender};
use crate::counters::Counter;
use crate::protocol::wire::{Gone, Heartbeat, Hello, Packet, Place, Probe, Rttm, Setup};
use crate::protocol::{Context, Destinations, Event, Time};

/// The first interval between SETUPs. It doubles up to [`HEARTBEAT`].
const FIRST_SETUP_INTERVAL: Duration = Duration::from_millis(4);
/// Aeron's heartbeat interval. Aeron receivers and newcomers to a group rely on it.
const HEARTBEAT: Duration = Duration::from_millis(100);
/// The heartbeat interval for a Termline receiver that has confirmed everything.
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// At this interval, probes and their answers are 1% of the traffic.
const DATAGRAMS_PER_PROBE: usize = 200;
/// The fewest datagrams before an unanswered probe is repeated.
const MIN_DATAGRAMS_PER_PROBE: usize = 32;
/// The shortest interval between routine probes. More would tell nothing new on a short path.
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(1);
/// While data is being relayed onwards, probes back off as if this many had gone unanswered, which
/// is four timeouts.
const ONWARD_TRIES: u32 = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ProbeKind {
    Routine,
    /// Asks for a second answer once the subscribers have all that was sent.
    Awaiting,
    /// Says what can no longer be resent.
    Gone,
}

#[derive(Default)]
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
    /// Datagrams, and the bytes of the log that they cover, since the last probe.
    unprobed_datagrams: usize,
    unprobed_bytes: usize,
    /// Probes since the last new data or progress.
    unanswered: u32,
    urgent: bool,
    /// How long this stream may wait for its turn among other busy streams. A pause that short does
    /// not mean that it has gone quiet.
    pub turn_delay: Duration,
}

impl Timing {
    pub fn new(now: Time) -> Self {
        let (setup_at, setup_interval) = (now, FIRST_SETUP_INTERVAL);
        let (data_at, probe_at, heartbeat_at) = (now, now, now);
        Self { setup_at, setup_interval, data_at, probe_at, heartbeat_at, ..Self::default() }
    }

    pub fn on_new_data(&mut self, now: Time) {
        (self.data_at, self.unanswered) = (now, 0);
    }

    pub fn on_sent(&mut self, datagrams: usize, bytes: usize) {
        self.unprobed_datagrams += datagrams;
        self.unprobed_bytes += bytes;
    }

    pub fn on_progress(&mut self) {
        self.unanswered = 0;
    }

    pub fn ask_now(&mut self) {
        (self.urgent, self.unanswered) = (true, 0);
    }

    pub fn is_urgent(&self) -> bool {
        self.urgent
    }

    /// Makes the next SETUP or probe due, whichever the sender is sending.
    pub fn retry_now(&mut self, now: Time) {
        self.setup_at = now;
        self.ask_now();
    }

    /// Starts sending SETUPs again at once, after the last receiver has left.
    pub fn seek_receiver(&mut self, now: Time) {
        (self.setup_at, self.setup_interval) = (now, FIRST_SETUP_INTERVAL);
    }
}

impl Sender {
    pub(super) fn send_control_if_due(&mut self, credit: &mut EndpointCredit, cx: &mut Context) {
        let now = cx.now;
        if now >= self.flow.next_expiry().max(cx.grace) {
            while let Some(Remote { addresses, received, .. }) =
                self.flow.expire(now, self.tap.log())
            {
                cx.count(Counter::ReceiversTimedOut);
                // A publisher that is still there learns of it from its next flush.
                let lacking =
                    self.log().ended().is_some() && received < self.log().tail().position.0;
                if let Some(address) = addresses.iter().next().filter(|_| lacking) {
                    let warning = format!("gave up on {address}, which may lack the session's end");
                    cx.events.push(Event::Warning(self.id, warning));
                }
            }
            self.on_remotes_changed();
        }
        if now >= self.setup_due() {
            self.send_setup(None, cx);
            self.timing.setup_at = now + self.timing.setup_interval;
            self.timing.setup_interval = (self.timing.setup_interval * 2).min(HEARTBEAT);
        }
        if self.flow.is_empty() {
            return;
        }
        if now >= self.quiet_probe_due() {
            self.probe_when_quiet(credit, cx);
        }
        if now >= self.heartbeat_due() {
            self.send_heartbeat(cx);
        }
    }

    pub(super) fn control_deadline(&self) -> Time {
        if self.flow.is_empty() {
            return self.setup_due();
        }
        self.quiet_probe_due().min(self.heartbeat_due())
    }

    fn setup_due(&self) -> Time {
        // A dynamic publication has nobody to send to, and waits to be asked.
        let seeking = self.flow.is_empty() && self.config.destinations != Destinations::Dynamic;
        if seeking && self.drained.is_none() { self.timing.setup_at } else { Time::NEVER }
    }

    fn quiet_probe_due(&self) -> Time {
        let Timing { data_at, probe_at, unanswered, urgent, .. } = self.timing;
        if urgent {
            return Time(0);
        }
        let position = self.position();
        let unconfirmed =
            self.flow.remotes.iter().any(|remote| remote.reported.consumed < position);
        let ending = self.drained.is_some() && self.config.eos;
        let pressed = ending || matches!(self.blocked, Blocked::Window | Blocked::Credit);
        if !unconfirmed && !pressed {
            return Time::NEVER;
        }
        // A relay confirms data only once the final receiver has, which takes longer.
        let crossed = |remote: &Remote| remote.received >= position;
        let onward = self.is_tunnelled() && !pressed && self.flow.remotes.iter().all(crossed);
        let tries = if onward { unanswered.max(ONWARD_TRIES) } else { unanswered };
        let wait = self.flow.round_trip.backed_off(tries, HEARTBEAT);
        data_at.max(probe_at) + wait + self.timing.turn_delay
    }

    /// Sends a routine probe if one is due. The probe goes ahead of a batch, because a datagram
    /// right after a batch is the likeliest to find a queue full.
    pub(super) fn probe_if_due(&mut self, credit: &mut EndpointCredit, cx: &mut Context) {
        let Timing { unprobed_datagrams: datagrams, unprobed_bytes: bytes, .. } = self.timing;
        let waited = cx.now - self.timing.probe_at;
        if datagrams < MIN_DATAGRAMS_PER_PROBE
            && waited < HEARTBEAT
            && (bytes as u64) < self.flow.window / 2
        {
            return;
        }
        // Aeron needs no probe for this: it reports unasked as its window is used.
        let window_low = bytes as u64 >= self.flow.window / 2 && self.flow.has_termline();
        let routine = datagrams >= DATAGRAMS_PER_PROBE
            && waited >= MIN_PROBE_INTERVAL.max(self.round_trip() / 4);
        let lost = self.flow.remotes.iter().all(|remote| remote.congestion.is_waiting())
            && waited >= MIN_PROBE_INTERVAL.max(self.flow.round_trip.timeout());
        if datagrams > 0 && (window_low || routine || lost || waited >= HEARTBEAT) {
            self.send_probe(ProbeKind::Routine, credit, cx);
        }
    }

    /// The charge after which to send a probe, so that its answer comes before the credit runs out.
    #[inline]
    pub(super) fn probe_interval(&self, credit: &EndpointCredit) -> u64 {
        credit.buffer.probe_interval().min(self.flow.probe_interval).max(1)
    }

    fn heartbeat_due(&self) -> Time {
        let Timing { data_at, heartbeat_at, .. } = self.timing;
        // A newcomer that is sent no data, or cannot read it, learns of the session from a heartbeat.
        if matches!(self.config.destinations, Destinations::Multicast(_) | Destinations::Manual(_))
        {
            return heartbeat_at + HEARTBEAT;
        }
        let frequent = self.is_group() || self.flow.has_aeron();
        data_at.max(heartbeat_at) + if frequent { HEARTBEAT } else { KEEP_ALIVE }
    }

    fn probe_when_quiet(&mut self, credit: &mut EndpointCredit, cx: &mut Context) {
        let urgent = std::mem::take(&mut self.timing.urgent);
        self.timing.unanswered = self.timing.unanswered.saturating_add(1);
        let unmeasured = self.flow.remotes.iter().any(|remote| !remote.round_trip.is_measured());
        if self.flow.has_termline() || unmeasured {
            self.send_probe(ProbeKind::Awaiting, credit, cx);
        }
        // Aeron learns of a lost last datagram only from a heartbeat.
        if self.flow.has_aeron() || self.drained.is_some() || urgent {
            self.send_heartbeat(cx);
        }
        self.timing.probe_at = cx.now;
    }

    /// Tells the receivers that a range they asked for is gone.
    pub(super) fn send_gone(&mut self, credit: &mut EndpointCredit, cx: &mut Context) {
        if cx.now >= self.timing.gone_at && self.flow.has_termline() {
            self.timing.gone_at = cx.now + self.round_trip() / 2;
            self.send_probe(ProbeKind::Gone, credit, cx);
        }
    }

    fn gone(&self) -> Gone {
        let oldest = Position(self.oldest());
        Gone { below: oldest.0, next_sequence: self.tap.sequence_from(oldest).0 }
    }

    /// Sends a probe. An Aeron receiver sees an ordinary RTTM, and answers that.
    pub(super) fn send_probe(
        &mut self,
        kind: ProbeKind,
        credit: &mut EndpointCredit,
        cx: &mut Context,
    ) {
        let round_trip = &self.flow.round_trip;
        let probe = Probe {
            position: self.position(),
            bytes_sent: self.bytes_sent,
            round_trip: (round_trip.smoothed(), round_trip.variation()),
            awaits: kind == ProbeKind::Awaiting,
            end: self.drained.filter(|_| self.config.eos).map(|(reason, _)| reason),
            gone: (kind == ProbeKind::Gone).then(|| self.gone()),
            run: self.run,
            credit: credit.on_probe(),
            receipt: None,
        };
        let (ids, timestamp) = (self.key.ids, cx.now.0);
        for target in self.targets() {
            let compact =
                |remote: &Remote| remote.addresses.contains(target) && remote.form == Form::Slices;
            let saved = if self.flow.remotes.iter().any(compact) { self.bytes_saved } else { 0 };
            let probe = Probe { bytes_sent: self.bytes_sent - saved, ..probe };
            let probe = self.flow.has_termline().then_some(probe);
            let rttm = Rttm { probe, ..Rttm::request(ids, 0, timestamp) };
            cx.send_control(&self.path_to(target), &rttm.encode());
        }
        self.flow.remotes.iter_mut().for_each(|remote| remote.congestion.on_probe(cx.now));
        self.timing.probe_at = cx.now;
        (self.timing.unprobed_datagrams, self.timing.unprobed_bytes) = (0, 0);
    }

    fn send_heartbeat(&mut self, cx: &mut Context) {
        let (place, end) = (self.place(), self.drained.is_some() && self.config.eos);
        self.broadcast(&Heartbeat { ids: self.key.ids, place, end, revoked: false }.encode(), cx);
        self.timing.heartbeat_at = cx.now;
    }

    /// Answers a request for a SETUP from `from`.
    pub fn on_elicit(&mut self, from: SocketAddr, cx: &mut Context) {
        // Limits how many SETUPs a stranger can draw from this session.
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

    /// Sends a SETUP to an endpoint that has announced itself, unless that is a receiver already.
    pub fn greet(&mut self, address: SocketAddr, cx: &mut Context) {
        let open = self.config.destinations == Destinations::Dynamic && self.drained.is_none();
        if open && self.flow.at(address).is_none() {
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
            run: self.run,
            counts_buffer: true,
            proves: true,
            rests: self.rest != Rest::Never,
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
            Some(address) => cx.send_control(&self.path_to(address), &setup.encode()),
            None => self.broadcast(&setup.encode(), cx),
        }
    }

    fn place(&self) -> Place {
        Place::of(&self.params, self.position())
    }

    pub(super) fn broadcast(&self, packet: &Packet, cx: &mut Context) {
        self.targets().for_each(|target| cx.send_control(&self.path_to(target), packet));
    }
}
