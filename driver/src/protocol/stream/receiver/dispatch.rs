//! Which endpoint and which image each datagram is for.
//!
//! A subscription with several destinations is an endpoint at which nothing arrives. The endpoints of
//! its destinations hand its stream on to it, and its images have a path for each of them.

use termline_log::StreamId;

use super::endpoint::Merger;
use super::{Receivers, Upstream};
use crate::counters::Counter;
use crate::protocol::path::{Path, TunnelId};
use crate::protocol::wire::{Ack, Frame, Ids};
use crate::protocol::{Context, Event, Key, Peer, SocketId};

impl Receivers {
    /// Takes in a frame, and returns any acknowledgement piggybacked on it.
    #[inline]
    pub fn on_frame(
        &mut self,
        tunnel: Option<TunnelId>,
        frame: &Frame,
        from: &Path,
        cx: &mut Context,
    ) -> Option<Ack> {
        let (ids, ack) = match frame {
            Frame::Data(data) => (data.ids, data.ack),
            Frame::Slice(slice) => (slice.header.ids, slice.ack),
            Frame::Heartbeat(beat) => (beat.ids, None),
            Frame::Rttm(rttm) => (rttm.ids, None),
            Frame::Setup(setup) => {
                let offer = self.on_setup(tunnel, setup, from, cx);
                cx.events.extend(offer.map(Event::ImageWanted));
                return None;
            }
            // It is well formed, but meant for a sender.
            _ => return None,
        };
        let is_last = self.images.get_mut(self.last).is_some_and(|image| {
            (image.key.ids, image.key.tunnel) == (ids, tunnel)
                && !image.history.is_second()
                && image.paths.hear(from, cx.now)
        });
        if is_last || self.find_image(self.key_for(ids, tunnel, from), frame, from, cx) {
            self.touch(self.last);
            let image = &mut self.images[self.last];
            image.on_frame(frame, cx);
            if let Some(second) = image.history.second() {
                self.images[second].paths.hear(from, cx.now);
                self.images[second].on_frame(frame, cx);
                self.touch(second);
            }
        }
        ack
    }

    /// Makes the image that `frame` is for the `last` one, and returns whether there is such an image.
    fn find_image(&mut self, key: Key, frame: &Frame, from: &Path, cx: &mut Context) -> bool {
        let found = self.by_key.get(&key).copied();
        if let Some(index) = found.filter(|&index| self.images[index].paths.hear(from, cx.now)) {
            self.last = index;
            return true;
        }
        // Only the owner of a tunnel starts or moves its session.
        let back = self.upstream_for(key.ids, from).filter(|_| from.tunnel.is_none());
        let has_path = |index: &usize| {
            self.images[*index]
                .paths
                .iter()
                .map(|it| &it.upstream)
                .any(|it| it.open && it.path.socket == from.socket)
        };
        match (found.filter(has_path), back) {
            (Some(index), Some(back)) => {
                self.images[index].on_unknown_address(frame, back, cx);
                self.touch(index);
            }
            (None, Some(back)) if !self.pending.contains_key(&key) => {
                if let Some(endpoint) = self.endpoints.get_mut(&key.socket) {
                    endpoint.on_orphan(frame, back, cx);
                }
            }
            _ if found.is_some() => cx.count(Counter::Stranger),
            _ => {}
        }
        false
    }

    pub(super) fn key_for(&self, ids: Ids, tunnel: Option<TunnelId>, from: &Path) -> Key {
        let merger = self.endpoints.get(&from.socket).and_then(|it| it.mergers.get(&ids.stream));
        Key { ids, socket: merger.map_or(from.socket, |merger| merger.socket), tunnel }
    }

    /// The way back to whoever sent a datagram to an endpoint.
    pub(super) fn upstream_for(&self, ids: Ids, from: &Path) -> Option<Upstream> {
        let (endpoint, key) = (self.endpoints.get(&from.socket)?, self.key_for(ids, None, from));
        let path = Path { peer: endpoint.config.control.map_or(from.peer, Peer::from), ..*from };
        let receiver = self.endpoints.get(&key.socket)?.receiver;
        Some(Upstream {
            key,
            source: from.peer.address,
            path,
            named: endpoint.config.control.is_some(),
            open: true,
            receiver,
        })
    }

    /// Hands a stream that arrives at `socket` on to the endpoint `into`, or stops doing so.
    pub fn merge(
        &mut self,
        socket: SocketId,
        stream: StreamId,
        into: Option<SocketId>,
        cx: &mut Context,
    ) {
        let merger = into.and_then(|socket| {
            Some(Merger { socket, receiver: self.endpoints.get(&socket)?.receiver })
        });
        let Some(endpoint) = self.endpoints.get_mut(&socket) else { return };
        if let Some(merger) = merger {
            endpoint.mergers.insert(stream, merger);
            endpoint.announce_soon(cx.now);
            self.endpoints_due = cx.now;
            return;
        }
        let Some(former) = endpoint.mergers.remove(&stream) else { return };
        let merged = |key: &Key| key.socket == former.socket && key.ids.stream == stream;
        for (_, pending) in self.pending.iter_mut().filter(|(key, _)| merged(key)) {
            pending.upstream.open &= pending.upstream.path.socket != socket;
        }
        let images = self.images.iter().filter(|(_, image)| merged(&image.key));
        for index in Vec::from_iter(images.map(|(index, _)| index)) {
            self.images[index].paths.remove(socket);
            self.touch(index);
        }
    }

    /// Passes a change of an image's paths on to its second image, and to the conductor.
    #[cold]
    pub(super) fn report_paths(&mut self, index: usize, cx: &mut Context) {
        let image = &mut self.images[index];
        image.paths.changed = false;
        if image.paths.latest().is_tunnelled() || image.history.is_second() {
            return;
        }
        cx.events.push(Event::Paths(image.id, image.paths.reports()));
        if let Some(second) = image.history.second() {
            self.images[second].paths = image.paths.for_second_image();
        }
    }
}
