//! The rings that an AF_XDP socket shares with the kernel.
//!
//! One side writes a ring's entries and its producer index, and the other its consumer index. The
//! indexes run freely and wrap. The kernel writes the flags.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use memmap2::{MmapOptions, MmapRaw};
use rustix::net::xdp::XdpRingOffset;

/// A packet in a ring, as `struct xdp_desc`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Descriptor {
    pub address: u64,
    pub length: u32,
    pub options: u32,
}

/// What a ring can hold.
///
/// # Safety
/// Every bit pattern must be a valid value.
pub(super) unsafe trait Entry: Copy {}
// SAFETY: it is an integer.
unsafe impl Entry for u64 {}
// SAFETY: it consists of integers, without padding.
unsafe impl Entry for Descriptor {}

/// Where the kernel has put a ring.
pub(super) struct Place<'a> {
    pub socket: BorrowedFd<'a>,
    /// The offset at which the ring is mapped.
    pub page: u64,
    pub offsets: XdpRingOffset,
    /// A power of two.
    pub capacity: usize,
}

struct Ring<T> {
    memory: MmapRaw,
    offsets: XdpRingOffset,
    mask: usize,
    /// This side's index, which may be ahead of what the kernel has been shown.
    next: u32,
    entries: PhantomData<T>,
}

impl<T: Entry> Ring<T> {
    fn map(Place { socket, page, offsets, capacity }: Place) -> io::Result<Self> {
        let length = offsets.desc as usize + capacity * size_of::<T>();
        let memory =
            MmapOptions::new().offset(page).len(length).populate().map_raw(socket.as_raw_fd())?;
        Ok(Self { memory, offsets, mask: capacity - 1, next: 0, entries: PhantomData })
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the offset is the kernel's, of an aligned word before the entries. The kernel
        // accesses these words atomically too.
        unsafe { AtomicU32::from_ptr(self.memory.as_mut_ptr().add(offset as usize).cast()) }
    }

    /// The place of the next entry, which is aligned and within the mapping.
    #[inline]
    fn advance(&mut self) -> *mut T {
        let offset = self.offsets.desc as usize + (self.next as usize & self.mask) * size_of::<T>();
        self.next = self.next.wrapping_add(1);
        self.memory.as_mut_ptr().wrapping_add(offset).cast()
    }
}

/// A ring that this process fills. Its owner must have no more frames than the ring has room for.
pub(super) struct Producer<T>(Ring<T>);

impl<T: Entry> Producer<T> {
    pub fn map(place: Place) -> io::Result<Self> {
        Ring::map(place).map(Self)
    }

    #[inline]
    pub fn push(&mut self, entry: T) {
        // SAFETY: `advance` gives a valid place, which this process accesses only through `self`.
        unsafe { self.0.advance().write(entry) }
    }

    /// Shows the kernel what has been pushed.
    #[inline]
    pub fn publish(&self) {
        // ORDER(xdp-producer): the entries and their frames are the kernel's. It acquires the index.
        self.0.word(self.0.offsets.producer).store(self.0.next, Release);
    }

    /// How many entries the kernel has yet to take.
    #[inline]
    pub fn waiting(&self) -> u32 {
        // Relaxed: the answer only decides whether to make a system call.
        self.0.next.wrapping_sub(self.0.word(self.0.offsets.consumer).load(Relaxed))
    }

    /// Whether the kernel looks at the ring only after a system call.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        // Relaxed: as in `waiting`.
        let flags = self.0.offsets.flags.map(|at| self.0.word(at).load(Relaxed));
        flags.is_none_or(|flags| flags & libc::XDP_RING_NEED_WAKEUP != 0)
    }
}

/// A ring that the kernel fills.
pub(super) struct Consumer<T>(Ring<T>);

impl<T: Entry> Consumer<T> {
    pub fn map(place: Place) -> io::Result<Self> {
        Ring::map(place).map(Self)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        // ORDER(xdp-producer): pairs with the kernel's release of the entries and their frames.
        self.0.word(self.0.offsets.producer).load(Acquire) == self.0.next
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        // SAFETY: `advance` gives a valid place, which the kernel has written and leaves alone until
        // `release`. Any bits make a `T`.
        (!self.is_empty()).then(|| unsafe { self.0.advance().read() })
    }

    /// Lets the kernel reuse the places of what has been popped.
    #[inline]
    pub fn release(&self) {
        // ORDER(xdp-consumer): the entries have been read. The kernel loads the index before it writes.
        self.0.word(self.0.offsets.consumer).store(self.0.next, Release);
    }
}
