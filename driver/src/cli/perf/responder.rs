//! The server's end of one run: it echoes or counts messages, and checks each one.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use termline_client::{Client, EndReason, Error, Event, Subscription};

use super::PerfError;
use super::link::{Arrival, Checker, Outgoing};
use super::wire::{Hello, Signal, Tally, Test, nanos};
use crate::cli::signals::{self, TICK};

const CALLER: &str = "the caller";
/// The least and the most time for which a silent caller keeps its place, whatever it asks for.
const MIN_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_TIMEOUT: Duration = Duration::from_secs(60);
/// The most messages between two looks at the clock.
const BATCH: usize = 1024;

/// Lets one run go on at a time, as two would measure each other.
#[derive(Default)]
pub struct Turns {
    taken: Mutex<bool>,
    freed: Condvar,
}

struct Turn<'a>(&'a Turns);

impl Turns {
    fn take(&self, timeout: Duration) -> Option<Turn<'_>> {
        let waited = self.freed.wait_timeout_while(self.lock(), timeout, |taken| *taken);
        let mut taken = waited.unwrap_or_else(PoisonError::into_inner).0;
        (!std::mem::replace(&mut *taken, true)).then(|| Turn(self))
    }

    fn lock(&self) -> MutexGuard<'_, bool> {
        self.taken.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.0.lock() = false;
        self.0.freed.notify_one();
    }
}

/// A run that a caller has asked for.
pub struct Request {
    pub client: Client,
    pub hello: Hello,
    /// The channels of the run's two streams.
    pub requests: String,
    pub replies: String,
}

impl Request {
    /// Waits for the run's turn, and serves it until the caller closes its stream.
    pub fn serve(self, turns: &Turns) -> Result<(), PerfError> {
        let Self { client, hello, .. } = &self;
        let timeout = hello.timeout().clamp(MIN_TIMEOUT, MAX_TIMEOUT);
        let mut requests = client.subscribe(&self.requests, hello.run.requests())?;
        let replies =
            Outgoing::open(client, (&self.replies, hello.run.replies()), CALLER, timeout)?;
        let (checker, proof) = (Checker::new(CALLER), fastrand::u64(..));
        let mut responder = Responder { replies, checker, proof, test: None, measured_from: None };
        let outcome =
            responder.await_turn(turns).and_then(|_turn| responder.respond(&mut requests));
        if let Err(error) = &outcome {
            let reason =
                if error.is_interrupt() { "it was stopped".into() } else { error.to_string() };
            // Without room for the reason, the caller still sees the stream end.
            let _ = responder.replies.offer(&Signal::Failed(reason).encode());
        }
        outcome
    }
}

struct Responder {
    replies: Outgoing,
    checker: Checker,
    proof: u64,
    test: Option<Test>,
    /// When the test's warm-up ended, and how many messages had come by then.
    measured_from: Option<(Instant, u64)>,
}

impl Responder {
    fn await_turn<'a>(&mut self, turns: &'a Turns) -> Result<Turn<'a>, PerfError> {
        loop {
            if let Some(turn) = turns.take(TICK) {
                return self.replies.signal(&Signal::Turn { proof: self.proof }).map(|()| turn);
            }
            self.check_audience()?;
            self.replies.signal(&Signal::Queued)?;
        }
    }

    fn respond(&mut self, requests: &mut Subscription) -> Result<(), PerfError> {
        let (mut heard_at, mut checked_at) = (Instant::now(), Instant::now());
        loop {
            let mut outcome = Ok(());
            let count = requests.poll_timeout(BATCH, TICK, |event| {
                if outcome.is_ok()
                    && let Err(error) = self.on_event(event)
                {
                    outcome = Err(error);
                }
            })?;
            match outcome {
                Err(PerfError::Gone { reason: EndReason::Closed, .. }) if self.test.is_none() => {
                    return Ok(());
                }
                other => other?,
            }
            let now = Instant::now();
            if count > 0 {
                heard_at = now;
            } else if now - heard_at > self.replies.timeout {
                return Err(self.replies.silence());
            } else if requests.sessions() == 0 && self.replies.publication.receivers() == 0 {
                return Err(PerfError::Deaf(CALLER));
            }
            if count > 0 && now - checked_at >= TICK / 2 {
                checked_at = now;
                self.check_audience()?;
                if self.test == Some(Test::Throughput) {
                    self.replies.signal(&Signal::Alive { received: self.checker.received })?;
                }
            }
        }
    }

    /// Fails after a signal, and if the replies have a second receiver, whose address may be forged.
    fn check_audience(&self) -> Result<(), PerfError> {
        if signals::interrupted() {
            return Err(Error::Interrupted.into());
        }
        if self.replies.publication.receivers() > 1 { Err(PerfError::Overheard) } else { Ok(()) }
    }

    #[inline]
    fn on_event(&mut self, event: Event<'_>) -> Result<(), PerfError> {
        match self.checker.check(event)? {
            Arrival::Message(it) if self.test == Some(Test::RoundTrip) => self.replies.send(it),
            Arrival::Message(_) | Arrival::Nothing => Ok(()),
            Arrival::Signal(signal) => self.on_signal(&signal),
        }
    }

    #[cold]
    fn on_signal(&mut self, signal: &Signal) -> Result<(), PerfError> {
        let received = self.checker.received;
        match (signal, self.test, self.measured_from) {
            (&Signal::Begin { proof, test, size }, None, _) if proof == self.proof => {
                self.test = Some(test);
                self.checker.expect(Some(size as usize));
                self.check_audience()
            }
            (Signal::Measure, Some(_), None) => {
                self.measured_from = Some((Instant::now(), received));
                Ok(())
            }
            (&Signal::End { sent }, Some(_), Some(_)) if sent != received => {
                Err(PerfError::Miscounted { sent, received })
            }
            (Signal::End { .. }, Some(_), Some((since, before))) => {
                let (messages, nanos) = (received - before, nanos(since.elapsed()));
                (self.test, self.measured_from) = (None, None);
                self.checker.expect(None);
                let repairs = self.replies.repairs()?;
                self.replies.signal(&Signal::Tally(Tally { messages, nanos, repairs }))
            }
            _ => Err(PerfError::Garbled(CALLER)),
        }
    }
}
