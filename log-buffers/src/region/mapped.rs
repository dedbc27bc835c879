//! A log's memory as a shared mapping.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use memmap2::{Advice, MmapOptions, MmapRaw};

use super::truncation::Registration;
use crate::LogParams;
use crate::frame::{HEADER_LENGTH, LINE};
use crate::trailer::Trailer;

/// Eight bytes of a frame's header.
pub(crate) type Word = AtomicU64;
pub(crate) type CommitMark = AtomicU32;

/// A mapped log. Positions are reduced modulo the capacity, so none can lead out of bounds.
#[derive(Clone)]
pub(crate) struct Region {
    terms: *mut u8,
    marks: *const AtomicU32,
    index: *const AtomicU64,
    trailer: *const Trailer,
    /// The capacity of the terms, minus one.
    mask: usize,
    mark_count: usize,
    /// The base-2 logarithm of the bytes that one mark stands for.
    mark_shift: u32,
    index_count: usize,
    /// The registration comes first, so that it is dropped before the mapping.
    _mapping: Arc<(Option<Registration>, MmapRaw)>,
}

// SAFETY: the pointers point into `_mapping`, which no thread owns. Safe methods hand out only
// atomics. The callers of the unsafe methods are responsible for all other access.
unsafe impl Send for Region {}
// SAFETY: as for `Send`.
unsafe impl Sync for Region {}

impl Region {
    /// Maps `file`, which has the length that the validated `params` give.
    pub fn map(file: &File, params: &LogParams) -> io::Result<Self> {
        let mapping = MmapOptions::new().len(params.file_length()).populate().map_raw(file)?;
        // Populating saves a page fault on each first write. Kernels before 5.14 refuse the advice,
        // and take the faults.
        let _ = mapping.advise(Advice::PopulateWrite);
        Ok(Self::over(Some(Registration::new(&mapping, params)?), mapping, params))
    }

    /// Zeroed memory that only this process sees, for the validated `params`.
    pub fn anonymous(params: &LogParams) -> io::Result<Self> {
        let mapping = MmapOptions::new().len(params.file_length()).map_anon()?;
        Ok(Self::over(None, mapping.into(), params))
    }

    fn over(entry: Option<Registration>, mapping: MmapRaw, params: &LogParams) -> Self {
        let base = mapping.as_mut_ptr();
        Self {
            terms: base,
            marks: base.wrapping_add(params.capacity()).cast(),
            index: base.wrapping_add(params.index_offset()).cast(),
            trailer: base.wrapping_add(params.trailer_offset()).cast(),
            mask: params.capacity() - 1,
            mark_count: params.mark_count(),
            mark_shift: params.unit_shift(),
            index_count: params.index_count(),
            _mapping: Arc::new((entry, mapping)),
        }
    }

    #[inline]
    pub fn trailer(&self) -> &Trailer {
        // SAFETY: `LogParams` places the trailer aligned and inside the mapping, and it consists
        // of atomics, for which every bit pattern is valid.
        unsafe { &*self.trailer }
    }

    /// The header word at `position`, a multiple of 8.
    #[inline]
    pub fn word(&self, position: u64) -> &AtomicU64 {
        // SAFETY: the mask keeps the offset inside the terms and aligned.
        unsafe { &*self.terms.add(position as usize & self.mask & !7).cast() }
    }

    /// The four words of the frame header at `position`, a multiple of 32.
    #[inline]
    pub fn header(&self, position: u64) -> &[AtomicU64; 4] {
        // SAFETY: the mask keeps all 32 bytes inside the terms and aligned.
        unsafe { &*self.terms.add(position as usize & self.mask & !31).cast() }
    }

    /// The commit mark of the frame at `position`, in a shared log.
    #[inline]
    pub fn mark(&self, position: u64) -> &AtomicU32 {
        let unit = (position as usize & self.mask) >> self.mark_shift;
        assert!(unit < self.mark_count);
        // SAFETY: checked against the number of marks just above.
        unsafe { &*self.marks.add(unit) }
    }

    /// Asks the processor to fetch the cache line at `position`, even if another thread is writing
    /// it.
    #[inline]
    pub fn prefetch(&self, position: u64) {
        let _line = self.word(position).as_ptr();
        #[cfg(target_arch = "x86_64")]
        {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: every x86-64 processor has the instruction, and a prefetch is not a memory
            // access.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(_line.cast()) };
        }
    }

    /// As [`Region::prefetch`], but also takes the line out of the other cores' caches.
    #[inline]
    pub fn prefetch_to_write(&self, position: u64) {
        prefetch_to_write(self.word(position).as_ptr().cast());
    }

    /// The same for the commit mark of the frame at `position`, in a shared log.
    #[inline]
    pub fn prefetch_mark_to_write(&self, position: u64) {
        let unit = (position as usize & self.mask) >> self.mark_shift;
        prefetch_to_write(self.marks.wrapping_add(unit).cast());
    }

    /// The index entry with this number, modulo the number of entries.
    #[inline]
    pub fn index(&self, entry: u64) -> &AtomicU64 {
        // SAFETY: the count is a power of two, so the mask keeps the entry inside the index.
        unsafe { &*self.index.add(entry as usize & (self.index_count - 1)) }
    }

    /// The address of a run of bytes, which must not pass the end of the terms. An empty run may be
    /// at the end.
    #[inline]
    fn run(&self, position: u64, length: usize) -> *mut u8 {
        let offset = position as usize & self.mask;
        assert!(length <= self.mask + 1 - offset, "a run crosses the end of the log");
        self.terms.wrapping_add(offset)
    }

