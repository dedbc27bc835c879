//! A sender's receivers, and the flow control that follows from them.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use termline_client::control::FlowControl;
use termline_log::{Log, Position, ReaderSlot};

use super::remote::{Identity, Remote, identity};
use crate::protocol::rtt::RoundTrip;
use crate::protocol::wire::{Ack, Status};
use crate::protocol::{Destinations, SenderConfig, Time};

/// The receivers of one session. The log has slots for these and for its spies.
const MAX_REMOTES: usize = 100;
/// How long a receiver may be silent. In a group it holds up the others meanwhile.
const UNICAST_TIMEOUT: Duration = Duration::from_secs(10);
const GROUP_TIMEOUT: Duration = Duration::from_secs(5);

/// A receiver that is gone.
struct Former {
    identity: Identity,
    slot: Option<ReaderSlot>,
    consumed: u64,
    intact_from: u64,
    /// Whether it may come back, having only been silent.
    welcome: bool,
    /// When another took its place. A late datagram can do that, so this is not final.
    replaced_at: Option<Time>,
}

impl Former {
    /// Whether `status` shows it to be there still, rather than being late.
    fn is_back(&self, status: &Status) -> bool {
        match (self.replaced_at, status.report) {
            (Some(at), Some(report)) => report.echo.is_some_and(|echo| Time(echo.timestamp) >= at),
            _ => self.welcome,
        }
    }
}

pub(super) struct Audience {
    pub remotes: Vec<Remote>,
    former: VecDeque<Former>,
    flow: FlowControl,
    unicast: bool,
    multicast: bool,
    /// Whether receivers get slots in the log.
    seated: bool,
    mtu: usize,
    /// How far the sender may send.
    pub limit: u64,
    /// How far a PAD may stretch. Only its header has to be within `limit`.
    pub reach: u64,
    /// Bytes per second.
    pub rate: f64,
    /// That of the furthest receiver.
    pub round_trip: RoundTrip,
    /// The narrowest window.
    pub window: u64,
}

