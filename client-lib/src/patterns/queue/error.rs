//! What can go wrong with a queue.

use termline_log::{EndReason, Log};

use super::QueueId;
use crate::Error;

/// Why a call on a queue failed. It comes as [`Error::Queue`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields mean")]
pub enum QueueError {
    /// The queue takes no more messages. A receiver gets this error once the queue is empty.
    #[error("the queue has been flushed and takes no more messages; destroy it and create another")]
    Flushed,
    /// The queue is gone, with the messages that waited in it.
    #[error("the queue has been destroyed, with the messages that waited in it")]
    Destroyed,
    /// The queue that was being watched has no receiver.
    #[error("the queue has no receiver; start one")]
    NoReceiver,
    /// The queue is on another node, whose driver has stopped or stayed out of reach.
    #[error(
        "node {node}, which has the queue, has stopped or is out of reach; if it has stopped, the messages that waited in the queue are lost; find the queue again once it is back"
    )]
    #[non_exhaustive]
    Disconnected { node: String },
    /// The queue is on a node whose driver is too old for deadlines. Nothing was sent.
    #[error("node {node} does not support deadlines; upgrade its driver, or call without one")]
    #[non_exhaustive]
    DeadlinesUnsupported { node: String },
    /// An address that is valid on this host only was put in a message that could leave it.
    #[error(
        "the address of queue {id} is valid on this host only, and the message could leave it; send it through a local-only queue"
    )]
    #[non_exhaustive]
    LocalAddress { id: QueueId },
    /// The envelope has more than [`Envelope::MAX_HANDLES`](super::Envelope::MAX_HANDLES) handles.
    #[error(
        "{count} handles are over a message's limit of {}; use several messages",
        super::Envelope::MAX_HANDLES
    )]
    #[non_exhaustive]
    TooManyHandles { count: usize },
    /// A message had no valid envelope. The message has been released, and the next call continues
    /// after it.
    #[error(
        "a message with a malformed envelope has been dropped; use the same release for all senders"
    )]
    Malformed,
    /// The text or the bytes are not a [`QueueAddress`](super::QueueAddress).
    #[error("{text:?} is no queue's address, which is 32 hexadecimal digits and perhaps @NODE")]
    #[non_exhaustive]
    BadAddress { text: String },
}

/// Why the queue in `log` has ended.
#[cold]
pub(super) fn ended(log: &Log, reason: EndReason) -> Error {
    match reason {
        EndReason::DriverStopped => Error::DriverGone,
        EndReason::Corrupt => Error::SessionBroken { session: log.params().session, reason },
        EndReason::Closed if !log.queue().is_discarded() => QueueError::Flushed.into(),
        _ => QueueError::Destroyed.into(),
    }
}
