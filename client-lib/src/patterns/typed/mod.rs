//! Messages that are Rust values. It needs the cargo feature `serde`.
//!
//! Derive serde's traits, and give the type a [tag](Typed::TAG). Whatever sends bytes has a
//! `_typed` call beside its own, and whatever arrives can be [decoded](Decode::decode).
//!
//! ```
//! # let _sandbox = termline_doctests::Sandbox::start();
//! use std::time::Duration;
//! use serde::{Deserialize, Serialize};
//! use termline_client::Client;
//! use termline_client::typed::{Decode, Typed};
//!
//! #[derive(Debug, Serialize, Deserialize)]
//! enum Order {
//!     Buy { item: String, count: u32 },
//!     Cancel(u64),
//! }
//!
//! impl Typed for Order {
//!     const TAG: u32 = 1;
//! }
//!
//! let (client, timeout) = (Client::connect()?, Duration::from_secs(1));
//! let mut subscription = client.subscribe("ipc", 1)?;
//! client.publish("ipc", 1)?.send_typed(&Order::Cancel(7), timeout)?;
//! let order: Order = subscription.recv(timeout)?.decode()?;
//! # Ok::<(), termline_client::Error>(())
//! ```
//!
//! A message is the tag in four little-endian bytes, a byte for the format's version, and then the
//! value in the format of [postcard](https://docs.rs/postcard).

mod codec;
mod guard;
mod handle;
mod request;
mod send;
#[cfg(test)]
mod tests;

pub use codec::{Decode, encode, tag_of};

/// How deeply the values of a message may nest for it to be decoded. Each value is a level, and the
/// fields of an enum's struct or tuple variant are one more.
pub const MAX_DEPTH: usize = 128;

/// A type that is a whole message. The types of its fields need only serde's traits.
pub trait Typed {
    /// Tells this type from the others that may reach the same receiver. It is stored in
    /// recordings, so keep it while the type only gains variants at its end, and take a new one
    /// for any other change.
    const TAG: u32;
}

/// Why a value and a message's bytes do not fit each other.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields mean")]
pub enum TypeError {
    /// The message is of another type, or of none.
    #[error(
        "the message has the tag {found}, not {expected}; decode it as the type it was sent as"
    )]
    #[non_exhaustive]
    WrongType { expected: u32, found: u32 },
    /// The message is in a format that this release does not know.
    #[error("the message has the format version {found}; decode it with a later release")]
    #[non_exhaustive]
    Version { found: u8 },
    /// An enum in the message has a variant that this program lacks. They count from 0.
    #[error("the message has the unknown variant {index}; update this program's copy of the type")]
    #[non_exhaustive]
    UnknownVariant { index: u32 },
    /// The bytes end before the value does.
    #[error("the message ends before its value does; {SAME}")]
    Truncated,
    /// The value ends before the bytes do.
    #[error("{count} bytes follow the message's value; {SAME}")]
    #[non_exhaustive]
    Trailing { count: usize },
    /// The bytes of a field are not a value of its type.
    #[error("the message has a field that its type does not allow; {SAME}")]
    Malformed,
    /// The message nests deeper than [`MAX_DEPTH`], or has over 16 values for each byte, after the
    /// first 4,096.
    #[error(
        "the message nests over {MAX_DEPTH} deep, or has far more values than bytes; \
         send a flatter value"
    )]
    TooComplex,
    /// The type needs a self-describing format, or its `Serialize` failed.
    #[error(
        "the value cannot be a message; avoid serde's flatten, tag and untagged, \
         and sequences of unknown length"
    )]
    Unsupported,
}

const SAME: &str = "check that both sides declare the type alike";
