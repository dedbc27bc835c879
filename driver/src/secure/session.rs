//! One Noise handshake, and the session keys that it produces. `docs/security.md` gives the
//! layouts.

use snow::{Builder, HandshakeState, StatelessTransportState};

use super::keys::SharedKey;
use super::window::ReplayWindow;
use crate::protocol::Time;

const PATTERN: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
const TAG_LENGTH: usize = 16;
/// A session's id and the datagram's number.
const HEADER_LENGTH: usize = 12;
/// What sealing adds to a datagram.
pub(crate) const OVERHEAD: usize = HEADER_LENGTH + TAG_LENGTH;

/// A hello holds a public key and the initiator's sealed name. A shorter hello could draw an answer
/// longer than itself, which would amplify an attack.
const MIN_HELLO: usize = 32 + 8 + TAG_LENGTH;

/// The first bytes of a handshake's datagrams. A sealed datagram has a session id there.
const HELLO: [u8; 4] = *b"TLK1";
const WELCOME: [u8; 4] = *b"TLK2";
const REFUSAL: [u8; 4] = *b"TLK3";

/// Identifies a session at the receiving end, which chooses the id at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SessionId(u32);

impl SessionId {
    /// The top bit distinguishes an id from the first bytes of a handshake, and from the length of
    /// a plain frame.
    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self(rng.u32(..) | 1 << 31)
    }
}

