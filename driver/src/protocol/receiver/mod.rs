//! Receiving: endpoints, the images on them, and which datagram belongs to which.

mod admission;
mod crowding;
mod endpoint;
mod gaps;
mod history;
mod image;
mod relayed;
mod repair;
mod status;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use admission::Pending;
use crowding::Knocks;
use endpoint::{Ended, Endpoint, Fate};
use image::Image;
pub(super) use relayed::Welcome;
use slab::Slab;
use termline_log::{EndReason, StreamId};

use super::mesh::Ending;
use super::sender::Acks;
use super::timers::Timers;
use super::wire::{Ack, Frame, Packet};
use super::{Context, EndpointConfig, Event, ImageConfig, Key, LogId, Peer, SocketId, Time};
use crate::counters::Counter;

/// How long a deserted image's socket stays open, to repeat its last status if that was lost.
const LINGER: Duration = Duration::from_secs(1);
/// How many images wait for a ride for their acknowledgements. Others answer probes instead.
const MAX_RIDERS: usize = 16;

/// The way back to the sender of a session.
#[derive(Clone, Copy, Debug)]
struct Link {
    key: Key,
    /// Where the session's datagrams must come from.
    source: SocketAddr,
    reply: Peer,
    receiver: i64,
}

impl Link {
    fn send(&self, packet: &Packet, cx: &mut Context) {
        cx.send_control(self.key.socket, self.reply, packet);
    }
}

/// What a SETUP says of its session. A sender that has restarted differs in some of this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Origin {
    /// The sending transport's name, if it is Termline.
    node: Option<u64>,
    /// Termline's name for this run of the session; 0 from Aeron.
    run: u64,
    initial_term_id: i32,
    term_length: usize,
    mtu: usize,
    group: bool,
}

impl Origin {
    /// Whether both are of one session. A circuit's may come by way of any node.
    fn is_like(&self, other: &Self) -> bool {
        *self == Self { node: other.node.and(self.node), ..*other }
            && self.node.is_some() == other.node.is_some()
    }
}

pub(super) struct Receivers {
    endpoints: BTreeMap<SocketId, Endpoint>,
    /// No endpoint needs service before this.
    endpoints_due: Time,
    pending: BTreeMap<Key, Pending>,
    knocks: Knocks,
    images: Slab<Image>,
    by_key: HashMap<Key, usize>,
    by_log: HashMap<LogId, usize>,
    /// The image of the last datagram, which is nearly always that of the next.
    last: usize,
    /// Images that need service now.
    touched: Vec<usize>,
    /// Images with progress that their senders have not heard of.
    riders: Vec<usize>,
    timers: Timers,
}

impl Receivers {
    pub fn new() -> Self {
        Self {
            endpoints: BTreeMap::new(),
            endpoints_due: Time::NEVER,
            pending: BTreeMap::new(),
            knocks: Knocks::default(),
            images: Slab::new(),
            by_key: HashMap::new(),
            by_log: HashMap::new(),
            last: 0,
            touched: Vec::new(),
            riders: Vec::with_capacity(MAX_RIDERS),
            timers: Timers::default(),
        }
    }

    pub fn is_endpoint(&self, socket: SocketId) -> bool {
        self.endpoints.contains_key(&socket)
    }

    pub fn configure(&mut self, socket: SocketId, config: EndpointConfig, cx: &mut Context) {
        let endpoint = self.endpoints.entry(socket).or_insert_with(|| Endpoint::new(socket, cx));
        endpoint.config = config;
        endpoint.announce_soon(cx.now);
        self.endpoints_due = cx.now;
    }

    pub fn listen(
        &mut self,
        socket: SocketId,
        stream: StreamId,
        config: Option<ImageConfig>,
        now: Time,
    ) {
        if let Some(endpoint) = self.endpoints.get_mut(&socket) {
            endpoint.listen(stream, config, now);
            self.endpoints_due = now;
        }
    }

