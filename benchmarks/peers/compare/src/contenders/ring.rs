//! The least that shared memory can cost: one writer, one reader, a cache line for each message.

use std::fs::File;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use memmap2::{MmapOptions, MmapRaw};
use termline_benchmarks::{Part, Result, Role, Transport};

const SLOTS: u64 = 1 << 16;
const LINE: usize = 64;
/// The reader's count lies apart, after the slots.
const TAKEN: usize = SLOTS as usize * LINE + 4096;

pub fn play(role: &Role) -> Result<()> {
    if role.workload().max_size() > LINE - 8 {
        return Err("a message does not fit a slot of the ring".into());
    }
    let (ours, theirs) =
        if role.part() == Part::Source { ("out", "back") } else { ("back", "out") };
    let (outgoing, incoming) = (Ring::open(role, ours)?, Ring::open(role, theirs)?);
    role.run(&mut Rings { outgoing, incoming, sent: 0, limit: SLOTS, taken: 0 })
}

/// Each slot starts with a word that holds its message's number and length.
struct Ring(MmapRaw);

impl Ring {
    fn open(role: &Role, name: &str) -> Result<Self> {
        let path = role.dir().join(name);
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        file.set_len(TAKEN as u64 + 4096)?;
        Ok(Self(MmapOptions::new().populate().map_raw(&file)?))
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.as_mut_ptr().wrapping_add(offset)
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU64 {
        // SAFETY: every offset used is the start of a slot or `TAKEN`: aligned, and in the mapping.
        unsafe { AtomicU64::from_ptr(self.at(offset).cast()) }
    }
}

struct Rings {
    outgoing: Ring,
    incoming: Ring,
    sent: u64,
    limit: u64,
    taken: u64,
}

impl Transport for Rings {
    #[inline(always)]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        if self.sent == self.limit {
            // Pairs with the reader's store of its count: it is done with those slots.
            self.limit = self.outgoing.word(TAKEN).load(Acquire) + SLOTS;
            return Ok(false);
        }
        let slot = (self.sent % SLOTS) as usize * LINE;
        self.sent += 1;
        // SAFETY: the reader has left this slot, and `play` checked that messages fit one.
        unsafe {
            self.outgoing.at(slot + 8).copy_from_nonoverlapping(message.as_ptr(), message.len())
        };
        // Pairs with the reader's load of this word.
        self.outgoing.word(slot).store(self.sent << 8 | message.len() as u64, Release);
        Ok(true)
    }

    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        let before = self.taken;
        while self.taken - before < limit as u64 {
            let slot = (self.taken % SLOTS) as usize * LINE;
            let word = self.incoming.word(slot).load(Acquire);
            if word >> 8 != self.taken + 1 {
                break;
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
