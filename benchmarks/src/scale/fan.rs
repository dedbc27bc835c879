//! One sender and many receivers, each on a thread. Every receiver checks every message's number.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use termline_benchmarks::rounds::{check_signals, median};
use termline_benchmarks::{Pacing, Result, Transport};

use super::ends::STALL;

pub const SMALL: usize = 32;
pub const LARGE: usize = 1376;

/// Flags in a message's first word, below which is its number.
const ANSWER: u64 = 1 << 63;
const LAST: u64 = 1 << 62;

pub struct Figures {
    /// The median time from before a lone message is sent until the last receiver has it.
    pub reach_ns: f64,
    /// Short messages a second, summed over the receivers.
    pub deliveries: f64,
    /// Bytes of long messages a second, summed over the receivers.
    pub byte_rate: f64,
}

pub fn measure<T: Transport + Send>(
    sender: T,
    receivers: Vec<T>,
    duration: Duration,
) -> Result<Figures> {
    let (count, arrivals, (report, reports)) = (receivers.len(), &AtomicUsize::new(0), channel());
    std::thread::scope(|scope| {
        for mut receiver in receivers {
            let report = report.clone();
            scope.spawn(move || {
                if let Err(error) = receive(&mut receiver, (arrivals, count), &report) {
                    // Nobody listens once the sender has failed.
                    let _ = report.send(Err(error));
                }
            });
        }
        let mut source = Source { sender, reports, message: [0xa5; LARGE], sent: 0 };
        let figures = source.run(count as f64, duration);
        let ended = source.confirm(LAST);
        figures.and_then(|figures| ended.map(|_| figures))
    })
}

/// The last of `count` receivers to get a message with [`ANSWER`] reports the time.
fn receive(
    receiver: &mut impl Transport,
    (arrivals, count): (&AtomicUsize, usize),
    report: &Sender<Result<Instant>>,
) -> Result<()> {
    let (mut expected, mut flags, mut in_order) = (0, 0, true);
    while flags & LAST == 0 {
        flags = 0;
        receiver.poll(Pacing::default().burst, |_, message| {
            let word = message.first_chunk().map_or(u64::MAX, |word| u64::from_le_bytes(*word));
            in_order &=
                word & !(ANSWER | LAST) == expected && matches!(message.len(), SMALL | LARGE);
            (expected, flags) = (expected + 1, flags | word);
        })?;
        if !in_order {
            return Err(format!("a message before number {expected} is not in its place").into());
        }
        // Relaxed: the count publishes no other data.
        if flags & ANSWER != 0 && (arrivals.fetch_add(1, Relaxed) + 1).is_multiple_of(count) {
            report.send(Ok(Instant::now()))?;
        }
    }
    Ok(())
}

struct Source<T> {
    sender: T,
    reports: Receiver<Result<Instant>>,
    message: [u8; LARGE],
    sent: u64,
}

impl<T: Transport> Source<T> {
    fn run(&mut self, receivers: f64, duration: Duration) -> Result<Figures> {
        let mut rate = |size| {
            self.flood(size, duration / 4)?;
            Result::Ok(self.flood(size, duration)? * receivers)
        };
        let (byte_rate, deliveries) = (rate(LARGE)? * LARGE as f64, rate(SMALL)?);
        let (end, mut times) = (Instant::now() + duration, Vec::new());
        while times.is_empty() || Instant::now() < end {
            let sent_at = Instant::now();
            times.push((self.confirm(0)? - sent_at).as_nanos() as f64);
        }
        Ok(Figures { reach_ns: median(times), deliveries, byte_rate })
    }

    /// Messages a second, until every receiver has them all.
    fn flood(&mut self, size: usize, duration: Duration) -> Result<f64> {
        let (started, before) = (Instant::now(), self.sent);
        while self.sent == before || started.elapsed() < duration {
            (0..Pacing::default().burst).try_for_each(|_| self.send(size, 0))?;
            self.sender.do_work()?;
            check_signals()?;
        }
        Ok((self.sent - before) as f64 / (self.confirm(0)? - started).as_secs_f64())
    }

    /// Sends a short message, and returns when the last receiver got it.
    fn confirm(&mut self, flags: u64) -> Result<Instant> {
        self.send(SMALL, ANSWER | flags)?;
        self.sender.do_work()?;
        self.reports.recv_timeout(STALL).map_err(|_| format!("no answer for {STALL:?}"))?
    }

    #[inline]
    fn send(&mut self, size: usize, flags: u64) -> Result<()> {
        self.message[..8].copy_from_slice(&(self.sent | flags).to_le_bytes());
        while !self.sender.send_blocking(&self.message[..size], STALL)? {}
        self.sent += 1;
        Ok(())
    }
}
