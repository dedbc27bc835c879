//! A model of the memory under a log, for loom.
//!
//! Every eight bytes of the terms are one [`Word`], whether they hold a header or a payload, so an
//! old payload can appear where a reader looks for a head. Loom sees each word twice. An atomic
//! decides what a racing load may return. A cell reports any write that is not ordered against a
//! slice or another write.

use std::io;
use std::sync::atomic::Ordering::{self, Relaxed};
use std::sync::{Arc, Mutex};

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicU32, AtomicU64};

use crate::LogParams;
use crate::frame::HEADER_LENGTH;
use crate::trailer::Trailer;

/// The same interface as the mapped region.
#[derive(Clone)]
pub(crate) struct Region(Arc<Memory>);

struct Memory {
    words: Vec<Word>,
    /// What slices point into: the newest value of each word.
    plain: Vec<std::sync::atomic::AtomicU64>,
    /// The runs that `slice_mut` has lent, whose contents have not been copied to the atomics yet.
    lent: Mutex<Vec<(u64, usize)>>,
    marks: Vec<AtomicU32>,
    mark_shift: u32,
    index: Vec<AtomicU64>,
    trailer: Box<Trailer>,
}

// SAFETY: loom runs a model's threads one at a time, and its cells hold no data.
unsafe impl Send for Memory {}
// SAFETY: as for `Send`.
unsafe impl Sync for Memory {}

/// Eight bytes of a term.
pub(crate) struct Word {
    atomic: AtomicU64,
    accesses: UnsafeCell<()>,
    plain: *const std::sync::atomic::AtomicU64,
}

impl Word {
    pub fn load(&self, order: Ordering) -> u64 {
        self.atomic.load(order)
    }

    /// May race with other exchanges and with loads, but not with a store or a slice.
    pub fn compare_exchange(
        &self,
        from: u64,
        to: u64,
        set: Ordering,
        fetch: Ordering,
    ) -> Result<u64, u64> {
        self.accesses.with(|_| ());
        self.atomic.compare_exchange(from, to, set, fetch)
    }

    /// As [`Word::compare_exchange`].
    pub fn swap(&self, value: u64, order: Ordering) -> u64 {
        self.accesses.with(|_| ());
        self.atomic.swap(value, order)
    }

    pub fn store(&self, value: u64, order: Ordering) {
        self.accesses.with_mut(|_| ());
        // SAFETY: the pointer points into `Memory::plain`, which lives as long as this word.
        unsafe { &*self.plain }.store(value, Relaxed);
        self.atomic.store(value, order);
    }
}

impl Region {
    pub fn anonymous(params: &LogParams) -> io::Result<Self> {
        fn zeroed<T: Default>(count: usize) -> Vec<T> {
            (0..count).map(|_| T::default()).collect()
        }
        let plain = zeroed(params.capacity() / 8);
        let word = |plain| Word { atomic: AtomicU64::new(0), accesses: UnsafeCell::new(()), plain };
        Ok(Self(Arc::new(Memory {
            words: plain.iter().map(std::ptr::from_ref).map(word).collect(),
            plain,
            lent: Mutex::default(),
            marks: zeroed(params.mark_count()),
            mark_shift: params.unit_shift(),
            index: zeroed(params.index_count()),
            trailer: Box::default(),
        })))
    }

    pub fn trailer(&self) -> &Trailer {
        &self.0.trailer
    }

    pub fn word(&self, position: u64) -> &Word {
        &self.0.words[self.offset(position) / 8]
    }

    /// A claim ends by writing its header, so this call also copies the claim's payload to the
    /// atomics.
    pub fn header(&self, position: u64) -> &[Word; 4] {
        let mut lent = self.0.lent.lock().expect("no model thread panics while holding it");
        let payload = position + HEADER_LENGTH as u64;
        let filled: Vec<_> = lent.extract_if(.., |run| run.0 == payload).collect();
        drop(lent);
        if let Some(&(position, length)) = filled.first() {
            self.publish(position, length);
        }
        let first = (self.offset(position) & !31) / 8;
        self.0.words[first..].first_chunk().expect("terms are a whole number of headers")
    }

