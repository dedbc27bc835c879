//! Whether a waiting thread spins or sleeps.
//!
//! Waking a thread on an idle core takes longer than a message's whole journey, so a short wait is
//! best spent awake. But spinning wastes a core if the wait is long, and delays the awaited thread
//! if that needs the same core. So a thread spins only if its last waits suggest that this one will
//! be short, and it yields its core at each turn.

use std::time::Duration;

/// CPU pauses between attempts. A reader that polls without pause slows the writer it waits for.
const PAUSES: usize = 4;
/// How long a thread that has its core to itself spins before it starts to yield.
const BEFORE_YIELDING: Duration = Duration::from_micros(2);
/// A yield that takes longer than this has let another thread run.
const SWITCHED: Duration = Duration::from_micros(2);
/// A yield that takes longer than this has given a busy thread its whole time slice. A sleeper would
/// have been woken sooner.
const CROWDED: Duration = Duration::from_micros(500);
/// For how many waits a thread then does not yield. The number doubles while the core stays crowded.
const FEWEST_ABSTENTIONS: u32 = 16;
const MOST_ABSTENTIONS: u32 = 4096;
/// Any wait may spin for this long.
const ALLOWANCE: Duration = Duration::from_micros(50);
/// Sleeping earns the right to spin for longer: this share of the time slept, up to `MOST_CREDIT`.
const CREDIT_SHARE: u32 = 16;
const MOST_CREDIT: Duration = Duration::from_micros(350);
/// The number of combinations of the last two waits, each short or long. One thread's waits often
/// alternate, as between a reply and the next request.
const HISTORIES: usize = 4;
/// A thread spins at this confidence, which each short wait raises and each long one lowers.
const CONFIDENT: u8 = 2;
const MOST_CONFIDENT: u8 = 3;
/// This many timeouts in a row show an idle stream, however short they are.
const IDLE_AFTER: u8 = 16;

/// What a waiting thread does before its next attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Turn {
    Pause,
    Yield,
    Sleep,
}

/// How far the current wait has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Spinning,
    /// The thread yielded this long after the wait began.
    Yielded(Duration),
    /// It has spun for as long as it may.
    Exhausted,
    /// It sleeps without having spun.
    Declined,
}

/// One thread's choice between spinning and sleeping, over all of its waits.
#[derive(Clone, Debug)]
pub struct Spinner {
    /// The time to spin for, if the user has set one.
    fixed: Option<Duration>,
    stage: Stage,
    history: usize,
    /// For each history, the confidence that the next wait will be short.
    confidence: [u8; HISTORIES],
    credit: Duration,
    /// How many waits in a row have found nothing.
    fruitless: u8,
    /// Whether another thread ran during the last yield.
    shares_core: bool,
    /// How many more waits must do without yielding, and how many did the last time.
    abstentions: u32,
    penalty: u32,
}

impl Spinner {
    /// With a `fixed` time, every wait spins for that long and never yields.
    pub fn new(fixed: Option<Duration>) -> Self {
        Self {
            fixed,
            stage: Stage::Spinning,
            history: 0,
            confidence: [CONFIDENT; HISTORIES],
            credit: Duration::ZERO,
            fruitless: 0,
            shares_core: false,
            abstentions: 0,
            penalty: 0,
        }
    }

    /// Spins once, in a wait that has lasted for `waited`. Returns false if the thread should sleep
    /// instead.
    #[inline]
    pub fn spin(&mut self, waited: Duration) -> bool {
        match self.next_turn(waited) {
            Turn::Pause => (0..PAUSES).for_each(|_| std::hint::spin_loop()),
            Turn::Yield => std::thread::yield_now(),
            Turn::Sleep => return false,
        }
        true
    }

    /// Learns from a wait that has ended after `waited`, and whether it `found` what it waited for.
    #[inline]
    pub fn finish(&mut self, waited: Duration, found: bool) {
        if self.fixed.is_some() {
            return;
        }
        self.end_yield(waited);
        let earned = waited / CREDIT_SHARE;
        let (short, credit) = match std::mem::take(&mut self.stage) {
            Stage::Exhausted => (false, earned),
            // The time includes the waking, which spinning would have saved.
            Stage::Declined => (waited < self.limit() * 8 / 5, self.credit + earned),
            _ => (true, self.credit.saturating_sub(waited.saturating_sub(ALLOWANCE))),
        };
        self.credit = credit.min(MOST_CREDIT);
        self.fruitless = if found { 0 } else { self.fruitless.saturating_add(1) };
        let short = short && self.fruitless < IDLE_AFTER;
        let confidence = &mut self.confidence[self.history];
        *confidence = match short {
            true => MOST_CONFIDENT.min(*confidence + 1),
            false => confidence.saturating_sub(1),
        };
        self.history = (2 * self.history + usize::from(short)) % HISTORIES;
        match self.abstentions {
            0 => self.penalty = self.penalty.saturating_sub(1),
            _ => self.abstentions -= 1,
        }
    }

