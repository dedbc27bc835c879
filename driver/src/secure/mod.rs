//! Encryption: a layer between the protocol and its sockets. Like the protocol, it does no I/O of
//! its own.
//!
//! The end that first has something to send starts a Noise handshake, which needs a shared key. The
//! initiator's message is a *hello*, the responder's is a *welcome*, and a handshake in progress is
//! a *call*. Only handshakes are sent unsealed, and only datagrams that have been opened
//! (authenticated and decrypted) reach the protocol. There are no timers: the protocol repeats what
//! goes unanswered, and each send checks whether its peer needs a handshake.

mod keys;
#[cfg(any(test, fuzzing))]
pub(crate) mod pair;
mod peer;
mod session;
#[cfg(test)]
mod tests;
mod window;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use keys::{KeyError, Keys};
use peer::{HalfOpenSession, SecurePeer};
pub(crate) use session::OVERHEAD;
use session::{Envelope, HEADER_LENGTH, Initiator, OpenError, Responder, SessionId, TAG_LENGTH};
use slab::Slab;

use crate::counters::{Counter, Counters};
use crate::protocol::{Part, Peer, SocketId, Time, Wire, wire};

/// The most peers of one engine.
const MAX_PEERS: usize = 16_384;
/// The most peers that have not yet proved that they hold a key.
const MAX_UNPROVEN: usize = 1024;
/// The most hellos that are examined in one `HELLO_PERIOD`. Each takes up to about 0.2 ms.
const HELLO_BUDGET: u32 = 100;
const HELLO_PERIOD: Duration = Duration::from_millis(100);
/// How often idle peers are removed, and the shortest time between two warnings.
const HOUSEKEEPING: Duration = Duration::from_secs(1);

pub(crate) struct Encryption {
    keys: Keys,
    remotes: Slab<SecurePeer>,
    by_address: BTreeMap<(SocketId, SocketAddr), usize>,
    /// The peer of each session id. Ids that a peer has dropped stay here until the next sweep.
    by_id: BTreeMap<SessionId, usize>,
    /// A random number by which this engine recognises its own hellos.
    name: u64,
    /// The only socket that may shake hands with itself, and its address.
    own: Option<(SocketId, SocketAddr)>,
    /// When the current period began, and how many hellos have been examined in it.
    hello_period_at: Time,
    hellos: u32,
    swept_at: Time,
    warned_at: Time,
    /// Scratch space: a sealed batch, with the end offset of each datagram.
    batch: (Vec<u8>, Vec<usize>),
    /// The errors that have not been reported to the conductor yet.
    pub problems: Vec<String>,
    counters: Arc<Counters>,
    /// Generates only ids. The handshake takes its randomness from the system.
    rng: fastrand::Rng,
}