/// A datagram, as far as it can be read without a key.
pub(super) enum Envelope<'a> {
    /// Every message of a handshake carries the id that the initiator chose.
    Hello(SessionId, &'a [u8]),
    Welcome(SessionId, &'a [u8]),
    /// A refusal is not authenticated, so it does not end a handshake. It only makes the initiator
    /// try the next key and report the problem.
    Refusal(SessionId),
    Sealed(SessionId, u64, &'a [u8]),
    Other,
}

impl<'a> Envelope<'a> {
    #[inline]
    pub fn parse(datagram: &'a [u8]) -> Self {
        let Some((&first, rest)) = datagram.split_first_chunk::<4>() else { return Self::Other };
        let id = |bytes| SessionId(u32::from_le_bytes(bytes));
        match (first, rest.split_first_chunk::<4>(), rest.split_first_chunk::<8>()) {
            ([_, _, _, 128..=255], _, Some((&number, sealed))) => {
                Self::Sealed(id(first), u64::from_le_bytes(number), sealed)
            }
            (HELLO, Some((&caller, noise)), _) if noise.len() >= MIN_HELLO => {
                Self::Hello(id(caller), noise)
            }
            (WELCOME, Some((&caller, noise)), _) => Self::Welcome(id(caller), noise),
            (REFUSAL, Some((&caller, [])), _) => Self::Refusal(id(caller)),
            _ => Self::Other,
        }
    }
}

pub(super) fn refusal(caller: SessionId) -> Vec<u8> {
    [REFUSAL, caller.0.to_le_bytes()].concat()
}

fn begin(key: &SharedKey, caller: SessionId, calling: bool) -> Option<HandshakeState> {
    let prologue = [HELLO, caller.0.to_le_bytes()].concat();
    let builder = Builder::new(PATTERN.parse().ok()?).prologue(&prologue).ok()?.psk(0, key).ok()?;
    if calling { builder.build_initiator() } else { builder.build_responder() }.ok()
}

fn write(
    state: &mut HandshakeState,
    kind: [u8; 4],
    caller: SessionId,
    payload: &[u8],
) -> Option<Vec<u8>> {
    let mut noise = [0; 128];
    let length = state.write_message(payload, &mut noise).ok()?;
    Some([&kind, &caller.0.to_le_bytes(), &noise[..length]].concat())
}

fn read<const N: usize>(state: &mut HandshakeState, noise: &[u8]) -> Option<[u8; N]> {
    let mut payload = [0; 128];
    let length = state.read_message(noise, &mut payload).ok()?;
    payload[..length].first_chunk().copied()
}

/// A handshake that this end has begun.
pub(super) struct Initiator {
    pub id: SessionId,
    pub hello: Vec<u8>,
    key: SharedKey,
    state: HandshakeState,
}

impl Initiator {
    /// `caller` identifies the sending socket, so that the socket can recognise a hello that is
    /// reflected to it.
    pub fn new(id: SessionId, key: &SharedKey, caller: u64) -> Option<Self> {
        let mut state = begin(key, id, true)?;
        let hello = write(&mut state, HELLO, id, &caller.to_le_bytes())?;
        Some(Self { id, hello, key: *key, state })
    }

    /// The other end's id, if `welcome` is genuine. A forged welcome leaves the handshake intact.
    pub fn on_welcome(&mut self, welcome: &[u8]) -> Option<SessionId> {
        read(&mut self.state, welcome).map(|id| SessionId(u32::from_le_bytes(id)))
    }

    pub fn into_session(self, theirs: SessionId, now: Time) -> Option<NoiseSession> {
        NoiseSession::new((self.id, theirs), self.key, self.state, now)
    }
}

/// A handshake whose hello was made with one of this end's keys. The hello may be a replay.
pub(super) struct Responder {
    pub name: u64,
    id: SessionId,
    key: SharedKey,
    state: HandshakeState,
}

impl Responder {
    pub fn identify(id: SessionId, hello: &[u8], keys: &[SharedKey]) -> Option<Self> {
        keys.iter().find_map(|&key| {
            let mut state = begin(&key, id, false)?;
            Some(Self { name: u64::from_le_bytes(read(&mut state, hello)?), id, key, state })
        })
    }

    /// Returns the session, and the welcome that completes the handshake at the other end.
    pub fn answer(mut self, ours: SessionId, now: Time) -> Option<(NoiseSession, Vec<u8>)> {
        let welcome = write(&mut self.state, WELCOME, self.id, &ours.0.to_le_bytes())?;
        Some((NoiseSession::new((ours, self.id), self.key, self.state, now)?, welcome))
    }
}

/// Why a sealed datagram is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OpenError {
    Replayed,
    Altered,
}

pub(super) struct NoiseSession {
    pub ours: SessionId,
    pub theirs: SessionId,
    /// The shared key that the session was made with.
    pub key: SharedKey,
    pub made_at: Time,
    /// How many datagrams the session has sealed.
    pub sent: u64,
    window: ReplayWindow,
    state: StatelessTransportState,
}

impl NoiseSession {
    fn new(
        (ours, theirs): (SessionId, SessionId),
        key: SharedKey,
        state: HandshakeState,
        now: Time,
    ) -> Option<Self> {
        let state = state.into_stateless_transport_mode().ok()?;
        Some(Self { ours, theirs, key, made_at: now, sent: 0, window: ReplayWindow::new(), state })
    }

    /// Seals `plain` into `out`, which is [`OVERHEAD`] longer. Returns false if `plain` is too
    /// long.
    #[inline]
    pub fn seal(&mut self, plain: &[u8], out: &mut [u8]) -> bool {
        let (header, sealed) = out.split_at_mut(HEADER_LENGTH);
        header[..4].copy_from_slice(&self.theirs.0.to_le_bytes());
        header[4..].copy_from_slice(&self.sent.to_le_bytes());
        self.sent += 1;
        self.state.write_message(self.sent - 1, plain, sealed).is_ok()
    }

    /// Opens a datagram into `out`, and returns its length.
    #[inline]
    pub fn open(&mut self, number: u64, sealed: &[u8], out: &mut [u8]) -> Result<usize, OpenError> {
        if !self.window.is_new(number) {
            return Err(OpenError::Replayed);
        }
        let length =
            self.state.read_message(number, sealed, out).map_err(|_| OpenError::Altered)?;
        self.window.insert(number);
        Ok(length)
    }
}
