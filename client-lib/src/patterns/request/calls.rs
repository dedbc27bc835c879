//! The calls that one caller has in flight, and the answers that have come for them.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{FailureNotice, RequestError};
use crate::{QueueAddress, Received};

/// The low bits of a correlation number are the call's index in the table. The high bits are a
/// count of calls, which never repeats.
const INDEX_BITS: u32 = 16;
pub(super) const MAX_CALLS: usize = 1 << INDEX_BITS;
const FREE: u64 = 0;

/// The correlation number of the call at each index. Relaxed: a number publishes no other data.
type Numbers = Arc<[AtomicU64]>;

#[inline]
fn index_of(number: u64) -> usize {
    number as usize % MAX_CALLS
}

/// A request in flight. Dropping it gives up on the reply, but does not withdraw the request.
#[must_use = "dropping a call gives up on its reply"]
pub struct Call {
    numbers: Numbers,
    pub(super) number: u64,
    /// How many requests the caller had sent before this one.
    pub(super) ordinal: u64,
}

impl Drop for Call {
    #[inline]
    fn drop(&mut self) {
        let entry = &self.numbers[index_of(self.number)];
        if entry.load(Relaxed) == self.number {
            // Only `finish` could free the entry meanwhile, and `finish` borrows this call.
            entry.store(FREE, Relaxed);
        }
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Call").field(&self.number).finish()
    }
}

/// A server's answer. It reads as a `[u8]`, and borrows the caller.
#[derive(Clone, Copy, Debug)]
pub struct Reply<'a> {
    kind: u32,
    bytes: &'a [u8],
    handles: &'a [QueueAddress],
}

impl<'a> Reply<'a> {
    /// The reply's type, from its [`Envelope`](crate::Envelope).
    #[inline]
    pub fn kind(&self) -> u32 {
        self.kind
    }

    /// The reply's bytes.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        self.bytes
    }

    /// The addresses that the server passed.
    pub fn handles(&self) -> impl Iterator<Item = QueueAddress> + use<'a> {
        self.handles.iter().copied()
    }
}

impl Deref for Reply<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes
    }
}

#[derive(Clone, Default)]
struct StoredAnswer {
    /// The reply's type or the error, once an answer has come.
    outcome: Option<Result<u32, RequestError>>,
    bytes: Vec<u8>,
    handles: Vec<QueueAddress>,
}

pub(super) struct Calls {
    numbers: Numbers,
    /// One entry for each index in use. The table grows only as needed, so that its few buffers
    /// stay in the cache.
    answers: Vec<StoredAnswer>,
    /// The number of the newest call.
    newest: u64,
}

impl Calls {
    pub fn new(limit: usize) -> Self {
        let numbers = (0..limit).map(|_| AtomicU64::new(FREE)).collect();
        Self { numbers, answers: vec![StoredAnswer::default()], newest: 0 }
    }

    /// The number for the next call. The search for a free index starts at the newest call's index,
    /// so that sequential calls reuse one buffer.
    #[inline]
    pub fn next_number(&mut self) -> Result<u64, RequestError> {
        let (last, used) = (index_of(self.newest), self.answers.len());
        let free = (last..used).chain(0..last).find(|&at| self.numbers[at].load(Relaxed) == FREE);
        let index = free.map_or_else(|| self.grow(), Ok)?;
        self.newest = ((self.newest >> INDEX_BITS) + 1) << INDEX_BITS | index as u64;
        Ok(self.newest)
    }

    /// Puts the call with the [last number](Self::next_number) in flight.
    #[inline]
    pub fn open(&mut self, ordinal: u64) -> Call {
        let index = index_of(self.newest);
        self.numbers[index].store(self.newest, Relaxed);
        self.answers[index].outcome = None;
        Call { numbers: Arc::clone(&self.numbers), number: self.newest, ordinal }
    }

    /// Grows the table, and returns the first new index.
    #[cold]
    fn grow(&mut self) -> Result<usize, RequestError> {
        let (used, limit) = (self.answers.len(), self.numbers.len());
        if used == limit {
            return Err(RequestError::TooManyCalls { limit });
        }
        self.answers.resize(limit.min(2 * used), StoredAnswer::default());
        Ok(used)
    }

    #[inline]
    fn is_in_flight(&self, number: u64) -> bool {
        let entry = self.numbers.get(index_of(number));
        number != FREE && entry.is_some_and(|entry| entry.load(Relaxed) == number)
    }

    /// Stores a message of the reply queue if it is the first answer to a call in flight.
    #[inline]
    pub fn accept(&mut self, message: Received) {
        // Leave the release to the next receive, which keeps it out of this call's latency.
        let message = ManuallyDrop::new(message);
        let (number, outcome) = match (message.reply_id(), <[u8; 8]>::try_from(&message[..])) {
            (Some((_, number)), _) => (number, Ok(message.kind())),
            (None, Ok(number)) => {
                (u64::from_le_bytes(number), Err(FailureNotice::error(message.kind())))
            }
            (None, Err(_)) => return,
        };
        if !self.is_in_flight(number) {
            return;
        }
        let answer = &mut self.answers[index_of(number)];
        if answer.outcome.is_none() {
            answer.outcome = Some(outcome);
            answer.bytes.clear();
            answer.bytes.extend_from_slice(&message);
            answer.handles.clear();
            if message.has_handles() {
                answer.handles.extend(message.handles());
            }
        }
    }

    #[inline]
    pub fn is_answered(&self, call: &Call) -> Result<bool, RequestError> {
        if !Arc::ptr_eq(&self.numbers, &call.numbers) || !self.is_in_flight(call.number) {
            return Err(RequestError::UnknownCall);
        }
        Ok(self.answers[index_of(call.number)].outcome.is_some())
    }

    /// Ends a call that [is answered](Self::is_answered).
    #[inline]
    pub fn finish(&mut self, call: &Call) -> Result<Reply<'_>, RequestError> {
        let index = index_of(call.number);
        self.numbers[index].store(FREE, Relaxed);
        let StoredAnswer { outcome, bytes, handles } = &mut self.answers[index];
        Ok(Reply { kind: outcome.take().ok_or(RequestError::UnknownCall)??, bytes, handles })
    }
}
