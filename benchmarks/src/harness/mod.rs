//! The loops that every transport runs. They know nothing of processes.

mod blocking;
mod messages;
mod round_trip;
#[cfg(test)]
mod tests;
mod throughput;

use std::time::{Duration, Instant};

pub use blocking::Inbox;
pub(crate) use messages::HEADER_LENGTH;
use serde::{Deserialize, Serialize};

use crate::{Outcome, Pacing, Pattern, Result, Transport, Workload};

/// How long a side goes without progress before it gives up.
pub(crate) const STALL: Duration = Duration::from_secs(10);

/// What one side has to say when its loop is over.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Tally {
    /// Every message that it sent or, on the sink, received. The warm-up counts.
    pub total: u64,
    /// Present on the side that measures.
    pub outcome: Option<Outcome>,
}

pub(crate) fn source(transport: &mut impl Transport, workload: &Workload) -> Result<Tally> {
    match workload.pattern {
        Pattern::Throughput { pacing, .. } => throughput::send(transport, workload, pacing),
        Pattern::Blocking => blocking::send(transport, workload),
        Pattern::Quiet { streams } => throughput::send_once(transport, workload, streams),
        Pattern::RoundTrip => round_trip::ping(transport, workload),
        Pattern::FixedRate { rate } => round_trip::ping_at(transport, workload, rate),
    }
}

pub(crate) fn sink(transport: &mut impl Transport, workload: &Workload) -> Result<Tally> {
    match workload.pattern {
        Pattern::Throughput { streams, pacing } => throughput::receive(transport, streams, pacing),
        Pattern::Blocking => blocking::receive(transport),
        Pattern::Quiet { streams } => throughput::receive(transport, streams, Pacing::default()),
        Pattern::RoundTrip => round_trip::echo(transport, workload, false),
        Pattern::FixedRate { .. } => round_trip::echo(transport, workload, true),
    }
}

/// Sends one message, spinning while there is no room.
#[inline(always)]
fn send(transport: &mut impl Transport, stream: usize, message: &[u8]) -> Result<()> {
    if transport.try_send(stream, message)? { Ok(()) } else { retry(transport, stream, message) }
}

/// Inlined, this loop makes the compiler prepare for it on the stack before every first try.
#[cold]
#[inline(never)]
fn retry(transport: &mut impl Transport, stream: usize, message: &[u8]) -> Result<()> {
    let mut watchdog = Watchdog::default();
    loop {
        transport.do_work()?;
        if watchdog.has_expired() {
            return Err(format!("stream {stream} had no room for {STALL:?}").into());
        }
        std::hint::spin_loop();
        if transport.try_send(stream, message)? {
            return Ok(());
        }
    }
}

/// Bounds one spinning wait. A short wait never reads the clock.
#[derive(Default)]
struct Watchdog {
    turns: u32,
    since: Option<Instant>,
}

impl Watchdog {
    #[inline]
    fn has_expired(&mut self) -> bool {
        self.turns = self.turns.wrapping_add(1);
        self.turns.is_multiple_of(1024)
            && self.since.get_or_insert_with(Instant::now).elapsed() > STALL
    }
}