    pub fn forget(&mut self, socket: SocketId) {
        self.endpoints.remove(&socket);
        self.pending.retain(|key, _| key.socket != socket);
    }

    /// The last subscriber has left an image.
    pub fn close(&mut self, log: LogId, cx: &mut Context) {
        if let Some(&index) = self.by_log.get(&log) {
            self.retire(index, None, cx);
        }
    }

    pub fn stop(&mut self, cx: &mut Context) {
        self.pending.clear();
        self.endpoints.values_mut().for_each(|endpoint| endpoint.streams.clear());
        let own = self.images.iter().filter(|(_, image)| image.beyond.is_none());
        for index in own.map(|(index, _)| index).collect::<Vec<_>>() {
            self.retire(index, Some(EndReason::DriverStopped), cx);
        }
    }

    /// Takes in a frame, and returns any acknowledgement that rode on it.
    #[inline]
    pub fn on_frame(
        &mut self,
        socket: SocketId,
        frame: &Frame,
        from: Peer,
        cx: &mut Context,
    ) -> Option<Ack> {
        let (ids, ending, ack) = match frame {
            Frame::Data(data) => (data.ids, false, data.ack),
            Frame::Heartbeat(beat) => (beat.ids, beat.end, None),
            Frame::Rttm(rttm) => (rttm.ids, rttm.probe.is_none_or(|it| it.end.is_some()), None),
            Frame::Setup(setup) => {
                self.on_setup(socket, setup, from, cx);
                return None;
            }
            // It is well formed, but meant for a sender.
            _ => return None,
        };
        if let Some(image) = self.image_for(Key { socket, ids }, from, ending, cx) {
            image.on_frame(frame, cx);
            if let Some(second) = image.history.second() {
                self.images[second].on_frame(frame, cx);
                self.touch(second);
            }
        }
        ack
    }

    /// A subscriber has moved, come or gone.
    pub fn on_bell(&mut self, log: LogId) {
        if let Some(&index) = self.by_log.get(&log) {
            self.touch(index);
        }
    }

    /// The image that a datagram is for, which will be serviced. If there is none, the sender is
    /// asked for a SETUP, unless the session is `ending`.
    #[inline]
    fn image_for(
        &mut self,
        key: Key,
        from: Peer,
        ending: bool,
        cx: &mut Context,
    ) -> Option<&mut Image> {
        if self.images.get(self.last).is_none_or(|it| it.link.key != key || it.history.is_second())
        {
            let Some(&index) = self.by_key.get(&key) else {
                if !self.pending.contains_key(&key) {
                    self.endpoints.get_mut(&key.socket)?.on_orphan(key.ids, from, ending, cx);
                }
                return None;
            };
            self.last = index;
        }
        if self.images[self.last].link.source != from.address {
            cx.count(Counter::Stranger);
            return None;
        }
        self.touch(self.last);
        Some(&mut self.images[self.last])
    }

    #[inline]
    fn touch(&mut self, index: usize) {
        if !std::mem::replace(&mut self.images[index].touched, true) {
            self.touched.push(index);
        }
    }

    /// Services every image and endpoint that needs it, and returns how many images did.
    #[inline]
    pub fn poll(&mut self, cx: &mut Context) -> usize {
        while let Some(index) = self.timers.pop_due(cx.now) {
            self.touch(index);
        }
        let work = self.touched.len();
        while let Some(index) = self.touched.pop() {
            self.service(index, cx);
        }
        if cx.now >= self.endpoints_due {
            let deadlines = self.endpoints.values_mut().map(|endpoint| endpoint.service(cx));
            self.endpoints_due = deadlines.min().unwrap_or(Time::NEVER);
        }
        work
    }

