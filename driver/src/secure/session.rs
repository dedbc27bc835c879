//! One Noise handshake, and the session keys that it produces. `docs/security.md` gives the
//! layouts.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};
use snow::{Builder, HandshakeState};

use super::keys::SharedKey;
use super::window::ReplayWindow;
use crate::protocol::Time;

const PATTERN: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
pub(super) const TAG_LENGTH: usize = 16;
/// A session's id and the datagram's number.
pub(super) const HEADER_LENGTH: usize = 12;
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
    // `ring` supplies all but the key exchange.
    let resolver = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
    let builder = Builder::with_resolver(PATTERN.parse().ok()?, Box::new(resolver));
    let builder = builder.prologue(&prologue).ok()?.psk(0, key).ok()?;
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
    /// The keys of the two directions, each expanded once. They are used directly rather than through
    /// `snow`, which cannot seal a datagram where it lies.
    sealing: LessSafeKey,
    opening: LessSafeKey,
}

impl NoiseSession {
    fn new(
        (ours, theirs): (SessionId, SessionId),
        key: SharedKey,
        mut state: HandshakeState,
        now: Time,
    ) -> Option<Self> {
        let (initiators, responders) =
            state.is_handshake_finished().then(|| state.dangerously_get_raw_split())?;
        let keys =
            if state.is_initiator() { [initiators, responders] } else { [responders, initiators] };
        let [sealing, opening] =
            keys.map(|key| UnboundKey::new(&AES_256_GCM, &key).ok().map(LessSafeKey::new));
        let (window, sealing, opening) = (ReplayWindow::new(), sealing?, opening?);
        Some(Self { ours, theirs, key, made_at: now, sent: 0, window, sealing, opening })
    }

    /// Seals the text that `datagram` holds between room for the header and room for the tag. Returns
    /// false if the session has used up its numbers.
    #[inline]
    pub fn seal(&mut self, datagram: &mut [u8]) -> bool {
        let Some(next) = self.sent.checked_add(1) else { return false };
        let number = std::mem::replace(&mut self.sent, next);
        let (header, rest) = datagram.split_at_mut(HEADER_LENGTH);
        let (text, tag) = rest.split_at_mut(rest.len() - TAG_LENGTH);
        header[..4].copy_from_slice(&self.theirs.0.to_le_bytes());
        header[4..].copy_from_slice(&number.to_le_bytes());
        let sealed = self.sealing.seal_in_place_separate_tag(nonce(number), Aad::empty(), text);
        sealed.map(|made| tag.copy_from_slice(made.as_ref())).is_ok()
    }

    /// Opens a datagram into `out`, and returns its length.
    #[inline]
    pub fn open(&mut self, number: u64, sealed: &[u8], out: &mut [u8]) -> Result<usize, OpenError> {
        if !self.window.is_new(number) {
            return Err(OpenError::Replayed);
        }
        let (text, &tag) = sealed.split_last_chunk::<TAG_LENGTH>().ok_or(OpenError::Altered)?;
        let out = out.get_mut(..text.len()).ok_or(OpenError::Altered)?;
        out.copy_from_slice(text);
        self.opening
            .open_in_place_separate_tag(nonce(number), Aad::empty(), tag.into(), out, 0..)
            .map_err(|_| OpenError::Altered)?;
        self.window.insert(number);
        Ok(text.len())
    }
}

/// Noise's nonce for AES-GCM: four zero bytes, and the datagram's number in big-endian order.
#[inline]
fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}
