//! Applications: a publisher that writes known messages, and a subscriber that checks them.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use termline_log::{
    EndReason, Item, Log, Position, Reader, Refusal, Role, Sequence, SessionId, Start, StreamId,
    Writer,
};

use crate::protocol::Time;

/// Sessions start at 0 or here, just before positions outgrow 32 bits.
pub const FAR_START: u64 = (1 << 32) - 4096;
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

    /// Whether message `sequence` can have been half written when a reader joined at `position`.
    fn may_straddle(&self, sequence: Sequence, position: Position, log: &Log) -> bool {
        let at_start = [0, FAR_START].contains(&position.0);
        !at_start && self.message(sequence.0).len() > log.params().term_length / 2
    }

    fn message(&self, sequence: u64) -> &'static [u8] {
        let mut rng = fastrand::Rng::with_seed(sequence);
        // Short ones are the more common.
        let extra = (self.lengths.1 - self.lengths.0) as f64 * rng.f64().powi(4);
        &BYTES[rng.usize(..LONGEST)..][..self.lengths.0 + extra as usize]
    }
}

/// A message longer than a term that is being written. At its end it gives the writer back, and
/// says whether the message was completed.
type Streaming = Pin<Box<dyn Future<Output = (Writer, bool)>>>;

async fn stream(mut writer: Writer, message: &'static [u8]) -> (Writer, bool) {
    let parts = [message];
    let Ok(mut streaming) = writer.stream(&parts) else { return (writer, false) };
    let outcome = std::future::poll_fn(|_| match streaming.resume() {
        Err(Refusal::BackPressure) => Poll::Pending,
        outcome => Poll::Ready(outcome),
    });
    let completed = outcome.await.is_ok();
    (writer, completed)
}

pub struct Publisher {
    log: Log,
    /// Absent while `streaming` has it.
    writer: Option<Writer>,
    streaming: Option<Streaming>,
    traffic: Traffic,
    pub sent: u64,
    /// The publisher starts once it has this many receivers, and closes once as many have
    /// everything.
    pub receivers: usize,
    pub resting_until: Time,
    /// The publisher does not close before this time.
    pub open_until: Time,
    /// Whether the publisher waits for its receivers before it closes.
    pub flushes: bool,
    /// When its last flush returned.
    pub flushed_at: Option<Time>,
}

impl Publisher {
    pub fn new(log: Log, traffic: Traffic, unattended: bool) -> Self {
        let writer = Writer::attach(log.clone(), log.writers().add().unwrap(), unattended).unwrap();
        Self {
            log,
            writer: Some(writer),
            streaming: None,
            traffic,
            sent: 0,
            receivers: 1,
            resting_until: Time(0),
            open_until: Time(0),
            flushes: true,
            flushed_at: None,
        }
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Whether a flush would find that messages were left unread between two receivers.
    pub fn left_a_gap(&self) -> bool {
        self.writer.as_ref().is_some_and(|writer| writer.unread_gaps() > 0)
    }

    /// How many receivers a flush would count, served or not.
    pub fn tallied(&self) -> Option<usize> {
        let tally = self.log.receivers().count_at(self.writer.as_ref()?.written()?);
        Some(tally.served + tally.pending)
    }

    /// Goes on with the next message, and returns whether all of it has been written.
    fn write(&mut self) -> bool {
        let message = self.traffic.message(self.sent);
        if let Some(writer) = self.writer.take_if(|writer| message.len() > writer.max_offer()) {
            self.streaming = Some(Box::pin(stream(writer, message)));
        }
        let Some(streaming) = &mut self.streaming else {
            return self.writer.as_mut().unwrap().offer(message).is_ok();
        };
        let polled = streaming.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let Poll::Ready((writer, completed)) = polled else { return false };
        (self.writer, self.streaming) = (Some(writer), None);
        completed
    }

    /// Returns whether the publisher did anything.
    pub fn turn(&mut self, now: Time) -> bool {
        let before = self.log.tail();
        if self.flushed_at.is_some()
            || (self.sent == 0 && self.log().receivers().count() < self.receivers)
        {
            return false;
        }
        while now >= self.resting_until && self.sent < self.traffic.count && self.write() {
            self.sent += 1;
            if self.sent.is_multiple_of(self.traffic.rest.0) {
                self.resting_until = now + self.traffic.rest.1;
            }
        }
        let written = self.writer.as_ref().and_then(Writer::written);
        let tally = written.map(|end| self.log().receivers().count_at(end)).unwrap_or_default();
        let finished = self.sent == self.traffic.count && now >= self.open_until;
        if finished && (!self.flushes || (tally.pending == 0 && tally.served >= self.receivers)) {
            self.flushed_at = Some(now);
            self.log().end(EndReason::Closed);
        }
        self.log.tail() != before || self.flushed_at.is_some()
    }
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (log, Self { sent, traffic, flushed_at, .. }) = (self.log(), self);
        let (tail, head, receivers) = (log.tail().position, log.head(), log.receivers().count());
        write!(
            f,
            "published {sent} of {} to {tail}, sent to {head}, {receivers} receivers, flushed at {flushed_at:?}",
            traffic.count
        )
    }
}

