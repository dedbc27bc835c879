//! The least that shared memory can cost: one writer, one reader, a cache line for each message.

use std::fmt;
use std::fs::File;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use memmap2::{MmapOptions, MmapRaw};
use serde::{Deserialize, Serialize};
use termline_benchmarks::{Part, Result, Role, Transport};

const LINE: usize = 64;
/// The reader's count has the first page to itself.
const TAKEN: usize = 0;
const FIRST_SLOT: usize = 4096;

/// One way to run the ring.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ring {
    /// A power of two.
    pub slots: u64,
}

impl Ring {
    pub fn play(self, role: &Role) -> Result<()> {
        if role.workload().max_size() > LINE - 8 {
            return Err("a message does not fit a slot of the ring".into());
        }
        let (ours, theirs) =
            if role.part() == Part::Source { ("out", "back") } else { ("back", "out") };
        let (outgoing, incoming) = (self.open(role, ours)?, self.open(role, theirs)?);
        role.run(&mut Rings {
            ring: self,
            outgoing,
            incoming,
            sent: 0,
            limit: self.slots,
            taken: 0,
        })
    }

    fn open(self, role: &Role, name: &str) -> Result<Slots> {
        let path = role.dir().join(name);
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        file.set_len(FIRST_SLOT as u64 + self.slots * LINE as u64)?;
        Ok(Slots(MmapOptions::new().populate().map_raw(&file)?))
    }

    /// Where the message with this number lies.
    #[inline]
    fn offset(self, number: u64) -> usize {
        FIRST_SLOT + (number & (self.slots - 1)) as usize * LINE
    }
}

impl fmt::Display for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a bare ring ({} KiB)", self.slots * LINE as u64 / 1024)
    }
}

/// Each slot starts with a word that holds its message's number and length.
struct Slots(MmapRaw);

impl Slots {
    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.as_mut_ptr().wrapping_add(offset)
    }

    /// Fetches one line from memory, and takes a nearer one from the reader's cache.
    #[inline(always)]
    fn prefetch(&self, _far: usize, _near: usize) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch is not a memory access.
        unsafe {
            std::arch::asm!(
                "prefetcht0 [{}]", "prefetchw [{}]", in(reg) self.at(_far), in(reg) self.at(_near),
                options(nostack, readonly, preserves_flags),
            );
        }
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU64 {
        // SAFETY: every offset used is the start of a slot or `TAKEN`: aligned, and in the mapping.
        unsafe { AtomicU64::from_ptr(self.at(offset).cast()) }
    }
}

struct Rings {
    ring: Ring,
    outgoing: Slots,
    incoming: Slots,
    sent: u64,
    limit: u64,
    taken: u64,
}

impl Transport for Rings {
    #[inline(always)]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        if self.sent == self.limit {
            // Pairs with the reader's store of its count: it is done with those slots.
            self.limit = self.outgoing.word(TAKEN).load(Acquire) + self.ring.slots;
            if self.sent == self.limit {
                return Ok(false);
            }
        }
        let slot = self.ring.offset(self.sent);
        self.sent += 1;
        self.outgoing.prefetch(self.ring.offset(self.sent + 48), self.ring.offset(self.sent + 12));
        // SAFETY: the reader has left this slot, and `play` checked that messages fit one.
        let to =
            unsafe { std::slice::from_raw_parts_mut(self.outgoing.at(slot + 8), message.len()) };
        // A call to `memcpy` would take longer than all the rest.
        match message.first_chunk::<32>().filter(|_| message.len() == 32) {
            Some(message) => to[..32].copy_from_slice(message),
            None => to.copy_from_slice(message),
        }
        // Pairs with the reader's load of this word.
        self.outgoing.word(slot).store(self.sent << 8 | message.len() as u64, Release);
        Ok(true)
    }

    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        let before = self.taken;
        while self.taken - before < limit as u64 {
            let slot = self.ring.offset(self.taken);
            let word = self.incoming.word(slot).load(Acquire);
            if word >> 8 != self.taken + 1 {
                break;
            }
            if self.taken != before {
                // As in Termline, this leaves the writer no shared copy of the line to invalidate.
                self.incoming.word(slot).store(word, Release);
            }
            // SAFETY: the writer has filled this slot, and leaves it until the count has passed it.
            handler(0, unsafe {
                std::slice::from_raw_parts(self.incoming.at(slot + 8), word as u8 as usize)
            });
            self.taken += 1;
        }
        if self.taken != before {
            self.incoming.word(TAKEN).store(self.taken, Release);
        }
        Ok(())
    }
}
