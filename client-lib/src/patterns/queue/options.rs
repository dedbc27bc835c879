//! The settings of a new queue, and the statistics of one that runs.

use crate::Error;
use crate::control::{QueueDetails, check_queue_name};

/// How many of a log's four terms can always fill with waiting messages.
const WAITING_TERMS: usize = 3;
const MIN_TERM_LENGTH: usize = 64 << 10;
const MAX_TERM_LENGTH: usize = 1 << 30;

/// Settings for a new [`Queue`](super::Queue).
#[derive(Clone, Debug)]
#[must_use]
pub struct QueueOptions {
    capacity: usize,
    pub(super) local_only: bool,
    pub(super) node: Option<String>,
    max_deliveries: Option<u32>,
    dead_letter: Option<String>,
}

impl Default for QueueOptions {
    fn default() -> Self {
        Self {
            capacity: WAITING_TERMS << 20,
            local_only: false,
            node: None,
            max_deliveries: None,
            dead_letter: None,
        }
    }
}

impl QueueOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many bytes can wait before senders get back pressure. It is rounded up to three times a
    /// power of two, from 192 KiB to 3 GiB; the default is 3 MiB. A message takes 40 bytes more than
    /// its length, rounded up to 64, and at most a sixth of the capacity.
    pub fn capacity(self, capacity: usize) -> Self {
        Self { capacity, ..self }
    }

    /// Keeps other nodes from using the queue. Its address is then valid on this host only.
    pub fn local_only(self, local_only: bool) -> Self {
        Self { local_only, ..self }
    }

    /// The node to make the queue on, if not this one.
    pub fn node(self, node: impl Into<String>) -> Self {
        Self { node: Some(node.into()), ..self }
    }

    /// After this many [deliveries](super::Received::deliveries) have failed, a message moves to the
    /// [dead-letter queue](Self::dead_letter), which must be set too.
    pub fn max_deliveries(self, max_deliveries: u32) -> Self {
        Self { max_deliveries: Some(max_deliveries), ..self }
    }

    /// Names the queue for messages that reach [`max_deliveries`](Self::max_deliveries). It must
    /// exist on the same node, with at least this queue's capacity.
    pub fn dead_letter(self, queue: impl Into<String>) -> Self {
        Self { dead_letter: Some(queue.into()), ..self }
    }

    /// The limit on deliveries and the dead-letter queue, if they are set.
    pub(super) fn limit(&self) -> Result<Option<(u32, String)>, Error> {
        match (self.max_deliveries, &self.dead_letter) {
            (None, None) => Ok(None),
            (Some(most), Some(queue)) => {
                check_queue_name(queue).map_err(Error::invalid)?;
                Ok(Some((most, queue.clone())))
            }
            (Some(most), None) => Err(Error::invalid(format!(
                "a message needs somewhere to go after {most} deliveries; set `dead_letter` too"
            ))),
            (None, Some(queue)) => Err(Error::invalid(format!(
                "no message would ever move to the queue {queue:?}; set `max_deliveries` too"
            ))),
        }
    }

    pub(super) fn term_length(&self) -> Result<u64, Error> {
        let (capacity, most) = (self.capacity, WAITING_TERMS * MAX_TERM_LENGTH);
        if capacity > most {
            let problem = format!("a queue's capacity is at most {most} bytes, not {capacity}");
            return Err(Error::invalid(problem));
        }
        Ok(capacity.div_ceil(WAITING_TERMS).next_power_of_two().max(MIN_TERM_LENGTH) as u64)
    }
}

/// A queue's statistics. The numbers are read one after another while messages keep moving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueStats {
    /// The messages that wait for a receiver. Past the first 65,536, dropped claims count too.
    pub messages: u64,
    /// The peak of `messages`: exact up to 1,024, and beyond that within 64.
    pub peak_messages: u64,
    /// The receivers that sleep until a message comes.
    pub waiters: u64,
    /// The peak of `waiters`.
    pub peak_waiters: u64,
    /// The open senders, on any node.
    pub senders: u32,
    /// The open receivers, on any node.
    pub receivers: u32,
    /// How many messages have been sent. Claims that were dropped count too.
    pub sent: u64,
    /// How many messages have been given back, to be taken again.
    pub returned: u64,
    /// The [capacity](QueueOptions::capacity) in bytes.
    pub capacity: u64,
    /// Whether the queue refuses further messages.
    pub flushed: bool,
    /// The most deliveries that a message gets, if there is a limit.
    pub max_deliveries: Option<u32>,
    /// How many messages have moved to the dead-letter queue.
    pub dead_letters: u64,
    /// The messages that have used up their deliveries, and that the dead-letter queue cannot take
    /// yet.
    pub stuck_dead_letters: u64,
}

impl QueueStats {
    pub(super) fn of(QueueDetails { facts, limit }: &QueueDetails) -> Self {
        Self {
            messages: facts.messages,
            peak_messages: facts.peak_messages,
            waiters: facts.waiters,
            peak_waiters: facts.peak_waiters,
            senders: facts.senders,
            receivers: facts.receivers,
            sent: facts.sent,
            returned: facts.returned,
            capacity: facts.term_length.saturating_mul(WAITING_TERMS as u64),
            flushed: facts.flushed,
            max_deliveries: limit.as_ref().map(|limit| limit.max_deliveries),
            dead_letters: limit.as_ref().map_or(0, |limit| limit.moved),
            stuck_dead_letters: limit.as_ref().map_or(0, |limit| limit.stuck),
        }
    }
}
