//! The tests, as the caller runs them.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use termline_client::Error;
use termline_client::service::units::show_size;

use super::PerfError;
use super::call::{Call, SERVER};
use super::link::Arrival;
use super::progress::Progress;
use super::report::{Repaired, RoundTrips, Throughput};
use super::wire::{HEADER_LENGTH, Repairs, Signal, Tally, Test, nanos};
use crate::cli::console::note;
use crate::cli::signals;

/// The sender reads the clock once for each burst of at most this many messages, or bytes.
const BURST: (usize, usize) = (256, 256 << 10);
/// How long after its end a test at a fixed rate may still send what is overdue.
const OVERTIME: Duration = Duration::from_secs(1);
/// How long to wait for an echo before offering a refused message again.
const RETRY: Duration = Duration::from_millis(1);

/// How long each test takes.
#[derive(Clone, Copy)]
pub struct Timing {
    pub warm_up: Duration,
    pub duration: Duration,
}

pub struct Tester<'a> {
    call: Call,
    timing: Timing,
    progress: &'a Progress,
    /// The message that is sent next, once it has been given its number.
    message: Vec<u8>,
    /// How many messages of this test have been sent.
    sent: u64,
    /// The repairs in both directions, up to the end of the last test.
    repairs: Repairs,
}

impl<'a> Tester<'a> {
    pub fn new(call: Call, timing: Timing, progress: &'a Progress) -> Self {
        Self { call, timing, progress, message: Vec::new(), sent: 0, repairs: Repairs::default() }
    }

    /// Times round trips: one at a time, or at `rate` a second.
    pub fn round_trips(&mut self, size: usize, rate: Option<u32>) -> Result<RoundTrips, PerfError> {
        // Three digits, up to a day. With fixed bounds, recording never allocates.
        let mut times = Histogram::new_with_max(86_400_000_000_000, 3).expect("valid bounds");
        let (tally, repaired) = self.test(Test::RoundTrip, size, |this| match rate {
            Some(rate) => this.ping_at(rate, &mut times),
            None => this.ping(&mut times),
        })?;
        if tally.messages != times.len() {
            return Err(PerfError::Miscounted { sent: tally.messages, received: times.len() });
        }
        Ok(RoundTrips::new(size, rate, &times, repaired))
    }

    /// Sends as fast as the server takes messages. The figures are the server's.
    pub fn throughput(&mut self, size: usize) -> Result<Throughput, PerfError> {
        let (tally, repaired) = self.test(Test::Throughput, size, |this| {
            this.flood(this.timing.warm_up)?;
            this.signal(&Signal::Measure)?;
            this.flood(this.timing.duration)
        })?;
        Ok(Throughput::new(size, &tally, repaired))
    }

    /// Runs `traffic` as one test, and waits until the server has confirmed all of it.
    fn test(
        &mut self,
        test: Test,
        size: usize,
        traffic: impl FnOnce(&mut Self) -> Result<(), PerfError>,
    ) -> Result<(Tally, Repaired), PerfError> {
        // Random bytes, in case a tunnel on the way compresses.
        self.message.resize(size, 0);
        fastrand::fill(&mut self.message);
        self.sent = 0;
        self.call.replies.checker.expect(Some(size).filter(|_| test == Test::RoundTrip));
        self.progress.begin(test, size);
        self.signal(&Signal::Begin { proof: self.call.proof, test, size: size as u32 })
            .and_then(|()| traffic(self))
            .and_then(|()| self.finish())
            .map_err(|error| self.call.replies.explain(error))
    }

    fn finish(&mut self) -> Result<(Tally, Repaired), PerfError> {
        self.signal(&Signal::End { sent: self.sent })?;
        let tally = loop {
            match self.call.replies.next_signal(self.call.requests.timeout)? {
                Some(Signal::Tally(tally)) if tally.messages <= self.sent => break tally,
                Some(Signal::Alive { received }) => self.progress.confirmed(received),
                Some(_) => return Err(PerfError::Garbled(SERVER)),
                None => return Err(self.call.requests.silence()),
            }
        };
        let Some(ours) = self.call.requests.repairs()? else {
            return Ok((tally, Repaired::default()));
        };
        let (theirs, before) = (tally.repairs.unwrap_or_default(), self.repairs);
        self.repairs = Repairs {
            naks: ours.naks.saturating_add(theirs.naks),
            bytes_resent: ours.bytes_resent.saturating_add(theirs.bytes_resent),
        };
        let repaired = Repaired {
            naks: Some(self.repairs.naks.saturating_sub(before.naks)),
            bytes_resent: Some(self.repairs.bytes_resent.saturating_sub(before.bytes_resent)),
        };
        Ok((tally, repaired))
    }

    /// Sends each message when the one before has come back.
    fn ping(&mut self, times: &mut Histogram<u64>) -> Result<(), PerfError> {
        self.ping_for(self.timing.warm_up, times)?;
        times.reset();
        self.signal(&Signal::Measure)?;
        self.ping_for(self.timing.duration, times)
    }

    fn ping_for(&mut self, time: Duration, times: &mut Histogram<u64>) -> Result<(), PerfError> {
        let end = Instant::now() + time;
        loop {
            self.number();
            let sent_at = Instant::now();
            self.call.requests.send(&self.message)?;
            self.sent += 1;
            if !self.await_echo(self.call.requests.timeout)? {
                return Err(self.call.requests.silence());
            }
            let now = Instant::now();
            times.saturating_record(nanos(now - sent_at));
            self.progress.confirmed(self.sent);
            check_signals()?;
            if now >= end {
                return Ok(());
            }
        }
    }

