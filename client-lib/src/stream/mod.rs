//! The core of the client: its connection to the driver, publications and subscriptions.

pub(crate) mod channel;
pub(crate) mod client;
pub(crate) mod connection;
pub(crate) mod directory;
pub(crate) mod epoll;
pub(crate) mod inbox;
pub(crate) mod interrupt;
pub(crate) mod options;
pub(crate) mod outbox;
pub(crate) mod publication;
pub(crate) mod reach;
#[cfg(feature = "tokio")]
pub(crate) mod reactor;
pub(crate) mod spin;
pub(crate) mod subscription;
pub(crate) mod wait;
pub(crate) mod watch;

/// The error that a pattern reports when the session on which a handle depends has ended.
pub(crate) type EndError = fn(termline_log::EndReason) -> crate::Error;
