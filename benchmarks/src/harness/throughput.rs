//! One-way traffic at full speed.

use std::time::{Duration, Instant};

use super::messages::{Checker, Maker, Mark};
use super::{Tally, Watchdog};
use crate::{Pacing, Result, Transport, Workload};

pub(super) fn send(
    transport: &mut impl Transport,
    workload: &Workload,
    pacing: Pacing,
) -> Result<Tally> {
    let (mut maker, streams) = (Maker::new(workload, pacing.burst), workload.streams().0);
    flood(transport, &mut maker, streams, workload.warm_up)?;
    super::send(transport, 0, &maker.mark(0, Mark::Measure))?;
    flood(transport, &mut maker, streams, workload.duration)?;
    finish(transport, &maker, streams)
}

pub(super) fn send_once(
    transport: &mut impl Transport,
    workload: &Workload,
    streams: usize,
) -> Result<Tally> {
    let mut maker = Maker::new(workload, 1);
    super::send(transport, 0, &maker.mark(0, Mark::Measure))?;
    flood(transport, &mut maker, streams, Duration::ZERO)?;
    std::thread::sleep(workload.duration);
    finish(transport, &maker, streams)
}

fn finish(transport: &mut impl Transport, maker: &Maker, streams: usize) -> Result<Tally> {
    for stream in 0..streams {
        super::send(transport, stream, &maker.mark(stream, Mark::End))?;
    }
    transport.do_work()?;
    Ok(Tally { total: maker.total, outcome: None })
}

/// Sends rounds, at least one, until `duration` has passed. A round gives each stream a burst's
/// worth, so that a transport can pack as many messages together however many streams there are.
fn flood(
    transport: &mut impl Transport,
    maker: &mut Maker,
    streams: usize,
    duration: Duration,
) -> Result<()> {
    let end = Instant::now() + duration;
    loop {
        for _ in 0..streams {
            maker.advance();
            for (stream, message) in maker.burst() {
                super::send(transport, stream, message)?;
            }
        }
        transport.do_work()?;
        if Instant::now() >= end {
            return Ok(());
        }
    }
}

pub(super) fn receive(
    transport: &mut impl Transport,
    streams: usize,
    pacing: Pacing,
) -> Result<Tally> {
    let mut checker = Checker::new(streams);
    let mut watchdog = Watchdog::default();
    while !checker.has_ended() {
        let before = checker.messages;
        transport.do_work()?;
        transport.poll(pacing.burst, |stream, message| checker.on_message(stream, message))?;
        checker.verdict()?;
        let found = checker.messages - before;
        if found > 0 {
            watchdog = Watchdog::default();
        } else if watchdog.has_expired() {
            return Err(checker.stalled());
        }
        if found < pacing.back_off_below.saturating_mul(streams) as u64
            && !pacing.back_off.is_zero()
        {
            pause(pacing.back_off.saturating_mul(streams as u32));
        }
    }
    checker.tally()
}

/// Spins by the clock, because the length of a pause instruction differs between processors.
fn pause(duration: Duration) {
    let end = Instant::now() + duration;
    while Instant::now() < end {
        std::hint::spin_loop();
    }
}
