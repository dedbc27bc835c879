//! What can go wrong.

use std::io;
use std::path::PathBuf;

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use termline_log::{EndReason, Loss, Refusal, Sequence, SessionId, Stall};

use crate::{ArchiveError, ChannelError, CircuitError, NameError};

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No driver serves the directory.
    #[error("no driver is running in {dir:?}; start one with `termline driver --dir {dir:?}`")]
    #[non_exhaustive]
    NoDriver {
        /// The directory.
        dir: PathBuf,
    },
    /// The driver stopped or was killed. Once a new driver runs,
    /// [`Publication::reattach`](crate::Publication::reattach) and
    /// [`Subscription::reattach`](crate::Subscription::reattach) continue with it.
    #[error("the driver has stopped; start it again and reconnect")]
    DriverGone,
    /// The driver is there, but did not answer in time. It may be paused.
    #[error("the driver did not answer in time; check whether it is paused")]
    DriverUnresponsive,
    /// Client and driver come from releases with different formats.
    #[error(
        "this client has format version {client} and the driver has {driver}; \
         use the same release for both"
    )]
    #[non_exhaustive]
    Version {
        /// The client's control and log format versions.
        client: String,
        /// The driver's control and log format versions.
        driver: String,
    },
    /// The channel string is malformed.
    #[error(transparent)]
    Channel(#[from] ChannelError),
    /// The driver refused the request, or could not carry it out.
    #[error("{message}")]
    #[non_exhaustive]
    Refused {
        /// The kind of cause.
        reason: Reason,
        /// The cause, the value and the remedy.
        message: String,
    },
    /// The sequence to start from has been overwritten.
    #[error(
        "sequence {wanted} is gone from the log, where the earliest is {earliest}; \
         start from earliest, or replay a recording"
    )]
    #[non_exhaustive]
    SequenceGone {
        /// The sequence that was asked for.
        wanted: Sequence,
        /// The oldest sequence that the log still held.
        earliest: Sequence,
    },
    /// The time ran out, and the call can be repeated. Nothing was sent or taken, except that after
    /// a wait for a [reply](Awaited::Reply) the request has been sent.
    #[error("timed out waiting for {0}")]
    TimedOut(Awaited),
    /// A message was refused, and waiting would not have helped.
    #[error(transparent)]
    Offer(#[from] OfferError),
    /// No receiver has confirmed some messages: the receivers left first, or lost them.
    #[error("the receivers left before taking every message, or lost some")]
    Undelivered,
    /// Messages were missed or, in a replay, may have been missed. The next call continues after
    /// them.
    #[error("{0}")]
    Loss(Loss),
    /// A session ended without being closed, so its end may be missing. The subscription goes on.
    #[error("session {session} broke off: {reason}")]
    #[non_exhaustive]
    SessionBroken {
        /// The session.
        session: SessionId,
        /// Why the session ended.
        reason: EndReason,
    },
    /// The text cannot name a recording.
    #[error(transparent)]
    RecordingName(#[from] NameError),
    /// A recording does not exist, is damaged, or cannot be read.
    #[error(transparent)]
    Archive(#[from] ArchiveError),
    /// The driver or a peer sent a malformed or unexpected message.
    #[error("the control connection is garbled: {0}")]
    Protocol(String),
    /// A system call failed.
    #[error("cannot {action}: {cause}{}", shortage(.cause))]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: String,
        /// The operating system's error.
        cause: io::Error,
    },
    /// A recording holds the publisher back because it cannot write. Nothing is lost, and the call
    /// can be repeated. The first call that would wait for the recording fails at once. A repeated
    /// call waits for the recording to continue, and returns this error in place of
    /// [`Error::TimedOut`].
    #[error("a recording of the stream has stopped writing: {0}")]
    RecordingStalled(Stall),
    /// A circuit could not be set up.
    #[error(transparent)]
    Circuit(#[from] CircuitError),
    /// A circuit is over. With [`EndReason::Closed`] the peer closed it, and all that the peer sent
    /// can be read; otherwise the peer died, or its node stopped or stayed out of reach.
    #[error("the circuit has ended: {0}")]
    CircuitEnded(EndReason),
    /// A queue has ended, or a message does not suit it.
    #[error(transparent)]
    Queue(#[from] crate::QueueError),
    /// A call has no reply.
    #[error(transparent)]
    Request(#[from] crate::RequestError),
    /// A replay from another node cannot go on.
    #[error(
        "the replay from node {node} failed{}: {problem}",
        .resume_at.map_or(String::new(), |next| format!(" before message {next}"))
    )]
    #[non_exhaustive]
    RemoteReplay {
        /// The node that has the recording.
        node: String,
        /// The cause and the remedy.
        problem: String,
        /// As [`Replay::resume_at`](crate::Replay::resume_at).
        resume_at: Option<Sequence>,
    },
    /// A replay has reached the end that [`ReplayOptions::until`](crate::ReplayOptions::until) gave it.
    #[error("the replay has reached the time at which it was to end")]
    ReplayEnded,
    /// The driver, or a directory or link on the path to it, belongs to another user and is not
    /// shared with this user.
    #[error(
        "{path:?} belongs to user {owner} and this client runs as user {user}; use another \
         directory, or name that of a driver whose --group both users are in"
    )]
    #[non_exhaustive]
    ForeignPath {
        /// The path that was refused.
        path: PathBuf,
        /// The id of the path's owner.
        owner: u32,
        /// The client's user id.
        user: u32,
    },
    /// A value cannot be sent, or a message is not of the type that was asked for.
    #[cfg(feature = "serde")]
    #[error(transparent)]
    Type(#[from] crate::typed::TypeError),
    /// An [`Interrupter`](crate::Interrupter) ended the wait. Nothing was sent or taken.
    #[error("the wait was interrupted")]
    Interrupted,
    /// A group refused a call, or has ended for this member.
    #[error(transparent)]
    Group(#[from] crate::group::GroupError),
    /// A topic's name, pattern, encoding or schema is not valid, or a name is outside a publication's
    /// pattern.
    #[error(transparent)]
    Topic(#[from] crate::TopicError),
}

/// Advice to append to `error` if it means that descriptors have run out. Otherwise the text is
/// empty.
pub fn shortage(error: &io::Error) -> String {
    match (Errno::from_io_error(error), getrlimit(Resource::Nofile).current) {
        (Some(Errno::MFILE), Some(limit)) => format!(
            "; it needs another descriptor and none of the process's {limit} is free, \
             so close streams or raise its `ulimit -n`"
        ),
        (Some(Errno::NFILE), _) => {
            "; the system has no descriptor free, so raise fs.file-max".into()
        }
        _ => String::new(),
    }
}

/// Shows a peer's text with its control characters escaped.
pub(crate) struct Printable<'a>(pub &'a str);

impl std::fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_default()),
            false => write!(f, "{c}"),
        })
    }
}

