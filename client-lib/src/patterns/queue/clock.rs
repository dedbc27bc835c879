//! The clock that a queue's deadlines are written in: the boot clock of the queue's host.
//!
//! A process on another node never compares that clock with its own. It asks the queue's node for a
//! timestamp, which was taken between the question and the answer, and adds the time that has
//! passed here. That gives the earliest and the latest that the queue's clock can show. A sender
//! uses the earliest and a receiver the latest, so every doubt makes a deadline come sooner.

use std::num::NonZeroU64;
use std::sync::LazyLock;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::{Queue, remote};
use crate::{Client, Error, QueueError, Reason};

/// Two hosts' clocks are taken to differ in rate by at most one part in this many. NTP slews each
/// by at most half of that.
const DRIFT: i128 = 1000;
/// A timestamp is renewed once drift may have taken a hundredth of the time that is left.
const USES_PER_TIME_LEFT: i128 = DRIFT / 100;
/// The shortest time between two renewals, in nanoseconds.
const RENEWAL_INTERVAL: i128 = 1_000_000_000;
/// How long a renewal waits, besides two round trips.
const RENEWAL_TIMEOUT: Duration = Duration::from_millis(500);
/// An answer that took more nanoseconds than this may have been held up, so it is asked for again.
const SLOW_ANSWER: i128 = 100_000_000;

/// A time on the clock of a queue's host, in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deadline(pub(super) NonZeroU64);

impl Deadline {
    /// Zero is not representable, and has passed as surely as one has.
    pub(super) fn at(nanoseconds: u64) -> Self {
        Self(NonZeroU64::new(nanoseconds).unwrap_or(NonZeroU64::MIN))
    }
}

/// Nanoseconds since this host started, suspensions included. All time namespaces get one answer.
pub(crate) fn host_time() -> i128 {
    // The file is missing if the kernel has no time namespaces.
    static OFFSET: LazyLock<i128> = LazyLock::new(|| {
        let offsets = std::fs::read_to_string("/proc/self/timens_offsets");
        offsets.ok().and_then(|text| boot_offset(&text)).unwrap_or(0)
    });
    let now = clock_gettime(ClockId::Boottime);
    i128::from(now.tv_sec) * 1_000_000_000 + i128::from(now.tv_nsec) - *OFFSET
}

fn boot_offset(offsets: &str) -> Option<i128> {
    let line = offsets.lines().find_map(|line| line.strip_prefix("boottime"))?;
    let mut numbers = line.split_whitespace().map(|word| word.parse::<i64>().ok().map(i128::from));
    Some(numbers.next()?? * 1_000_000_000 + numbers.next()??)
}

/// What the queue's clock showed, at least and at most, when this host's clock showed `at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Reading {
    at: i128,
    earliest: i128,
    latest: i128,
}

impl Reading {
    fn exact(now: i128) -> Self {
        Self { at: now, earliest: now, latest: now }
    }

    fn of(timestamp: u64, asked: i128, answered: i128) -> Self {
        let earliest = i128::from(timestamp);
        let latest = Self { at: asked, earliest, latest: earliest }.moved_to(answered).latest;
        Self { at: answered, earliest, latest }
    }

    fn moved_to(self, at: i128) -> Self {
        let passed = at - self.at;
        let drift = passed.abs() / DRIFT;
        Self { at, earliest: self.earliest + passed - drift, latest: self.latest + passed + drift }
    }

    /// Adds what an older reading knows, unless the two contradict each other.
    fn narrowed_by(self, older: Self) -> Self {
        let older = older.moved_to(self.at);
        let (earliest, latest) = (self.earliest.max(older.earliest), self.latest.min(older.latest));
        if earliest <= latest { Self { earliest, latest, ..self } } else { self }
    }

    fn doubt(self) -> i128 {
        self.latest - self.earliest
    }
}

/// One process's view of a queue's clock. It asks nothing until a deadline needs it.
pub(crate) struct QueueClock {
    /// The client that asks and the queue's node, unless the queue is on this host.
    remote: Option<(Client, String)>,
    reading: Option<Reading>,
    /// When the last renewal ended, whether or not it succeeded.
    renewed: i128,
}

impl QueueClock {
    pub fn new(queue: &Queue) -> Self {
        let remote = queue.remote_node().map(|node| (queue.client.uninterruptible(), node.into()));
        Self { remote, reading: None, renewed: 0 }
    }