impl Audience {
    pub fn new(config: &SenderConfig) -> Self {
        let unicast = matches!(config.destinations, Destinations::Unicast(_));
        let sole = FlowControl::Min { tag: None, min_size: 0, timeout: Some(UNICAST_TIMEOUT) };
        Self {
            remotes: Vec::new(),
            former: VecDeque::new(),
            flow: if unicast { sole } else { config.flow },
            unicast,
            multicast: matches!(config.destinations, Destinations::Multicast(_)),
            seated: config.circuit.is_none(),
            mtu: config.mtu,
            limit: 0,
            reach: 0,
            rate: 0.0,
            round_trip: RoundTrip::default(),
            window: 0,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.remotes.is_empty()
    }

    pub fn has_termline(&self) -> bool {
        self.remotes.iter().any(|remote| remote.node.is_some())
    }

    pub fn has_foreign(&self) -> bool {
        self.remotes.iter().any(|remote| remote.node.is_none())
    }

    pub fn at(&mut self, address: SocketAddr) -> Option<&mut Remote> {
        self.remotes.iter_mut().find(|remote| remote.address == address)
    }

    /// The place in `remotes` of the sender of `status`, who is added if new and there is room.
    pub fn enrol(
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
        // A Termline receiver's last word counts even if it is the first to arrive.
        let pointless = status.finished && status.report.is_none();
        if pointless || former.is_some_and(|former| !former.is_back(status)) {
            return None;
        }
        if let Some(&Former { slot: Some(slot), consumed, .. }) = former {
            log.forget_departure(slot, Position(consumed));
        }
        let joined = status.report.map(|report| report.joined.min(ack.consumed));
        let joined = joined.or(former.map(|former| former.consumed)).unwrap_or(ack.consumed);

        // One receiver has one image, and one address has one receiver, except that the members of
        // a multicast group on one host share theirs. This is the successor.
        let (unicast, multicast) = (self.unicast, self.multicast);
        let replaced = |remote: &Remote| {
            let same_place = unicast || (!multicast && remote.address == from);
            !status.finished && (same_place || remote.identity.0 == status.receiver)
        };
        // A sole receiver's successor counts before it leaves, or a flush would find nobody between.
        let succeeding =
            status.report.filter(|_| self.seated && unicast && self.remotes.iter().any(replaced));
        let early = succeeding.and_then(|it| log.add_remote(Position(joined), it.subscribers).ok());
        while let Some(old) = self.remotes.iter().position(replaced) {
            self.remove(old, true, log);
            self.former[0].replaced_at = Some(now);
        }
        if self.remotes.len() >= MAX_REMOTES {
            return None;
        }
        let seat = || early.or_else(|| log.add_remote(Position(joined), 0).ok());
        let slot = if self.seated { Some(seat()?) } else { None };
        let mut remote = Remote::new(status, from, slot, self.mtu, now);
        if self.seated {
            let start = status.report.map_or(ack.consumed, |report| report.joined);
            remote.intact_from = self.intact_from(who, start, log);
        }
        self.remotes.push(remote);
        Some(self.remotes.len() - 1)
    }

    /// From where a receiver that does not say what it missed has everything, if its image begins
    /// at `start`. One that follows on from an earlier image is taken to have what that had.
    fn intact_from(&self, who: Identity, start: u64, log: &Log) -> u64 {
        // A Termline receiver that restarts has another id, and may resume a recording.
        let related = |former: &&Former| who.1.is_some() || former.identity == who;
        let earlier = self.former.iter().filter(related).filter(|it| start <= it.consumed);
        let own = if start <= log.params().start_position.0 { 0 } else { start };
        earlier.map(|former| former.intact_from).fold(own, u64::min)
    }

    /// Starts waiting for a receiver, if it has the right tag and would not hold the others up for
    /// what the sender no longer has.
    pub fn consider(&mut self, index: usize, given: Option<i64>, oldest: u64) {
        let remote = &mut self.remotes[index];
        if let FlowControl::Min { tag, .. } = self.flow {
            let in_reach = self.unicast || remote.received >= oldest;
            remote.tracked |= in_reach && tag.is_none_or(|tag| given == Some(tag));
        }
    }

    pub fn remove(&mut self, index: usize, welcome: bool, log: &Log) {
        let Remote { identity, consumed, intact_from, slot, .. } = self.remotes.remove(index);
        slot.inspect(|&slot| log.remove_remote(slot));
        self.former.retain(|former| former.identity != identity);
        let former = Former { identity, slot, consumed, intact_from, welcome, replaced_at: None };
        self.former.push_front(former);
        self.former.truncate(MAX_REMOTES);
    }

    /// Removes the receivers that have been silent for too long, and returns how many.
    pub fn expire(&mut self, now: Time, log: &Log) -> usize {
        let (before, timeout) = (self.remotes.len(), self.timeout());
        while let Some(silent) =
            self.remotes.iter().position(|remote| remote.heard_at + timeout <= now)
        {
            self.remove(silent, true, log);
        }
        before - self.remotes.len()
    }

    pub fn next_expiry(&self) -> Time {
        let heard = self.remotes.iter().map(|remote| remote.heard_at).min();
        heard.map_or(Time::NEVER, |heard| heard + self.timeout())
    }

    fn timeout(&self) -> Duration {
        match self.flow {
            FlowControl::Min { timeout: Some(timeout), .. } => timeout,
            _ => GROUP_TIMEOUT,
        }
    }

    /// The lowest position that a receiver which is waited for may ask for again. What it has
    /// received and not consumed dies with its driver, whose successor may want it.
    pub fn needed_from(&self) -> Option<u64> {
        self.tracked().map(|remote| remote.consumed).min()
    }

    fn tracked(&self) -> impl Iterator<Item = &Remote> {
        self.remotes.iter().filter(|remote| remote.tracked)
    }

    /// Works out the limits again, and tells the log's publishers where the receivers stand.
    pub fn refresh(&mut self, log: &Log) {
        let all = self.remotes.iter();
        let min_size = if let FlowControl::Min { min_size, .. } = self.flow { min_size } else { 0 };
        let complete = self.tracked().count() >= min_size;
        // With nobody to wait for, the fastest sets the pace.
        let bound = |of: &dyn Fn(&Remote) -> u64| {
            self.tracked().map(of).min().or_else(|| all.clone().map(of).max())
        };
        let limit = bound(&|remote| remote.edge);
        // Aeron drops whatever ends more than half a term past the position that it last reported.
        let half_term = log.params().term_length as u64 / 2;
        let reach = bound(&|remote| remote.node.map_or(remote.consumed + half_term, |_| u64::MAX));

        self.limit = limit.filter(|_| complete).unwrap_or(0);
        self.reach = reach.unwrap_or(0);
        self.window = all.clone().map(|remote| remote.window).min().unwrap_or(0);
        let furthest = all.clone().map(|remote| remote.round_trip).max_by_key(RoundTrip::smoothed);
        self.round_trip = furthest.unwrap_or(self.round_trip);

        // Aeron sends a new position once its subscribers have taken a quarter of its window.
        let foreign = all.filter(|remote| remote.node.is_none());
        log.set_foreign_lag(foreign.map(|remote| remote.window as usize / 4).max());
        for remote in &self.remotes {
            let subscribers = if complete { remote.subscribers } else { 0 };
            if let Some(slot) = remote.slot {
                log.update_remote(slot, Position(remote.consumed), subscribers, remote.missed());
            }
        }
        self.refresh_rate();
    }

    pub fn refresh_rate(&mut self) {
        let rate = |remote: &Remote| remote.congestion.rate();
        let fastest = || self.remotes.iter().map(rate).reduce(f64::max);
        self.rate = self.tracked().map(rate).reduce(f64::min).or_else(fastest).unwrap_or(0.0);
    }
}