impl Error {
    /// Whether every further call on a subscription would fail in the same way, unless it reattaches.
    pub(crate) fn is_lasting(&self) -> bool {
        matches!(self, Self::DriverGone | Self::CircuitEnded(_) | Self::Interrupted)
    }

    pub(crate) fn protocol(problem: impl ToString) -> Self {
        Self::Protocol(problem.to_string())
    }

    /// The error for an answer of the wrong kind to a request about `subject`.
    pub(crate) fn unexpected_answer(subject: &str) -> Self {
        Self::Protocol(format!("{subject} was answered with something else"))
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::Refused { reason: Reason::Invalid, message: message.into() }
    }

    pub(crate) fn io(action: impl Into<String>, cause: impl Into<io::Error>) -> Self {
        Self::Io { action: action.into(), cause: cause.into() }
    }
}

/// The kind of cause behind [`Error::Refused`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// None of the others.
    Other = 0,
    /// The channel or another argument does not suit the request.
    Invalid = 1,
    /// The address is in use, not local, or unknown.
    Address = 2,
    /// Space, memory or descriptors have run out.
    Resources = 3,
    /// A stated limit has been reached.
    Limit = 4,
    /// The named thing exists already, with other settings.
    Conflict = 5,
    /// The named thing does not exist.
    NotFound = 6,
    /// There is no working route to the node, or the node does not answer.
    Unreachable = 7,
}

