//! Passing rare messages to a thread that sleeps in `mio`.

use std::collections::VecDeque;
use std::io;
use std::panic::RefUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use mio::{Registry, Token, Waker};

/// The token with which a mailbox wakes its owner.
pub(crate) const MAIL: Token = Token(0);

/// Passes a thread's events to another thread's mailbox, whose message type the sender need not know.
pub(crate) type EventSink<T> = Arc<dyn Fn(T) + Send + Sync + RefUnwindSafe>;

/// Lets a thread have its errors counted and logged by the conductor.
#[derive(Clone)]
pub(crate) struct Reporter(pub EventSink<String>);

impl Reporter {
    pub fn note(&self, problem: String) {
        self.0(problem);
    }
}

/// A queue that costs its owner one atomic load while it is empty. The senders must keep the queue
/// bounded.
pub(crate) struct Mailbox<T> {
    filled: AtomicBool,
    queue: Mutex<VecDeque<T>>,
    waker: Waker,
}

impl<T> Mailbox<T> {
    pub fn new(registry: &Registry) -> io::Result<Self> {
        let waker = Waker::new(registry, MAIL)?;
        Ok(Self { filled: AtomicBool::new(false), queue: Mutex::default(), waker })
    }

    /// Returns a sink that converts each event with `wrap` and puts it in this mailbox.
    pub fn sink<E>(
        self: &Arc<Self>,
        wrap: impl Fn(E) -> T + Send + Sync + RefUnwindSafe + 'static,
    ) -> EventSink<E>
    where
        T: Send + 'static,
    {
        let mailbox = Arc::clone(self);
        Arc::new(move |event| mailbox.put(wrap(event)))
    }

    pub fn put(&self, message: T) {
        let mut queue = self.lock();
        queue.push_back(message);
        self.filled.store(true, Relaxed);
        drop(queue);
        // Writing to an eventfd that is never full cannot fail.
        let _ = self.waker.wake();
    }

    #[inline]
    pub fn take(&self) -> Option<T> {
        // Relaxed: the mutex orders the messages, and the waker's system calls order the wake-up.
        if !self.filled.load(Relaxed) {
            return None;
        }
        let mut queue = self.lock();
        self.filled.store(queue.len() > 1, Relaxed);
        queue.pop_front()
    }

    pub fn len(&self) -> usize {
        self.lock().len()
    }

    /// Poisoning is ignored, because no code that can panic runs under the lock.
    fn lock(&self) -> MutexGuard<'_, VecDeque<T>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
