//! What an engine does when it has no work: it spins for a while, and then sleeps.

use std::time::Duration;

use rustix::time::{Itimerspec, TimerfdTimerFlags, Timespec};

use super::Engine;
use crate::protocol::Time;

/// `epoll_wait` counts whole milliseconds, so shorter sleeps than this use a timerfd.
const FINE_SLEEP: Duration = Duration::from_millis(20);
/// How long the engine stays awake for the next run or credit of a stream with a small socket buffer.
/// It yields meanwhile, because the thread that it waits for may need its core.
const EXPECTATION: Duration = Duration::from_micros(100);

impl Engine {
    /// Steps until the driver stops, sleeping whenever there has been no work for `spin`.
    pub fn run(&mut self, spin: Duration) {
        let mut busy_at = self.now();
        while !self.stopped {
            if self.step() > 0 {
                busy_at = self.now();
                continue;
            }
            let idle = self.now() - busy_at;
            let expecting = !spin.is_zero() && (self.expecting || self.transport.awaits_credit());
            if idle < spin {
                continue;
            } else if expecting && idle < EXPECTATION {
                std::thread::yield_now();
            } else {
                self.expecting = false;
                self.sleep(Duration::MAX);
            }
        }
    }

    /// Sleeps until there may be work, for at most `limit`.
    pub fn sleep(&mut self, limit: Duration) {
        let deadline = self.transport.prepare_to_sleep().min(self.stop_at);
        let now = self.now();
        let deadline = deadline.min(now + limit);
        if deadline <= now || !self.ready.is_empty() || self.stopped {
            return;
        }
        let wait = deadline - now;
        // A timer that is set to an earlier deadline is left alone, which costs at most one early
        // wake-up.
        if wait < FINE_SLEEP && (self.timer_at <= now || deadline < self.timer_at) {
            let (never, once) =
                (Timespec::default(), Timespec { tv_sec: 0, tv_nsec: wait.subsec_nanos().into() });
            let setting = Itimerspec { it_interval: never, it_value: once };
            // If the timer cannot be set, the coarser timeout of `epoll_wait` still applies.
            let _ =
                rustix::time::timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting);
            self.timer_at = deadline;
        }
        self.restore_polled_socket();
        self.scan((deadline != Time::NEVER).then_some(wait.max(FINE_SLEEP)));
        self.polled.iter_mut().for_each(|polled| polled.on_waking(self.scan_at));
    }
}
