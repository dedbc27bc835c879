//! The system calls behind sleeping and waking: an eventfd per log, and an asymmetric barrier.

#[cfg(loom)]
mod model;
#[cfg(loom)]
pub use model::*;
#[cfg(not(loom))]
mod linux;
#[cfg(not(loom))]
pub use linux::*;
