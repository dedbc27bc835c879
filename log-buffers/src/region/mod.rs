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

/// Copies short payloads inline, where a call to `memcpy` would cost more than the copy.
#[inline(always)]
pub(crate) fn copy(to: &mut [u8], from: &[u8]) {
    match from.len() {
        16..=32 => copy_ends::<16>(to, from),
        8..16 => copy_ends::<8>(to, from),
        _ => to.copy_from_slice(from),
    }
}

/// Copies from `N` to twice `N` bytes with two moves, which may overlap.
#[inline(always)]
fn copy_ends<const N: usize>(to: &mut [u8], from: &[u8]) {
    let last = from.len() - N;
    to[..N].copy_from_slice(&from[..N]);
    to[last..][..N].copy_from_slice(&from[last..]);
}
