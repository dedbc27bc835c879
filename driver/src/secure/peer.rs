//! The encrypted sessions with one peer, and when a new handshake is needed.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::keys::SharedKey;
use super::session::{Initiator, NoiseSession, SessionId};
use crate::protocol::{Peer, SocketId, Time};

/// A session is replaced at this age, or after this many datagrams.
const RENEWAL: Lifetime = Lifetime { age: Duration::from_secs(120), datagrams: 1 << 24 };
/// A session is never used beyond these limits, which are well within what AES-GCM allows for one key.
const EXPIRY: Lifetime = Lifetime { age: Duration::from_secs(180), datagrams: 1 << 26 };
/// How long a session outlives the removal of its key, so that its successor can be made.
pub(super) const GRACE: Duration = Duration::from_secs(3);
/// Peers answer at least once a second. A peer that is silent for this long may have restarted.
const SILENCE: Duration = Duration::from_millis(1250);
/// The shortest and longest delay before a hello is repeated. The delay doubles each time.
const MIN_RETRY: Duration = Duration::from_millis(4);
const MAX_RETRY: Duration = Duration::from_millis(200);
/// Older sessions are kept, because their datagrams may still be in flight, and because both ends
/// may start a handshake at once.
const MAX_SESSIONS: usize = 3;
/// Anyone can replay an old hello, so there must be room for replays beside a genuine hello.
const MAX_OFFERS: usize = 3;

struct Lifetime {
    age: Duration,
    datagrams: u64,
}

/// A hello that has been answered. The session is established when its first datagram arrives.
pub(super) struct HalfOpenSession {
    pub session: NoiseSession,
    pub welcome: Vec<u8>,
    pub from: Peer,
}

pub(super) struct SecurePeer {
    pub socket: SocketId,
    /// The address of the handshake. Every opened datagram counts as coming from this address.
    pub peer: Peer,
    /// Where the datagram that completed the last handshake came from. A host with several addresses
    /// may reply from another than it was called at.
    pub source: SocketAddr,
    /// The sessions that the peer is known to have, the newest first.
    sessions: VecDeque<NoiseSession>,
    half_open: VecDeque<HalfOpenSession>,
    /// One handshake for each key that has been tried since the last session was made, in the order
    /// tried.
    pub calls: Vec<Initiator>,
    /// When a hello was last sent, and how many hellos have been sent since the last session was
    /// made.
    called: (Time, u32),
    /// How many handshakes have been refused since the last session was made. Each refusal moves on
    /// to the next key.
    pub refusals: usize,
    /// The time of the first send since the peer was last heard.
    unanswered: Option<Time>,
    /// The last datagram that could not be sent because there was no session.
    pub waiting: Vec<u8>,
    pub used_at: Time,
}

impl SecurePeer {
    pub fn new(socket: SocketId, peer: Peer, now: Time) -> Self {
        Self {
            socket,
            peer,
            source: peer.address,
            sessions: VecDeque::new(),
            half_open: VecDeque::new(),
            calls: Vec::new(),
            called: (Time(0), 0),
            refusals: 0,
            unanswered: None,
            waiting: Vec::new(),
            used_at: now,
        }
    }

    /// Every session id that this end has given out for the peer.
    pub fn ids(&self) -> impl Iterator<Item = SessionId> {
        let sessions =
            self.sessions.iter().chain(self.half_open.iter().map(|offer| &offer.session));
        sessions.map(|session| session.ours).chain(self.calls.iter().map(|call| call.id))
    }

    /// The index in `calls` of the handshake with this id.
    pub fn call_of(&self, id: SessionId) -> Option<usize> {
        self.calls.iter().position(|call| call.id == id)
    }

    /// Whether the peer has shown that it holds a key.
    pub fn is_proven(&self) -> bool {
        !self.sessions.is_empty()
    }

    pub fn is_idle(&self, now: Time) -> bool {
        now - self.used_at > if self.is_proven() { EXPIRY.age } else { GRACE }
    }

