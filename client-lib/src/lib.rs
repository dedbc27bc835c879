//! Publish and subscribe through a Termline media driver.
//!
//! Start a driver with `termline driver`, or embed one with the `termline-driver` crate. Then:
//!
//! ```
//! # let _sandbox = termline_doctests::Sandbox::start();
//! use std::time::Duration;
//! use termline_client::Client;
//!
//! let client = Client::connect()?;
//! let mut subscription = client.subscribe_topic("greetings")?;
//! let mut publication = client.publish_topic("greetings")?;
//!
//! publication.send(b"hello", Duration::from_secs(1))?;
//! let message = subscription.recv(Duration::from_secs(1))?;
//! assert_eq!(message.payload(), b"hello");
//! # Ok::<(), termline_client::Error>(())
//! ```
//!
//! The same code works between the nodes of a mesh of drivers. [`Client::publish`] and
//! [`Client::subscribe`] take any other [channel](Channel), such as `udp://HOST:PORT`.
//! On a mesh there are also two-way [`Circuit`]s and exactly-once [`DatagramSocket`]s.
//! A [`Caller`] and a [`Server`] do request and reply. With the cargo feature `serde`, the module
//! `typed` sends Rust values over all of these. With the cargo feature `stats`, the module `stats`
//! fetches the driver's statistics.
//!
//! A [`SubscriptionSet`] waits on many subscriptions at once. [`PollableSubscription`],
//! [`PollablePublication`] and [`PollableReplay`] fit into any event loop, and the cargo feature
//! `tokio` adds `AsyncSubscription`, `AsyncPublication` and `AsyncReplay`.
//!
//! # Names
//!
//! A call that takes a timeout sleeps while it waits, and `Duration::MAX` means no limit unless the
//! call states one. `offer`, `poll` and the calls that start with `try_` do not wait for a message
//! or for room, though on another node's queue `try_recv` waits briefly for that node's answer. A
//! call that ends in `_with` takes options. Items that this reference does not show are for the
//! driver, and may change in any release.
//!
//! # Threads
//!
//! A [`Client`] can be cloned and used from any thread. A [`Publication`] or [`Subscription`] can
//! move between threads, and is used by one thread at a time. Messages go through shared memory on
//! the caller's thread. Each connection has one background thread, which sleeps until the driver
//! sends something and never runs the application's code. A group's member, a receiver of another
//! node's queue, a reply that has to wait and a replay that is reconnecting each add a similar
//! thread. Several followers of local recordings share one.
//!
//! Nothing here survives `fork`. A child must neither use nor drop what it inherits, because either
//! would give up its parent's slots in the logs. The child can connect afresh.

/// Implements `Debug` for a type that shows only the listed fields.
macro_rules! impl_debug {
    ($type:ident $(<$lifetime:lifetime>)?, |$this:ident| $($field:ident: $value:expr),+) => {
        impl std::fmt::Debug for $type $(<$lifetime>)? {
            fn fmt(&$this, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut fields = f.debug_struct(stringify!($type));
                fields$(.field(stringify!($field), &$value))+.finish_non_exhaustive()
            }
        }
    };
}

#[doc(hidden)]
pub mod control;
mod error;
#[cfg(fuzzing)]
pub mod fuzzing;
mod patterns;
#[doc(hidden)]
pub mod service;
#[cfg(feature = "stats")]
pub mod stats;
mod stream;
mod units;

pub use error::{Awaited, Error, OfferError, Reason};
pub use patterns::circuit::{Circuit, CircuitError, CircuitOptions, Incoming, Listener};
#[cfg(feature = "tokio")]
pub use patterns::consumer::AsyncConsumer;
pub use patterns::consumer::{
    Consumed, Consumer, ConsumerInfo, Consumers, PollableConsumer, ResetTo,
};
pub use patterns::datagram::{Datagram, DatagramSocket, Delivery, Receipt};
pub use patterns::group;
pub use patterns::node::LONE_NODE;
pub use patterns::queue::{
    Envelope, Queue, QueueAddress, QueueClaim, QueueError, QueueId, QueueInfo, QueueOptions,
    QueueReceiver, QueueSender, QueueStats, Received,
};
pub use patterns::recording::RecordOptions;
#[cfg(feature = "tokio")]
pub use patterns::replay::AsyncReplay;
pub use patterns::replay::{PollableReplay, Replay, ReplayOptions};
pub use patterns::request::{
    Call, Caller, CallerOptions, Replied, Reply, Request, RequestError, Server,
};
pub use patterns::topic::{TopicInfo, TopicOptions};
#[cfg(feature = "serde")]
pub use patterns::typed;
pub use stream::channel::{Channel, ChannelError};
pub use stream::client::Client;
pub use stream::interrupt::Interrupter;
pub use stream::options::{ClientOptions, PublishOptions, SubscribeOptions, Unattended};
#[cfg(feature = "tokio")]
pub use stream::publication::AsyncPublication;
pub use stream::publication::{Batch, PollablePublication, Publication, Unconfirmed};
pub use stream::reach::{Destination, Reach};
#[cfg(feature = "tokio")]
pub use stream::subscription::AsyncSubscription;
pub use stream::subscription::{
    BrokenOff, Event, OwnedMessage, PollableSubscription, SessionEnd, SessionStart, Subscription,
    SubscriptionKey, SubscriptionSet,
};
pub use termline_log::archive::{
    ArchiveError, ConsumerError, ConsumerName, Damage, Durability, NameError, RecordingName,
};
pub use termline_log::{
    Claim, Encoding, EndReason, Loss, LossCause, Message, Place, Position, Schema, Sequence,
    SessionId, Stall, Start, StreamId, TopicError, TopicPattern, catch_truncation,
};
