//! All of a transport's senders: which to watch, which to wake, and which datagram is whose.
//!
//! Only senders that are in use cost anything. The others have asked for their log's bell.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use slab::Slab;

use super::lane::{Lane, Lanes};
use super::{Acks, Sender};
use crate::protocol::timers::Timers;
use crate::protocol::wire::{Ack, Frame, Ids};
use crate::protocol::{Context, Event, Key, LogId, SocketId, Time};

/// This many logs are watched however quiet they are, for as long as the transport is awake.
const ALWAYS_WATCHED: usize = 8;
/// Beyond those, a log is left to its bell after this long without data.
const WATCH: Duration = Duration::from_millis(1);
/// About what one stream's turn takes. Among many busy streams, a pause of this much for each of
/// the others does not mean that a stream has gone quiet.
const TURN: Duration = Duration::from_micros(40);
/// The most that such pauses add to the repair of a lost last datagram, and to a flush.
const MAX_CROWD: Duration = Duration::from_millis(50);
/// How long an endpoint's announcement stands, and how many are kept.
const ANNOUNCEMENT: Duration = Duration::from_secs(5);
const MAX_ANNOUNCEMENTS: usize = 256;
/// One address is greeted at most this often.
const GREETING_INTERVAL: Duration = Duration::from_millis(5);

struct Entry {
    sender: Sender,
    watched: bool,
    touched: bool,
    lane: usize,
    /// Whether it is in its lane's queue.
    waiting: bool,
}

#[derive(Default)]
pub(in crate::protocol) struct Senders {
    entries: Slab<Entry>,
    /// Sorted so that the sessions of one stream id, and so of one `Ids`, are neighbours.
    by_ids: BTreeMap<(Ids, SocketId), usize>,
    by_log: HashMap<LogId, usize>,
    watched: Vec<usize>,
    /// Senders that need service now.
    touched: Vec<usize>,
    timers: Timers,
    lanes: Lanes,
    /// The lanes on which senders wait, and how many those are.
    queues: (Vec<usize>, usize),
    deferred: Option<Ack>,
    /// Endpoints that want the sessions of a dynamic channel.
    announcements: VecDeque<(SocketId, SocketAddr, Time)>,
}

