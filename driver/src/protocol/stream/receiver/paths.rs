//! The paths over which an image is received: one for each socket at which its session arrives.

use std::sync::Arc;
use std::time::Duration;

use super::Upstream;
use super::migration::Migration;
use crate::counters::PathGauges;
use crate::protocol::path::Path;
use crate::protocol::wire::Packet;
use crate::protocol::{Context, PathReport, SocketId, Time};

/// A path is taken to be cut when another has been heard this much later.
const CUT: Duration = Duration::from_millis(500);
/// How often a control frame is sent over such a path to a dynamic publisher, which sends nothing there
/// until it has heard of the path's return.
const RETRY: Duration = Duration::from_millis(100);

pub(super) struct InboundPath {
    pub upstream: Upstream,
    pub heard_at: Time,
    pub migration: Migration,
    sent_at: Time,
    datagrams: u64,
    /// Whether an Aeron sender has ended the session on this path.
    ended: bool,
    gauges: Arc<PathGauges>,
}

impl InboundPath {
    fn new(upstream: Upstream, now: Time) -> Self {
        Self {
            upstream,
            heard_at: now,
            migration: Migration::default(),
            sent_at: now,
            datagrams: 0,
            ended: false,
            gauges: Arc::default(),
        }
    }
}

pub(super) struct Paths {
    /// Never empty: the last path to be removed is only closed.
    all: Vec<InboundPath>,
    /// The index of the path that was heard last.
    latest: usize,
    /// Whether the conductor has yet to be told of a change.
    pub changed: bool,
}

impl Paths {
    pub fn new(upstream: Upstream, now: Time) -> Self {
        Self { all: vec![InboundPath::new(upstream, now)], latest: 0, changed: true }
    }

    /// A copy for the session's second image, which leaves migrations to the first.
    pub fn for_second_image(&self) -> Self {
        let copy = |path: &InboundPath| InboundPath {
            migration: Migration::default(),
            gauges: Arc::default(),
            ..*path
        };
        Self { all: self.all.iter().map(copy).collect(), ..*self }
    }

    /// The path that was heard last.
    #[inline]
    pub fn latest(&self) -> &Upstream {
        &self.all[self.latest].upstream
    }

    pub fn latest_mut(&mut self) -> &mut Upstream {
        &mut self.all[self.latest].upstream
    }

    #[inline]
    pub fn are_several(&self) -> bool {
        self.all.len() > 1
    }

    pub fn iter(&self) -> impl Iterator<Item = &InboundPath> {
        self.all.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut InboundPath> {
        self.all.iter_mut()
    }

    pub fn on_socket(&mut self, socket: SocketId) -> Option<&mut InboundPath> {
        self.all.iter_mut().find(|it| it.upstream.path.socket == socket && it.upstream.open)
    }

    /// Notes a datagram, and returns whether it came over one of the paths.
    #[inline]
    pub fn hear(&mut self, from: &Path, now: Time) -> bool {
        let Some(index) = self.all.iter().position(|it| it.upstream.accepts(from)) else {
            return false;
        };
        let path = &mut self.all[index];
        (self.latest, path.heard_at, path.datagrams) = (index, now, path.datagrams + 1);
        if path.upstream.path.peer.local.is_some() {
            // The sender may have turned to another of this host's addresses.
            path.upstream.path.peer.local = from.peer.local;
        }
        true
    }

    pub fn add(&mut self, upstream: Upstream, now: Time) {
        self.all.retain(|path| path.upstream.open);
        self.all.push(InboundPath::new(upstream, now));
        (self.latest, self.changed) = (self.all.len() - 1, true);
    }

    pub fn remove(&mut self, socket: SocketId) {
        if self.are_several() {
            self.all.retain(|path| path.upstream.path.socket != socket);
        } else if let Some(only) = self.on_socket(socket) {
            only.upstream.open = false;
        }
        let latest = (0..self.all.len()).max_by_key(|&index| self.all[index].heard_at);
        (self.latest, self.changed) = (latest.unwrap_or(0), true);
    }

    fn working(&self) -> impl Iterator<Item = &InboundPath> {
        let newest = self.all[self.latest].heard_at;
        self.all.iter().filter(move |path| newest - path.heard_at < CUT)
    }

    /// Sends a control frame over every path.
    pub fn send(&mut self, packet: &Packet, cx: &mut Context) {
        let newest = self.all[self.latest].heard_at;
        for path in &mut self.all {
            if newest - path.heard_at < CUT
                || (path.upstream.named && cx.now - path.sent_at >= RETRY)
            {
                path.sent_at = cx.now;
                path.upstream.send(packet, cx);
            }
        }
    }

    /// Notes the session's end on the latest path, and returns whether every working path has had it.
    /// Aeron can send one session from several publications, which end separately.
    pub fn on_end(&mut self) -> bool {
        self.all[self.latest].ended = true;
        self.working().all(|path| path.ended)
    }

    /// Updates the statistics. A path is silent if it has not been heard for `silence`.
    pub fn show(&self, silence: Duration, now: Time) {
        for path in &self.all {
            path.gauges.set(path.datagrams, now - path.heard_at >= silence);
        }
    }

    pub fn reports(&self) -> Vec<PathReport> {
        let open = self.all.iter().filter(|path| path.upstream.open);
        let report = |InboundPath { upstream, gauges, .. }: &InboundPath| PathReport {
            socket: upstream.path.socket,
            source: upstream.source,
            gauges: Arc::clone(gauges),
        };
        open.map(report).collect()
    }
}
