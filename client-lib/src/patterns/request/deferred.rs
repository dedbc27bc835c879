//! Sends the replies that would make a server wait, on one thread for each slow caller.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, MutexGuard};
use std::thread;
use std::time::Duration;

use super::{FailureNotice, Replied};
use crate::stream::wait::Monitor;
use crate::{Client, Envelope, Error, OfferError, Queue, QueueAddress, QueueSender};

/// Once this many bytes wait for one caller, further replies to that caller are dropped.
const MAX_BACKLOG: usize = 4 << 20;
/// How often a thread that waits for room checks whether it has been cancelled.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// A reply or a failure notice, with the correlation number of its call.
pub(super) enum Outgoing<'a> {
    Reply { number: u64, kind: u32, handles: Cow<'a, [QueueAddress]>, bytes: Cow<'a, [u8]> },
    Notice(FailureNotice, u64),
}

impl Outgoing<'_> {
    /// Fails with [`Error::TimedOut`] or [`Error::Interrupted`] if there is no room.
    #[inline]
    pub fn send(&self, sender: &mut QueueSender, timeout: Duration) -> Result<Replied, Error> {
        let (notice, number) = match *self {
            Self::Notice(notice, number) => (notice, number),
            Self::Reply { number, kind, ref handles, ref bytes } => {
                let address = *sender.address();
                let envelope = Envelope::new(kind).handles(handles).reply_to(&address, number);
                match sender.send_with(envelope, bytes, timeout) {
                    Err(Error::Offer(OfferError::TooLong { .. })) => {
                        (FailureNotice::ReplyTooLong, number)
                    }
                    sent => return sent.map(|()| Replied::Sent),
                }
            }
        };
        sender.send_with(Envelope::new(notice as u32), &number.to_le_bytes(), timeout)?;
        Ok(Replied::Refused)
    }

    fn copy(&self) -> Outgoing<'static> {
        match *self {
            Self::Notice(notice, number) => Outgoing::Notice(notice, number),
            Self::Reply { number, kind, ref handles, ref bytes } => Outgoing::Reply {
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
struct Backlog {
    answers: VecDeque<Outgoing<'static>>,
    memory: usize,
    /// Set when the thread ends. Holds the sender, or `None` if the caller cannot be reached.
    outcome: Option<Option<QueueSender>>,
    cancelled: bool,
}

/// A thread that sends one caller's answers in order, and ends when none is left. Dropping this
/// handle cancels the thread.
pub(super) struct ReplyThread(Arc<Monitor<Backlog>>);

/// What a server's reply threads share. Each thread holds a clone, so the reference count counts
/// the threads.
pub(super) struct ReplyContext {
    pub client: Client,
    /// How many answers were deferred and then given up. Relaxed: the count publishes no other
    /// data.
    pub lost: AtomicU64,
}

/// The result of [`ReplyThread::enqueue`].
pub(super) enum Enqueued {
    Taken(Replied),
    /// The thread has finished. Holds its sender, unless it failed.
    Finished(Option<QueueSender>),
}

impl ReplyThread {
    /// Starts a thread, which opens a sender to `address` unless `sender` is given. The thread
    /// holds `context` while it runs.
    pub fn start(
        context: Arc<ReplyContext>,
        address: QueueAddress,
        sender: Option<QueueSender>,
        first: &Outgoing,
    ) -> Option<Self> {
        let deferred = Self(Arc::default());
        deferred.0.lock().add(first);
        let shared = Arc::clone(&deferred.0);
        let run = move || {
            let sender = sender.or_else(|| open(&context.client, &address));
            let (mut backlog, sender) = shared.deliver(sender);
            context.lost.fetch_add(backlog.answers.len() as u64, Relaxed);
            *backlog = Backlog { outcome: Some(sender), ..Backlog::default() };
            shared.notify_all();
        };
        // Without a thread, the server is told that the reply has been dropped.
        thread::Builder::new().name("termline-reply".into()).spawn(run).ok().map(|_| deferred)
    }

    pub fn enqueue(&self, answer: &Outgoing) -> Enqueued {
        let mut backlog = self.0.lock();
        match backlog.outcome.take() {
            Some(sender) => Enqueued::Finished(sender),
            None => Enqueued::Taken(backlog.add(answer)),
        }
    }

    /// Waits up to `timeout` for the thread to finish, and returns what [`Enqueued::Finished`]
    /// would hold.
    pub fn finish(&self, timeout: Duration) -> Option<Option<QueueSender>> {
        // Nothing in this wait can fail.
        self.0.until(timeout, |backlog| Ok(backlog.outcome.take())).unwrap_or_default()
    }
}

impl Drop for ReplyThread {
    fn drop(&mut self) {
        self.0.lock().cancelled = true;
    }
}

/// Returns `None` if the caller is gone or out of reach, which the server sees as a dropped or lost
/// reply.
pub(super) fn open(client: &Client, address: &QueueAddress) -> Option<QueueSender> {
    Some(Queue::open(client, address).ok()?.sender().ok()?.without_linger())
}

impl Backlog {
    fn add(&mut self, answer: &Outgoing) -> Replied {
        if self.memory >= MAX_BACKLOG {
            return Replied::Dropped;
        }
        self.memory += answer.memory();
        self.answers.push_back(answer.copy());
        Replied::Deferred
    }
}

impl Monitor<Backlog> {
    /// Returns with the backlog locked, so that no answer is added after the last check.
    fn deliver(
        &self,
        sender: Option<QueueSender>,
    ) -> (MutexGuard<'_, Backlog>, Option<QueueSender>) {
        let Some(mut sender) = sender else { return (self.lock(), None) };
        let (mut backlog, mut slice) = (self.lock(), CHECK_INTERVAL);
        while !backlog.cancelled
            && let Some(answer) = backlog.answers.pop_front()
        {
            drop(backlog);
            let sent = answer.send(&mut sender, slice);
            slice = if sent.is_ok() { CHECK_INTERVAL } else { sender.next_slice(slice) };
            backlog = self.lock();
            match sent {
                Ok(_) => backlog.memory -= answer.memory(),
                Err(Error::TimedOut(_)) => backlog.answers.push_front(answer),
                // The caller is gone or out of reach. The answers left in the backlog count as
                // lost.
                Err(_) => {
                    backlog.answers.push_front(answer);
                    return (backlog, None);
                }
            }
        }
        (backlog, Some(sender))
    }
}