    /// Sends each message when it is due, however many are in flight, and times it from then. So a
    /// stall counts against every message that it delays.
    fn ping_at(&mut self, rate: u32, times: &mut Histogram<u64>) -> Result<(), PerfError> {
        let count = |time: Duration| (time.as_secs_f64() * f64::from(rate)).round() as u64;
        let (mut warm_up, wanted) =
            (count(self.timing.warm_up), count(self.timing.duration).max(1));
        let start = Instant::now();
        let due = |number: u64| start + Duration::from_secs(number) / rate;
        let (mut total, mut heard_at, mut measuring) = (warm_up + wanted, start, false);
        let [warm_by, done_by] = [warm_up, total].map(|number| due(number) + OVERTIME);
        let timeout = self.call.requests.timeout;
        while self.call.replies.checker.received < total {
            let (now, echoed) = (Instant::now(), self.call.replies.checker.received);
            if now > heard_at.max(due(echoed)) + timeout {
                return Err(self.call.requests.silence());
            }
            if now > warm_by && self.sent < warm_up {
                (warm_up, total) = (self.sent, self.sent + wanted);
            }
            if now > done_by && total > self.sent.max(warm_up + 1) {
                total = self.sent.max(warm_up + 1);
                // Every echo may be here by now.
                continue;
            }
            let mut wait = if self.sent < total { due(self.sent) - now } else { timeout };
            if wait.is_zero() && self.sent == warm_up && !measuring {
                measuring = self.call.requests.offer(&Signal::Measure.encode())?;
                wait = if measuring { wait } else { RETRY };
            }
            if wait.is_zero() && !self.try_send()? {
                wait = RETRY;
            }
            // A sender that is behind must not leave the echoes waiting.
            while self.await_echo(std::mem::take(&mut wait))? {
                heard_at = Instant::now();
                let echoed = self.call.replies.checker.received;
                if echoed > warm_up {
                    times.saturating_record(nanos(heard_at - due(echoed - 1)));
                }
                self.progress.confirmed(echoed);
            }
            check_signals()?;
        }
        if times.len() < wanted {
            let (done, size) = (times.len(), show_size(self.message.len() as u64));
            let line =
                format!("warning: sent only {done} of {wanted} messages of {size}; lower --rate");
            self.progress.aside(|| note(line));
        }
        Ok(())
    }

    /// Sends the next message unless that could wait for a server which waits for this end to read.
    fn try_send(&mut self) -> Result<bool, PerfError> {
        self.number();
        let Call { requests, replies, .. } = &mut self.call;
        let sent = if self.message.len() <= requests.publication.max_offer() {
            requests.offer(&self.message)?
        } else {
            replies.checker.received == self.sent && requests.send(&self.message).map(|()| true)?
        };
        self.sent += u64::from(sent);
        Ok(sent)
    }

    /// Whether the next echo came within `timeout`.
    #[inline]
    fn await_echo(&mut self, timeout: Duration) -> Result<bool, PerfError> {
        match self.call.replies.next(timeout)? {
            Some(Arrival::Message(_)) => Ok(true),
            Some(_) => Err(PerfError::Garbled(SERVER)),
            None => Ok(false),
        }
    }

    fn flood(&mut self, time: Duration) -> Result<(), PerfError> {
        let (end, burst) =
            (Instant::now() + time, (BURST.1 / self.message.len()).clamp(1, BURST.0));
        loop {
            for _ in 0..burst {
                self.number();
                while let Err(error) = self.call.requests.send(&self.message) {
                    self.bear(error)?;
                }
                self.sent += 1;
            }
            self.hear_alive()?;
            check_signals()?;
            if Instant::now() >= end {
                return Ok(());
            }
        }
    }

    fn signal(&mut self, signal: &Signal) -> Result<(), PerfError> {
        while let Err(error) = self.call.requests.signal(signal) {
            self.bear(error)?;
        }
        Ok(())
    }

    /// Passes a send's error on, unless the send only timed out behind a slow link that still moves.
    #[cold]
    fn bear(&mut self, error: PerfError) -> Result<(), PerfError> {
        let moves = matches!(error, PerfError::Silent { .. }) && self.hear_alive()?;
        if moves { Ok(()) } else { Err(error) }
    }

    /// Takes the server's signs of life, and returns whether there were any.
    fn hear_alive(&mut self) -> Result<bool, PerfError> {
        let mut heard = false;
        while let Some(signal) = self.call.replies.next_signal(Duration::ZERO)? {
            let Signal::Alive { received } = signal else { return Err(PerfError::Garbled(SERVER)) };
            self.progress.confirmed(received);
            heard = true;
        }
        Ok(heard)
    }

    #[inline]
    fn number(&mut self) {
        self.message[..HEADER_LENGTH].copy_from_slice(&self.sent.to_le_bytes());
    }
}

/// A call that never has to wait does not see the interrupter.
#[inline]
fn check_signals() -> Result<(), PerfError> {
    if signals::interrupted() { Err(Error::Interrupted.into()) } else { Ok(()) }
}
