//! Keeps expired requests from a server.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::FailureNotice;
use super::deferred::Outgoing;
use super::routes::Routes;
use crate::patterns::queue::clock::{Deadline, QueueClock, host_time};
use crate::{Queue, Received};

/// The most that [`coarse_time`] lags, with the kernel's slowest tick.
pub(super) const COARSE_TICK: Duration = Duration::from_millis(10);

/// The monotonic clock as of the kernel's last tick.
#[inline]
pub(super) fn coarse_time() -> Duration {
    let now = clock_gettime(ClockId::MonotonicCoarse);
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

pub(super) struct Expiry {
    clock: QueueClock,
    /// How many requests have been turned away.
    pub count: u64,
    /// The host time at which the last admitted request with a deadline expires.
    end: i128,
}

impl Expiry {
    pub fn new(queue: &Queue) -> Self {
        Self { clock: QueueClock::new(queue), count: 0, end: 0 }
    }

    /// Whether `request` may be served. If not, it is counted and its caller is told.
    #[inline]
    pub fn admits(&mut self, request: &Received, routes: &mut Routes) -> bool {
        request.deadline().is_none_or(|deadline| self.check(deadline, request, routes))
    }

    fn check(&mut self, deadline: Deadline, request: &Received, routes: &mut Routes) -> bool {
        let notice = match self.clock.end_of(deadline) {
            Ok(end) if host_time() < end => {
                self.end = end;
                return true;
            }
            Ok(_) => FailureNotice::Expired,
            Err(_) => FailureNotice::DeadlineUnchecked,
        };
        self.count += 1;
        if let Some((id, number)) = request.reply_id() {
            routes.send(request, id, &Outgoing::Notice(notice, number));
        }
        false
    }

    /// The time that is left of the last admitted request with a deadline.
    pub fn time_left(&self) -> Duration {
        Duration::from_nanos((self.end - host_time()).clamp(0, u64::MAX.into()) as u64)
    }
}