/// How far a subscriber has come in one session.
#[derive(Debug)]
struct Account {
    /// The number of the next message.
    next: u64,
    /// Whether the subscriber may have joined in the middle of that message, which it then need not
    /// get.
    midway: bool,
    /// Whether a loss of unknown size has just been reported.
    adrift: bool,
    /// Where the last reader ended.
    left_off: Option<(Position, Sequence)>,
}

pub struct Subscriber {
    pub stream: StreamId,
    traffic: Traffic,
    /// The images to read, each with whether it resumes an earlier one.
    readers: VecDeque<(Reader, bool)>,
    accounts: BTreeMap<SessionId, Account>,
    /// How often a session may yet begin anew under an id that has been seen.
    pub reuses: usize,
    /// Whether the subscriber takes messages without checking them, because datagrams are being
    /// forged.
    pub credulous: bool,
    pub droppable: bool,
    reattached: bool,
    /// The number of the message at which the subscriber last joined a session.
    pub first: u64,
    pub delivered: u64,
    pub lost: u64,
    pub ends: Vec<EndReason>,
    pub resting_until: Time,
    /// The subscriber rests this long after every so many messages.
    pub rest: (u64, Duration),
}

impl Subscriber {
    pub fn new(stream: StreamId, traffic: Traffic) -> Self {
        Self {
            stream,
            traffic,
            readers: VecDeque::new(),
            accounts: BTreeMap::new(),
            reuses: 0,
            credulous: false,
            droppable: false,
            reattached: false,
            first: 0,
            delivered: 0,
            lost: 0,
            ends: Vec::new(),
            resting_until: Time(0),
            rest: (u64::MAX, Duration::ZERO),
        }
    }

    pub fn join(&mut self, log: &Log, resumed: bool) {
        let resumed = std::mem::take(&mut self.reattached) || resumed;
        let role = if self.droppable { Role::DROPPABLE } else { Role::TETHERED };
        let point = log.readers().add(Start::Earliest, role).unwrap();
        self.readers.push_back((Reader::attach(log.clone(), point, false).unwrap(), resumed));
    }

    /// Gives up the images of a driver that has gone. The next image goes on where they were left.
    pub fn reattach(&mut self) {
        if let Some((reader, _)) = self.readers.pop_front() {
            let account = self.accounts.get_mut(&reader.log().params().session);
            account.into_iter().for_each(|it| _ = it.left_off.get_or_insert(reader.progress()));
        }
        self.readers.clear();
        self.reattached = true;
    }

    /// Frees the subscriber's reader slots.
    pub fn leave(self) {
        for (reader, _) in self.readers {
            let (log, slot) = (reader.log().clone(), reader.slot());
            drop(reader);
            // SAFETY: the slot's reader has just been dropped.
            unsafe { log.readers().remove(slot) };
        }
    }

    /// Whether its sessions are over, one of them with every message delivered or reported lost.
    pub fn is_done(&self) -> bool {
        let settled = |&Account { next, midway, adrift, .. }: &Account| {
            adrift || (next..=next + u64::from(midway)).contains(&self.traffic.count)
        };
        self.readers.is_empty() && self.accounts.values().any(settled)
    }

    /// Returns whether the subscriber did anything.
    pub fn turn(&mut self, now: Time) -> bool {
        let mut worked = false;
        while let Some((reader, resumed)) =
            self.readers.front_mut().filter(|_| now >= self.resting_until)
        {
            let session = reader.log().params().session;
            match self.accounts.get_mut(&session).and_then(|account| account.left_off.take()) {
                Some((position, sequence)) if *resumed => {
                    reader.continue_from(Some(position), sequence);
                }
                Some(_) if self.reuses > 0 => {
                    self.reuses -= 1;
                    self.accounts.remove(&session);
                }
                _ => {}
            }
            let account = self.accounts.entry(session).or_insert_with(|| {
                let (position, sequence) = reader.progress();
                let midway = self.traffic.may_straddle(sequence, position, reader.log());
                self.first = sequence.0;
                Account { next: sequence.0, midway, adrift: false, left_off: None }
            });
            if !reader.advance() {
                break;
            }
            worked = true;
            let Account { next, midway, adrift, left_off } = account;
            match reader.current().unwrap() {
                Item::Message(_) | Item::Loss(_) if self.credulous => {}
                Item::Message(message) => {
                    let sequence = message.sequence().0;
                    *next += u64::from(std::mem::take(midway) && sequence == *next + 1);
                    if std::mem::take(adrift) && sequence > *next {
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
                    *adrift |= loss.messages.is_none();
                    *next += loss.messages.unwrap_or(0);
                    self.lost += loss.messages.unwrap_or(0);
                }
                Item::End(reason) => {
                    self.ends.push(reason);
                    *left_off = Some(reader.progress());
                    self.readers.pop_front();
                }
            }
        }
        worked
    }
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { accounts, delivered, lost, ends, .. } = self;
        let at: Vec<_> = self.readers.iter().map(|(reader, _)| reader.progress().0.0).collect();
        write!(f, "delivered {delivered}, lost {lost}, {accounts:?}, at {at:?}, ends {ends:?}")
    }
}
