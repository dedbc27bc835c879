//! One-way traffic at full speed, in which both sides sleep when they have to wait.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::messages::{Checker, Maker, Mark};
use super::{STALL, Tally};
use crate::{Pacing, Result, Transport, Workload};

/// The sender reads the clock once for each burst, so a burst of long messages is kept short.
const MOST_BURST_BYTES: usize = 1 << 20;

pub(super) fn send(transport: &mut impl Transport, workload: &Workload) -> Result<Tally> {
    let burst = (MOST_BURST_BYTES / workload.mean_size()).clamp(1, Pacing::default().burst);
    let mut maker = Maker::new(workload, burst);
    for (duration, mark) in [(workload.warm_up, Mark::Measure), (workload.duration, Mark::End)] {
        let end = Instant::now() + duration;
        loop {
            maker.advance();
            for (_, message) in maker.burst() {
                send_one(transport, message)?;
            }
            transport.do_work()?;
            if Instant::now() >= end {
                break;
            }
        }
        send_one(transport, &maker.mark(0, mark))?;
    }
    transport.do_work()?;
    Ok(Tally { total: maker.total, outcome: None })
}

#[inline(always)]
fn send_one(transport: &mut impl Transport, message: &[u8]) -> Result<()> {
    if transport.send_blocking(message, STALL)? { Ok(()) } else { retry(transport, message) }
}

#[cold]
#[inline(never)]
fn retry(transport: &mut impl Transport, message: &[u8]) -> Result<()> {
    let deadline = Instant::now() + STALL;
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        if transport.send_blocking(message, left)? {
            return Ok(());
        }
    }
    Err(format!("the stream had no room for {STALL:?}").into())
}

pub(super) fn receive(transport: &mut impl Transport) -> Result<Tally> {
    if let Some(inbox) = transport.inbox() {
        return inbox.await_end();
    }
    let (mut checker, limit) = (Checker::new(1), Pacing::default().burst);
    // Set by the first poll that finds nothing, so that the others need not read the clock.
    let mut deadline = None;
    while !checker.has_ended() {
        let before = checker.messages;
        let left = time_left(deadline).ok_or_else(|| checker.stalled())?;
        transport
            .poll_blocking(limit, left, |stream, message| checker.on_message(stream, message))?;
        checker.verdict()?;
        deadline = (checker.messages == before)
            .then(|| deadline.unwrap_or_else(|| Instant::now() + STALL));
    }
    checker.tally()
}

#[inline]
fn time_left(deadline: Option<Instant>) -> Option<Duration> {
    deadline.map_or(Some(STALL), |deadline| deadline.checked_duration_since(Instant::now()))
}

/// Checks and counts messages on a transport's own thread. See [`Transport::inbox`].
#[derive(Clone)]
pub struct Inbox(Arc<(Mutex<Checker>, Condvar)>);

impl Default for Inbox {
    fn default() -> Self {
        Self(Arc::new((Mutex::new(Checker::new(1)), Condvar::new())))
    }
}

impl Inbox {
    /// Takes the next message of the stream.
    #[inline]
    pub fn deliver(&self, message: &[u8]) {
        let mut checker = self.checker();
        checker.on_message(0, message);
        if checker.is_over() {
            self.0.1.notify_one();
        }
    }

    #[inline]
    fn checker(&self) -> MutexGuard<'_, Checker> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn await_end(&self) -> Result<Tally> {
        let mut checker = self.checker();
        while !checker.is_over() {
            let before = checker.messages;
            let woken = self.0.1.wait_timeout_while(checker, STALL, |checker| !checker.is_over());
            checker = woken.unwrap_or_else(PoisonError::into_inner).0;
            if checker.messages == before && !checker.is_over() {
                return Err(checker.stalled());
            }
        }
        checker.verdict()?;
        checker.tally()
    }
}
