//! Flow control: a sender's receivers, and how far and how fast they let it send.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use termline_client::service::FlowControl as Strategy;
use termline_log::{Log, Position, ReaderSlot};

use super::batch::Form;
use super::remote::{Identity, Remote, form, identity};
use super::socket_buffer::Traffic;
use crate::protocol::rtt::RoundTrip;
use crate::protocol::wire::{Ack, Status};
use crate::protocol::{Destinations, SenderConfig, Time};

/// The most receivers of one session. The log's other reader slots are left for spies.
const MAX_REMOTES: usize = 100;
/// How long a receiver may be silent. A group's limit is shorter, because a silent member can hold
/// up the others.
const UNICAST_TIMEOUT: Duration = Duration::from_secs(10);
const GROUP_TIMEOUT: Duration = Duration::from_secs(5);

/// A receiver that has been removed.
struct FormerRemote {
    identity: Identity,
    slot: Option<ReaderSlot>,
    consumed: u64,
    intact_from: u64,
    /// Whether the receiver was only silent, and so may come back.
    may_return: bool,
    /// When another receiver replaced it. A late datagram can cause that, so it can still come
    /// back.
    replaced_at: Option<Time>,
}

impl FormerRemote {
    /// Whether `status` shows that the receiver is still there, rather than being a late datagram.
    fn is_back(&self, status: &Status) -> bool {
        match (self.replaced_at, status.report) {
            (Some(at), Some(report)) => report.echo.is_some_and(|echo| Time(echo.timestamp) >= at),
            _ => self.may_return,
        }
    }
}

pub(super) struct FlowControl {
    pub remotes: Vec<Remote>,
    former: VecDeque<FormerRemote>,
    strategy: Strategy,
    unicast: bool,
    multicast: bool,
    /// Whether each receiver gets a reader slot in the log, where publishers count and await it.
    pub has_slots: bool,
    mtu: usize,
    /// How far the sender may send.
    pub limit: u64,
    /// How far a PAD may stretch. Only its header has to be within `limit`.
    pub reach: u64,
    /// The pacing rate, in bytes per second.
    pub rate: f64,
    /// The round trip to the furthest receiver.
    pub round_trip: RoundTrip,
    /// The narrowest window.
    pub window: u64,
    /// The most compact form that all receivers read.
    form: Form,
    /// Until when a member of a multicast group that is not among `remotes` may need frames.
    frames_until: Time,
    /// In a group, the charge to the receivers' buffers after which one of them needs a probe.
    pub probe_interval: u64,
    /// In a group, the size of the smallest buffer.
    pub least_buffer: u64,
}

/// How much may be sent now.
#[derive(Clone, Copy)]
pub(super) struct Headroom {
    /// The position up to which new data may go.
    pub limit: u64,
    pub datagrams: usize,
}

