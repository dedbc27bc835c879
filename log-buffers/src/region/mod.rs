//! The memory under a log. The algorithms access it only through `Region`, so that loom can
//! substitute a model.

#[cfg(not(loom))]
mod mapped;
#[cfg(not(loom))]
mod truncation;
#[cfg(not(loom))]
pub(crate) use mapped::{CommitMark, Region, Word};
#[cfg(not(loom))]
pub use truncation::catch_truncation;

#[cfg(loom)]
mod model;
#[cfg(loom)]
pub(crate) use model::{CommitMark, Region, Word};
