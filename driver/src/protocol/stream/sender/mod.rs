//! Sending one log. `flow_control` tracks the receivers, `transmit` sends data, `sizing` decides how
//! long its datagrams are, `input` handles what comes back, and `control` sends SETUPs, probes and
//! heartbeats, except during a `rest`.

mod addresses;
mod batch;
mod bucket;
mod congestion;
mod control;
mod credit;
mod flow_control;
mod input;
mod path_mtu;
mod remote;
mod resend;
mod rest;
mod sizing;
mod socket_buffer;
mod table;
mod transmit;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use batch::Form;
use bucket::Bucket;
use credit::EndpointCredit;
use flow_control::FlowControl;
pub(in crate::protocol) use path_mtu::SAFE_LENGTH;
use resend::Resends;
use rest::Rest;
pub(in crate::protocol) use table::Senders;
use termline_log::{EndReason, Log, LogParams, Position, Tap};
pub(super) use transmit::Acks;
use transmit::Turn;

use super::{Destinations, Progress, SenderConfig};
use crate::counters::{Gauge, Gauges};
use crate::protocol::path::{Path, Tunnel};
use crate::protocol::time::nanos;
use crate::protocol::wire::Ids;
use crate::protocol::{Context, Key, LogId, NetworkLog, Peer, SocketId, Time};

/// What keeps a sender from sending more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Blocked {
    /// Nothing. The log is watched for new data.
    None,
    /// There is no receiver, or its window is full. In a group, so may its socket's buffer be.
    Window,
    /// The endpoint's shared credit is used up.
    Credit,
    /// Pacing, or a full socket, until this time.
    Until(Time),
}

pub(in crate::protocol) struct Sender {
    pub id: LogId,
    pub key: Key,
    tunnel: Option<Tunnel>,
    /// The address that a tunnel's datagrams must come from, if its socket has several.
    local: Option<IpAddr>,
    /// Tells this session from any other with the same ids, of this transport or another.
    run: u64,
    tap: Tap,
    params: LogParams,
    /// The first position that this sender sends.
    start: u64,
    config: SenderConfig,
    gauges: Arc<Gauges>,
    flow: FlowControl,

    blocked: Blocked,
    pacer: Bucket,
    resends: Resends,
    resend_budget: Bucket,
    /// When resends that are over their budget can go on.
    resend_at: Time,
    /// All data bytes, resends included.
    bytes_sent: u64,
    /// How many fewer went to the destinations that were sent slices while others were sent frames.
    bytes_saved: u64,

    timing: control::Timing,
    rest: Rest,
    /// Whether the sender has met bytes that are no frame. The log may give another reason for its
    /// end.
    corrupt: bool,
    /// Set once the log has ended and all of it has been sent: why it ended, and since when.
    drained: Option<(EndReason, Time)>,
    /// The first position that is being resent again and again.
    stuck: sizing::Stuck,
    /// Whether the sender has asked the publishers for shorter frames.
    hints: bool,
}

impl Sender {
    pub fn new(log: NetworkLog<Tap>, socket: SocketId, config: SenderConfig, cx: &Context) -> Self {
        let NetworkLog { id, end: tap, gauges } = log;
        let (params, now) = (*tap.log().params(), cx.now);
        Self {
            id,
            key: Key::new(socket, Ids::of(&params)),
            tunnel: None,
            local: None,
            run: cx.node ^ id.0,
            start: tap.scanned().0,
            tap,
            params,
            flow: FlowControl::new(&config),
            blocked: Blocked::None,
            pacer: Bucket::full(),
            resends: Resends::default(),
            resend_budget: Bucket::full(),
            resend_at: Time::NEVER,
            bytes_sent: 0,
            bytes_saved: 0,
            timing: control::Timing::new(now),
            rest: Rest::Never,
            corrupt: false,
            drained: None,
            stuck: sizing::Stuck::default(),
            hints: false,
            config,
            gauges,
        }
    }

