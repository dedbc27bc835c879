//! Applications: a publisher that writes known messages, and a subscriber that checks them.

use std::collections::VecDeque;
use std::fmt;
use std::sync::LazyLock;
use std::time::Duration;

use termline_log::{
    EndReason, Item, Log, Position, Reader, Role, Sequence, Start, StreamId, Writer,
};

use crate::protocol::Time;

const LONGEST: usize = 300_000;
static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(1);
    std::iter::repeat_with(|| rng.u8(..)).take(2 * LONGEST).collect()
});

/// The messages of a stream, which both ends can work out.
#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    pub count: u64,
    /// The shortest and the longest message.
    pub lengths: (usize, usize),
    /// The publisher rests this long after every so many messages.
    pub rest: (u64, Duration),
}

impl Traffic {
    /// Messages that each fill a datagram, as fast as they are taken.
    pub fn bulk(count: u64) -> Self {
        Self { count, lengths: (1376, 1376), rest: (u64::MAX, Duration::ZERO) }
    }

    fn message(&self, sequence: u64) -> &'static [u8] {
        let mut rng = fastrand::Rng::with_seed(sequence);
        // Short ones are the more common.
        let extra = (self.lengths.1 - self.lengths.0) as f64 * rng.f64().powi(4);
        &BYTES[rng.usize(..LONGEST)..][..self.lengths.0 + extra as usize]
    }
}

pub struct Publisher {
    writer: Writer,
    traffic: Traffic,
    pub sent: u64,
    /// It starts once it has this many receivers, and closes once as many have everything.
    pub receivers: usize,
    pub resting_until: Time,
    /// When its last flush returned.
    pub flushed_at: Option<Time>,
}

impl Publisher {
    pub fn new(log: Log, traffic: Traffic, unattended: bool) -> Self {
        let writer = Writer::attach(log.clone(), log.add_writer().unwrap(), unattended).unwrap();
        Self { writer, traffic, sent: 0, receivers: 1, resting_until: Time(0), flushed_at: None }
    }

    pub fn log(&self) -> &Log {
        self.writer.log()
    }

    /// Returns whether it did anything.
    pub fn turn(&mut self, now: Time) -> bool {
        let before = self.sent;
        if self.flushed_at.is_some() || (before == 0 && self.log().receivers() < self.receivers) {
            return false;
        }
        while now >= self.resting_until
            && self.sent < self.traffic.count
            && self.writer.offer(self.traffic.message(self.sent)).is_ok()
        {
            self.sent += 1;
            if self.sent.is_multiple_of(self.traffic.rest.0) {
                self.resting_until = now + self.traffic.rest.1;
            }
        }
        let tally = self.writer.written().map(|end| self.log().tally(end)).unwrap_or_default();
        if self.sent == self.traffic.count && tally.pending == 0 && tally.served >= self.receivers {
            self.flushed_at = Some(now);
            self.log().end(EndReason::Closed);
        }
        self.sent > before || self.flushed_at.is_some()
    }
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (log, Self { sent, traffic, flushed_at, .. }) = (self.log(), self);
        let (tail, head, receivers) = (log.tail().0, log.head(), log.receivers());
        write!(
            f,
            "published {sent} of {} to {tail}, sent to {head}, {receivers} receivers, flushed at {flushed_at:?}",
            traffic.count
        )
    }
}

pub struct Subscriber {
    pub stream: StreamId,
    traffic: Traffic,
    /// The runs of the session, each with whether it resumes the one before.
    readers: VecDeque<(Reader, bool)>,
    left_off: Option<(Position, Sequence)>,
    /// The number of the next message, once the first is known.
    next: Option<u64>,
    /// Whether a loss of unknown size has just been reported.
    adrift: bool,
    pub first: u64,
    pub delivered: u64,
    pub lost: u64,
    pub ends: Vec<EndReason>,
    pub resting_until: Time,
    /// It rests this long after every so many messages.
    pub rest: (u64, Duration),
}

impl Subscriber {
    pub fn new(stream: StreamId, traffic: Traffic) -> Self {
        Self {
            stream,
            traffic,
            readers: VecDeque::new(),
            left_off: None,
            next: None,
            adrift: false,
            first: 0,
            delivered: 0,
            lost: 0,
            ends: Vec::new(),
            resting_until: Time(0),
            rest: (u64::MAX, Duration::ZERO),
        }
    }

    pub fn join(&mut self, log: &Log, resumed: bool) {
        let seat = log.add_reader(Start::Earliest, Role::TETHERED).unwrap();
        if self.next.is_none() {
            (self.first, self.next) = (seat.sequence.0, Some(seat.sequence.0));
        }
        self.readers.push_back((Reader::attach(log.clone(), seat, false).unwrap(), resumed));
    }

    /// Whether its session is over, with every message delivered or reported lost.
    pub fn is_done(&self) -> bool {
        let accounted = self.next == Some(self.traffic.count) || self.adrift;
        self.readers.is_empty() && !self.ends.is_empty() && accounted
    }

    /// Returns whether it did anything.
    pub fn turn(&mut self, now: Time) -> bool {
        let mut worked = false;
        while let Some((reader, resumed)) =
            self.readers.front_mut().filter(|_| now >= self.resting_until)
        {
            if let Some((position, sequence)) = self.left_off.take().filter(|_| *resumed) {
                reader.continue_from(Some(position), sequence);
            }
            if !reader.advance() {
                break;
            }
            worked = true;
            let next = self.next.as_mut().unwrap();
            match reader.current().unwrap() {
                Item::Message(message) => {
                    let sequence = message.sequence().0;
                    if std::mem::take(&mut self.adrift) && sequence > *next {
                        self.lost += sequence - std::mem::replace(next, sequence);
                    }
                    assert_eq!(
                        sequence, *next,
                        "a message was repeated, reordered or lost unreported"
                    );
                    assert!(
                        *message == *self.traffic.message(sequence),
                        "message {sequence} is corrupt"
                    );
                    (*next, self.delivered) = (sequence + 1, self.delivered + 1);
                    if self.delivered.is_multiple_of(self.rest.0) {
                        self.resting_until = now + self.rest.1;
                    }
                }
                Item::Loss(loss) => {
                    self.adrift |= loss.messages.is_none();
                    *next += loss.messages.unwrap_or(0);
                    self.lost += loss.messages.unwrap_or(0);
                }
                Item::End(reason) => {
                    self.ends.push(reason);
                    self.left_off = Some(reader.progress());
                    self.readers.pop_front();
                }
            }
        }
        worked
    }
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { next, delivered, lost, ends, .. } = self;
        let at: Vec<_> = self.readers.iter().map(|(reader, _)| reader.progress().0.0).collect();
        write!(f, "delivered {delivered}, lost {lost}, next {next:?}, at {at:?}, ends {ends:?}")
    }
}