    fn limit(&self) -> Duration {
        ALLOWANCE + self.credit
    }

    #[inline]
    fn next_turn(&mut self, waited: Duration) -> Turn {
        if let Some(fixed) = self.fixed {
            return if waited < fixed { Turn::Pause } else { Turn::Sleep };
        }
        self.end_yield(waited);
        if self.stage != Stage::Spinning {
            return Turn::Sleep;
        }
        let (confident, crowded) =
            (self.confidence[self.history] >= CONFIDENT, self.abstentions > 0);
        let turn;
        (self.stage, turn) =
            if confident && waited < BEFORE_YIELDING && (crowded || !self.shares_core) {
                (Stage::Spinning, Turn::Pause)
            } else if !confident || crowded {
                (Stage::Declined, Turn::Sleep)
            } else if waited < self.limit() {
                (Stage::Yielded(waited), Turn::Yield)
            } else {
                (Stage::Exhausted, Turn::Sleep)
            };
        turn
    }

    #[inline]
    fn end_yield(&mut self, waited: Duration) {
        let Stage::Yielded(since) = self.stage else { return };
        let took = waited.saturating_sub(since);
        (self.stage, self.shares_core) = (Stage::Spinning, took > SWITCHED);
        if took > CROWDED {
            self.penalty = (2 * self.penalty).clamp(FEWEST_ABSTENTIONS, MOST_ABSTENTIONS);
            self.abstentions = self.penalty;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn us(count: u64) -> Duration {
        Duration::from_micros(count)
    }

    /// A wait on virtual time.
    #[derive(Debug, Default)]
    struct Wait {
        spun: Duration,
        yields: usize,
        slept: bool,
    }

    fn wait(spinner: &mut Spinner, length: Duration, each_yield: Duration) -> Wait {
        let mut wait = Wait::default();
        while wait.spun < length && !wait.slept {
            match spinner.next_turn(wait.spun) {
                Turn::Pause => wait.spun += us(1),
                Turn::Yield => (wait.spun, wait.yields) = (wait.spun + each_yield, wait.yields + 1),
                Turn::Sleep => wait.slept = true,
            }
        }
        spinner.finish(wait.spun.max(length), true);
        wait
    }

    /// The waits of a pattern that has been repeated many times.
    fn learnt<const N: usize>(spinner: &mut Spinner, pattern: [u64; N]) -> [Wait; N] {
        let mut round = || pattern.map(|length| wait(spinner, us(length), us(1)));
        (0..50).for_each(|_| _ = round());
        round()
    }

    #[test]
    fn short_waits_spin_and_long_ones_sleep_at_once_also_in_turns() {
        let spinner = &mut Spinner::new(None);
        let [long] = learnt(spinner, [5000]);
        assert!(long.slept && long.spun.is_zero(), "{long:?}");
        let [short] = learnt(spinner, [30]);
        assert!(!short.slept, "{short:?}");
        let [reply, pause] = learnt(spinner, [30, 5000]);
        assert!(!reply.slept && pause.spun.is_zero(), "{reply:?} {pause:?}");
    }

    #[test]
    fn only_a_thread_that_mostly_sleeps_may_spin_for_long() {
        let spinner = &mut Spinner::new(None);
        let [reply, _] = learnt(spinner, [300, 10_000]);
        assert!(!reply.slept, "{reply:?}");
        let spun: Duration = (0..1000).map(|_| wait(spinner, us(300), us(1)).spun).sum();
        assert!(spun < us(300) * 1000 / 5, "{spun:?}");
    }

    #[test]
    fn a_crowded_core_is_seldom_yielded_until_it_is_free_again() {
        let spinner = &mut Spinner::new(None);
        let yields: usize = (0..20_000).map(|_| wait(spinner, us(30), us(3000)).yields).sum();
        assert!((1..20).contains(&yields), "{yields}");
        (0..MOST_ABSTENTIONS).for_each(|_| _ = wait(spinner, us(30), us(1)));
        assert!(!wait(spinner, us(30), us(1)).slept);
    }

    #[test]
    fn a_shared_core_is_yielded_at_once() {
        let spinner = &mut Spinner::new(None);
        assert_eq!(wait(spinner, us(1), us(10)).yields, 0);
        wait(spinner, us(10), us(10));
        assert_eq!(wait(spinner, us(1), us(10)).yields, 1);
    }

    #[test]
    fn short_timeouts_on_an_idle_stream_are_slept_through() {
        let spinner = &mut Spinner::new(None);
        (0..2 * IDLE_AFTER).for_each(|_| spinner.finish(us(20), false));
        assert_eq!(spinner.next_turn(Duration::ZERO), Turn::Sleep);
    }

    #[test]
    fn a_fixed_time_is_kept_whatever_the_waits_are() {
        let [wait] = learnt(&mut Spinner::new(Some(us(700))), [5000]);
        assert_eq!((wait.spun, wait.yields), (us(700), 0));
    }
}
