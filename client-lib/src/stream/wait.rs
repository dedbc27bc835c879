//! The wait loop of every blocking call: try, spin if that pays, arm, try once more, and sleep.
//!
//! To arm is to ask a log to ring its bell at the next change. The attempt that follows the arming
//! finds every earlier change, so no wake-up is missed.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use termline_log::Bell;

use super::epoll::Epoll;
use super::spin::Spinner;
use crate::{Error, Interrupter};

/// Calls `attempt` until it returns a value or an error. Returns `None` if the time is up first.
///
/// When its second argument is true, `attempt` must arm before it tries, because the thread sleeps
/// next. `sleeper` picks the means of sleeping out of `state`.
#[inline]
pub(crate) fn until<State, S: Sleep, T>(
    state: &mut State,
    sleeper: impl Fn(&mut State) -> &mut S,
    timer: &mut Timer,
    mut attempt: impl FnMut(&mut State, bool) -> Result<Option<T>, Error>,
) -> Result<Option<T>, Error> {
    if let Some(done) = attempt(state, false)? {
        return Ok(Some(done));
    }
    let (began, mut arm) = (timer.elapsed(), false);
    let mut waited = began;
    let outcome = loop {
        let sleep = sleeper(state);
        if let Err(error) = sleep.check_interrupt() {
            break Err(error);
        } else if waited >= timer.timeout {
            break Ok(None);
        }
        let spun = sleep.spinner().is_some_and(|spinner| spinner.spin(waited - began));
        if arm {
            let left = timer.timeout.saturating_sub(timer.elapsed());
            if let Err(error) = sleep.sleep(Some(left).filter(|it| it.as_secs() < i32::MAX as u64))
            {
                break Err(error);
            }
        }
        arm = !spun && !arm;
        waited = timer.elapsed();
        match attempt(state, arm) {
            Ok(None) => {}
            outcome => break outcome,
        }
    };
    // A call with no time to wait says nothing about how long waits are.
    if let Some(spinner) = sleeper(state).spinner().filter(|_| began < timer.timeout) {
        spinner.finish(waited - began, matches!(outcome, Ok(Some(_))));
    }
    outcome
}

/// The timeout of one blocking call. The clock is read only once the call has to wait.
pub(crate) struct Timer {
    timeout: Duration,
    started: Option<Instant>,
}

impl Timer {
    #[inline]
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, started: None }
    }

    fn elapsed(&mut self) -> Duration {
        let now = Instant::now();
        now - *self.started.get_or_insert(now)
    }
}

/// A means for [`until`] to sleep.
pub(crate) trait Sleep {
    /// Sleeps until there may be news, or `limit` has passed.
    fn sleep(&mut self, limit: Option<Duration>) -> Result<(), Error>;

    /// What decides how long to spin before the first sleep. Without it there is no spinning.
    fn spinner(&mut self) -> Option<&mut Spinner> {
        None
    }

    /// Fails if the call must not wait.
    fn check_interrupt(&self) -> Result<(), Error> {
        Ok(())
    }
}

/// Sleeps on the bells of logs, and on an interrupter's bell.
pub(crate) struct Sleeper {
    spinner: Box<Spinner>,
    /// A replacement must share this interrupter's bell, which the epoll set already has.
    pub interrupter: Interrupter,
    /// Created at the first arming.
    epoll: Option<Epoll>,
    /// The logs' bells in the epoll set. Holding a bell keeps its descriptor number from reuse.
    bells: Vec<Bell>,
    /// Whether a log has been added since the last arming.
    disarmed: bool,
}

impl Sleeper {
    pub fn new(spin: Option<Duration>, interrupter: Interrupter) -> Self {
        Self {
            spinner: Box::new(Spinner::new(spin)),
            interrupter,
            epoll: None,
            // The first sleep may come at any message, and should not allocate.
            bells: Vec::with_capacity(2),
            disarmed: false,
        }
    }

    /// A sleeper for a background thread, which does not spin, and the bell that wakes it.
    /// `action` names what has failed if no bell can be made.
    pub fn with_new_bell(action: &str) -> Result<(Self, Bell), Error> {
        let bell = Bell::new().map_err(|error| Error::io(action, error))?;
        let mut sleeper = Self::new(Some(Duration::ZERO), Interrupter::new(bell.clone()));
        sleeper.watch([])?;
        Ok((sleeper, bell))
    }

