//! Calling a node again until it answers. A call blocks, so it has a thread of its own, and the
//! follower keeps to its timeouts and its event loop meanwhile.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use super::history::replaced;
use super::link::{Call, Failure, Link, Stamp};
use crate::patterns::node::random;
use crate::patterns::replay::wire::Fault;
use crate::stream::wait::{Sleeper, lock};
use crate::stream::watch::Watch;
use crate::{Error, Interrupter, Reason};

/// The shortest and longest pause before a call. Each is shortened at random by up to a half, so
/// that the followers of one node do not call together.
const MIN_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// The longest wait for an answer. A request to a node that has just gone is never answered.
const MAX_CALL: Duration = Duration::from_secs(5);

/// The thread's result. Dropping this ends the thread.
pub(super) struct Redial {
    outcome: Arc<Mutex<Option<Result<Link, Fault>>>>,
    stop: Interrupter,
}

impl Redial {
    /// Starts the thread, which notifies `watch` when it has finished. The recording must still
    /// have the message `witness`. The node has been lost for `lost_for` already.
    pub fn start(
        call: Call,
        witness: Option<Stamp>,
        lost_for: Duration,
        watch: Arc<Watch>,
    ) -> Result<Self, Error> {
        let call = Call { client: call.client.uninterruptible(), ..call };
        let redial = Self { outcome: Arc::default(), stop: call.client.interrupter() };
        let mut sleeper = Sleeper::new(Some(Duration::ZERO), call.client.interrupter());
        sleeper.watch([])?;
        let outcome = Arc::clone(&redial.outcome);
        let body = move || {
            let link = keep_calling(&call, witness, lost_for, sleeper);
            *lock(&outcome) = Some(link);
            watch.notify();
        };
        let thread = thread::Builder::new().name("termline-redial".into()).spawn(body);
        thread.map_err(|error| Error::io("start a thread to reconnect the replay", error))?;
        Ok(redial)
    }

    pub fn take(&self) -> Option<Result<Link, Fault>> {
        lock(&self.outcome).take()
    }
}

impl Drop for Redial {
    fn drop(&mut self) {
        self.stop.interrupt();
    }
}

fn keep_calling(
    call: &Call,
    witness: Option<Stamp>,
    lost_for: Duration,
    mut sleeper: Sleeper,
) -> Result<Link, Fault> {
    let (began, limit) = (Instant::now(), call.options.max_outage.unwrap_or(Duration::MAX));
    let left = || limit.saturating_sub(lost_for + began.elapsed());
    let (mut pause, mut cause) = (MIN_PAUSE, String::from("the node is out of reach"));
    while !left().is_zero() {
        let shortened = pause - pause / 512 * u32::from(random() as u8);
        let slept = sleeper.until(shortened.min(left()), |_, _| Ok(None::<()>));
        let timeout = left().clamp(MIN_PAUSE, MAX_CALL);
        match slept.map_err(Failure::from).and_then(|_| call_once(call, witness, timeout)) {
            Ok(link) => return Ok(link),
            Err(Failure::Fault(fault)) => return Err(fault),
            Err(Failure::Circuit(error)) if may_pass(&error) => cause = error.to_string(),
            Err(Failure::Circuit(error)) => return Err(Fault::Other(error.to_string())),
        }
        pause = (pause * 2).min(MAX_PAUSE);
    }
    Err(Fault::Other(format!("it was not back within the limit of {limit:?}: {cause}")))
}

fn call_once(call: &Call, witness: Option<Stamp>, timeout: Duration) -> Result<Link, Failure> {
    call.client.reconnect(Duration::ZERO)?;
    if let Some(known) = witness
        && Link::probe(call, known.sequence, timeout)?.is_some_and(|found| found != known)
    {
        return Err(Failure::Fault(replaced(known)));
    }
    Link::open(call, timeout)
}

/// Whether a later call may succeed with nobody changing a setting or a program.
fn may_pass(error: &Error) -> bool {
    !matches!(
        error,
        Error::Interrupted
            | Error::Version { .. }
            | Error::ForeignPath { .. }
            | Error::Channel(_)
            | Error::Refused { reason: Reason::Invalid | Reason::NotFound, .. }
    )
}