    /// Makes the sender use `tunnel`, as the session's `run`. The tunnel's owner then shows the
    /// receiver's progress to the log's publishers, and removes the sender when it is done.
    pub fn through(mut self, tunnel: Tunnel, local: Option<IpAddr>, run: u64) -> Self {
        (self.key.tunnel, self.tunnel, self.run) = (Some(tunnel.id), Some(tunnel), run);
        (self.flow.has_slots, self.local) = (false, local);
        self
    }

    /// Goes on between other addresses, which the owner of the sender's tunnel has checked.
    fn redirect(&mut self, to: Peer, now: Time) {
        (self.config.destinations, self.local) = (Destinations::Unicast(to.address), to.local);
        let remotes = self.flow.remotes.iter_mut();
        remotes.for_each(|remote| remote.addresses = addresses::Addresses::new(to.address, now));
        self.timing.ask_now();
    }

    fn path_to(&self, address: SocketAddr) -> Path {
        Path {
            socket: self.key.socket,
            peer: Peer { address, local: self.local },
            tunnel: self.tunnel,
        }
    }

    pub fn log(&self) -> &Log {
        self.tap.log()
    }

    pub fn tap(&self) -> &Tap {
        &self.tap
    }

    /// Whether the sender uses a tunnel.
    #[inline]
    pub fn is_tunnelled(&self) -> bool {
        self.tunnel.is_some()
    }

    /// The progress that the sender's one receiver has reported, unless that has timed out.
    #[inline]
    pub fn progress(&self) -> Option<Progress> {
        self.flow.remotes.first().map(remote::Remote::progress)
    }

    /// The group tag of the sender's one receiver.
    #[inline]
    pub fn receiver_tag(&self) -> Option<i64> {
        self.flow.remotes.first()?.tag
    }

    /// Whether the next commit to the log would let the sender send.
    #[inline]
    pub fn awaits_commit(&self) -> bool {
        self.blocked == Blocked::None && self.drained.is_none()
    }

    #[inline]
    pub fn has_data(&self) -> bool {
        self.tap.has_more()
    }

    /// When the sender last sent new data.
    pub fn active_at(&self) -> Time {
        self.timing.data_at
    }

    /// The endpoint that a unicast sender sends to.
    pub fn endpoint(&self) -> Option<SocketAddr> {
        if let Destinations::Unicast(one) = self.config.destinations { Some(one) } else { None }
    }

    pub fn awaits_turn(&self) -> bool {
        self.blocked == Blocked::Credit
    }

    /// Does all that is due. `turn_delay` is how long the sender may have to wait for its next
    /// turn.
    fn service(&mut self, turn_delay: Duration, turn: &mut Turn, cx: &mut Context) {
        self.timing.turn_delay = turn_delay;
        // ORDER(ended): loaded before the frames are, so that no frame is left behind.
        let ended = self.log().ended();
        self.transmit(turn, cx);
        let ended = if self.corrupt { Some(EndReason::Corrupt) } else { ended };
        if let Some(reason) = ended.filter(|_| self.drained.is_none()) {
            let corrupt = reason == EndReason::Corrupt;
            // A tunnel is known to have a receiver, which has to be told of the end.
            let sent = if self.flow.is_empty() {
                !self.is_tunnelled()
            } else {
                corrupt || !self.has_data()
            };
            if sent {
                self.drain(reason, cx.now);
            }
        }
        self.wake_unless_settled(cx.now);
        if !self.is_resting() {
            self.send_control_if_due(turn.credit, cx);
        }
        self.hint_frame_length(turn.credit, cx);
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
            && !self.is_tunnelled()
            && (self.flow.is_empty() || now >= self.linger_end())
    }

    /// When the sender stops serving NAKs after the end. A Termline receiver reports what it lacks,
    /// so it is served for as long as it lives.
    fn linger_end(&self) -> Time {
        let lacking =
            |remote: &remote::Remote| remote.node.is_some() && remote.received < self.position();
        match self.drained {
            Some((_, since)) if !self.is_tunnelled() && !self.flow.remotes.iter().any(lacking) => {
                since + self.config.linger
            }
            _ => Time::NEVER,
        }
    }

