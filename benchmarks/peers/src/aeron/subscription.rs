//! Receiving whole messages from Aeron.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use rusteron_client::{AeronFragmentClosureAssembler, AeronImage, AeronSubscription};

/// An Aeron subscription, with Aeron's fragment assembler.
pub struct Subscription {
    inner: AeronSubscription,
    assembler: AeronFragmentClosureAssembler,
    ends: Arc<Mutex<Vec<End>>>,
}

/// How a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The subscription reached the end that the sender announced.
    Closed,
    /// The publisher withdrew it.
    Revoked,
    /// Anything else, such as a sender that went silent.
    Broken,
}

impl End {
    pub(super) fn of(image: &AeronImage) -> Self {
        match (image.is_publication_revoked(), image.is_end_of_stream()) {
            (true, _) => Self::Revoked,
            (false, true) => Self::Closed,
            (false, false) => Self::Broken,
        }
    }
}

impl Subscription {
    pub(super) fn new(inner: AeronSubscription, ends: Arc<Mutex<Vec<End>>>) -> Result<Self> {
        Ok(Self { inner, assembler: AeronFragmentClosureAssembler::new()?, ends })
    }

    /// Reads up to `limit` fragments, hands each whole message to `handler`, and returns how many
    /// fragments there were.
    ///
    /// # Errors
    /// When Aeron reports a failure.
    #[inline]
    pub fn poll<F: FnMut(&[u8])>(&mut self, limit: usize, mut handler: F) -> Result<usize> {
        let call = |handler: &mut F, message: &[u8], _| handler(message);
        Ok(self.assembler.poll(&self.inner, &mut handler, call, limit)? as usize)
    }

    /// How each session has ended since the last call.
    pub fn take_ends(&self) -> Vec<End> {
        std::mem::take(&mut self.ends.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// The subscription itself, for its images or for polling without the assembler.
    #[inline]
    pub fn inner(&self) -> &AeronSubscription {
        &self.inner
    }
}