    /// Runs the wait loop for an `attempt` that does not borrow the sleeper's owner as a whole.
    #[inline]
    pub fn until<T>(
        &mut self,
        timeout: Duration,
        attempt: impl FnMut(&mut Self, bool) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        until(self, |this| this, &mut Timer::new(timeout), attempt)
    }

    /// Sets the bells that end a sleep. This makes no system call if they are the same as before.
    pub fn watch<'a>(&mut self, bells: impl IntoIterator<Item = &'a Bell>) -> Result<(), Error> {
        let epoll = match &mut self.epoll {
            Some(epoll) => epoll,
            None => {
                let epoll = Epoll::new()?;
                epoll.add(&self.interrupter.bell, 0)?;
                self.epoll.insert(epoll)
            }
        };
        // The wanted bells are moved to the front, in order, so each is usually found at once.
        let mut count = 0;
        for bell in bells {
            let is_it = |other: &Bell| same(bell, other);
            if let Some(offset) = self.bells[count..].iter().position(is_it) {
                self.bells[count..=count + offset].rotate_right(1);
            } else if self.bells.iter().chain([&self.interrupter.bell]).any(is_it) {
                continue;
            } else {
                epoll.add(bell, 0)?;
                self.bells.insert(count, bell.clone());
            }
            count += 1;
        }
        self.bells.drain(count..).for_each(|bell| epoll.remove(&bell));
        self.disarmed = false;
        Ok(())
    }

    /// Lets go of `bell` at once, rather than at the next arming.
    pub fn forget(&mut self, bell: &Bell) {
        self.bells.retain(|other| !same(bell, other));
        self.epoll.iter().for_each(|epoll| epoll.remove(bell));
    }

    /// Skips the next sleep unless an arming comes first. Call this after adding a log to wait on.
    pub fn disarm(&mut self) {
        self.disarmed = true;
    }
}

fn same(one: &Bell, other: &Bell) -> bool {
    one.as_fd().as_raw_fd() == other.as_fd().as_raw_fd()
}

impl Sleep for Sleeper {
    fn sleep(&mut self, limit: Option<Duration>) -> Result<(), Error> {
        self.epoll.as_ref().filter(|_| !self.disarmed).map_or(Ok(()), |epoll| epoll.sleep(limit))
    }

    fn spinner(&mut self) -> Option<&mut Spinner> {
        Some(&mut self.spinner)
    }

    fn check_interrupt(&self) -> Result<(), Error> {
        self.interrupter.check()
    }
}

/// State that threads of this process share, and can wait on.
///
/// A [`Sleeper`] serves one thread and costs a descriptor. A monitor serves any number of threads
/// at once and costs none.
#[derive(Default)]
pub(crate) struct Monitor<T> {
    state: Mutex<T>,
    changed: Condvar,
}

impl<T> Monitor<T> {
    pub fn new(state: T) -> Self {
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        lock(&self.state)
    }

    pub fn notify_one(&self) {
        self.changed.notify_one();
    }

    pub fn notify_all(&self) {
        self.changed.notify_all();
    }

    /// Runs the wait loop. The lock is held except during sleep, so there is nothing to arm.
    pub fn until<R>(
        &self,
        timeout: Duration,
        mut attempt: impl FnMut(&mut T) -> Result<Option<R>, Error>,
    ) -> Result<Option<R>, Error> {
        let mut locked = Locked { guard: Some(self.lock()), changed: &self.changed };
        let attempt = |locked: &mut Locked<'_, T>, arm: bool| {
            locked.guard.as_deref_mut().filter(|_| !arm).map_or(Ok(None), &mut attempt)
        };
        until(&mut locked, |this| this, &mut Timer::new(timeout), attempt)
    }
}

struct Locked<'a, T> {
    /// `None` only during sleep.
    guard: Option<MutexGuard<'a, T>>,
    changed: &'a Condvar,
}

impl<T> Sleep for Locked<'_, T> {
    fn sleep(&mut self, limit: Option<Duration>) -> Result<(), Error> {
        let limit = limit.unwrap_or(Duration::MAX);
        let waited = self.guard.take().map(|guard| self.changed.wait_timeout(guard, limit));
        self.guard = waited.map(|waited| waited.unwrap_or_else(PoisonError::into_inner).0);
        Ok(())
    }
}

/// No code that can panic runs under the client's locks, so poisoning is ignored.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
