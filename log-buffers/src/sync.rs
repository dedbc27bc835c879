//! The atomics that the algorithms use: the real ones, or loom's when built with `--cfg loom`.

#[cfg(loom)]
pub(crate) use loom::sync::atomic::AtomicU64;
#[cfg(not(loom))]
pub(crate) use std::sync::atomic::{AtomicU64, fence};

/// A fence for models. Loom never switches threads just before a fence, and lets one sequentially
/// consistent fence synchronise with the next, so a store followed by a fence would act as a
/// release. Touching a common word first makes loom try such fences in both orders.
#[cfg(loom)]
pub(crate) fn fence(order: std::sync::atomic::Ordering) {
    use std::sync::atomic::Ordering::{Relaxed, SeqCst};
    loom::lazy_static! {
        static ref TURN: AtomicU64 = AtomicU64::new(0);
    }
    if order == SeqCst {
        // Relaxed: the swap only gives loom a place to switch threads.
        TURN.swap(0, Relaxed);
    }
    loom::sync::atomic::fence(order);
}
