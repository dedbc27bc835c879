//! What a driver runs on behalf of the patterns. Nothing here is public API.
//!
//! The messages that a service exchanges with its clients are defined with their pattern.

pub mod group;
pub mod queue;

/// The messages of a remote replay.
pub mod replay {
    pub use crate::patterns::replay::wire::*;
}
