//! All of a transport's senders: which logs to poll, which senders to service, and whose each
//! incoming frame is.
//!
//! Only busy senders cost anything. An idle one has asked for its log's bell, and is not polled.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use slab::Slab;

use super::batch::Batch;
use super::credit::{Credits, EndpointCredit};
use super::transmit::Turn;
use super::{Acks, Sender};
use crate::protocol::deadlines::SlabDeadlines;
use crate::protocol::path::{Path, TunnelId};
use crate::protocol::wire::{Ack, Frame, Ids};
use crate::protocol::{Context, Event, Key, LogId, Peer, SocketId, Time};

/// This many logs are polled however quiet they are, for as long as the transport is awake.
const ALWAYS_WATCHED: usize = 8;
/// Any further log is left to its bell after this long without data.
const WATCH: Duration = Duration::from_millis(1);
/// About how long one stream's turn takes. Among many busy streams, a pause of one turn for each of
/// the others does not mean that a stream has gone quiet.
const TURN: Duration = Duration::from_micros(40);
/// The most that such pauses add to the repair of a lost last datagram, and to a flush.
const MAX_TURN_DELAY: Duration = Duration::from_millis(50);
/// How long an endpoint's announcement stays valid.
const ANNOUNCEMENT: Duration = Duration::from_secs(5);
const MAX_ANNOUNCEMENTS: usize = 256;
/// The shortest interval between two rounds of SETUPs to one announced address.
const GREETING_INTERVAL: Duration = Duration::from_millis(5);

/// An endpoint that wants the sessions of a dynamic channel.
struct Announcement {
    path: Path,
    at: Time,
}

struct Entry {
    sender: Sender,
    watched: bool,
    touched: bool,
    credit: usize,
    /// Whether the sender is in the queue for its endpoint's credit.
    waiting: bool,
}

#[derive(Default)]
pub(in crate::protocol) struct Senders {
    entries: Slab<Entry>,
    by_key: BTreeMap<Key, usize>,
    by_log: HashMap<LogId, usize>,
    watched: Vec<usize>,
    /// Senders that need service now.
    touched: Vec<usize>,
    deadlines: SlabDeadlines,
    credits: Credits,
    batch: Batch,
    /// The endpoints for whose credit senders wait.
    contended: Vec<usize>,
    /// How many senders wait for credit.
    waiting: usize,
    deferred: Option<Ack>,
    /// The tunnels whose senders have had a turn since their owner last looked.
    pub serviced: Vec<TunnelId>,
    announcements: VecDeque<Announcement>,
}

