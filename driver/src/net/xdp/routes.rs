//! What the engine knows of the way to each peer. It asks the conductor when it first sends to a
//! peer, and again at intervals for as long as it goes on sending. An idle driver asks nothing.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use slab::Slab;

use super::packet::Headers;
use crate::protocol::{SocketId, Time};

/// How often a way is asked for. That follows a neighbour's address and a path's MTU, which change
/// without a change of the host's network.
const REFRESH: Duration = Duration::from_millis(500);
/// An answer that is older than this is not used.
const LIFE: Duration = Duration::from_secs(5);
/// The first delay before an unresolved neighbour is asked for again. It doubles up to `REFRESH`.
const FIRST_RETRY: Duration = Duration::from_millis(1);
/// Further peers are sent to through sockets.
const MAX_ROUTES: usize = 4096;

/// A socket, and a peer that it sends to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RouteKey {
    pub socket: SocketId,
    pub to: SocketAddr,
    /// The source address, if the peer expects a certain one.
    pub local: Option<IpAddr>,
}

/// How datagrams reach a peer.
#[derive(Clone, Copy)]
pub(crate) enum Way {
    Direct(Route),
    /// Through the socket, until the kernel has found or confirmed the next hop's address.
    Unresolved,
    /// Through the socket, because the route does not leave by the device.
    Elsewhere,
}

#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub(super) headers: Headers,
    /// The longest payload that fits both a frame and the path.
    pub(super) longest: usize,
}

struct Entry {
    key: RouteKey,
    way: Way,
    asked_at: Time,
    /// When to ask again. `None` while a question is open.
    due: Option<Time>,
    expires: Time,
    retry: Duration,
}

#[derive(Default)]
pub(super) struct Routes {
    entries: Slab<Entry>,
    places: HashMap<RouteKey, usize>,
    /// The place of the entry that was used last, which saves hashing.
    recent: usize,
    /// The earliest time to look for expired entries again.
    sweep_at: Time,
    /// The questions that the conductor has yet to be given. There is at most one for each entry.
    pub wanted: Vec<RouteKey>,
}

impl Routes {
    #[inline]
    pub fn get(&mut self, key: &RouteKey, now: Time) -> &Way {
        if self.entries.get(self.recent).is_none_or(|entry| entry.key != *key) {
            let Some(place) = self.places.get(key).copied().or_else(|| self.add(*key, now)) else {
                return &Way::Elsewhere;
            };
            self.recent = place;
        }
        let entry = &mut self.entries[self.recent];
        if entry.due.take_if(|due| now >= *due).is_some() {
            entry.asked_at = now;
            self.wanted.push(*key);
        }
        if now < entry.expires { &entry.way } else { &Way::Unresolved }
    }

    #[cold]
    fn add(&mut self, key: RouteKey, now: Time) -> Option<usize> {
        if self.entries.len() >= MAX_ROUTES && now >= self.sweep_at {
            self.sweep_at = now + REFRESH;
            self.retain(|entry| now < entry.expires || entry.due.is_none());
        }
        (self.entries.len() < MAX_ROUTES).then(|| {
            let (way, retry) = (Way::Unresolved, FIRST_RETRY);
            let entry = Entry { key, way, asked_at: now, due: Some(now), expires: now, retry };
            *self.places.entry(key).or_insert(self.entries.insert(entry))
        })
    }

    pub fn on_answer(&mut self, key: &RouteKey, way: Way) {
        let Some(&place) = self.places.get(key) else { return };
        let entry = &mut self.entries[place];
        let (delay, retry) = match way {
            Way::Unresolved => (entry.retry, REFRESH.min(2 * entry.retry)),
            _ => (REFRESH, FIRST_RETRY),
        };
        // The times count from the question, as a stepped driver may take the answer much later.
        (entry.due, entry.expires) = (Some(entry.asked_at + delay), entry.asked_at + LIFE);
        (entry.way, entry.retry) = (way, retry);
    }

    /// Has every way asked for again at its next use.
    pub fn refresh(&mut self) {
        for (_, entry) in &mut self.entries {
            (entry.due, entry.retry) = (entry.due.map(|_| Time(0)), FIRST_RETRY);
        }
    }

    pub fn forget(&mut self, socket: SocketId) {
        self.retain(|entry| entry.key.socket != socket);
    }

    fn retain(&mut self, keep: impl Fn(&Entry) -> bool) {
        self.entries.retain(|_, entry| keep(entry));
        self.places.retain(|_, place| self.entries.contains(*place));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Time = Time(1 << 40);

    fn key(port: usize) -> RouteKey {
        RouteKey { socket: SocketId(0), to: ([192, 0, 2, 1], port as u16).into(), local: None }
    }

    /// How many questions a second of sending raises, if each is answered at once with `way`.
    fn questions(way: Way) -> usize {
        let mut routes = Routes::default();
        let asks = |&millisecond: &u64| {
            routes.get(&key(1), START + Duration::from_millis(millisecond));
            routes.wanted.pop().inspect(|key| routes.on_answer(key, way)).is_some()
        };
        (0..1000).filter(asks).count()
    }

    #[test]
    fn a_way_in_use_is_asked_for_again_and_an_unresolved_one_sooner() {
        assert_eq!((questions(Way::Elsewhere), questions(Way::Unresolved)), (2, 10));
    }

    #[test]
    fn an_old_answer_is_not_used_and_an_open_question_is_not_repeated() {
        let mut routes = Routes::default();
        routes.get(&key(1), START);
        routes.on_answer(&key(1), Way::Elsewhere);
        assert!(matches!(routes.get(&key(1), START + REFRESH), Way::Elsewhere));
        assert!(matches!(routes.get(&key(1), START + LIFE), Way::Unresolved));
        assert_eq!(routes.wanted.len(), 2);
    }

    #[test]
    fn a_full_table_takes_a_new_peer_once_others_have_expired() {
        let mut routes = Routes::default();
        for port in 0..=MAX_ROUTES {
            routes.get(&key(port), START);
            routes.on_answer(&key(port), Way::Elsewhere);
        }
        assert_eq!(routes.wanted.drain(..).count(), MAX_ROUTES);
        routes.get(&key(MAX_ROUTES), START + LIFE);
        assert_eq!((&routes.wanted[..], routes.places.len()), (&[key(MAX_ROUTES)][..], 1));
    }
}