impl Reason {
    pub(crate) fn from_code(code: u8) -> Self {
        use Reason::*;
        let known = [Invalid, Address, Resources, Limit, Conflict, NotFound, Unreachable];
        known.into_iter().find(|&reason| reason as u8 == code).unwrap_or(Other)
    }
}

/// What a call was waiting for when its time ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Awaited {
    /// A subscriber or a recording.
    Receiver,
    /// The slowest receiver, to make room.
    Room,
    /// The receivers, to take what was published.
    Delivery,
    /// Something to receive.
    Message,
    /// The other end of a new circuit.
    Peer,
    /// A driver to take the place of one that has stopped.
    Driver,
    /// The reply to a request that has been sent.
    Reply,
}

impl std::fmt::Display for Awaited {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Receiver => "a receiver",
            Self::Room => "the slowest receiver to make room",
            Self::Delivery => "the receivers to take every message",
            Self::Message => "a message",
            Self::Peer => "the other end of the circuit",
            Self::Driver => "a driver",
            Self::Reply => "a reply",
        })
    }
}

/// Why a message was not published. No part of the message was published.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[must_use]
#[non_exhaustive]
pub enum OfferError {
    /// The slowest receiver has not made room yet. Try again.
    #[error("the slowest receiver has not made room yet")]
    BackPressure,
    /// The publication has no receiver. Try again when it has one.
    #[error("the publication has no receiver")]
    NoReceiver,
    /// The message is over the limit of this call; see
    /// [`Publication::max_message`](crate::Publication::max_message).
    #[error("the message is over the limit of {limit} bytes; {remedy}")]
    #[non_exhaustive]
    TooLong {
        /// The longest message that the call takes.
        limit: usize,
        #[doc(hidden)]
        remedy: Remedy,
    },
    /// The session is over. Add a new publication.
    #[error("the session has ended: {0}")]
    Ended(EndReason),
    /// The session has used all 2^31 of its terms. Add a new publication.
    #[error("the session has reached its last position; add a new publication")]
    Exhausted,
    /// The publication is on a pattern, and the message's topic has not been named with
    /// [`Publication::to`](crate::Publication::to).
    #[error("the publication is on a pattern; name the message's topic first, with `to`")]
    NoTopic,
}

/// What to do about a message that is too long, which depends on where the limit comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Remedy {
    #[error("split it")]
    Split,
    #[error("split it, or create the queue with a greater capacity")]
    Capacity,
    #[error("split it, or raise the channel's `max-message`")]
    MaxMessage,
    #[error("split it, or raise the channel's `term-length`")]
    TermLength,
    #[error("use `send`, which takes longer messages, or raise the channel's `term-length`")]
    SendOrTermLength,
    #[error("use `send`, which takes longer messages, or raise the channel's `mtu`")]
    SendOrMtu,
}

impl OfferError {
    /// Whether the same offer may succeed later.
    #[inline]
    pub fn is_transient(self) -> bool {
        matches!(self, Self::BackPressure | Self::NoReceiver)
    }

    #[inline]
    pub(crate) fn of(refusal: Refusal) -> Self {
        match refusal {
            Refusal::BackPressure => Self::BackPressure,
            Refusal::NoReceiver => Self::NoReceiver,
            Refusal::TooLong { limit } => Self::TooLong { limit, remedy: Remedy::Split },
            Refusal::Ended(reason) => Self::Ended(reason),
            Refusal::Exhausted => Self::Exhausted,
            Refusal::NoTopic => Self::NoTopic,
        }
    }
}