impl Senders {
    /// Whether any sender is not tunnelled.
    pub fn has_own(&self) -> bool {
        !self.by_log.is_empty()
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&Sender> {
        Some(&self.entries[*self.by_key.get(&key)?].sender)
    }

    /// Drops a tunnelled sender, without telling its receiver.
    pub fn remove(&mut self, key: Key) {
        if let Some(&index) = self.by_key.get(&key) {
            self.touched.retain(|&other| other != index);
            self.watched.retain(|&other| other != index);
            self.take(index);
            self.prune_queues();
        }
    }

    /// Points a tunnelled sender at its tunnel's new addresses.
    pub fn redirect(&mut self, key: Key, to: Peer, now: Time) {
        let Some(&index) = self.by_key.get(&key) else { return };
        let Entry { sender, credit, .. } = &mut self.entries[index];
        if sender.endpoint() != Some(to.address) {
            self.credits.on_moved(*credit, to.address);
        }
        sender.redirect(to, now);
        self.touch(index);
    }

    fn take(&mut self, index: usize) {
        let Entry { sender, credit, waiting, .. } = self.entries.remove(index);
        self.deadlines.set(index, Time::NEVER);
        self.credits.leave(credit, index);
        self.waiting -= usize::from(waiting);
        self.by_key.remove(&sender.key);
        self.by_log.remove(&sender.id);
    }

    fn prune_queues(&mut self) {
        let credits = &self.credits.entries;
        self.contended
            .retain(|&at| credits.get(at).is_some_and(|credit| !credit.waiting.is_empty()));
    }

    pub fn add(&mut self, mut sender: Sender, cx: &mut Context) {
        // The owner of a tunnel passes on the bell of the log.
        let (key, log) = (sender.key, (!sender.is_tunnelled()).then_some(sender.id));
        for &Announcement { path, at } in &self.announcements {
            if path.socket == key.socket && cx.now - at < ANNOUNCEMENT {
                sender.greet(path.peer.address, cx);
            }
        }
        self.batch.reserve();
        let credit = self.credits.join(sender.endpoint());
        let entry = Entry { sender, watched: false, touched: false, credit, waiting: false };
        let index = self.entries.insert(entry);
        self.by_key.insert(key, index);
        self.by_log.extend(log.map(|log| (log, index)));
        self.touch(index);
    }

    /// Runs `action` on the sender and schedules it.
    pub fn with(&mut self, key: Key, action: impl FnOnce(&mut Sender, &mut EndpointCredit)) {
        if let Some(&index) = self.by_key.get(&key) {
            let entry = &mut self.entries[index];
            action(&mut entry.sender, &mut self.credits.entries[entry.credit]);
            self.touch(index);
        }
    }

    pub fn stop(&mut self, now: Time) {
        for index in self.entries.iter().map(|(index, _)| index).collect::<Vec<_>>() {
            self.entries[index].sender.stop(now);
            self.touch(index);
        }
    }

    /// Has every sender look up its route again, and try its receivers at once.
    pub fn on_network_changed(&mut self, now: Time) {
        self.credits.entries.iter_mut().for_each(|(_, credit)| credit.mtu.on_network_changed());
        for index in self.entries.iter().map(|(index, _)| index).collect::<Vec<_>>() {
            self.entries[index].sender.timing.retry_now(now);
            self.touch(index);
        }
    }

    pub fn on_frame(&mut self, frame: &Frame, path: &Path, cx: &mut Context) {
        let (socket, from) = (path.socket, path.peer.address);
        let key = |ids| Key { ids, socket, tunnel: path.tunnel.map(|tunnel| tunnel.id) };
        match frame {
            Frame::Status(status)
                if status.elicit && status.ids == Ids::default() && path.tunnel.is_none() =>
            {
                self.on_announcement(*path, cx);
            }
            Frame::Status(status) => {
                self.with(key(status.ids), |s, credit| s.on_status(status, from, credit, cx))
            }
            Frame::Nak(nak) => self.with(key(nak.ids), |s, credit| s.on_nak(nak, from, credit, cx)),
            Frame::Rttm(rttm) => {
                self.with(key(rttm.ids), |s, credit| s.on_rttm(rttm, from, credit, cx))
            }
            &Frame::Rejection { ids, receiver, text } => {
                self.with(key(ids), |s, _| s.on_rejection(receiver, text, from, cx));
            }
            _ => {}
        }
    }

    /// Keeps a piggybacked acknowledgement until the next poll has sent any reply to its datagram.
    #[inline]
    pub fn defer_ack(&mut self, ack: Ack, cx: &mut Context) {
        if let Some(earlier) = self.deferred.replace(ack) {
            self.on_ack(earlier, cx);
        }
    }

    fn on_ack(&mut self, ack: Ack, cx: &mut Context) {
        let taken = (self.by_key.range(Key::new(SocketId(0), ack.ids)..))
            .take_while(|(key, _)| key.ids == ack.ids)
            .map(|(_, &index)| index)
            .find(|&index| self.entries[index].sender.on_ack(ack, cx.now));
        taken.into_iter().for_each(|index| self.touch(index));
    }

    fn on_announcement(&mut self, path: Path, cx: &mut Context) {
        let known = self.announcements.iter().position(|it| it.path == path);
        if known.is_some_and(|known| cx.now - self.announcements[known].at < GREETING_INTERVAL) {
            return;
        }
        known.and_then(|known| self.announcements.remove(known));
        self.announcements.push_front(Announcement { path, at: cx.now });
        self.announcements.truncate(MAX_ANNOUNCEMENTS);
        let senders = self.entries.iter_mut().map(|(_, entry)| &mut entry.sender);
        for sender in senders.filter(|sender| sender.key.socket == path.socket) {
            sender.greet(path.peer.address, cx);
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
            let watch = WATCH + self.turn_delay();
            self.leave_to_bells(|sender| cx.now - sender.active_at() > watch);
        }
        for place in 0..self.watched.len() {
            if self.entries[self.watched[place]].sender.has_data() {
                self.touch(self.watched[place]);
            }
        }
        while let Some(index) = self.deadlines.pop_due(cx.now) {
            self.touch(index);
        }
        let mut work = self.touched.len();
        for place in 0..work {
            self.service(self.touched[place], cx, acks);
        }
        self.touched.clear();
        if !self.contended.is_empty() {
            work += self.call_waiting(cx, acks);
        }
        let Some(ack) = self.deferred.take() else { return work };
        self.on_ack(ack, cx);
        work + 1
    }

    fn turn_delay(&self) -> Duration {
        let busy = (self.watched.len() + self.waiting).saturating_sub(ALWAYS_WATCHED);
        (TURN * busy as u32).min(MAX_TURN_DELAY)
    }

    /// Services the senders that wait for credit, in turn, for as long as the credit lasts.
    fn call_waiting(&mut self, cx: &mut Context, acks: &mut dyn Acks) -> usize {
        let mut work = 0;
        for place in 0..self.contended.len() {
            let at = self.contended[place];
            for _ in 0..self.credits.entries.get(at).map_or(0, |credit| credit.waiting.len()) {
                let open = self.credits.entries.get_mut(at).filter(|credit| credit.has_credit());
                let Some(credit) = open else { break };
                let Some(index) = credit.waiting.pop_front() else { break };
                (credit.called, self.entries[index].waiting) = (true, false);
                self.waiting -= 1;
                self.service(index, cx, acks);
                work += 1;
            }
        }
        self.prune_queues();
        work
    }

    fn service(&mut self, index: usize, cx: &mut Context, acks: &mut dyn Acks) {
        let turn_delay = self.turn_delay();
        let entry = &mut self.entries[index];
        let credit = &mut self.credits.entries[entry.credit];
        entry.touched = false;
        entry.sender.service(turn_delay, &mut Turn { credit, batch: &mut self.batch, acks }, cx);
        credit.called = false;
        self.serviced.extend(entry.sender.key.tunnel);
        if entry.sender.awaits_turn() && !std::mem::replace(&mut entry.waiting, true) {
            credit.waiting.push_back(index);
            self.waiting += 1;
            if !self.contended.contains(&entry.credit) {
                self.contended.push(entry.credit);
            }
        }
        let finished = entry.sender.is_finished(cx.now);
        let watch = entry.sender.awaits_commit() && !finished;
        match (std::mem::replace(&mut entry.watched, watch), watch) {
            (false, true) => self.watched.push(index),
            (true, false) => self.watched.retain(|&other| other != index),
            _ => {}
        }
        self.deadlines.set(index, entry.sender.deadline(cx.grace));
        if finished {
            let log = entry.sender.id;
            self.take(index);
            cx.events.push(Event::Released(log));
        }
    }

    /// Stops polling the logs of the chosen senders and asks for their bells, unless they have
    /// data.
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
        let turns = self.contended.iter().any(|&credit| self.credits.entries[credit].has_credit());
        if self.touched.is_empty() && self.deferred.is_none() && !turns {
            self.deadlines.next()
        } else {
            Time(0)
        }
    }

    pub fn next_deadline(&self) -> Time {
        self.deadlines.next()
    }

    pub fn any_waiting(&self) -> bool {
        self.waiting > 0
    }

    pub fn is_watching(&self) -> bool {
        !self.watched.is_empty()
    }
}
