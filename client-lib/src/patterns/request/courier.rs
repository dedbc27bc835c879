//! Sends the replies that would make a server wait, on one thread for each slow caller.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, MutexGuard};
use std::thread;
use std::time::Duration;

use super::{Notice, Replied};
use crate::stream::wait::Monitor;
use crate::{Client, Envelope, Error, OfferError, Queue, QueueAddress, QueueSender};

/// Once this many bytes wait for one caller, further replies to that caller are dropped.
const BACKLOG: usize = 4 << 20;
/// How often a thread that waits for room checks whether it has been cancelled.
const LOOK: Duration = Duration::from_millis(250);

/// A reply or a failure notice, with the correlation number of its call.
pub(super) enum Letter<'a> {
    Reply { number: u64, kind: u32, handles: Cow<'a, [QueueAddress]>, bytes: Cow<'a, [u8]> },
    Notice(Notice, u64),
}

impl Letter<'_> {
    /// Fails with [`Error::TimedOut`] or [`Error::Interrupted`] if there is no room.
    #[inline]
    pub fn post(&self, sender: &mut QueueSender, timeout: Duration) -> Result<Replied, Error> {
        let (notice, number) = match *self {
            Self::Notice(notice, number) => (notice, number),
            Self::Reply { number, kind, ref handles, ref bytes } => {
                let address = *sender.address();
                let envelope = Envelope::new(kind).handles(handles).reply_to(&address, number);
                match sender.send_with(envelope, bytes, timeout) {
                    Err(Error::Offer(OfferError::TooLong { .. })) => (Notice::ReplyTooLong, number),
                    sent => return sent.map(|()| Replied::Sent),
                }
            }
        };
        sender.send_with(Envelope::new(notice as u32), &number.to_le_bytes(), timeout)?;
        Ok(Replied::Refused)
    }

    fn copy(&self) -> Letter<'static> {
        match *self {
            Self::Notice(notice, number) => Letter::Notice(notice, number),
            Self::Reply { number, kind, ref handles, ref bytes } => Letter::Reply {
                number,
                kind,
                handles: handles.to_vec().into(),
                bytes: bytes.to_vec().into(),
            },
        }
    }

    fn memory(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Reply { handles, bytes, .. } => size_of_val(&**handles) + bytes.len(),
                Self::Notice(..) => 0,
            }
    }
}

#[derive(Default)]
struct Bag {
    letters: VecDeque<Letter<'static>>,
    memory: usize,
    /// Set when the thread ends. Holds the sender, or `None` if the caller cannot be reached.
    outcome: Option<Option<QueueSender>>,
    dismissed: bool,
}

/// A thread that sends one caller's answers in order, and ends when none is left. Dropping this
/// handle cancels the thread.
pub(super) struct Courier(Arc<Monitor<Bag>>);

/// What a server's reply threads share. Each thread holds a clone, so the reference count counts
/// the threads.
pub(super) struct Depot {
    pub client: Client,
    /// How many answers were deferred and then given up. Relaxed: the count publishes no other
    /// data.
    pub lost: AtomicU64,
}

/// The result of [`ReplyThread::enqueue`].
pub(super) enum Handover {
    Taken(Replied),
    /// The thread has finished. Holds its sender, unless it failed.
    Finished(Option<QueueSender>),
}

impl Courier {
    /// Starts a thread, which opens a sender to `address` unless `sender` is given. The thread
    /// holds `context` while it runs.
    pub fn start(
        ticket: Arc<Depot>,
        address: QueueAddress,
        sender: Option<QueueSender>,
        first: &Letter,
    ) -> Option<Self> {
        let courier = Self(Arc::default());
        courier.0.lock().add(first);
        let shared = Arc::clone(&courier.0);
        let run = move || {
            let sender = sender.or_else(|| open(&ticket.client, &address));
            let (mut bag, sender) = shared.deliver(sender);
            ticket.lost.fetch_add(bag.letters.len() as u64, Relaxed);
            *bag = Bag { outcome: Some(sender), ..Bag::default() };
            shared.notify_all();
        };
        // Without a thread, the server is told that the reply has been dropped.
        thread::Builder::new().name("termline-reply".into()).spawn(run).ok().map(|_| courier)
    }

    pub fn hand(&self, letter: &Letter) -> Handover {
        let mut bag = self.0.lock();
        match bag.outcome.take() {
            Some(sender) => Handover::Finished(sender),
            None => Handover::Taken(bag.add(letter)),
        }
    }

    /// Waits up to `timeout` for the thread to finish, and returns what [`Enqueued::Finished`]
    /// would hold.
    pub fn finish(&self, timeout: Duration) -> Option<Option<QueueSender>> {
        // Nothing in this wait can fail.
        self.0.until(timeout, |bag| Ok(bag.outcome.take())).unwrap_or_default()
    }
}

impl Drop for Courier {
    fn drop(&mut self) {
        self.0.lock().dismissed = true;
    }
}

/// Returns `None` if the caller is gone or out of reach, which the server sees as a dropped or lost
/// reply.
pub(super) fn open(client: &Client, address: &QueueAddress) -> Option<QueueSender> {
    Queue::open(client, address)
        .and_then(|queue| queue.sender())
        .ok()
        .map(QueueSender::without_linger)
}

impl Bag {
    fn add(&mut self, letter: &Letter) -> Replied {
        if self.memory >= BACKLOG {
            return Replied::Dropped;
        }
        self.memory += letter.memory();
        self.letters.push_back(letter.copy());
        Replied::Deferred
    }
}

impl Monitor<Bag> {
    /// Returns with the backlog locked, so that no answer is added after the last check.
    fn deliver(&self, sender: Option<QueueSender>) -> (MutexGuard<'_, Bag>, Option<QueueSender>) {
        let Some(mut sender) = sender else { return (self.lock(), None) };
        let (mut bag, mut slice) = (self.lock(), LOOK);
        while !bag.dismissed
            && let Some(letter) = bag.letters.pop_front()
        {
            drop(bag);
            let posted = letter.post(&mut sender, slice);
            slice = if posted.is_ok() { LOOK } else { sender.next_slice(slice) };
            bag = self.lock();
            match posted {
                Ok(_) => bag.memory -= letter.memory(),
                Err(Error::TimedOut(_)) => bag.letters.push_front(letter),
                // The caller is gone or out of reach. The answers left in the backlog count as
                // lost.
                Err(_) => {
                    bag.letters.push_front(letter);
                    return (bag, None);
                }
            }
        }
        (bag, Some(sender))
    }
}
