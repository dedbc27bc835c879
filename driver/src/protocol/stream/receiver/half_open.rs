//! Limits half-open sessions, which have sent nothing but SETUPs. A SETUP is cheap to spoof.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use termline_log::EndReason;

use super::{Receivers, Upstream};
use crate::protocol::{Context, Key, Time};

/// The memory that half-open sessions may take from one address and port. One is always allowed.
const MAX_SOURCE_BYTES: usize = 64 << 20;
/// The memory that they may take in all.
const MAX_BYTES: usize = 256 << 20;
/// The most half-open sessions, so that small ones cannot use up the limit on images or
/// descriptors.
const MAX_SESSIONS: usize = 256;
/// How long a half-open session has to answer before another from its host can evict it.
const TIME_TO_ANSWER: Duration = Duration::from_millis(500);
/// How long a session has to repeat its SETUP before it may evict others.
const FIRST_EVICTION: Duration = Duration::from_millis(20);
/// How long it has to wait before it may do so again.
const NEXT_EVICTION: Duration = Duration::from_secs(5);
/// At least this many sessions that found no room are remembered, and at most twice as many.
const MAX_RETRIES: usize = 16_384;

/// For each session that found no room, when it may evict others. The second table is the older.
#[derive(Default)]
pub(super) struct HalfOpen([HashMap<(Key, SocketAddr), Time>; 2]);

impl HalfOpen {
    fn due(&self, upstream: &Upstream) -> Option<Time> {
        self.0.iter().find_map(|table| table.get(&(upstream.key, upstream.source))).copied()
    }

    fn set(&mut self, upstream: &Upstream, due: Time) {
        if self.0[0].len() == MAX_RETRIES {
            self.0[1] = std::mem::take(&mut self.0[0]);
        }
        self.0[0].insert((upstream.key, upstream.source), due);
    }
}

impl Receivers {
    /// Whether a new session may have a log of `bytes`. A genuine sender repeats its SETUP, and
    /// then evicts sessions that have not answered.
    pub(super) fn make_room(
        &mut self,
        bytes: usize,
        upstream: &Upstream,
        cx: &mut Context,
    ) -> bool {
        let theirs = self.half_open_sessions().filter(|&(source, _)| source == upstream.source);
        let theirs: usize = theirs.map(|(_, bytes)| bytes).sum();
        if theirs > 0 && theirs + bytes > MAX_SOURCE_BYTES {
            return false;
        }
        if self.has_room_for(bytes) {
            return true;
        }
        let due = self.half_open.due(upstream).unwrap_or(cx.now + FIRST_EVICTION);
        while due <= cx.now
            && let Some(index) = self.oldest_half_open(upstream.source.ip(), bytes, cx.now)
        {
            self.retire(index, Some(EndReason::TimedOut), cx);
            if self.has_room_for(bytes) {
                self.half_open.set(upstream, cx.now + NEXT_EVICTION);
                return true;
            }
        }
        self.half_open.set(upstream, due);
        false
    }

    /// The source and the log size of each half-open session.
    fn half_open_sessions(&self) -> impl Iterator<Item = (SocketAddr, usize)> {
        let pending = self.pending.values().filter(|pending| !pending.upstream.is_tunnelled());
        let pending = pending.map(|pending| (pending.upstream.source, pending.bytes));
        let images = self.images.iter().map(|(_, image)| image).filter(|image| !image.proven);
        pending.chain(images.map(|image| (image.paths.latest().source, image.params.file_length())))
    }

    fn has_room_for(&self, bytes: usize) -> bool {
        let (count, all) =
            self.half_open_sessions().fold((0, 0), |sum, (_, bytes)| (sum.0 + 1, sum.1 + bytes));
        count == 0 || (count < MAX_SESSIONS && all + bytes <= MAX_BYTES)
    }

    /// The image to evict for a `newcomer`: the oldest from the host that takes the most memory.
    fn oldest_half_open(&self, newcomer: IpAddr, bytes: usize, now: Time) -> Option<usize> {
        let mut taken = BTreeMap::<IpAddr, usize>::new();
        self.half_open_sessions()
            .for_each(|(source, bytes)| *taken.entry(source.ip()).or_default() += bytes);
        let (&host, &most) = taken.iter().max_by_key(|&(_, bytes)| bytes)?;
        let greedy = most >= 2 * (taken.get(&newcomer).unwrap_or(&0) + bytes);
        let idle = self
            .images
            .iter()
            .filter(|(_, it)| !it.proven && it.paths.latest().source.ip() == host);
        let (index, oldest) = idle.min_by_key(|(_, image)| image.heard_at)?;
        (greedy || oldest.heard_at + TIME_TO_ANSWER <= now).then_some(index)
    }
}
