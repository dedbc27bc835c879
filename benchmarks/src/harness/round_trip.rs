//! Messages that are sent back, and timed.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::messages::{Checker, Maker, Mark};
use super::{STALL, Tally, Watchdog, send};
use crate::{Latency, Outcome, Result, Transport, Workload};

/// Sends each message when the one before has come back.
pub(super) fn ping(transport: &mut impl Transport, workload: &Workload) -> Result<Tally> {
    let (mut maker, mut checker) = (Maker::new(workload, 1), Checker::new(1));
    let mut samples = Samples::new()?;
    let warm_at = Instant::now() + workload.warm_up;
    loop {
        maker.advance();
        let sent_at = Instant::now();
        send(transport, 0, maker.first())?;
        spin_for_one(transport, &mut checker, |_| {})?;
        let now = Instant::now();
        if sent_at >= warm_at && samples.add(sent_at, now, maker.first()) >= workload.duration {
            return finish(transport, &maker, &samples);
        }
    }
}

/// Sends each message when it is due, however many are in flight.
pub(super) fn ping_at(
    transport: &mut impl Transport,
    workload: &Workload,
    rate: u32,
) -> Result<Tally> {
    let (mut maker, mut checker) = (Maker::new(workload, 1), Checker::new(1));
    let mut samples = Samples::new()?;
    let count = |time: Duration| (time.as_secs_f64() * f64::from(rate)).round() as u64;
    let warm_up = count(workload.warm_up);
    let total = warm_up + count(workload.duration).max(1);
    let start = Instant::now();
    let due = |number: u64| start + Duration::from_secs(number) / rate;
    let (mut sent, mut heard_at) = (0, start);
    while checker.messages < total {
        let now = Instant::now();
        if now > heard_at.max(due(checker.messages)) + STALL {
            return Err(checker.stalled());
        }
        let timeout = if sent < total { due(sent).saturating_duration_since(now) } else { STALL };
        if timeout.is_zero() {
            if maker.total == sent {
                maker.advance();
            }
            // A refusal is not waited out here: the echo may itself be waiting for room.
            sent += u64::from(transport.try_send(0, maker.first())?);
            transport.do_work()?;
        }
        transport.poll_blocking(usize::MAX, timeout, |stream, message| {
            heard_at = Instant::now();
            if checker.messages >= warm_up {
                samples.add(due(checker.messages), heard_at, message);
            }
            checker.on_message(stream, message);
        })?;
        checker.verdict()?;
    }
    finish(transport, &maker, &samples)
}

fn finish(transport: &mut impl Transport, maker: &Maker, samples: &Samples) -> Result<Tally> {
    send(transport, 0, &maker.mark(0, Mark::End))?;
    transport.do_work()?;
    Ok(Tally { total: maker.total, outcome: Some(samples.outcome()) })
}

/// Sends every message back.
pub(super) fn echo(
    transport: &mut impl Transport,
    workload: &Workload,
    blocking: bool,
) -> Result<Tally> {
    let mut checker = Checker::new(1);
    let mut reply = Vec::with_capacity(workload.max_size());
    loop {
        reply.clear();
        let keep = |message: &[u8]| reply.extend_from_slice(message);
        if blocking {
            block_for_one(transport, &mut checker, keep)?;
        } else {
            spin_for_one(transport, &mut checker, keep)?;
        }
        if checker.has_ended() {
            return Ok(Tally { total: checker.messages, outcome: None });
        }
        send(transport, 0, &reply)?;
        transport.do_work()?;
    }
}

#[inline]
fn spin_for_one(
    transport: &mut impl Transport,
    checker: &mut Checker,
    mut handler: impl FnMut(&[u8]),
) -> Result<()> {
    let (mut watchdog, mut found) = (Watchdog::default(), false);
    loop {
        transport.do_work()?;
        transport.poll(1, |stream, message| {
            checker.on_message(stream, message);
            handler(message);
            found = true;
        })?;
        if found {
            return checker.verdict();
        }
        if watchdog.has_expired() {
            return Err(checker.stalled());
        }
        std::hint::spin_loop();
    }
}

fn block_for_one(
    transport: &mut impl Transport,
    checker: &mut Checker,
    mut handler: impl FnMut(&[u8]),
) -> Result<()> {
    let (deadline, mut found) = (Instant::now() + STALL, false);
    while !found {
        let left = deadline.checked_duration_since(Instant::now());
        transport.poll_blocking(1, left.ok_or_else(|| checker.stalled())?, |stream, message| {
            checker.on_message(stream, message);
            handler(message);
            found = true;
        })?;
    }
    checker.verdict()
}

/// The measured round trips.
struct Samples {
    times: Histogram<u64>,
    bytes: u64,
    start: Option<Instant>,
    elapsed: Duration,
}

impl Samples {
    fn new() -> Result<Self> {
        // Fixed bounds, up to an hour, so that recording never allocates.
        let times = Histogram::new_with_bounds(1, 3_600_000_000_000, 3)?;
        Ok(Self { times, bytes: 0, start: None, elapsed: Duration::ZERO })
    }

    /// Records a round trip, and returns the time since the first began.
    #[inline]
    fn add(&mut self, from: Instant, to: Instant, message: &[u8]) -> Duration {
        self.times.saturating_record((to - from).as_nanos() as u64);
        self.bytes += message.len() as u64;
        self.elapsed = to - *self.start.get_or_insert(from);
        self.elapsed
    }

    fn outcome(&self) -> Outcome {
        Outcome {
            messages: self.times.len(),
            bytes: self.bytes,
            seconds: self.elapsed.as_secs_f64(),
            latency: Some(Latency::of(&self.times)),
            footprint: Default::default(),
        }
    }
}
