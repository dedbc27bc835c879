//! Receiving: the endpoints and their images, and which of them need service.

mod admission;
mod dispatch;
mod endpoint;
mod gaps;
mod half_open;
mod history;
mod image;
mod migration;
mod paths;
mod repair;
mod rest;
mod status;
mod tunnelled;
mod upstream;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use admission::Pending;
use endpoint::{EndState, Ended, Endpoint};
use half_open::HalfOpen;
use image::Image;
use slab::Slab;
use termline_log::{EndReason, ImageWriter, StreamId, Tail};
pub(in crate::protocol) use tunnelled::{Acceptance, Ending, ImageEvent};
use upstream::Upstream;

use super::sender::Acks;
use super::{EndpointConfig, ImageConfig};
use crate::protocol::deadlines::SlabDeadlines;
use crate::protocol::wire::Ack;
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
    /// Whether the sender answers a challenge with a proof.
    proves: bool,
    /// Whether the sender accepts an offer to rest.
    rests: bool,
}

impl SessionInfo {
    /// Whether both describe one session. The senders may differ, as a relayed session can change its
    /// route, and a session can come over several paths.
    fn is_like(&self, other: &Self) -> bool {
        let fixed =
            |it: &Self| (it.node.is_some(), it.run, it.initial_term_id, it.term_length, it.mtu);
        fixed(self) == fixed(other)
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

    pub fn skips_gaps_at(&self, socket: SocketId) -> bool {
        let endpoint = self.endpoints.get(&socket);
        endpoint.is_some_and(|it| it.streams.values().any(|config| !config.reliable))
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

    /// Notes that a subscriber has advanced, joined or left.
    pub fn on_bell(&mut self, log: LogId) {
        if let Some(&index) = self.by_log.get(&log) {
            self.touch(index);
        }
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
        if image.paths.changed {
            self.report_paths(index, cx);
        }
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
        self.by_key.remove(&image.key);
        self.by_log.remove(&image.id);
        self.deadlines.set(index, Time::NEVER);
        self.touched.retain(|&other| other != index);
        self.piggybacking.retain(|&other| other != index);
        image
    }

    /// Ends an image for `reason` or, without one, because its subscribers have left.
    fn retire(&mut self, index: usize, reason: Option<EndReason>, cx: &mut Context) {
        let mut image = self.take(index);
        let (log, upstream, session) = (image.id, *image.paths.latest(), image.session);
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
            image.paths.send(&status.encode(), cx);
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