impl Senders {
    /// Whether any sender is not a hop of a circuit.
    pub fn has_own(&self) -> bool {
        !self.by_log.is_empty()
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&Sender> {
        Some(&self.entries[*self.by_ids.get(&(key.ids, key.socket))?].sender)
    }

    /// Drops a hop's sender, without a word to its receiver.
    pub fn remove(&mut self, key: Key) {
        if let Some(&index) = self.by_ids.get(&(key.ids, key.socket)) {
            self.touched.retain(|&other| other != index);
            self.watched.retain(|&other| other != index);
            self.take(index);
            self.prune_queues();
        }
    }

    fn take(&mut self, index: usize) {
        let Entry { sender, lane, waiting, .. } = self.entries.remove(index);
        self.timers.set(index, Time::NEVER);
        self.lanes.leave(lane, index);
        self.queues.1 -= usize::from(waiting);
        self.by_ids.remove(&(sender.key.ids, sender.key.socket));
        self.by_log.remove(&sender.id);
    }

    fn prune_queues(&mut self) {
        let lanes = &mut self.lanes;
        self.queues.0.retain(|&at| lanes.get(at).is_some_and(|lane| !lane.waiting.is_empty()));
    }

    pub fn add(&mut self, mut sender: Sender, cx: &mut Context) {
        // The mesh passes on the bell of a log that it sends.
        let (key, log) = (sender.key, (!sender.is_hop()).then_some(sender.id));
        for &(socket, address, at) in &self.announcements {
            if socket == key.socket && cx.now - at < ANNOUNCEMENT {
                sender.greet(address, cx);
            }
        }
        let lane = self.lanes.join(sender.endpoint());
        let entry = Entry { sender, watched: false, touched: false, lane, waiting: false };
        let index = self.entries.insert(entry);
        self.by_ids.insert((key.ids, key.socket), index);
        self.by_log.extend(log.map(|log| (log, index)));
        self.touch(index);
    }

    /// Lets `action` at a sender, which is then serviced.
    pub fn with(&mut self, key: Key, action: impl FnOnce(&mut Sender, &mut Lane)) {
        if let Some(&index) = self.by_ids.get(&(key.ids, key.socket)) {
            let entry = &mut self.entries[index];
            action(&mut entry.sender, &mut self.lanes[entry.lane]);
            self.touch(index);
        }
    }

    pub fn stop(&mut self, now: Time) {
        for index in self.entries.iter().map(|(index, _)| index).collect::<Vec<_>>() {
            self.entries[index].sender.stop(now);
            self.touch(index);
        }
    }

    pub fn on_frame(
        &mut self,
        socket: SocketId,
        frame: &Frame,
        from: SocketAddr,
        cx: &mut Context,
    ) {
        let key = |ids| Key { socket, ids };
        match frame {
            Frame::Status(status) if status.elicit && status.ids == Ids::default() => {
                self.on_announcement(socket, from, cx);
            }
            Frame::Status(status) => {
                self.with(key(status.ids), |s, lane| s.on_status(status, from, lane, cx))
            }
            Frame::Nak(nak) => self.with(key(nak.ids), |s, lane| s.on_nak(nak, from, lane, cx)),
            Frame::Rttm(rttm) => self.with(key(rttm.ids), |s, _| s.on_rttm(rttm, from, cx)),
            &Frame::Rejection { ids, receiver, text } => {
                self.with(key(ids), |s, _| s.on_rejection(receiver, text, from, cx));
            }
            _ => {}
        }
    }

    /// Keeps an acknowledgement that rode on data until any reply to that data has been sent.
    #[inline]
    pub fn defer_ack(&mut self, ack: Ack, cx: &mut Context) {
        if let Some(earlier) = self.deferred.replace(ack) {
            self.on_ack(earlier, cx);
        }
    }

    fn on_ack(&mut self, ack: Ack, cx: &mut Context) {
        let same_ids = self.by_ids.range((ack.ids, SocketId(0))..=(ack.ids, SocketId(u32::MAX)));
        let taken = same_ids
            .map(|(_, &index)| index)
            .find(|&index| self.entries[index].sender.on_ack(ack, cx.now));
        taken.into_iter().for_each(|index| self.touch(index));
    }

    fn on_announcement(&mut self, socket: SocketId, from: SocketAddr, cx: &mut Context) {
        let known = self.announcements.iter().position(|&(at, who, _)| (at, who) == (socket, from));
        if known.is_some_and(|known| cx.now - self.announcements[known].2 < GREETING_INTERVAL) {
            return;
        }
        known.and_then(|known| self.announcements.remove(known));
        self.announcements.push_front((socket, from, cx.now));
        self.announcements.truncate(MAX_ANNOUNCEMENTS);
        for (_, entry) in
            self.entries.iter_mut().filter(|(_, entry)| entry.sender.key.socket == socket)
        {
            entry.sender.greet(from, cx);
        }
    }

    /// A log has new data, or has ended.
    pub fn on_bell(&mut self, log: LogId) {
        if let Some(&index) = self.by_log.get(&log) {
            self.touch(index);
        }
    }

    #[inline]
    fn touch(&mut self, index: usize) {
        if !std::mem::replace(&mut self.entries[index].touched, true) {
            self.touched.push(index);
        }
    }

    /// Gives every sender that needs it one turn, and returns how many did.
    #[inline]
    pub fn poll(&mut self, cx: &mut Context, acks: &mut dyn Acks) -> usize {
        if self.watched.len() > ALWAYS_WATCHED {
            let watch = WATCH + self.crowd();
            self.leave_to_bells(|sender| cx.now - sender.active_at() > watch);
        }
        for place in 0..self.watched.len() {
            if self.entries[self.watched[place]].sender.has_data() {
                self.touch(self.watched[place]);
            }
        }
        while let Some(index) = self.timers.pop_due(cx.now) {
            self.touch(index);
        }
        let mut work = self.touched.len();
        for place in 0..work {
            self.service(self.touched[place], cx, acks);
        }
        self.touched.clear();
        if !self.queues.0.is_empty() {
            work += self.call_waiting(cx, acks);
        }
        let Some(ack) = self.deferred.take() else { return work };
        self.on_ack(ack, cx);
        work + 1
    }

    fn crowd(&self) -> Duration {
        let busy = (self.watched.len() + self.queues.1).saturating_sub(ALWAYS_WATCHED);
        (TURN * busy as u32).min(MAX_CROWD)
    }

    /// Gives the senders that wait for a lane their turns, as far as its credit goes.
    fn call_waiting(&mut self, cx: &mut Context, acks: &mut dyn Acks) -> usize {
        let mut work = 0;
        for place in 0..self.queues.0.len() {
            let at = self.queues.0[place];
            for _ in 0..self.lanes.get(at).map_or(0, |lane| lane.waiting.len()) {
                let Some(lane) = self.lanes.get(at).filter(|lane| lane.has_credit()) else { break };
                let Some(index) = lane.waiting.pop_front() else { break };
                (lane.called, self.entries[index].waiting) = (true, false);
                self.queues.1 -= 1;
                self.service(index, cx, acks);
                work += 1;
            }
        }
        self.prune_queues();
        work
    }

    fn service(&mut self, index: usize, cx: &mut Context, acks: &mut dyn Acks) {
        let crowd = self.crowd();
        let entry = &mut self.entries[index];
        let lane = &mut self.lanes[entry.lane];
        entry.touched = false;
        entry.sender.service(crowd, lane, cx, acks);
        lane.called = false;
        cx.hops.on_sent(entry.sender.key.socket);
        if entry.sender.awaits_turn() && !std::mem::replace(&mut entry.waiting, true) {
            lane.waiting.push_back(index);
            self.queues.1 += 1;
            if !self.queues.0.contains(&entry.lane) {
                self.queues.0.push(entry.lane);
            }
        }
        let finished = entry.sender.is_finished(cx.now);
        let watch = entry.sender.awaits_commit() && !finished;
        match (std::mem::replace(&mut entry.watched, watch), watch) {
            (false, true) => self.watched.push(index),
            (true, false) => self.watched.retain(|&other| other != index),
            _ => {}
        }
        self.timers.set(index, entry.sender.deadline(cx.grace));
        if finished {
            let log = entry.sender.id;
            self.take(index);
            cx.events.push(Event::Released(log));
        }
    }

    /// Stops watching the logs of the chosen senders, unless they turn out to have data.
    pub fn leave_to_bells(&mut self, chosen: impl Fn(&Sender) -> bool) {
        self.watched.retain(|&index| {
            let Entry { sender, watched, .. } = &mut self.entries[index];
            if chosen(sender) && !sender.has_data() {
                sender.log().expect_commit();
                *watched = sender.has_data();
            }
            *watched
        });
    }

    /// When [`Senders::poll`] is next needed, if no log is being watched.
    pub fn deadline(&self) -> Time {
        let turns = self.queues.0.iter().any(|&lane| self.lanes[lane].has_credit());
        if self.touched.is_empty() && self.deferred.is_none() && !turns {
            self.timers.next()
        } else {
            Time(0)
        }
    }

    pub fn next_timer(&self) -> Time {
        self.timers.next()
    }

    pub fn is_watching(&self) -> bool {
        !self.watched.is_empty()
    }
}
