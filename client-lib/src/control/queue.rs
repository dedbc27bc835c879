//! The messages about queues. They also pass between nodes, which may run different releases, so a
//! new field needs a new variant.

use borsh::{BorshDeserialize, BorshSerialize};

/// What a client can ask about the queues of its own driver.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "the fields are the arguments of the client's calls")]
pub enum QueueCommand {
    /// Answered by `Queue`. A queue without a name is destroyed by the request's `Close`.
    Create { name: Option<String>, term_length: u64, local_only: bool },
    /// Answered by `Queue`.
    Find(QueueKey),
    /// Answered by `Published` with a writer's slot, which is the client's until `Close`.
    Send(u128),
    /// Answered by `Published` with a taker's slot, which is the client's until `Close`.
    Receive(u128),
    /// Answered by `Done`.
    Flush(u128),
    /// Answered by `Done`.
    Destroy { id: u128, force: bool },
    /// Answered by `Queues`, with the next few named queues in order of name, or none at the end.
    List { after: String },
    /// As `Create`, with a limit on deliveries.
    CreateLimited {
        name: String,
        term_length: u64,
        local_only: bool,
        max_deliveries: u32,
        dead_letter: String,
    },
    /// As `Receive`, from a receiver that counts deliveries. A queue with a limit takes no other.
    ReceiveCounting(u128),
    /// Answered by `Queues`, with this one queue.
    Inspect(u128),
    /// The receiver with the request's number has left a dead letter. Not answered.
    DeadLetter,
}

/// Names a queue of one driver.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "each holds what it says")]
pub enum QueueKey {
    Name(String),
    Id(u128),
}

/// A queue's identity and current counts.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "see `QueueCounts` and the client's statistics")]
pub struct QueueFacts {
    pub id: u128,
    pub name: Option<String>,
    /// The driver's node, unless the queue can be used on its own host only.
    pub node: Option<String>,
    pub term_length: u64,
    pub flushed: bool,
    pub senders: u32,
    pub receivers: u32,
    pub sent: u64,
    pub messages: u64,
    pub peak_messages: u64,
    pub waiters: u64,
    pub peak_waiters: u64,
    pub returned: u64,
}

/// A queue's facts, and what becomes of messages that its receivers keep failing on.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "see the types")]
pub struct QueueDetails {
    pub facts: QueueFacts,
    pub limit: Option<LimitFacts>,
}

/// A queue's limit on deliveries, and its dead letters.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "see the client's statistics")]
pub struct LimitFacts {
    pub max_deliveries: u32,
    pub dead_letter: String,
    pub moved: u64,
    pub stuck: u64,
}
