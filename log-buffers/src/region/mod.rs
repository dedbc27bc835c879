//! The memory under a log. The algorithms touch it only through `Region`, so that loom can put a
//! model in its place.

#[cfg(not(loom))]
mod mapped;
#[cfg(not(loom))]
mod truncation;
#[cfg(not(loom))]
pub(crate) use mapped::{Mark, Region, Word};
#[cfg(not(loom))]
pub use truncation::catch_truncation;

#[cfg(loom)]
mod model;
#[cfg(loom)]
pub(crate) use model::{Mark, Region, Word};
