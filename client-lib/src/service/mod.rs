//! What a driver runs on behalf of the patterns. Nothing here is public API.
//!
//! The messages that a service exchanges with its clients are defined with their pattern.

pub mod group;
pub mod queue;
pub mod replay;

use std::time::Duration;

/// How long a service waits for a caller's circuit to come up.
pub const SET_UP_TIMEOUT: Duration = Duration::from_secs(10);
