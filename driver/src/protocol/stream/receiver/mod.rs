//! Receiving: the endpoints, their images, and which image each datagram is for.

mod admission;
mod endpoint;
mod gaps;
mod half_open;
mod history;
mod image;
mod repair;
mod status;
mod tunnelled;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use admission::Pending;
use endpoint::{EndState, Ended, Endpoint};
use half_open::HalfOpen;
use image::Image;
use slab::Slab;
use termline_log::{EndReason, ImageWriter, StreamId, Tail};
pub(in crate::protocol) use tunnelled::{Acceptance, Ending, ImageEvent};

use super::sender::Acks;
use super::{EndpointConfig, ImageConfig};
use crate::counters::Counter;
use crate::protocol::deadlines::SlabDeadlines;
use crate::protocol::path::{Path, TunnelId};
use crate::protocol::wire::{Ack, Frame, Packet};
use crate::protocol::{Context, Event, Key, LogId, NetworkLog, SocketId, Time};

/// How long the socket of an image without subscribers stays open, to repeat a lost final status.
const LINGER: Duration = Duration::from_secs(1);
/// The most images that may wait to piggyback an acknowledgement. Others answer probes instead.
const MAX_PIGGYBACKING: usize = 16;

type ImageLog = NetworkLog<ImageWriter>;

/// Gives back a log whose session went away while the log was being made.
fn discard(log: ImageLog, cx: &mut Context) {
    log.end.log().end(EndReason::DriverStopped);
    cx.events.push(Event::Released(log.id));
}

/// The way back to the sender of a session.
#[derive(Clone, Copy, Debug)]
struct Upstream {
    key: Key,
    /// Where the session's datagrams must come from.
    source: SocketAddr,
    /// Where control frames go.
    path: Path,
    /// False while the path's tunnel is closed and no other has taken its place.
    open: bool,
    /// Aeron's receiver id.
    receiver: i64,
}

impl Upstream {
    #[inline]
    fn is_tunnelled(&self) -> bool {
        self.path.tunnel.is_some()
    }

    /// Whether a datagram that came over `path` is from the session's sender.
    #[inline]
    fn accepts(&self, path: &Path) -> bool {
        self.open && self.source == path.peer.address && self.path.tunnel == path.tunnel
    }

    fn send(&self, packet: &Packet, cx: &mut Context) {
        if self.open {
            cx.send_control(&self.path, packet);
        }
    }
}

/// What a SETUP says about its session. A sender that has restarted differs in some of these
/// fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SessionInfo {
    /// The id of the sending transport, if it is Termline.
    node: Option<u64>,
    /// Termline's name for this run of the session; 0 from Aeron.
    run: u64,
    initial_term_id: i32,
    term_length: usize,
    mtu: usize,
    group: bool,
    /// Whether the sender keeps within the socket's buffer whatever the window is.
    counts_buffer: bool,
}

impl SessionInfo {
    /// Whether both describe one session. The sending nodes may differ, as a relayed session can
    /// change its route.
    fn is_like(&self, other: &Self) -> bool {
        let (node, counts_buffer) = (other.node.and(self.node), self.counts_buffer);
        *self == Self { node, counts_buffer, ..*other }
            && self.node.is_some() == other.node.is_some()
    }
}

#[derive(Default)]
pub(in crate::protocol) struct Receivers {
    endpoints: BTreeMap<SocketId, Endpoint>,
    /// No endpoint needs service before this.
    endpoints_due: Time,
    pending: BTreeMap<Key, Pending>,
    half_open: HalfOpen,
    images: Slab<Image>,
    by_key: HashMap<Key, usize>,
    by_log: HashMap<LogId, usize>,
    /// The image of the last datagram, which is nearly always that of the next.
    last: usize,
    /// Images that need service now.
    touched: Vec<usize>,
    /// Images with unreported progress, which wait to piggyback it on data.
    piggybacking: Vec<usize>,
    deadlines: SlabDeadlines,
    /// What the owner of tunnels has yet to hear. There are at most a few for each image.
    pub events: Vec<ImageEvent>,
}

impl Receivers {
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

