//! The threads that receive for the members, check what they get, and count it together.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use termline_benchmarks::Result;
use termline_benchmarks::rounds::check_signals;
use termline_client::Error;
use termline_client::group::{Group, GroupError, GroupEvent};

/// How long any one step may take.
pub const STALL: Duration = Duration::from_secs(30);

pub struct Audience {
    /// The events that are awaited, less those that have been received. Relaxed: it publishes
    /// nothing but itself.
    missing: Arc<AtomicI64>,
    /// Carries the time of the last awaited event, or a failure.
    sender: Sender<Result<Instant>>,
    reports: Receiver<Result<Instant>>,
}

impl Audience {
    pub fn new() -> Self {
        let (sender, reports) = channel();
        Self { missing: Arc::default(), sender, reports }
    }

    /// Receives for `member` until it has left or its driver has stopped.
    pub fn add(&self, member: Arc<Group>) -> Result<()> {
        let (missing, reports) = (Arc::clone(&self.missing), self.sender.clone());
        // A report fails only if the round is over.
        std::thread::Builder::new().spawn(move || {
            let count = || {
                if missing.fetch_sub(1, Relaxed) == 1 {
                    _ = reports.send(Ok(Instant::now()));
                }
            };
            listen(&member, count).unwrap_or_else(|error| _ = reports.send(Err(error)));
        })?;
        Ok(())
    }

    /// Waits until the members together have received `events` more than the earlier calls waited
    /// for. Returns the seconds from `began` until the last of them.
    pub fn wait(&self, events: usize, began: Instant) -> Result<f64> {
        check_signals()?;
        let events = i64::try_from(events)?;
        let ended = match self.missing.fetch_add(events, Relaxed) + events {
            ..0 => return Err("the members have received too much".into()),
            0 => Instant::now(),
            1.. => self.reports.recv_timeout(STALL).map_err(|_: RecvTimeoutError| {
                format!("{} events are missing after {STALL:?}", self.missing.load(Relaxed))
            })??,
        };
        Ok((ended - began).as_secs_f64())
    }
}

/// Checks that each sender's messages are numbered without a gap, and calls `count` for each event.
fn listen(member: &Group, count: impl Fn()) -> Result<()> {
    let mut last = BTreeMap::new();
    loop {
        match member.recv(Duration::MAX) {
            Ok(GroupEvent::Message(message)) => {
                let number = *message.payload.first_chunk().ok_or("a message was cut")?;
                let (number, from) = (u64::from_le_bytes(number), message.from);
                if let Some(last) = last.insert(from, number).filter(|last| last + 1 != number) {
                    return Err(format!("message {number} of member {from} follows {last}").into());
                }
            }
            Ok(_) => {}
            Err(Error::Group(GroupError::Left)) => return Ok(()),
            Err(error) => return Err(error.into()),
        }
        count();
    }
}
