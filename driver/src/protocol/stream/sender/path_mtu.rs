//! The longest datagram that a path carries, found by probing as in RFC 8899.
//!
//! The route's MTU is the upper bound, so nothing is fragmented. A longer datagram than the usual one
//! is used only once a padded probe of that length has arrived. When long datagrams vanish, the length
//! drops to one that nearly every path carries, and a binary search raises it again. There are no
//! timers: only a stream that sends long datagrams probes.

use std::time::Duration;

use crate::protocol::Time;

/// The lengths that are tried without a probe, each when the one before it vanishes. The first fits
/// Ethernet with IPv6, encryption and a tunnel's prefix, the second any IPv6 path, and the third any
/// IPv4 path.
const UNPROBED: [usize; 3] = [1408, 1184, SAFE_LENGTH];
/// No path is taken to drop datagrams of this length.
pub(in crate::protocol) const SAFE_LENGTH: usize = 512;
/// The search ends when it is this close to the answer.
const PRECISION: usize = 8;
/// A length is too long if this many probes in a row go unanswered.
const TRIES: u32 = 3;
/// The least time that a probe has for its answer.
const MIN_WAIT: Duration = Duration::from_millis(5);
/// The shortest and longest time after which a length that was too long is tried again.
const RAISE_INTERVAL: std::ops::Range<Duration> =
    Duration::from_millis(500)..Duration::from_secs(8);
/// How often the route is looked up while long datagrams are sent.
const ROUTE_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct PathMtu {
    /// The longest datagram that is known, or assumed, to arrive.
    working: usize,
    /// The longest that the route takes, if that is known, and when to look it up again.
    route: Option<usize>,
    route_due: Time,
    /// The shortest that has failed to arrive since the search began.
    too_long: usize,
    /// The length being probed, and how many probes of it have been sent.
    probed: (usize, u32),
    probe_due: Time,
    raise_interval: Duration,
    /// Where the last finished search ended, or the longest probe that has arrived since.
    settled: Option<usize>,
}

impl Default for PathMtu {
    fn default() -> Self {
        Self {
            working: UNPROBED[0],
            route: None,
            route_due: Time(0),
            too_long: usize::MAX,
            probed: (0, 0),
            probe_due: Time(0),
            raise_interval: RAISE_INTERVAL.start,
            settled: None,
        }
    }
}

impl PathMtu {
    /// The longest datagram that the path takes, if its route or a finished search says so.
    pub fn known_limit(&self) -> Option<usize> {
        self.settled.into_iter().chain(self.route).min()
    }

    /// The length of a full datagram.
    #[inline]
    pub fn length(&self) -> usize {
        self.working.min(self.route.unwrap_or(usize::MAX))
    }

    #[inline]
    pub fn needs_route(&self, now: Time) -> bool {
        now >= self.route_due
    }

    /// Whether the route has not been looked up since the start, a newcomer or a change of the network.
    #[inline]
    pub fn is_route_unknown(&self) -> bool {
        self.route_due == Time(0)
    }

    pub fn on_route(&mut self, longest: Option<usize>, now: Time) {
        self.route_due = now + ROUTE_INTERVAL;
        let longest = longest.map(|longest| longest.max(SAFE_LENGTH));
        if longest.is_some() && longest != self.route {
            self.route = longest;
            self.search_from(self.length());
        }
    }

    pub fn on_network_changed(&mut self) {
        self.route_due = Time(0);
    }

    /// Forgets what is known of the path, because a receiver has come that may lie on another.
    pub fn on_newcomer(&mut self) {
        self.route_due = Time(0);
        self.search_from(self.working.min(UNPROBED[0]));
    }

    /// Takes in that datagrams of `length` vanish.
    pub fn on_black_hole(&mut self, length: usize) {
        let shorter = UNPROBED.into_iter().find(|&shorter| shorter < length);
        self.search_from(shorter.unwrap_or(SAFE_LENGTH).min(self.working));
    }

    fn search_from(&mut self, working: usize) {
        let Self { route, route_due, settled, .. } = *self;
        *self = Self { working, route, route_due, settled, ..Self::default() };
    }

    /// The length of the probe to send now, if any, for a stream that wants up to `wanted`. An answer
    /// takes at most `timeout`.
    #[inline]
    pub fn poll_probe(&mut self, wanted: usize, timeout: Duration, now: Time) -> Option<usize> {
        let ceiling = wanted.min(self.route.unwrap_or(UNPROBED[0]));
        if self.working >= ceiling || now < self.probe_due {
            return None;
        }
        if self.probed.1 >= TRIES {
            self.too_long = self.too_long.min(self.probed.0);
        }
        if self.too_long <= self.working + PRECISION {
            (self.too_long, self.probed, self.settled) = (usize::MAX, (0, 0), Some(self.working));
            self.probe_due = now + self.raise_interval;
            self.raise_interval = (self.raise_interval * 2).min(RAISE_INTERVAL.end);
            return None;
        }
        let length =
            if ceiling < self.too_long { ceiling } else { self.working.midpoint(self.too_long) };
        self.probed = (length, if self.probed.0 == length { self.probed.1 + 1 } else { 1 });
        self.probe_due = now + (timeout * 2).max(MIN_WAIT);
        Some(length)
    }

    /// Takes in that a probe of `length` has reached every receiver.
    pub fn on_confirmed(&mut self, length: usize) {
        if length > self.working && length <= self.route.unwrap_or(UNPROBED[0]) {
            (self.working, self.probed, self.probe_due) = (length, (0, 0), Time(0));
            self.settled = self.settled.map(|settled| settled.max(length));
            // An answer may come after its length was given up.
            self.too_long = if length < self.too_long { self.too_long } else { usize::MAX };
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Probes a path that carries `longest` for `time`, and returns how many probes that took.
    fn search(path: &mut PathMtu, longest: usize, now: &mut Time, time: Duration) -> usize {
        let (end, mut probes) = (*now + time, 0);
        while *now < end {
            while path.length() > longest {
                path.on_black_hole(path.length());
            }
            if let Some(length) = path.poll_probe(8972, Duration::ZERO, *now) {
                probes += 1;
                if length <= longest {
                    path.on_confirmed(length);
                }
            }
            *now = *now + Duration::from_millis(1);
        }
        probes
    }

    #[test]
    fn a_limit_that_a_search_has_found_lasts_until_a_longer_probe_arrives() {
        let (mut path, mut now) = (PathMtu::default(), Time(1));
        path.on_route(Some(1472), now);
        search(&mut path, 1300, &mut now, Duration::from_secs(1));
        path.on_newcomer();
        path.on_black_hole(path.length());
        assert!(path.known_limit().is_some_and(|limit| (1292..=1300).contains(&limit)));
        search(&mut path, 1472, &mut now, Duration::from_secs(1));
        assert_eq!(path.known_limit(), Some(1472));
    }

    proptest! {
        #[test]
        fn the_length_follows_the_path_and_stays_within_the_route(
            route in SAFE_LENGTH..20_000,
            paths in prop::collection::vec(SAFE_LENGTH..10_000, 1..4),
        ) {
            let (mut path, mut now) = (PathMtu::default(), Time(1));
            path.on_route(Some(route), now);
            for longest in paths {
                let probes = search(&mut path, longest, &mut now, Duration::from_secs(9));
                let best = longest.min(route).min(8972);
                prop_assert!((best - PRECISION..=best).contains(&path.length()), "{}", path.length());
                prop_assert!(probes < 200, "{probes}");
            }
        }
    }
}
