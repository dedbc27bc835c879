//! Exactly-once datagrams.

/// What became of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub enum Delivery {
    /// It was put in the port's queue, once.
    Delivered = 0,
    /// It was not delivered, because nobody has that port open.
    NoListener = 1,
    /// It was not delivered, because the port's queue is full.
    Full = 2,
    /// It was not delivered, because the node could not be reached in time.
    NoRoute = 3,
    /// It was delivered once or not at all: the node restarted, or went silent after it was sent.
    Unknown = 4,
}
