//! Room for sessions that have sent nothing but SETUPs, which cost nothing and can name any source.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use termline_log::EndReason;

use super::{Link, Receivers};
use crate::protocol::{Context, Key, Time};

/// The memory that they may take: from one address and port, and in all. One is always allowed.
const MAX_BYTES: (usize, usize) = (64 << 20, 256 << 20);
/// How many there may be, so that small ones cannot use up the limit on images, or descriptors.
const MAX_SESSIONS: usize = 256;
/// How long one has to answer before it can be pushed out by another from its own host.
const TIME_TO_ANSWER: Duration = Duration::from_millis(500);
/// How long a session has to keep asking before it may push others out: at first, and again.
const INSISTENCE: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(5));
/// At least this many sessions that found no room are remembered, and at most twice as many.
const MAX_KNOCKS: usize = 16_384;

/// When each session that found no room may push others out. The second table is the older.
#[derive(Default)]
pub(super) struct Knocks([HashMap<(Key, SocketAddr), Time>; 2]);

impl Knocks {
    fn due(&self, link: &Link) -> Option<Time> {
        self.0.iter().find_map(|table| table.get(&(link.key, link.source))).copied()
    }

    fn set(&mut self, link: &Link, due: Time) {
        if self.0[0].len() == MAX_KNOCKS {
            self.0[1] = std::mem::take(&mut self.0[0]);
        }
        self.0[0].insert((link.key, link.source), due);
    }
}

impl Receivers {
    /// Whether a session whose log takes `bytes` may have one. A real sender repeats its SETUP, and
    /// then takes the place of those that have not answered.
    pub(super) fn make_room(&mut self, bytes: usize, link: &Link, cx: &mut Context) -> bool {
        let theirs = self.unproven().filter(|&(source, _)| source == link.source);
        let theirs: usize = theirs.map(|(_, bytes)| bytes).sum();
        if theirs > 0 && theirs + bytes > MAX_BYTES.0 {
            return false;
        }
        if self.has_room_for(bytes) {
            return true;
        }
        let due = self.knocks.due(link).unwrap_or(cx.now + INSISTENCE.0);
        while due <= cx.now
            && let Some(index) = self.idler(link.source.ip(), bytes, cx.now)
        {
            self.retire(index, Some(EndReason::TimedOut), cx);
            if self.has_room_for(bytes) {
                self.knocks.set(link, cx.now + INSISTENCE.1);
                return true;
            }
        }
        self.knocks.set(link, due);
        false
    }

    /// The source and the size of each.
    fn unproven(&self) -> impl Iterator<Item = (SocketAddr, usize)> {
        let pending = self.pending.values().map(|pending| (pending.link.source, pending.bytes));
        let images = self.images.iter().map(|(_, image)| image).filter(|image| !image.proven);
        pending.chain(images.map(|image| (image.link.source, image.params.file_length())))
    }

    fn has_room_for(&self, bytes: usize) -> bool {
        let (count, all) =
            self.unproven().fold((0, 0), |sum, (_, bytes)| (sum.0 + 1, sum.1 + bytes));
        count == 0 || (count < MAX_SESSIONS && all + bytes <= MAX_BYTES.1)
    }

    /// The image to give up for a `newcomer`: the oldest from the host that takes the most room.
    fn idler(&self, newcomer: IpAddr, bytes: usize, now: Time) -> Option<usize> {
        let mut taken = BTreeMap::<IpAddr, usize>::new();
        self.unproven().for_each(|(source, bytes)| *taken.entry(source.ip()).or_default() += bytes);
        let (&host, &most) = taken.iter().max_by_key(|&(_, bytes)| bytes)?;
        let greedy = most >= 2 * (taken.get(&newcomer).unwrap_or(&0) + bytes);
        let idle = self.images.iter().filter(|(_, it)| !it.proven && it.link.source.ip() == host);
        let (index, oldest) = idle.min_by_key(|(_, image)| image.heard_at)?;
        (greedy || oldest.heard_at + TIME_TO_ANSWER <= now).then_some(index)
    }
}