    /// A deadline that is at most `timeout` from now, or `None` if the clock never gets that far.
    /// Also returns what remains of `timeout`, because the queue's node may have been asked.
    pub fn deadline_in(
        &mut self,
        timeout: Duration,
    ) -> Result<(Option<Deadline>, Duration), Error> {
        let Ok(span) = i64::try_from(timeout.as_nanos()) else { return Ok((None, timeout)) };
        let end = host_time() + i128::from(span);
        let reading = self.read(|_| span.into())?;
        let earliest = if self.remote.is_some() { reading.moved_to(end).earliest } else { end };
        let deadline = Deadline::at(earliest.clamp(0, u64::MAX.into()) as u64);
        Ok((Some(deadline), Duration::from_nanos((end - reading.at).max(0) as u64)))
    }

    /// The [`host_time`] before which `deadline` has surely not passed.
    pub fn end_of(&mut self, deadline: Deadline) -> Result<i128, Error> {
        let left = |reading: Reading| i128::from(deadline.0.get()) - reading.latest;
        let reading = self.read(left)?;
        let drift = if self.remote.is_some() { left(reading).max(0) / DRIFT } else { 0 };
        Ok(reading.at + left(reading) - drift)
    }

    /// Gets a first timestamp, so that no call has to wait for it.
    pub fn prepare(&mut self) -> Result<(), Error> {
        self.read(|_| 0).map(drop)
    }

    /// The clock now. `left` gives the time that is left of the deadline in question.
    fn read(&mut self, left: impl Fn(Reading) -> i128) -> Result<Reading, Error> {
        let now = host_time();
        let Some((client, node)) = &self.remote else { return Ok(Reading::exact(now)) };
        let reading = match self.reading {
            None => {
                let first = ask(client, node, client.options.timeout)?;
                if first.doubt() > SLOW_ANSWER { renew(client, node, first) } else { first }
            }
            Some(old) => {
                let lifetime = USES_PER_TIME_LEFT * left(old.moved_to(now));
                if now - self.renewed < RENEWAL_INTERVAL || now - old.at < lifetime {
                    return Ok(old.moved_to(now));
                }
                renew(client, node, old)
            }
        };
        (self.reading, self.renewed) = (Some(reading), host_time());
        Ok(reading.moved_to(self.renewed))
    }
}

/// If the node does not answer, the old reading is still true, and only less exact.
fn renew(client: &Client, node: &str, old: Reading) -> Reading {
    let timeout = RENEWAL_TIMEOUT + 2 * Duration::from_nanos(old.doubt() as u64);
    ask(client, node, timeout.min(client.options.timeout)).map_or(old, |new| new.narrowed_by(old))
}

fn ask(client: &Client, node: &str, timeout: Duration) -> Result<Reading, Error> {
    let asked = host_time();
    match remote::ask_time(client, node, timeout) {
        Ok(timestamp) => Ok(Reading::of(timestamp, asked, host_time())),
        // This is how a node refuses a command that it does not know.
        Err(Error::Refused { reason: Reason::Invalid, .. }) => {
            Err(QueueError::DeadlinesUnsupported { node: node.into() }.into())
        }
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_namespaces_offset_is_read() {
        let text = "monotonic          77         0\nboottime           -3 500000000\n";
        assert_eq!(boot_offset(text), Some(-2_500_000_000));
        assert_eq!(boot_offset(""), None);
    }

    #[test]
    fn a_reading_brackets_a_clock_with_any_origin_and_a_slightly_different_rate() {
        for (origin, rate) in [(0, 999), (1 << 60, 1001), (12_345, 1000)] {
            let theirs = |ours: i128| origin + ours * rate / 1000;
            for stamped in [1_000_000, 2_000_000, 9_000_000] {
                let first = Reading::of(theirs(stamped) as u64, 1_000_000, 9_000_000);
                let second = Reading::of(theirs(11_000_000) as u64, 10_000_000, 90_000_000);
                let both = second.narrowed_by(first);
                assert!(both.doubt() < 9_000_000, "{both:?}");
                for reading in [first, second, both] {
                    let Reading { at, earliest, latest } = reading.moved_to(5_000_000_000);
                    assert!((earliest..=latest).contains(&theirs(at)), "{reading:?}");
                }
            }
        }
    }
}
