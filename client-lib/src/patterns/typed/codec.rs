//! Encodes values as bytes, and decodes them.

use std::cell::Cell;

use serde::{Deserialize, Serialize};

use super::guard::Budget;
use super::{TypeError, Typed, handle};
use crate::{Error, QueueAddress, QueueError};

/// The version of the format, which follows the tag.
const VERSION: u8 = 1;
/// The largest buffer that a thread keeps between messages.
const KEPT: usize = 1 << 20;

thread_local! {
    static BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// How far a message can go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    Host,
    Anywhere,
}

impl Scope {
    /// The scope of a queue's messages. A receiver on any node can take them, unless the queue is
    /// local-only.
    #[inline]
    pub fn of(queue: &QueueAddress) -> Self {
        if queue.node().is_none() { Self::Host } else { Self::Anywhere }
    }
}

/// The bytes of a message, for a call that has no `_typed` form. They can be sent anywhere.
///
/// # Errors
/// [`TypeError::Unsupported`], and [`QueueError::LocalAddress`] if the value holds an address that
/// is valid on this host only.
pub fn encode<T: Typed + Serialize>(value: &T) -> Result<Vec<u8>, Error> {
    with_encoded(value, Scope::Anywhere, |bytes| Ok(bytes.to_vec()))
}

/// Encodes `value` into the thread's reusable buffer, and passes the bytes to `send`.
#[inline]
pub(super) fn with_encoded<T: Typed + Serialize, R>(
    value: &T,
    scope: Scope,
    send: impl FnOnce(&[u8]) -> Result<R, Error>,
) -> Result<R, Error> {
    // The buffer is unavailable while the thread ends, or while an outer call has it.
    let mut buffer = BUFFER.try_with(Cell::take).unwrap_or_default();
    buffer.clear();
    buffer.extend(T::TAG.to_le_bytes());
    buffer.push(VERSION);
    let (buffer, local) = handle::watch(|| postcard::to_extend(value, buffer));
    let buffer = buffer.map_err(|_| TypeError::Unsupported)?;
    if let (Some(id), Scope::Anywhere) = (local, scope) {
        return Err(QueueError::LocalAddress { id }.into());
    }
    let sent = send(&buffer);
    if buffer.capacity() <= KEPT {
        // A thread that is ending cannot keep the buffer.
        let _ = BUFFER.try_with(|kept| kept.set(buffer));
    }
    sent
}

/// The [tag](Typed::TAG) of a message, to choose among types. None if it is too short to have one.
#[inline]
pub fn tag_of(message: &[u8]) -> Option<u32> {
    message.first_chunk().copied().map(u32::from_le_bytes)
}

/// Reads a value from the bytes of any message: one from a subscription, replay, circuit, queue or
/// group, a request, a reply, or a datagram's payload.
pub trait Decode {
    /// The value. Its `&str` and `&[u8]` fields borrow from the message.
    ///
    /// # Errors
    /// Unless the bytes are exactly one value of this type.
    fn decode<'a, T: Typed + Deserialize<'a>>(&'a self) -> Result<T, TypeError>;
}

impl Decode for [u8] {
    #[inline]
    fn decode<'a, T: Typed + Deserialize<'a>>(&'a self) -> Result<T, TypeError> {
        let found = tag_of(self).ok_or(TypeError::Truncated)?;
        if found != T::TAG {
            return Err(TypeError::WrongType { expected: T::TAG, found });
        }
        let mut source = match self[size_of_val(&found)..].split_first() {
            Some((&VERSION, value)) => postcard::Deserializer::from_bytes(value),
            Some((&found, _)) => return Err(TypeError::Version { found }),
            None => return Err(TypeError::Truncated),
        };
        let budget = Budget::new(self.len());
        let explain = |error| {
            budget.fault().unwrap_or(match error {
                postcard::Error::DeserializeUnexpectedEnd => TypeError::Truncated,
                postcard::Error::WontImplement => TypeError::Unsupported,
                _ => TypeError::Malformed,
            })
        };
        let value = T::deserialize(budget.guard(&mut source)).map_err(explain)?;
        match source.finalize().map_err(explain)?.len() {
            0 => Ok(value),
            count => Err(TypeError::Trailing { count }),
        }
    }
}
