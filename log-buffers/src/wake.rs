//! Sleeping until the next commit, without a fence on the commit path.
//!
//! A sleeper sets `SLEEPER` and then checks the log once more. A writer commits and then checks
//! `SLEEPER`. Each side needs a full fence between its store and its load, or each can miss the
//! other. The writer's fence would cost more than the rest of an offer, so writers have two modes:
//!
//! - *Careful*: writers use a real fence. Streams whose readers often sleep stay here.
//! - *Relaxed*, entered after [`CALM_COMMITS`] commits that found nobody asleep: writers use only
//!   a compiler barrier. The next sleeper turns `CAREFUL` back on and issues a barrier on the
//!   writers' behalf (`membarrier`), then sets `SETTLED` so that later sleepers need not.
//!
//! Waking a crowd takes the writer so long that the first readers would be asleep again before its
//! next commit, and then every commit would wake them all. So readers outwait such a ring.
//!
//! Sleeping until a reader moves is in `slots`.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use crate::bell::{heavy_barrier, light_barrier, light_barrier_works};
use crate::sync::fence;
use crate::{Log, LogKind};

const SLEEPER: u64 = 1;
const CAREFUL: u64 = 2;
const SETTLED: u64 = 4;
/// The bits from here up count the returns to relaxed mode.
const EPOCH: u64 = 8;

/// About as many fenced commits as one `membarrier` costs.
const CALM_COMMITS: u32 = if cfg!(loom) { 1 } else { 128 };

/// From this many receivers on, a writer shows that it is ringing.
const CROWD: usize = 4;
/// The longest that a reader outwaits a ring, whose writer may have been paused or killed.
const LONGEST_RING: Duration = Duration::from_millis(2);

/// A writer's side of the protocol.
pub(crate) struct Notifier {
    /// [`CAREFUL`] if this writer must always fence, else 0.
    forced: u64,
    calm: u32,
}

impl Notifier {
    pub fn new() -> Self {
        Self { forced: if light_barrier_works() { 0 } else { CAREFUL }, calm: 0 }
    }

    /// Wakes any sleepers. Call this after each commit.
    #[inline(always)]
    pub fn committed(&mut self, log: &Log) {
        // ORDER(attention): pairs with the heavy barrier in `expect_commit`.
        light_barrier();
        if (log.trailer().signals.attention.load(Relaxed) | self.forced) & CAREFUL != 0 {
            self.committed_carefully(log);
        }
    }

    #[cold]
    fn committed_carefully(&mut self, log: &Log) {
        let seen = log.wake_sleepers();
        self.calm = if seen & SLEEPER == 0 { self.calm + 1 } else { 0 };
        if self.calm >= CALM_COMMITS {
            self.calm = 0;
            let relaxed = (seen & !(EPOCH - 1)).wrapping_add(EPOCH);
            // Relaxed: the exchange fails if a sleeper has arrived meanwhile, and a later sleeper
            // sees the new mode.
            let _ =
                log.trailer().signals.attention.compare_exchange(seen, relaxed, Relaxed, Relaxed);
        }
    }
}

impl Log {
    /// Asks for the bell to ring at the next commit. Check the log once more before sleeping.
    pub fn expect_commit(&self) {
        let attention = &self.trailer().signals.attention;
        // Relaxed here and below: the fences order these accesses against the frames.
        let before = attention.fetch_or(SLEEPER | CAREFUL, Relaxed);
        // An image's writer commits in batches and always fences.
        if before & SETTLED == 0 && self.params().kind != LogKind::Image {
            // ORDER(attention): a commit that has not seen CAREFUL is visible after this.
            heavy_barrier();
            let same_epoch = |now: u64| (now / EPOCH == before / EPOCH).then_some(now | SETTLED);
            // The update fails if the epoch has changed. The next sleeper then runs the barrier
            // again.
            let _ = attention.fetch_update(Relaxed, Relaxed, same_epoch);
        }
        // ORDER(sleeper): pairs with the fence in `wake_sleepers`.
        fence(SeqCst);
    }

    /// Yields the core while a writer is still waking a crowd. A reader that is about to sleep on this
    /// log alone calls this before [`Log::expect_commit`].
    pub fn outwait_ring(&self) {
        let (ringing, mut since) = (&self.trailer().signals.ringing, None);
        // Relaxed: as in `wake_sleepers`.
        while ringing.load(Relaxed) != 0 {
            if since.get_or_insert_with(Instant::now).elapsed() >= LONGEST_RING {
                return ringing.store(0, Relaxed);
            }
            std::thread::yield_now();
        }
    }

    /// Rings the bell if anyone expects a commit, and returns the attention word as it was.
    pub(crate) fn wake_sleepers(&self) -> u64 {
        let attention = &self.trailer().signals.attention;
        // ORDER(sleeper): either the sleeper sees the commit, or this thread sees the sleeper.
        fence(SeqCst);
        let seen = attention.load(Relaxed);
        if seen & SLEEPER != 0 {
            attention.fetch_and(!SLEEPER, Relaxed);
            // Relaxed: the word only delays readers, and any value is safe.
            let ringing =
                Some(&self.trailer().signals.ringing).filter(|_| self.receivers().count() >= CROWD);
            ringing.inspect(|word| word.store(1, Relaxed));
            self.ring();
            ringing.inspect(|word| word.store(0, Relaxed));
        }
        seen
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::{Bell, LogParams, MIN_TERM_LENGTH, Role, Start};

    #[test]
    fn a_ring_is_outwaited_until_it_ends_or_its_writer_seems_to_have_stopped() {
        let params = LogParams::new(LogKind::Exclusive, MIN_TERM_LENGTH);
        let log = Log::anonymous(params, Some(Bell::new().unwrap())).unwrap();
        (0..CROWD).for_each(|_| _ = log.readers().add(Start::Live, Role::TETHERED).unwrap());
        let ringing = &log.trailer().signals.ringing;
        ringing.store(1, Relaxed);
        let began = Instant::now();
        log.outwait_ring();
        assert!(began.elapsed() >= LONGEST_RING);
        assert_eq!(ringing.swap(1, Relaxed), 0, "a stopped writer delays a reader only once");

        log.expect_commit();
        log.wake_sleepers();
        assert_eq!(ringing.load(Relaxed), 0, "the next ring clears what a dead writer left");
    }
}