    /// Has every endpoint and image tell its senders at once that it is there.
    pub fn on_network_changed(&mut self, now: Time) {
        self.endpoints.values_mut().for_each(|endpoint| endpoint.announce_soon(now));
        self.endpoints_due = now;
        for index in self.images.iter().map(|(index, _)| index).collect::<Vec<_>>() {
            self.images[index].status.owe();
            self.touch(index);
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
        let own = self.images.iter().filter(|(_, image)| image.downstream.is_none());
        for index in own.map(|(index, _)| index).collect::<Vec<_>>() {
            self.retire(index, Some(EndReason::DriverStopped), cx);
        }
    }

    /// Takes in a frame, and returns any acknowledgement piggybacked on it.
    #[inline]
    pub fn on_frame(
        &mut self,
        tunnel: Option<TunnelId>,
        frame: &Frame,
        from: &Path,
        cx: &mut Context,
    ) -> Option<Ack> {
        let (ids, ending, ack) = match frame {
            Frame::Data(data) => (data.ids, false, data.ack),
            Frame::Slice(slice) => (slice.header.ids, false, slice.ack),
            Frame::MtuProbe(probe) => (probe.ids, false, None),
            Frame::Heartbeat(beat) => (beat.ids, beat.end, None),
            Frame::Rttm(rttm) => (rttm.ids, rttm.probe.is_none_or(|it| it.end.is_some()), None),
            Frame::Setup(setup) => {
                let offer = self.on_setup(tunnel, setup, from, cx);
                cx.events.extend(offer.map(Event::ImageWanted));
                return None;
            }
            // It is well formed, but meant for a sender.
            _ => return None,
        };
        if let Some(image) =
            self.image_for(Key { ids, socket: from.socket, tunnel }, from, ending, cx)
        {
            image.on_frame(frame, cx);
            if let Some(second) = image.history.second() {
                self.images[second].on_frame(frame, cx);
                self.touch(second);
            }
        }
        ack
    }

    /// Notes that a subscriber has advanced, joined or left.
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
        from: &Path,
        ending: bool,
        cx: &mut Context,
    ) -> Option<&mut Image> {
        if self
            .images
            .get(self.last)
            .is_none_or(|it| it.upstream.key != key || it.history.is_second())
        {
            let Some(&index) = self.by_key.get(&key) else {
                // Only the owner of a tunnel starts its session.
                if !self.pending.contains_key(&key) && from.tunnel.is_none() {
                    self.endpoints.get_mut(&key.socket)?.on_orphan(key.ids, from, ending, cx);
                }
                return None;
            };
            self.last = index;
        }
        if !self.images[self.last].upstream.accepts(from) {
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
        while let Some(index) = self.deadlines.pop_due(cx.now) {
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
        if let Some(reason) = image.service(&mut self.events, cx) {
            return self.retire(index, Some(reason), cx);
        }
        self.deadlines.set(index, image.deadline(cx.grace));
        self.offer_piggyback(index);
        self.report_to_first(index);
    }

    /// Publishes the newly received data of the images that are scheduled for service.
    #[inline]
    pub fn deliver(&mut self, cx: &mut Context) {
        for place in 0..self.touched.len() {
            self.images[self.touched[place]].deliver(&mut self.events, cx);
            self.offer_piggyback(self.touched[place]);
        }
    }

    #[inline]
    fn offer_piggyback(&mut self, index: usize) {
        let image = &self.images[index];
        let reports = image.session.node.is_some() && !image.history.is_second();
        if reports && image.has_news() && !self.piggybacking.contains(&index) {
            if self.piggybacking.len() == MAX_PIGGYBACKING {
                self.piggybacking.remove(0);
            }
            self.piggybacking.push(index);
        }
    }

    pub fn next_deadline(&self) -> Time {
        self.deadlines.next()
    }

    pub fn deadline(&self) -> Time {
        if self.touched.is_empty() {
            self.deadlines.next().min(self.endpoints_due)
        } else {
            Time(0)
        }
    }

    /// Adds an image that has subscribers on this host, and schedules it.
    fn insert(&mut self, image: Image) -> usize {
        let (id, index) = (image.id, self.images.insert(image));
        self.by_log.insert(id, index);
        self.touch(index);
        index
    }

    /// Takes an image out of every table.
    fn take(&mut self, index: usize) -> Image {
        let image = self.images.remove(index);
        self.by_key.remove(&image.upstream.key);
        self.by_log.remove(&image.id);
        self.deadlines.set(index, Time::NEVER);
        self.touched.retain(|&other| other != index);
        self.piggybacking.retain(|&other| other != index);
        image
    }

    /// Ends an image for `reason` or, without one, because its subscribers have left.
    fn retire(&mut self, index: usize, reason: Option<EndReason>, cx: &mut Context) {
        let mut image = self.take(index);
        let (log, upstream, session) = (image.id, image.upstream, image.session);
        image.answer_for_history(None, cx);
        if self.leave_to_other_image(&mut image) {
            image.log().end(reason.unwrap_or(EndReason::Closed));
            return cx.events.push(Event::Released(log));
        }
        let status = image.final_status(cx.now);
        let ending = match reason {
            Some(EndReason::TimedOut) => Ending::TimedOut,
            _ => Ending::Parted(status.departures()),
        };
        self.report_end(&upstream, session.run, ending);
        if image.downstream.is_some() {
            return;
        }
        let state = match reason {
            Some(EndReason::TimedOut) => {
                let Tail { position, sequence } = image.log().tail();
                EndState::TimedOut {
                    position: position.0,
                    sequence: sequence.0,
                    report: image.status.report,
                }
            }
            Some(_) => EndState::Completed(status, cx.now),
            None => EndState::Deserted(status),
        };
        // The owner of a tunnel delivers the final status reliably by itself.
        let repeated = !upstream.is_tunnelled();
        if reason != Some(EndReason::TimedOut) && repeated {
            upstream.send(&status.encode(), cx);
        }
        image.log().end(reason.unwrap_or(EndReason::Closed));
        drop(image);

        let lingering = (reason.is_none() && session.node.is_some() && repeated)
            .then_some((log, cx.now + LINGER));
        let mut ended = Ended { upstream, session, state, lingering };
        if lingering.is_none() {
            cx.events.push(Event::Released(log));
        }
        match self.endpoints.get_mut(&upstream.key.socket) {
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
        let place = self
            .piggybacking
            .iter()
            .position(|&index| self.images[index].session.node == Some(node))?;
        let index = self.piggybacking.remove(place);
        let ack = self.images[index].take_ack();
        if self.images[index].has_news() {
            self.piggybacking.push(index);
        }
        if self.images[index].status.is_owed() {
            self.touch(index);
        }
        ack
    }
}
