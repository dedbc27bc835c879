//! Messaging patterns, each a thin layer on `stream`.

pub(crate) mod chunk;
pub(crate) mod circuit;
pub(crate) mod consumer;
pub(crate) mod datagram;
pub mod group;
mod mirror;
pub(crate) mod node;
pub(crate) mod queue;
pub(crate) mod recording;
pub(crate) mod replay;
pub(crate) mod request;
pub(crate) mod topic;
#[cfg(feature = "serde")]
pub mod typed;
