//! What an engine does when it has no work: it spins if that pays, and then sleeps.

use std::time::Duration;

use rustix::time::{Itimerspec, TimerfdTimerFlags, Timespec};

use termline_client::service::Spinner;

use super::Engine;
use crate::protocol::Time;

/// `epoll_wait` counts whole milliseconds, so shorter sleeps than this use a timerfd.
const FINE_SLEEP: Duration = Duration::from_millis(20);
/// How long the engine stays awake for the next run or credit of a stream with a small socket buffer.
/// It yields meanwhile, because the thread that it waits for may need its core.
const EXPECTATION: Duration = Duration::from_micros(100);

impl Engine {
    /// Steps until the driver stops. `spin` is how long to stay awake without work, if that is fixed.
    pub fn run(&mut self, spin: Option<Duration>) {
        let mut spinner = Spinner::new(spin);
        while !self.stopped {
            if self.step() == 0 {
                self.await_work(&mut spinner, spin);
            }
        }
    }

    /// Returns after a step that found work.
    fn await_work(&mut self, spinner: &mut Spinner, spin: Option<Duration>) {
        let (began, mut idle) = (self.now(), Duration::ZERO);
        loop {
            let expecting =
                spin != Some(Duration::ZERO) && (self.expecting || self.transport.awaits_credit());
            if spinner.spin(idle) {
                if spin.is_none() {
                    // The thread that ran during a yield may have rung any bell.
                    self.scan_at = Time(0);
                }
            } else if expecting && idle < EXPECTATION {
                std::thread::yield_now();
            } else {
                self.expecting = false;
                self.sleep(Duration::MAX);
            }
            idle = self.now() - began;
            if self.step() > 0 || self.stopped {
                return spinner.finish(idle, true);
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