    /// The session to send with.
    #[inline]
    pub fn current(&mut self, now: Time) -> Option<&mut NoiseSession> {
        self.sessions
            .front_mut()
            .filter(|it| now - it.made_at < EXPIRY.age && it.sent < EXPIRY.datagrams)
    }

    #[inline]
    pub fn find(&mut self, id: SessionId, now: Time) -> Option<&mut NoiseSession> {
        let mut all =
            self.sessions.iter_mut().chain(self.half_open.iter_mut().map(|it| &mut it.session));
        all.find(|session| session.ours == id).filter(|it| now - it.made_at < EXPIRY.age)
    }

    /// Notes a send, and returns whether a hello should go with it.
    #[inline]
    pub fn on_send(&mut self, now: Time) -> bool {
        self.used_at = now;
        let silent = now - *self.unanswered.get_or_insert(now) > SILENCE;
        let fresh =
            |it: &NoiseSession| now - it.made_at < RENEWAL.age && it.sent < RENEWAL.datagrams;
        (silent || !self.sessions.front().is_some_and(fresh)) && self.take_turn_to_call(now)
    }

    /// Notes that a datagram of another address's session has come from this one, and returns whether
    /// to send a hello.
    pub fn on_arrival_from_elsewhere(&mut self, now: Time) -> bool {
        self.used_at = now;
        // Such datagrams are still in flight just after a handshake.
        let just_made = self.sessions.front().is_some_and(|it| now - it.made_at < MAX_RETRY);
        !just_made && self.take_turn_to_call(now)
    }

    fn take_turn_to_call(&mut self, now: Time) -> bool {
        let (at, tries) = self.called;
        let due = now - at >= (MIN_RETRY * (1 << tries.min(8)) / 2).min(MAX_RETRY);
        if due {
            self.called = (now, tries.saturating_add(1));
        }
        due
    }

    /// Notes a genuine datagram, and returns whether it is the first of its session.
    #[inline]
    pub fn on_opened(&mut self, id: SessionId, from: Peer, now: Time) -> bool {
        (self.unanswered, self.used_at) = (None, now);
        if from.address == self.peer.address {
            self.peer.local = from.local;
        }
        let at = self.half_open.iter().position(|offer| offer.session.ours == id);
        let Some(offer) = at.and_then(|at| self.half_open.remove(at)) else { return false };
        self.peer = offer.from;
        self.adopt(offer.session, from.address);
        true
    }

    pub fn adopt(&mut self, session: NoiseSession, source: SocketAddr) {
        self.source = source;
        self.sessions.push_front(session);
        self.sessions.truncate(MAX_SESSIONS);
        // A handshake that was kept could be completed much later, by a welcome that has expired.
        self.calls.clear();
        (self.called, self.refusals, self.unanswered) = ((Time(0), 0), 0, None);
    }

    /// The welcome that was recently sent to the initiator with this id. An older welcome is not
    /// repeated, because the two ends would then disagree on the session's age.
    pub fn welcome_for(&self, caller: SessionId, now: Time) -> Option<&[u8]> {
        let offer = self.half_open.iter().find(|offer| offer.session.theirs == caller)?;
        (now - offer.session.made_at < GRACE).then_some(&offer.welcome)
    }

    pub fn offer(&mut self, offer: HalfOpenSession) {
        if !self.is_proven() {
            self.used_at = offer.session.made_at;
        }
        self.half_open.push_front(offer);
        self.half_open.truncate(MAX_OFFERS);
    }

    /// Ages the sessions whose key is not among `keys`, so that they are renewed and soon expire.
    pub fn on_new_keys(&mut self, keys: &[SharedKey], now: Time) {
        let old = Time(now.0.saturating_sub((EXPIRY.age - GRACE).as_nanos() as u64));
        for session in self.sessions.iter_mut().filter(|session| !keys.contains(&session.key)) {
            session.made_at = session.made_at.min(old);
        }
        self.half_open.retain(|offer| keys.contains(&offer.session.key));
        (self.calls, self.refusals) = (Vec::new(), 0);
    }
}