    /// When [`Sender::service`] is next needed, unless something happens first.
    pub fn deadline(&self, grace: Time) -> Time {
        if self.is_resting() {
            return Time::NEVER;
        }
        let blocked = if let Blocked::Until(time) = self.blocked { time } else { Time::NEVER };
        let expiry = self.flow.next_expiry().max(grace);
        blocked.min(self.resend_at).min(expiry).min(self.linger_end()).min(self.control_deadline())
    }

    pub fn change_destination(&mut self, address: SocketAddr, add: bool, cx: &mut Context) {
        let Destinations::Manual(destinations) = &mut self.config.destinations else { return };
        destinations.retain(|&other| other != address);
        if add {
            destinations.push(address);
            self.flow.on_listed(address);
            self.send_setup(Some(address), cx);
        } else if let Some(at) =
            self.flow.remotes.iter().position(|it| it.addresses.contains(address))
            && !self.flow.remotes[at].addresses.remove(address)
        {
            self.flow.remove(at, true, self.tap.log());
            self.on_remotes_changed();
        }
    }

    /// The end of the frames that have been sent whole.
    #[inline]
    fn position(&self) -> u64 {
        self.tap.scanned().0
    }

    /// The first position that can be resent. A tunnelled sender has nothing from before its start.
    fn oldest(&self) -> u64 {
        self.tap.oldest().0.max(if self.is_tunnelled() { self.start } else { 0 })
    }

    fn is_group(&self) -> bool {
        !matches!(self.config.destinations, Destinations::Unicast(_))
    }

    /// Whether each receiver is sent its own copy of the data.
    fn sends_copies(&self) -> bool {
        matches!(self.config.destinations, Destinations::Manual(_) | Destinations::Dynamic)
    }

    /// Whether some destinations get slices even when others need frames.
    fn also_sends_slices(&self) -> bool {
        self.sends_copies() && self.data_targets(Form::Slices).next().is_some()
    }

    /// Each address that data in `form` goes to. A listed destination gets data once it has answered,
    /// unless it is a multicast group, whose members cannot answer.
    fn data_targets(&self, form: Form) -> impl Iterator<Item = SocketAddr> {
        let copies = self.sends_copies();
        let remotes = self.flow.remotes.iter().filter(move |it| copies && it.form == form);
        let listed = match &self.config.destinations {
            Destinations::Unicast(one) | Destinations::Multicast(one) => std::slice::from_ref(one),
            Destinations::Manual(listed) if form == Form::Frames => listed,
            _ => &[],
        };
        let unasked = listed.iter().copied().filter(move |it| !copies || it.ip().is_multicast());
        unasked.chain(remotes.flat_map(|remote| remote.addresses.iter()))
    }

    /// Each address that control frames go to.
    fn targets(&self) -> impl Iterator<Item = SocketAddr> {
        let (listed, remotes) = match &self.config.destinations {
            Destinations::Unicast(one) | Destinations::Multicast(one) => {
                (std::slice::from_ref(one), &[][..])
            }
            Destinations::Manual(listed) => (&listed[..], &[][..]),
            Destinations::Dynamic => (&[][..], &self.flow.remotes[..]),
        };
        listed.iter().copied().chain(remotes.iter().flat_map(|remote| remote.addresses.iter()))
    }

    fn on_remotes_changed(&mut self) {
        self.flow.refresh(self.tap.log());
        self.release();
        self.gauges.set(Gauge::RoundTripNs, nanos(self.round_trip()));
        self.gauges.set(Gauge::Window, self.flow.window);
        self.gauges.set(Gauge::Rate, self.flow.rate as u64);
    }

    fn round_trip(&self) -> Duration {
        self.flow.round_trip.smoothed()
    }

    /// Lets writers have the terms that no receiver can ask for again.
    fn release(&mut self) {
        // A group keeps two terms for untracked receivers and for newcomers.
        let history = self.position().saturating_sub(2 * self.params.term_length as u64);
        let keep = match self.flow.needed_from() {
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
        let slots = self.flow.remotes.iter().filter_map(|remote| remote.slot);
        slots.for_each(|slot| self.tap.log().remotes().remove(slot));
    }
}
