//! Request and reply, on queues.
//!
//! A request's envelope names the caller's temporary queue and a correlation number, and the
//! reply's envelope repeats both. A [`FailureNotice`] may come in place of a reply.

mod caller;
mod calls;
mod deferred;
mod expiry;
mod routes;
mod server;

pub use caller::{Caller, CallerOptions};
pub use calls::{Call, Reply};
pub use server::{Replied, Request, Server};

/// Why a call has no reply. It comes as [`Error::Request`](crate::Error::Request); a server that is
/// gone is an [`Error::Queue`](crate::Error::Queue).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields mean")]
pub enum RequestError {
    /// The caller has as many calls in flight as it may. Nothing was sent.
    #[error("{limit} calls are in flight; wait for one or drop it, or raise max_in_flight")]
    #[non_exhaustive]
    TooManyCalls { limit: usize },
    /// The call has already been answered, or another caller made it.
    #[error("the call is not in flight on this caller; wait for each call once, where it was made")]
    UnknownCall,
    /// The server took the request and dropped it without a reply.
    #[error("the server dropped the request without a reply; check what it accepts")]
    Unanswered,
    /// The server could not decode the request.
    #[error("the server cannot decode the request; check that both sides declare its type alike")]
    WrongType,
    /// The server's reply is longer than a message of the reply queue can be.
    #[error("the reply is too long for the caller's queue; raise its reply_capacity")]
    ReplyTooLong,
    /// A server took the request after its deadline, and did not serve it. An earlier server may
    /// have acted on it, if that one died with it or gave it back.
    #[error(
        "the request's deadline passed before a server took it; allow more time, or add servers"
    )]
    Expired,
    /// The server could not tell whether the deadline had passed, and did not serve the request.
    #[error(
        "the server cannot check the deadline, because the queue's node does not tell it the time; upgrade that node's driver, or check the route to it"
    )]
    DeadlineUnchecked,
}

/// Ends a call without a reply. A notice travels as the type of a message that has no reply
/// address, and whose bytes are the call's correlation number.
#[derive(Clone, Copy)]
pub(crate) enum FailureNotice {
    Unanswered = 1,
    WrongType = 2,
    ReplyTooLong = 3,
    Expired = 4,
    DeadlineUnchecked = 5,
}

impl FailureNotice {
    fn error(kind: u32) -> RequestError {
        match kind {
            _ if kind == Self::WrongType as u32 => RequestError::WrongType,
            _ if kind == Self::ReplyTooLong as u32 => RequestError::ReplyTooLong,
            _ if kind == Self::Expired as u32 => RequestError::Expired,
            _ if kind == Self::DeadlineUnchecked as u32 => RequestError::DeadlineUnchecked,
            _ => RequestError::Unanswered,
        }
    }
}
