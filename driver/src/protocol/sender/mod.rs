//! Sending one log: to whom (`audience`), what and how fast (`transmit`), what comes back
//! (`input`), and what is said when no data is (`control`).

mod audience;
mod bucket;
mod congestion;
mod control;
mod input;
mod lane;
mod remote;
mod resend;
mod table;
mod transmit;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use audience::Audience;
use bucket::Bucket;
use lane::Lane;
use resend::Resends;
pub(super) use table::Senders;
use termline_log::{EndReason, Log, LogParams, Position, Run, Tap};
pub(super) use transmit::Acks;

use super::wire::Ids;
use super::{Context, Destinations, Key, LogId, SenderConfig, SocketId, Standing, Time};
use crate::counters::{Gauge, Gauges};

/// Why a sender with data to send is not sending it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stall {
    /// It is not: the log is to be watched for more.
    None,
    /// Until a receiver comes, or makes room.
    Window,
    /// Until its turn on the lane.
    Lane,
    /// Until the pace or the socket allows.
    Until(Time),
}

pub(super) struct Sender {
    pub id: LogId,
    pub key: Key,
    tap: Tap,
    params: LogParams,
    /// The first position that it sends.
    start: u64,
    config: SenderConfig,
    gauges: Arc<Gauges>,
    audience: Audience,

    stall: Stall,
    pacer: Bucket,
    resends: Resends,
    resend_budget: Bucket,
    /// When resends that are over their budget can go on.
    resend_at: Time,
    /// The datagrams of the batch being sent.
    batch: Vec<(u64, Run)>,
    /// Holds a datagram together with the ack that rides on it.
    scratch: Vec<u8>,
    /// All data bytes, resends included.
    bytes_sent: u64,

    timing: control::Timing,
    /// Whether it has met something that is no frame. The log may give another reason for its end.
    corrupt: bool,
    /// Why the log ended and when all of it had been sent, once it has.
    drained: Option<(EndReason, Time)>,
    /// The first missing position, how often it has been resent at full size, and since when.
    stuck: (u64, u32, Time),
}

impl Sender {
    pub fn new(
        id: LogId,
        socket: SocketId,
        tap: Tap,
        config: SenderConfig,
        gauges: Arc<Gauges>,
        now: Time,
    ) -> Self {
        let params = *tap.log().params();
        Self {
            id,
            key: Key { socket, ids: Ids::of(&params) },
            start: tap.scanned().0,
            tap,
            params,
            audience: Audience::new(&config),
            stall: Stall::None,
            pacer: Bucket::full(),
            resends: Resends::default(),
            resend_budget: Bucket::full(),
            resend_at: Time::NEVER,
            batch: Vec::with_capacity(transmit::MAX_BATCH),
            scratch: Vec::with_capacity(config.mtu),
            bytes_sent: 0,
            timing: control::Timing::new(now),
            corrupt: false,
            drained: None,
            stuck: (0, 0, now),
            config,
            gauges,
        }
    }

    pub fn log(&self) -> &Log {
        self.tap.log()
    }

    pub fn tap(&self) -> &Tap {
        &self.tap
    }

    /// Whether it sends over one hop of a circuit.
    #[inline]
    pub fn is_hop(&self) -> bool {
        self.config.circuit.is_some()
    }

    /// What its one receiver has said, while that is being heard from.
    #[inline]
    pub fn standing(&self) -> Option<Standing> {
        self.audience.remotes.first().map(remote::Remote::standing)
    }

    /// Whether the next commit to the log would let it send.
    #[inline]
    pub fn awaits_commit(&self) -> bool {
        self.stall == Stall::None && self.drained.is_none()
    }

    #[inline]
    pub fn has_data(&self) -> bool {
        self.tap.has_more()
    }

    /// When it last sent new data.
    pub fn active_at(&self) -> Time {
        self.timing.data_at
    }

    /// The endpoint that it sends to, if there is just one.
    pub fn endpoint(&self) -> Option<SocketAddr> {
        if let Destinations::Unicast(one) = self.config.destinations { Some(one) } else { None }
    }

    pub fn awaits_turn(&self) -> bool {
        self.stall == Stall::Lane
    }