impl FlowControl {
    pub fn new(config: &SenderConfig) -> Self {
        let unicast = matches!(config.destinations, Destinations::Unicast(_));
        let sole = Strategy::Min { tag: None, min_size: 0, timeout: Some(UNICAST_TIMEOUT) };
        Self {
            remotes: Vec::new(),
            former: VecDeque::new(),
            strategy: if unicast { sole } else { config.flow },
            unicast,
            multicast: matches!(config.destinations, Destinations::Multicast(_)),
            has_slots: true,
            mtu: config.mtu,
            limit: 0,
            reach: 0,
            rate: 0.0,
            round_trip: RoundTrip::default(),
            window: 0,
            form: Form::Frames,
            frames_until: Time(0),
            probe_interval: u64::MAX,
            least_buffer: 0,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.remotes.is_empty()
    }

    pub fn has_termline(&self) -> bool {
        self.remotes.iter().any(|remote| remote.node.is_some())
    }

    pub fn has_aeron(&self) -> bool {
        self.remotes.iter().any(|remote| remote.node.is_none())
    }

    /// The most compact form that all receivers read.
    #[inline]
    pub fn form(&self, now: Time) -> Form {
        if now < self.frames_until { Form::Frames } else { self.form }
    }

    /// Notes a destination that has been listed. The members of a multicast group may need frames.
    pub fn on_listed(&mut self, address: SocketAddr) {
        if address.ip().is_multicast() {
            self.frames_until = Time::NEVER;
        }
    }

    /// Notes the status of a receiver for which there is no room. It still hears a multicast group.
    pub fn on_unlisted(&mut self, status: &Status, now: Time) {
        if self.multicast && !status.finished && form(status) == Form::Frames {
            self.frames_until = now + GROUP_TIMEOUT;
        }
    }

    /// What the windows and socket buffers of a group allow, when the sender is at `position` and has
    /// charged `sent` to the buffers, and its datagrams are `mtu` long.
    pub fn headroom(&self, position: u64, sent: u64, mtu: usize, traffic: Traffic) -> Headroom {
        let of = |remote: &Remote| Headroom {
            limit: remote.edge.min(self.limit),
            datagrams: remote.buffer.room(sent, mtu, traffic),
        };
        let slowest = self.tracked().map(|remote| of(remote).datagrams).min();
        let slowest = slowest.map(|datagrams| Headroom { limit: self.limit, datagrams });
        // With no tracked receiver, the one that can take the most sets the pace.
        let takes = |room: &Headroom| match traffic {
            Traffic::New => (room.datagrams as u64)
                .saturating_mul(mtu as u64)
                .min(room.limit.saturating_sub(position)),
            Traffic::Resent => room.datagrams as u64,
        };
        let fastest = || self.remotes.iter().map(of).max_by_key(takes);
        slowest.or_else(fastest).unwrap_or(Headroom { limit: 0, datagrams: 0 })
    }

    pub fn at(&mut self, address: SocketAddr) -> Option<&mut Remote> {
        self.remotes.iter_mut().find(|remote| remote.addresses.contains(address))
    }

    /// The index in `remotes` of the receiver that sent `status`. A new receiver is added if there
    /// is room.
    pub fn find_or_add(
        &mut self,
        status: &Status,
        ack: &Ack,
        from: SocketAddr,
        log: &Log,
        now: Time,
    ) -> Option<usize> {
        let who = identity(status);
        if let Some(known) = self.remotes.iter().position(|remote| remote.identity == who) {
            return Some(known);
        }
        let former = self.former.iter().find(|former| former.identity == who);
        // A Termline receiver's final status counts even if it is the first to arrive.
        let pointless = status.finished && status.report.is_none();
        if pointless || former.is_some_and(|former| !former.is_back(status)) {
            return None;
        }
        if let Some(&FormerRemote { slot: Some(slot), consumed, .. }) = former {
            log.remotes().forget_departure(slot, Position(consumed));
        }
        let joined = status.report.map(|report| report.joined.min(ack.consumed));
        let joined = joined.or(former.map(|former| former.consumed)).unwrap_or(ack.consumed);

        // A new receiver replaces any with the same id or address. The exception is multicast,
        // where the members on one host share an address.
        let (unicast, multicast) = (self.unicast, self.multicast);
        let replaced = |remote: &Remote| {
            let same_place = unicast || (!multicast && remote.addresses.contains(from));
            !status.finished && (same_place || remote.identity.receiver == status.receiver)
        };
        // A unicast receiver's successor is counted before the old one is removed, or a flush in
        // between would find no receiver.
        let succeeding = status
            .report
            .filter(|_| self.has_slots && unicast && self.remotes.iter().any(replaced));
        let early =
            succeeding.and_then(|it| log.remotes().add(Position(joined), it.subscribers).ok());
        while let Some(old) = self.remotes.iter().position(replaced) {
            self.remove(old, true, log);
            self.former[0].replaced_at = Some(now);
        }
        if self.remotes.len() >= MAX_REMOTES {
            return None;
        }
        let add_slot = || early.or_else(|| log.remotes().add(Position(joined), 0).ok());
        let slot = if self.has_slots { Some(add_slot()?) } else { None };
        let mut remote = Remote::new(status, from, slot, self.mtu, now);
        if self.has_slots {
            let start = status.report.map_or(ack.consumed, |report| report.joined);
            remote.intact_from = self.intact_from(who, start, log);
        }
        self.remotes.push(remote);
        Some(self.remotes.len() - 1)
    }

    /// For a receiver that does not report what it missed, and whose image begins at `start`: the
    /// position from which it has every message. An image that continues an earlier one is taken to
    /// have what that one had.
    fn intact_from(&self, who: Identity, start: u64, log: &Log) -> u64 {
        // A Termline receiver that restarts has another id, and may resume a recording.
        let related = |former: &&FormerRemote| who.image.is_some() || former.identity == who;
        let earlier = self.former.iter().filter(related).filter(|it| start <= it.consumed);
        let own = if start <= log.params().start_position.0 { 0 } else { start };
        earlier.map(|former| former.intact_from).fold(own, u64::min)
    }

    /// Makes flow control wait for a receiver, if its tag is the right one and the sender still
    /// holds all that it lacks.
    pub fn consider(&mut self, index: usize, given: Option<i64>, oldest: u64) {
        let remote = &mut self.remotes[index];
        if let Strategy::Min { tag, .. } = self.strategy {
            let in_reach = self.unicast || remote.received >= oldest;
            remote.tracked |= in_reach && tag.is_none_or(|tag| given == Some(tag));
        }
    }

    pub fn remove(&mut self, index: usize, may_return: bool, log: &Log) -> Remote {
        let remote @ Remote { identity, intact_from, slot, .. } = self.remotes.remove(index);
        slot.inspect(|&slot| log.remotes().remove(slot));
        self.former.retain(|former| former.identity != identity);
        let consumed = remote.reported.consumed;
        let former =
            FormerRemote { identity, slot, consumed, intact_from, may_return, replaced_at: None };
        self.former.push_front(former);
        self.former.truncate(MAX_REMOTES);
        remote
    }

    /// Removes and returns a receiver that has been silent for too long, if there is one.
    pub fn expire(&mut self, now: Time, log: &Log) -> Option<Remote> {
        let timeout = self.timeout();
        let silent = self.remotes.iter().position(|remote| remote.heard_at + timeout <= now)?;
        Some(self.remove(silent, true, log))
    }

    pub fn next_expiry(&self) -> Time {
        let heard = self.remotes.iter().map(|remote| remote.heard_at).min();
        heard.map_or(Time::NEVER, |heard| heard + self.timeout())
    }

    fn timeout(&self) -> Duration {
        match self.strategy {
            Strategy::Min { timeout: Some(timeout), .. } => timeout,
            _ => GROUP_TIMEOUT,
        }
    }

    /// The lowest position that a tracked receiver may ask for again. That is its consumed
    /// position, because received but unconsumed data is lost if its driver restarts.
    pub fn needed_from(&self) -> Option<u64> {
        self.tracked().map(|remote| remote.reported.consumed).min()
    }

    fn tracked(&self) -> impl Iterator<Item = &Remote> {
        self.remotes.iter().filter(|remote| remote.tracked)
    }

    /// Recomputes the limits, and shows the receivers' progress to the log's publishers.
    pub fn refresh(&mut self, log: &Log) {
        let all = self.remotes.iter();
        let min_size =
            if let Strategy::Min { min_size, .. } = self.strategy { min_size } else { 0 };
        let complete = self.tracked().count() >= min_size;
        // With no tracked receiver, the fastest sets the pace.
        let bound = |of: &dyn Fn(&Remote) -> u64| {
            self.tracked().map(of).min().or_else(|| all.clone().map(of).max())
        };
        let limit = bound(&|remote| remote.edge);
        // Aeron drops whatever ends more than half a term past the position that it last reported.
        let half_term = log.params().term_length as u64 / 2;
        let reach =
            bound(&|remote| remote.node.map_or(remote.reported.consumed + half_term, |_| u64::MAX));

        self.limit = limit.filter(|_| complete).unwrap_or(0);
        self.reach = reach.unwrap_or(0);
        self.window = all.clone().map(|remote| remote.window).min().unwrap_or(0);
        let compact = all.clone().all(|remote| remote.form == Form::Slices);
        self.form = if compact { Form::Slices } else { Form::Frames };
        let intervals = all.clone().map(|remote| remote.buffer.probe_interval());
        self.probe_interval = intervals.min().unwrap_or(u64::MAX);
        self.least_buffer = all.clone().map(|remote| remote.buffer.size).min().unwrap_or(0);
        let furthest = all.clone().map(|remote| remote.round_trip).max_by_key(RoundTrip::smoothed);
        self.round_trip = furthest.unwrap_or(self.round_trip);

        // Aeron sends a new position once its subscribers have taken a quarter of its window.
        let foreign = all.filter(|remote| remote.node.is_none());
        log.set_foreign_lag(foreign.map(|remote| remote.window as usize / 4).max());
        for remote in &self.remotes {
            remote.show(if complete { remote.reported.subscribers } else { 0 }, log);
        }
        self.refresh_rate();
    }

    pub fn refresh_rate(&mut self) {
        let rate = |remote: &Remote| remote.congestion.rate();
        let fastest = || self.remotes.iter().map(rate).reduce(f64::max);
        self.rate = self.tracked().map(rate).reduce(f64::min).or_else(fastest).unwrap_or(0.0);
    }
}
