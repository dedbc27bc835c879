//! A queue's address as a field of a message.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{QueueAddress, QueueId};

thread_local! {
    /// A local-only address that this thread has serialised. Serde gives `Serialize` no context, so
    /// this is how a sender detects such an address at any depth of the value.
    static LOCAL: Cell<Option<QueueId>> = const { Cell::new(None) };
}

/// Runs `serialize`, and also returns the id of a local-only address that it met.
#[inline]
pub(super) fn watch<R>(serialize: impl FnOnce() -> R) -> (R, Option<QueueId>) {
    let outer = LOCAL.take();
    (serialize(), LOCAL.replace(outer))
}

/// An address is text in a human-readable format, and otherwise its
/// [bytes](QueueAddress::to_bytes).
impl Serialize for QueueAddress {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.node().is_none() {
            LOCAL.set(Some(self.id()));
        }
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_bytes(&self.to_bytes())
        }
    }
}

impl<'de> Deserialize<'de> for QueueAddress {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            deserializer.deserialize_str(AddressVisitor)
        } else {
            deserializer.deserialize_bytes(AddressVisitor)
        }
    }
}

struct AddressVisitor;

impl Visitor<'_> for AddressVisitor {
    type Value = QueueAddress;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a queue's address")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<QueueAddress, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<QueueAddress, E> {
        QueueAddress::from_bytes(bytes).map_err(E::custom)
    }
}
