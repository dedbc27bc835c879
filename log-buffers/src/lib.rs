//! Termline's memory-mapped term logs and its archived-term format.
//!
//! This crate is what `termline-client` and `termline-driver` have in common. Applications use
//! those two crates. Only the items that `termline-client` re-exports are a stable interface.
//!
//! A [`Log`] holds one session. The driver makes the log and hands out slots. After that,
//! [`Writer`]s and [`Reader`]s in any process use the log without the driver, locks or system
//! calls. Each writer or reader belongs to one thread at a time. The driver sends a log through a
//! [`Tap`] and rebuilds one through an [`ImageWriter`]. Everything else is reached through views,
//! such as [`Log::readers`].
//!
//! ```
//! use termline_log::{Item, Log, LogKind, LogParams, Reader, Role, Start, Writer};
//!
//! let log = Log::anonymous(LogParams::new(LogKind::Exclusive, 64 << 10), None)?;
//! let point = log.readers().add(Start::Live, Role::TETHERED)?;
//! let mut reader = Reader::attach(log.clone(), point, false)?;
//! let mut writer = Writer::attach(log.clone(), log.writers().add()?, false)?;
//!
//! assert!(writer.offer(b"hello").is_ok());
//! assert!(reader.advance());
//! assert!(matches!(reader.current(), Some(Item::Message(message)) if *message == *b"hello"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Each release and acquire pair has a name, written `ORDER(name)` at both of its ends.
//!
//! Every process that can open a log is trusted to write it only through this crate. A process that
//! writes in another way can corrupt messages, but cannot make another process access memory out of
//! bounds. Truncating the file raises SIGBUS in the other processes, unless they have called
//! [`catch_truncation`].

#[cfg(not(loom))]
pub mod archive;
mod bell;
mod commit;

mod error;
#[cfg(not(loom))]
mod file;
pub mod frame;
mod frames;
mod ids;
mod image;
#[cfg(not(loom))]
pub mod inspect;
mod join;
mod log;
mod message;
mod params;
mod place;
mod queue;
mod reader;
mod region;
mod slice;
mod slots;
mod stall;
mod sync;
mod tap;
mod terms;
mod topic;
mod trailer;
mod views;
mod wake;
mod writer;

#[cfg(loom)]
pub use bell::Barriers;
pub use bell::Bell;
pub use error::{JoinError, LogError};
pub use ids::{Position, Sequence, SessionId, StreamId};
pub use image::ImageWriter;
pub use join::{JoinPoint, Start};
pub use log::Log;
pub use message::{EndReason, Loss, LossCause, Message};
pub use params::{
    DEFAULT_MAX_MESSAGE, FORMAT_VERSION, LogKind, LogParams, MAX_MESSAGE_LIMIT, MAX_TERM_LENGTH,
    MAX_TERMS, MIN_TERM_LENGTH, TERM_COUNT,
};
pub use place::Place;
pub use queue::{DeadLetters, MAX_HELD, QueueCounts, QueueReader};
pub use reader::{Item, Reader};
#[cfg(not(loom))]
pub use region::catch_truncation;
pub use slice::{Cut, Extent, Slice, SliceBuffer};
pub use slots::{Departures, Missed, ReaderSlot, ReceiverCounts, ReceiverStatus, Role};
pub use stall::{Stall, StallNotice};
pub use tap::{Run, Tap};
pub use terms::Tail;
pub use topic::{
    Declaration, Encoding, Feed, Forwarded, MAX_ENVELOPE, MAX_SCHEMA, MAX_TOPIC_NAME, Schema,
    TopicError, TopicPattern, check_topic_name,
};
pub use trailer::{MAX_READERS, MAX_WRITERS};
pub use views::{Frames, Queue, ReaderSlots, Receivers, RemoteSlots, Terms, WriterSlots};
pub use writer::{Claim, GuestId, Refusal, Repair, Streaming, Writer, WriterPlace, WriterSlot};
