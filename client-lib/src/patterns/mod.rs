//! Messaging patterns, each a thin layer on `stream`.

pub mod group;
pub(crate) mod mesh;
pub(crate) mod queue;
pub(crate) mod record_options;
pub(crate) mod recording;
pub(crate) mod replay;
pub(crate) mod request;
#[cfg(feature = "serde")]
pub mod typed;
