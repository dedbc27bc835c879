//! What a driver runs on behalf of the patterns, and what it shares with the client's core. Nothing
//! here is public API.
//!
//! The messages that a service exchanges with its clients are defined with their pattern.

pub mod consumer;
pub mod group;
pub mod queue;
pub mod replay;

/// Sizes and durations as users write them.
pub mod units {
    pub use crate::units::*;
}

use std::time::Duration;

pub use crate::error::shortage;
pub use crate::patterns::topic::nearest as nearest_topic;
pub use crate::stream::channel::{Address, ControlMode, FlowControl, Interface, Media, Options};
pub use crate::stream::directory::{default_dir, find_planted, with_socket_path};
pub use crate::stream::spin::Spinner;
pub use crate::stream::subscription::Rejoins;

/// How long a service waits for a caller's circuit to come up.
pub const SET_UP_TIMEOUT: Duration = Duration::from_secs(10);