impl Encryption {
    pub fn new(keys: Keys, seed: u64, counters: Arc<Counters>) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            keys,
            remotes: Slab::new(),
            by_address: BTreeMap::new(),
            by_id: BTreeMap::new(),
            name: rng.u64(..),
            own: None,
            hello_period_at: Time(0),
            hellos: 0,
            swept_at: Time(0),
            warned_at: Time(0),
            batch: Default::default(),
            problems: Vec::new(),
            counters,
            rng,
        }
    }

    pub fn set_keys(&mut self, keys: Keys, now: Time) {
        self.remotes.iter_mut().for_each(|(_, remote)| remote.on_new_keys(&keys.0, now));
        self.keys = keys;
    }

    /// Lets a socket shake hands with itself, because a mesh node is its own neighbour.
    pub fn allow_loop(&mut self, socket: SocketId, address: SocketAddr) {
        self.own = Some((socket, address));
    }

    /// Takes in that the socket of [`Encryption::allow_loop`] reaches itself at another address.
    pub fn move_loop(&mut self, address: SocketAddr) {
        self.own = self.own.map(|(socket, _)| (socket, address));
    }

    /// Drops the sessions of a socket that has been closed.
    pub fn forget(&mut self, socket: SocketId) {
        self.retain(|remote| remote.socket != socket);
    }

    fn retain(&mut self, keep: impl Fn(&SecurePeer) -> bool) {
        self.remotes.retain(|_, remote| keep(remote));
        self.by_address.retain(|_, &mut index| self.remotes.contains(index));
        let ids =
            self.remotes.iter().flat_map(|(index, remote)| remote.ids().map(move |id| (id, index)));
        self.by_id = ids.collect();
    }

    /// The index of the state for `peer` on `socket`. The state is created if there is room.
    #[inline]
    fn remote_at(&mut self, socket: SocketId, peer: Peer, now: Time) -> Option<usize> {
        if now - self.swept_at >= HOUSEKEEPING {
            self.swept_at = now;
            self.retain(|remote| !remote.is_idle(now));
        }
        if let Some(&index) = self.by_address.get(&(socket, peer.address)) {
            return Some(index);
        }
        let unproven = || self.remotes.iter().filter(|(_, remote)| !remote.is_proven());
        if self.remotes.len() >= MAX_PEERS || unproven().count() >= MAX_UNPROVEN {
            let Some(oldest) = unproven().map(|(_, remote)| remote.used_at).min() else {
                self.warn(now, || {
                    format!(
                        "a new peer is shut out at the limit of {MAX_PEERS} encrypted peers; \
                         spread them over more drivers"
                    )
                });
                return None;
            };
            self.retain(|remote| remote.is_proven() || remote.used_at > oldest);
        }
        let index = self.remotes.insert(SecurePeer::new(socket, peer, now));
        self.by_address.insert((socket, peer.address), index);
        Some(index)
    }

    fn new_id(&mut self, remote: usize) -> SessionId {
        let ids = std::iter::repeat_with(|| SessionId::random(&mut self.rng));
        let id = { ids }.find(|id| !self.by_id.contains_key(id)).expect("the ids have no end");
        self.by_id.insert(id, remote);
        id
    }

    fn name_of(&self, socket: SocketId) -> u64 {
        self.name ^ u64::from(socket.0)
    }

    /// As [`Wire::send`], but seals each datagram. Until there is a session, only the last datagram
    /// is kept and the others are lost.
    pub fn send(
        &mut self,
        (socket, to): (SocketId, Peer),
        parts: &mut dyn Iterator<Item = Part>,
        now: Time,
        wire: &mut dyn Wire,
    ) -> usize {
        let Some(index) = self.remote_at(socket, to, now) else {
            return parts.filter(|part| part.last).count();
        };
        if self.remotes[index].on_send(now) {
            // The local address of the last handshake may be gone.
            self.remotes[index].peer.local = to.local;
            self.call(index, wire);
        }
        let remote = &mut self.remotes[index];
        let Some(session) = remote.current(now) else {
            let (mut count, mut complete) = (0, true);
            for Part { bytes, last } in parts {
                if std::mem::replace(&mut complete, last) {
                    remote.waiting.clear();
                }
                remote.waiting.extend_from_slice(bytes);
                count += usize::from(last);
            }
            return count;
        };
        // Each datagram is gathered where it will be sent from, and sealed there.
        let ((bytes, ends), mut start, mut end) = (&mut self.batch, 0, HEADER_LENGTH);
        ends.clear();
        for part in parts {
            let filled = end + part.bytes.len();
            bytes.resize(bytes.len().max(filled + TAG_LENGTH), 0);
            bytes[end..filled].copy_from_slice(part.bytes);
            end = filled;
            if part.last {
                if !session.seal(&mut bytes[start..end + TAG_LENGTH]) {
                    break;
                }
                (start, end) = (end + TAG_LENGTH, end + OVERHEAD);
                ends.push(start);
            }
        }
        let mut start = 0;
        let each = ends.iter().map(|&end| &bytes[std::mem::replace(&mut start, end)..end]);
        wire.send(socket, to, &mut each.map(|bytes| Part { bytes, last: true }))
    }

    /// Sends a hello to a peer. A handshake is started first if none is in progress for the key to
    /// try.
    #[cold]
    fn call(&mut self, index: usize, wire: &mut dyn Wire) {
        let turn = self.remotes[index].refusals % self.keys.0.len();
        if turn == self.remotes[index].calls.len() {
            let (id, name) = (self.new_id(index), self.name_of(self.remotes[index].socket));
            // The newest key is tried first.
            let key = &self.keys.0[self.keys.0.len() - 1 - turn];
            self.remotes[index].calls.extend(Initiator::new(id, key, name));
        }
        let SecurePeer { socket, peer, calls, .. } = &self.remotes[index];
        if let Some(call) = calls.get(turn) {
            wire.send_one(*socket, *peer, &call.hello);
        }
    }

    /// Processes a received datagram. If it carries data for the protocol, decrypts the data into
    /// `out` and returns its length and its sender.
    #[inline]
    pub fn open(
        &mut self,
        (socket, from): (SocketId, Peer),
        datagram: &[u8],
        out: &mut [u8],
        now: Time,
        wire: &mut dyn Wire,
    ) -> Option<(usize, Peer)> {
        let Envelope::Sealed(id, number, sealed) = Envelope::parse(datagram) else {
            self.on_unsealed((socket, from), datagram, now, wire);
            return None;
        };
        let opened = self.remote_of(id, socket).and_then(|index| {
            Some((index, self.remotes[index].find(id, now)?.open(number, sealed, out)))
        });
        match opened {
            Some((index, Ok(length))) => {
                if self.remotes[index].on_opened(id, from, now) {
                    self.on_session(index, false, now, wire);
                }
                let SecurePeer { peer, source, .. } = self.remotes[index];
                if from.address != source && from.address != peer.address {
                    self.on_new_address((socket, from), now, wire);
                }
                return (length > 0).then_some((length, peer));
            }
            Some((_, Err(OpenError::Replayed))) => self.counters.add(Counter::Replayed, 1),
            Some((_, Err(OpenError::Altered))) | None => self.counters.add(Counter::Unauthentic, 1),
        }
        None
    }

    /// Calls an address from which a genuine datagram of another address's session has come. The peer
    /// may have moved there, or someone may have copied the datagram: only a handshake can tell.
    #[cold]
    fn on_new_address(&mut self, (socket, from): (SocketId, Peer), now: Time, wire: &mut dyn Wire) {
        if let Some(index) = self.remote_at(socket, from, now)
            && self.remotes[index].on_arrival_from_elsewhere(now)
        {
            self.call(index, wire);
        }
    }

    #[inline]
    fn remote_of(&self, id: SessionId, socket: SocketId) -> Option<usize> {
        self.by_id.get(&id).copied().filter(|&index| self.remotes[index].socket == socket)
    }

    #[cold]
    fn on_unsealed(
        &mut self,
        (socket, from): (SocketId, Peer),
        datagram: &[u8],
        now: Time,
        wire: &mut dyn Wire,
    ) {
        let calling = |id| {
            let index = self.remote_of(id, socket)?;
            Some((index, self.remotes[index].call_of(id)?))
        };
        match Envelope::parse(datagram) {
            Envelope::Hello(caller, hello) => {
                self.on_hello((socket, from), caller, hello, now, wire)
            }
            Envelope::Welcome(id, welcome) => match calling(id) {
                Some(call) => self.on_welcome(call, (welcome, from), now, wire),
                None => self.counters.add(Counter::Replayed, 1),
            },
            Envelope::Refusal(id) => {
                let is_latest = |&(index, turn): &(usize, usize)| {
                    turn == self.remotes[index].refusals % self.keys.0.len()
                };
                let Some((index, _)) = calling(id).filter(is_latest) else {
                    return self.counters.add(Counter::Replayed, 1);
                };
                let remote = &mut self.remotes[index];
                remote.refusals += 1;
                if remote.refusals >= self.keys.0.len() {
                    let address = remote.peer.address;
                    self.on_wrong_key(address, now);
                }
            }
            _ if wire::parse(datagram).is_some() || datagram.starts_with(b"TLMESH") => {
                self.counters.add(Counter::Plain, 1);
                self.warn(now, || {
                    let host = from.address.ip();
                    format!("{host} sends plain text, which is dropped; give its driver --key-file")
                });
            }
            _ => self.counters.add(Counter::Unauthentic, 1),
        }
    }

    fn on_hello(
        &mut self,
        (socket, from): (SocketId, Peer),
        id: SessionId,
        hello: &[u8],
        now: Time,
        wire: &mut dyn Wire,
    ) {
        let known = self.by_address.get(&(socket, from.address)).map(|&index| &self.remotes[index]);
        if let Some(welcome) = known.and_then(|remote| remote.welcome_for(id, now)) {
            // The welcome was lost, or this hello is a copy.
            self.counters.add(Counter::Replayed, 1);
            return wire.send_one(socket, from, welcome);
        }
        if now - self.hello_period_at >= HELLO_PERIOD {
            self.hello_period_at = now;
            self.hellos = 0;
        }
        // Unproven peers can use only half of the budget, which leaves room for sessions to be
        // renewed.
        if self.hellos >= HELLO_BUDGET >> u32::from(!known.is_some_and(SecurePeer::is_proven)) {
            return self.counters.add(Counter::HandshakesDeferred, 1);
        }
        self.hellos += 1;
        let Some(caller) = Responder::identify(id, hello, &self.keys.0) else {
            wire.send_one(socket, from, &session::refusal(id));
            return self.on_wrong_key(from.address, now);
        };
        let looped = self.own == Some((socket, from.address))
            && known.is_some_and(|remote| remote.call_of(id).is_some());
        if caller.name == self.name_of(socket) && !looped {
            return self.counters.add(Counter::Replayed, 1);
        }
        let Some(index) = self.remote_at(socket, from, now) else { return };
        if let Some((session, welcome)) = caller.answer(self.new_id(index), now) {
            wire.send_one(socket, from, &welcome);
            self.remotes[index].offer(HalfOpenSession { session, welcome, from });
        }
    }

    fn on_welcome(
        &mut self,
        (index, turn): (usize, usize),
        (welcome, from): (&[u8], Peer),
        now: Time,
        wire: &mut dyn Wire,
    ) {
        let remote = &mut self.remotes[index];
        let Some(theirs) = remote.calls[turn].on_welcome(welcome) else {
            return self.counters.add(Counter::Unauthentic, 1);
        };
        let call = std::mem::take(&mut remote.calls).swap_remove(turn);
        remote.refusals = 0;
        if let Some(session) = call.into_session(theirs, now) {
            remote.adopt(session, from.address);
            self.on_session(index, true, now, wire);
        }
    }

    /// Sends the datagram that was waiting for a session. The initiator sends a datagram even if
    /// none was waiting, to prove that its hello was not replayed.
    fn on_session(&mut self, index: usize, called: bool, now: Time, wire: &mut dyn Wire) {
        self.counters.add(Counter::Handshakes, 1);
        let remote = &mut self.remotes[index];
        let (to, waiting) = ((remote.socket, remote.peer), std::mem::take(&mut remote.waiting));
        if called || !waiting.is_empty() {
            self.send(to, &mut std::iter::once(Part { bytes: &waiting, last: true }), now, wire);
        }
    }

    fn on_wrong_key(&mut self, address: SocketAddr, now: Time) {
        self.counters.add(Counter::WrongKey, 1);
        self.warn(now, || {
            let host = address.ip();
            format!("wrong key: {host} does not hold this driver's; give both the same --key-file")
        });
    }

    fn warn(&mut self, now: Time, problem: impl FnOnce() -> String) {
        if now - self.warned_at >= HOUSEKEEPING {
            self.warned_at = now;
            self.problems.push(problem());
        }
    }
}