    pub fn mark(&self, position: u64) -> &AtomicU32 {
        &self.0.marks[self.offset(position) >> self.0.mark_shift]
    }

    pub fn prefetch(&self, _: u64) {}

    pub fn prefetch_to_write(&self, _: u64) {}

    pub fn prefetch_mark_to_write(&self, _: u64) {}

    pub fn index(&self, entry: u64) -> &AtomicU64 {
        &self.0.index[entry as usize % self.0.index.len()]
    }

    /// # Safety
    /// Nobody may write these bytes while the slice lives.
    pub unsafe fn slice(&self, position: u64, length: usize) -> &[u8] {
        self.covering(position, length).for_each(|at| self.0.words[at].accesses.with(|_| ()));
        // SAFETY: `run` checks the bounds; the caller rules out writers.
        unsafe { std::slice::from_raw_parts(self.run(position, length), length) }
    }

    /// # Safety
    /// The caller must own these bytes, which are the payload of a frame that it will commit.
    #[expect(clippy::mut_from_ref, reason = "ownership comes from the log's protocol")]
    pub unsafe fn slice_mut(&self, position: u64, length: usize) -> &mut [u8] {
        self.covering(position, length).for_each(|at| self.0.words[at].accesses.with_mut(|_| ()));
        let mut lent = self.0.lent.lock().expect("no model thread panics while holding it");
        lent.push((position, length));
        // SAFETY: `run` checks the bounds; the caller owns the bytes.
        unsafe { std::slice::from_raw_parts_mut(self.run(position, length), length) }
    }

    /// # Safety
    /// The caller must own these bytes.
    pub unsafe fn write(&self, position: u64, bytes: &[u8]) {
        // SAFETY: `run` checks the bounds; the caller owns the bytes.
        unsafe { self.run(position, bytes.len()).copy_from(bytes.as_ptr(), bytes.len()) };
        self.publish(position, bytes.len());
    }

    /// # Safety
    /// As for [`Region::write`].
    pub unsafe fn write_in_line(&self, position: u64, bytes: &[u8]) {
        // SAFETY: passed on from the caller.
        unsafe { self.write(position + crate::frame::HEADER_LENGTH as u64, bytes) };
    }

    /// # Safety
    /// As for [`Region::write`].
    pub unsafe fn write_after_words(&self, position: u64, words: &[[u8; 8]], bytes: &[u8]) {
        // SAFETY: passed on from the caller.
        unsafe { self.write(position, &[words.as_flattened(), bytes].concat()) }
    }

    pub fn snapshot(&self, position: u64, length: usize, out: &mut Vec<u8>) {
        // Relaxed: ORDER(floor) decides whether the copy is kept.
        let words = self.covering(position, length).map(|at| self.0.words[at].load(Relaxed));
        out.extend(words.flat_map(u64::to_le_bytes).take(length));
    }

    /// Shows loom a plain write. Relaxed: a real plain write orders nothing either.
    fn publish(&self, position: u64, length: usize) {
        for at in self.covering(position, length) {
            self.0.words[at].store(self.0.plain[at].load(Relaxed), Relaxed);
        }
    }

    fn offset(&self, position: u64) -> usize {
        position as usize % (self.0.words.len() * 8)
    }

    fn covering(&self, position: u64, length: usize) -> std::ops::Range<usize> {
        let offset = self.offset(position);
        offset / 8..(offset + length).div_ceil(8)
    }

    fn run(&self, position: u64, length: usize) -> *mut u8 {
        let offset = self.offset(position);
        assert!(length <= self.0.words.len() * 8 - offset, "a run crosses the end of the log");
        self.0.plain.as_ptr().cast::<u8>().cast_mut().wrapping_add(offset)
    }
}

pub(crate) type CommitMark = AtomicU32;
