//! Measuring how much heap the protocol code holds.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    /// The bytes allocated less the bytes freed on this thread, while they are being counted.
    static BALANCE: Cell<Option<isize>> = const { Cell::new(None) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BALANCE.set(BALANCE.get().map(|balance| balance + layout.size() as isize));
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        BALANCE.set(BALANCE.get().map(|balance| balance - layout.size() as isize));
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Adds what `action` allocates and does not free to `balance`.
pub fn counted<T>(balance: &mut isize, action: impl FnOnce() -> T) -> T {
    BALANCE.set(Some(*balance));
    let result = action();
    *balance = BALANCE.take().unwrap_or_default();
    result
}

/// Runs the simulator's own code from inside [`counted`].
pub fn uncounted<T>(action: impl FnOnce() -> T) -> T {
    let balance = BALANCE.take();
    let result = action();
    BALANCE.set(balance);
    result
}
