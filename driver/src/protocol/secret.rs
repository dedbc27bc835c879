//! Values that a peer can repeat but a stranger cannot guess.

use std::hash::{Hash, Hasher};

use ring::hmac;

/// A key that never leaves its transport.
pub(super) struct Secret(hmac::Key);

impl Secret {
    pub fn new(seed: u64) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, &seed.to_le_bytes()))
    }

    /// A keyed hash of `about`. A challenge made of it can be checked without being stored.
    pub fn token(&self, about: impl Hash) -> u64 {
        let mut hasher = KeyedHasher(hmac::Context::with_key(&self.0));
        about.hash(&mut hasher);
        hasher.finish()
    }
}

struct KeyedHasher(hmac::Context);

impl Hasher for KeyedHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        let tag = self.0.clone().sign();
        u64::from_le_bytes(std::array::from_fn(|index| tag.as_ref()[index]))
    }
}
