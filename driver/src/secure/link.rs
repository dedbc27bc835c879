//! The sessions with one peer, and when another is needed.

use std::collections::VecDeque;
use std::time::Duration;

use super::keys::Key;
use super::session::{Call, Session, SessionId};
use crate::protocol::{Peer, SocketId, Time};

/// A session is replaced at this age, or after this many datagrams.
const RENEWAL: (Duration, u64) = (Duration::from_secs(120), 1 << 24);
/// It is not used at all beyond these. They keep well within what AES-GCM allows for one key.
const EXPIRY: (Duration, u64) = (Duration::from_secs(180), 1 << 26);
/// How long a session outlives the removal of its key, for its successor to be made.
pub(super) const GRACE: Duration = Duration::from_secs(3);
/// Peers answer at least once a second. One that has not for this long may have restarted.
const SILENCE: Duration = Duration::from_millis(1250);
/// A hello is repeated after the first of these, doubling up to the second.
const RETRY: (Duration, Duration) = (Duration::from_millis(4), Duration::from_millis(200));
/// Datagrams of the sessions before the newest may still be on their way, and both ends may call.
const MAX_SESSIONS: usize = 3;
/// An old hello can be sent again by anyone, so there is room for it beside a genuine one.
const MAX_OFFERS: usize = 3;

/// An answered hello. It becomes a session with its first datagram.
pub(super) struct Offer {
    pub session: Session,
    pub welcome: Vec<u8>,
    pub from: Peer,
}

pub(super) struct Link {
    pub socket: SocketId,
    /// Where the handshake went to or came from. Whatever is opened counts as coming from there.
    pub peer: Peer,
    /// Those that the peer is known to have, the newest first.
    sessions: VecDeque<Session>,
    offers: VecDeque<Offer>,
    /// One for each key that has been tried since the last session was made, in that order.
    pub calls: Vec<Call>,
    /// When a hello was last sent, and how many have been since the last session was made.
    called: (Time, u32),
    /// How many calls have been turned down since then. The next tries the next key.
    pub refusals: usize,
    /// The first send since anything was last heard.
    unanswered: Option<Time>,
    /// The last datagram that could not be sent for want of a session.
    pub waiting: Vec<u8>,
    pub used_at: Time,
}

impl Link {
    pub fn new(socket: SocketId, peer: Peer, now: Time) -> Self {
        Self {
            socket,
            peer,
            sessions: VecDeque::new(),
            offers: VecDeque::new(),
            calls: Vec::new(),
            called: (Time(0), 0),
            refusals: 0,
            unanswered: None,
            waiting: Vec::new(),
            used_at: now,
        }
    }

    /// Every id that this end has given out for it.
    pub fn ids(&self) -> impl Iterator<Item = SessionId> {
        let sessions = self.sessions.iter().chain(self.offers.iter().map(|offer| &offer.session));
        sessions.map(|session| session.ours).chain(self.calls.iter().map(|call| call.id))
    }

    /// The place in `calls` of the one with this id.
    pub fn call_of(&self, id: SessionId) -> Option<usize> {
        self.calls.iter().position(|call| call.id == id)
    }

    /// Whether the peer has shown that it holds a key.
    pub fn is_proven(&self) -> bool {
        !self.sessions.is_empty()
    }

    pub fn is_idle(&self, now: Time) -> bool {
        now - self.used_at > if self.is_proven() { EXPIRY.0 } else { GRACE }
    }

    /// The session to send with.
    #[inline]
    pub fn current(&mut self, now: Time) -> Option<&mut Session> {
        self.sessions.front_mut().filter(|it| now - it.made_at < EXPIRY.0 && it.sent < EXPIRY.1)
    }

    #[inline]
    pub fn find(&mut self, id: SessionId, now: Time) -> Option<&mut Session> {
        let mut all =
            self.sessions.iter_mut().chain(self.offers.iter_mut().map(|it| &mut it.session));
        all.find(|session| session.ours == id).filter(|it| now - it.made_at < EXPIRY.0)
    }

    /// Notes a send, and returns whether a hello should go with it.
    #[inline]
    pub fn on_send(&mut self, now: Time) -> bool {
        self.used_at = now;
        let silent = now - *self.unanswered.get_or_insert(now) > SILENCE;
        let fresh = |it: &Session| now - it.made_at < RENEWAL.0 && it.sent < RENEWAL.1;
        let (at, tries) = self.called;
        let due = (silent || !self.sessions.front().is_some_and(fresh))
            && now - at >= (RETRY.0 * (1 << tries.min(8)) / 2).min(RETRY.1);
        if due {
            self.called = (now, tries.saturating_add(1));
        }
        due
    }

    /// Notes a genuine datagram, and returns whether it is the first of its session.
    #[inline]
    pub fn on_opened(&mut self, id: SessionId, now: Time) -> bool {
        (self.unanswered, self.used_at) = (None, now);
        let at = self.offers.iter().position(|offer| offer.session.ours == id);
        let Some(offer) = at.and_then(|at| self.offers.remove(at)) else { return false };
        self.peer = offer.from;
        self.adopt(offer.session);
        true
    }

    pub fn adopt(&mut self, session: Session) {
        self.sessions.push_front(session);
        self.sessions.truncate(MAX_SESSIONS);
        // A call that was kept could be completed much later, by a welcome that has expired.
        self.calls.clear();
        (self.called, self.refusals, self.unanswered) = ((Time(0), 0), 0, None);
    }

    /// The welcome that the caller with this id has just been sent. An older one would have the two
    /// ends disagree on the session's age.
    pub fn welcome_for(&self, caller: SessionId, now: Time) -> Option<&[u8]> {
        let offer = self.offers.iter().find(|offer| offer.session.theirs == caller)?;
        (now - offer.session.made_at < GRACE).then_some(&offer.welcome)
    }

    pub fn offer(&mut self, offer: Offer) {
        if !self.is_proven() {
            self.used_at = offer.session.made_at;
        }
        self.offers.push_front(offer);
        self.offers.truncate(MAX_OFFERS);
    }

    /// Ages the sessions whose key is not among `keys`, so that they are renewed and soon expire.
    pub fn on_new_keys(&mut self, keys: &[Key], now: Time) {
        let old = Time(now.0.saturating_sub((EXPIRY.0 - GRACE).as_nanos() as u64));
        for session in self.sessions.iter_mut().filter(|session| !keys.contains(&session.key)) {
            session.made_at = session.made_at.min(old);
        }
        self.offers.retain(|offer| keys.contains(&offer.session.key));
        (self.calls, self.refusals) = (Vec::new(), 0);
    }
}