    fn service(&mut self, index: usize, cx: &mut Context) {
        let image = &mut self.images[index];
        image.touched = false;
        if let Some(reason) = image.service(cx) {
            return self.retire(index, Some(reason), cx);
        }
        self.timers.set(index, image.deadline(cx.grace));
        self.seek_ride(index);
        self.report_to_first(index);
    }

    /// Publishes what has come for the images that are in line for service.
    #[inline]
    pub fn deliver(&mut self, cx: &mut Context) {
        for place in 0..self.touched.len() {
            self.images[self.touched[place]].deliver(cx);
            self.seek_ride(self.touched[place]);
        }
    }

    #[inline]
    fn seek_ride(&mut self, index: usize) {
        let image = &self.images[index];
        let reports = image.origin.node.is_some() && !image.history.is_second();
        if reports && image.has_news() && !self.riders.contains(&index) {
            if self.riders.len() == MAX_RIDERS {
                self.riders.remove(0);
            }
            self.riders.push(index);
        }
    }

    pub fn next_timer(&self) -> Time {
        self.timers.next()
    }

    pub fn deadline(&self) -> Time {
        if self.touched.is_empty() { self.timers.next().min(self.endpoints_due) } else { Time(0) }
    }

    /// Takes an image out of every table.
    fn take(&mut self, index: usize) -> Image {
        let image = self.images.remove(index);
        self.by_key.remove(&image.link.key);
        self.by_log.remove(&image.id);
        self.timers.set(index, Time::NEVER);
        self.touched.retain(|&other| other != index);
        self.riders.retain(|&other| other != index);
        image
    }

    /// Ends an image for `reason`, or for want of subscribers.
    fn retire(&mut self, index: usize, reason: Option<EndReason>, cx: &mut Context) {
        let mut image = self.take(index);
        let (log, link, origin) = (image.id, image.link, image.origin);
        image.answer_for_history(None, cx);
        if self.leave_to_other_image(&mut image) {
            image.log().end(reason.unwrap_or(EndReason::Closed));
            return cx.events.push(Event::Released(log));
        }
        let status = image.last_word(cx.now);
        let ending = match reason {
            Some(EndReason::TimedOut) => Ending::TimedOut,
            _ => Ending::Parted(status.departures()),
        };
        cx.hops.on_ended(link.key.socket, link.source, ending);
        if image.beyond.is_some() {
            return;
        }
        let fate = match reason {
            Some(EndReason::TimedOut) => {
                let (position, sequence) = image.log().tail();
                Fate::TimedOut {
                    position: position.0,
                    sequence: sequence.0,
                    report: image.reporter.report,
                }
            }
            Some(_) => Fate::Completed(status, cx.now),
            None => Fate::Deserted(status),
        };
        // A circuit says it exactly once, in the answer that closes the hop.
        let repeated = !cx.hops.carries(link.key.socket);
        if reason != Some(EndReason::TimedOut) && repeated {
            link.send(&status.encode(), cx);
        }
        image.log().end(reason.unwrap_or(EndReason::Closed));
        drop(image);

        let lingering = (reason.is_none() && origin.node.is_some() && repeated)
            .then_some((log, cx.now + LINGER));
        let mut ended = Ended { link, origin, fate, lingering };
        if lingering.is_none() {
            cx.events.push(Event::Released(log));
        }
        match self.endpoints.get_mut(&link.key.socket) {
            Some(endpoint) => {
                endpoint.remember(ended, cx);
                endpoint.announce_soon(cx.now);
                self.endpoints_due = cx.now;
            }
            None => ended.stop_lingering(cx),
        }
    }
}

impl Acks for Receivers {
    fn take(&mut self, node: u64) -> Option<Ack> {
        let place =
            self.riders.iter().position(|&index| self.images[index].origin.node == Some(node))?;
        let index = self.riders.remove(place);
        let ack = self.images[index].take_ack();
        if self.images[index].has_news() {
            self.riders.push(index);
        }
        if self.images[index].reporter.is_owed() {
            self.touch(index);
        }
        ack
    }
}