    /// # Safety
    /// Nobody may write these bytes while the slice lives.
    #[inline]
    pub unsafe fn slice(&self, position: u64, length: usize) -> &[u8] {
        // SAFETY: `run` checks the bounds; the caller rules out writers.
        unsafe { std::slice::from_raw_parts(self.run(position, length), length) }
    }

    /// # Safety
    /// The caller must own these bytes: while the slice lives, nobody else may write them or hold
    /// a slice of them.
    #[inline]
    #[expect(clippy::mut_from_ref, reason = "ownership comes from the log's protocol")]
    pub unsafe fn slice_mut(&self, position: u64, length: usize) -> &mut [u8] {
        // SAFETY: `run` checks the bounds; the caller owns the bytes.
        unsafe { std::slice::from_raw_parts_mut(self.run(position, length), length) }
    }

    /// # Safety
    /// As for [`Region::slice_mut`].
    #[inline]
    pub unsafe fn write(&self, position: u64, bytes: &[u8]) {
        // SAFETY: passed on from the caller.
        copy(unsafe { self.slice_mut(position, bytes.len()) }, bytes);
    }

    /// Writes `words`, loading each by itself, and then `bytes`. `position` is a multiple of 8.
    ///
    /// # Safety
    /// As for [`Region::slice_mut`].
    #[inline(always)]
    pub unsafe fn write_after_words(&self, position: u64, words: &[[u8; 8]], bytes: &[u8]) {
        let to = self.run(position & !7, 8 * words.len() + bytes.len()).cast::<u64>();
        // SAFETY: `run` has checked the bounds, the address is aligned, and the caller owns the
        // bytes. Volatile stores keep the compiler from turning the loop into a call to `memcpy`.
        unsafe {
            let store = |at: usize| to.add(at).write_volatile(u64::from_ne_bytes(words[at]));
            // A loop is slower to enter than these few stores are to make.
            (0..4).filter(|&at| at < words.len()).for_each(store);
            (4..words.len()).for_each(store);
            copy(std::slice::from_raw_parts_mut(to.add(words.len()).cast(), bytes.len()), bytes);
        }
    }

    /// Writes the payload of the frame that is the line at `position`, a multiple of 64.
    ///
    /// # Safety
    /// As for [`Region::slice_mut`].
    #[inline(always)]
    pub unsafe fn write_in_line(&self, position: u64, bytes: &[u8]) {
        // SAFETY: the mask keeps the whole line inside the terms, and the caller owns it.
        let line: &mut [u8; LINE - HEADER_LENGTH] = unsafe {
            &mut *self
                .terms
                .add((position as usize & self.mask & !(LINE - 1)) + HEADER_LENGTH)
                .cast()
        };
        copy(&mut line[..bytes.len()], bytes);
    }

    /// Appends to `out` bytes that a writer may be overwriting. `position` is a multiple of 8. The
    /// caller must check afterwards that the floor has not passed the bytes.
    pub fn snapshot(&self, position: u64, length: usize, out: &mut Vec<u8>) {
        #[cfg(target_arch = "x86_64")]
        if length >= LONG_SNAPSHOT {
            let from = self.run(position, length);
            out.reserve(length);
            // SAFETY: `run` has checked the source, and `reserve` has made room, all of which the
            // instruction fills. It acts as relaxed atomic loads of each byte, so a concurrent
            // writer is no data race. The ABI keeps the direction flag clear.
            unsafe {
                std::arch::asm!(
                    "rep movsb",
                    inout("rsi") from => _,
                    inout("rdi") out.as_mut_ptr().add(out.len()) => _,
                    inout("rcx") length => _,
                    options(nostack, preserves_flags),
                );
                return out.set_len(out.len() + length);
            }
        }
        let start = out.len();
        out.resize(start + length.next_multiple_of(8), 0);
        for (chunk, at) in out[start..].chunks_exact_mut(8).zip((position..).step_by(8)) {
            // Relaxed: ORDER(floor) decides whether the copy is kept.
            chunk.copy_from_slice(&self.word(at).load(Relaxed).to_le_bytes());
        }
        out.truncate(start + length);
    }
}

/// Copies short payloads inline, where a call to `memcpy` would cost more than the copy.
#[inline(always)]
fn copy(to: &mut [u8], from: &[u8]) {
    match from.len() {
        65.. => to.copy_from_slice(from),
        33..=64 => copy_ends::<32>(to, from),
        16..=32 => copy_ends::<16>(to, from),
        8..16 => copy_ends::<8>(to, from),
        4..8 => copy_ends::<4>(to, from),
        2..4 => copy_ends::<2>(to, from),
        1 => to[0] = from[0],
        0 => {}
    }
}

/// Copies from `N` to twice `N` bytes with two moves, which may overlap.
#[inline(always)]
fn copy_ends<const N: usize>(to: &mut [u8], from: &[u8]) {
    let last = from.len() - N;
    to[..N].copy_from_slice(&from[..N]);
    to[last..][..N].copy_from_slice(&from[last..]);
}

/// From this length on, one instruction copies faster than a loop, above all in a debug build.
#[cfg(target_arch = "x86_64")]
const LONG_SNAPSHOT: usize = 128;

#[inline(always)]
fn prefetch_to_write(_line: *const u8) {
    // The intrinsic gives this instruction only if the whole program is built for a newer processor.
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is not a memory access, and processors without this one ignore it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) _line, options(nostack, readonly, preserves_flags));
    }
}