    /// Does all that is due. `crowd` is how long it may wait for its turn among the busy senders.
    pub fn service(
        &mut self,
        crowd: Duration,
        lane: &mut Lane,
        cx: &mut Context,
        acks: &mut dyn Acks,
    ) {
        self.timing.crowd = crowd;
        // ORDER(ended): read before the log is, so that no frame is left behind.
        let ended = self.log().ended();
        self.transmit(lane, cx, acks);
        let ended = if self.corrupt { Some(EndReason::Corrupt) } else { ended };
        if let Some(reason) = ended.filter(|_| self.drained.is_none()) {
            let corrupt = reason == EndReason::Corrupt;
            // A hop's receiver is known to be there, and has to be given the end.
            let sent =
                if self.audience.is_empty() { !self.is_hop() } else { corrupt || !self.has_data() };
            if sent {
                self.drain(reason, cx.now);
            }
        }
        self.attend(lane, cx);
    }

    /// Ends the session where it is, because the driver is stopping.
    pub fn stop(&mut self, now: Time) {
        if self.drained.is_none() {
            let whole = self.log().ended().filter(|_| !self.has_data());
            self.drain(whole.unwrap_or(EndReason::DriverStopped), now);
        }
    }

    fn drain(&mut self, reason: EndReason, now: Time) {
        self.drained = Some((reason, now));
        self.timing.ask_now();
    }

    /// Whether the session has ended and nobody can need anything more of it.
    pub fn is_finished(&self, now: Time) -> bool {
        self.drained.is_some()
            && !self.is_hop()
            && (self.audience.is_empty() || now >= self.linger_end())
    }

    /// A Termline receiver says what it lacks, so it is served for as long as it lives.
    fn linger_end(&self) -> Time {
        let lacking =
            |remote: &remote::Remote| remote.node.is_some() && remote.received < self.position();
        match self.drained {
            Some((_, since)) if !self.is_hop() && !self.audience.remotes.iter().any(lacking) => {
                since + self.config.linger
            }
            _ => Time::NEVER,
        }
    }

    /// When [`Sender::service`] is next needed, unless something happens first.
    pub fn deadline(&self, grace: Time) -> Time {
        let stall = if let Stall::Until(time) = self.stall { time } else { Time::NEVER };
        let expiry = self.audience.next_expiry().max(grace);
        stall.min(self.resend_at).min(expiry).min(self.linger_end()).min(self.control_deadline())
    }

    pub fn change_destination(&mut self, address: SocketAddr, add: bool, cx: &mut Context) {
        let Destinations::Manual(destinations) = &mut self.config.destinations else { return };
        destinations.retain(|&other| other != address);
        if add {
            destinations.push(address);
            self.send_setup(Some(address), cx);
        } else if let Some(at) = self.audience.remotes.iter().position(|r| r.address == address) {
            self.audience.remove(at, true, self.tap.log());
            self.audience_changed();
        }
    }

    /// The next position to send.
    #[inline]
    fn position(&self) -> u64 {
        self.tap.scanned().0
    }

    /// The first position that it can send again. A hop has nothing from before its start.
    fn oldest(&self) -> u64 {
        self.tap.oldest().0.max(if self.is_hop() { self.start } else { 0 })
    }

    fn is_group(&self) -> bool {
        !matches!(self.config.destinations, Destinations::Unicast(_))
    }

    /// Each address that data goes to.
    fn targets(&self) -> impl Iterator<Item = SocketAddr> {
        let (listed, remotes) = match &self.config.destinations {
            Destinations::Unicast(one) | Destinations::Multicast(one) => {
                (std::slice::from_ref(one), &[][..])
            }
            Destinations::Manual(listed) => (&listed[..], &[][..]),
            Destinations::Dynamic => (&[][..], &self.audience.remotes[..]),
        };
        listed.iter().copied().chain(remotes.iter().map(|remote| remote.address))
    }

    fn audience_changed(&mut self) {
        self.audience.refresh(self.tap.log());
        self.release();
        self.gauges.set(Gauge::RoundTripNs, super::time::nanos(self.round_trip()));
        self.gauges.set(Gauge::Window, self.audience.window);
        self.gauges.set(Gauge::Rate, self.audience.rate as u64);
    }

    fn round_trip(&self) -> Duration {
        self.audience.round_trip.smoothed()
    }

    /// Lets writers have the terms that no receiver can ask for again.
    fn release(&mut self) {
        // A group keeps two terms for those it does not wait for, and for newcomers.
        let history = self.position().saturating_sub(2 * self.params.term_length as u64);
        let keep = match self.audience.needed_from() {
            Some(needed) if self.is_group() => needed.min(history),
            Some(needed) => needed,
            None if self.is_group() || self.config.unattended => history,
            // The receiver may only be paused, and can then go on where it was.
            None => 0,
        };
        self.tap.release_to(Position(keep));
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        let slots = self.audience.remotes.iter().filter_map(|remote| remote.slot);
        slots.for_each(|slot| self.tap.log().remove_remote(slot));
    }
}
