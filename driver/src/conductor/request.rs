//! Who made a request, and why a request can be refused.

use std::str::FromStr;

use termline_client::control::Answer;
use termline_client::{Channel, Reason};
use termline_log::JoinError;

use crate::keeper::TaskId;

/// Identifies a client's connection. The number is also its epoll token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId(pub(super) usize);

/// Identifies a request, and the handle (a publication, subscription, port, ...) that it created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Owner {
    pub client: ClientId,
    /// The client's number for the request.
    pub id: u64,
}

impl Owner {
    /// The owner of one of a recording's subscriptions. No connection has client id 0.
    pub fn recording(id: u64, subscription: usize) -> Self {
        Self { client: ClientId(0), id: id << 16 | subscription as u64 }
    }

    /// The id of the recording that this owner subscribes for, if it does.
    pub fn as_recording(self) -> Option<u64> {
        (self.client == ClientId(0)).then_some(self.id >> 16)
    }

    /// The owner of a keeper's reader and writer. No connection has client id 1.
    pub fn keeper(task: TaskId) -> Self {
        Self { client: ClientId(1), id: task.0 }
    }

    pub fn is_keeper(self) -> bool {
        self.client == ClientId(1)
    }
}

pub(super) type Result<T, E = Refusal> = std::result::Result<T, E>;

/// The answer to a request that was not carried out.
pub(super) struct Refusal(pub Answer);

impl Refusal {
    pub fn new(reason: Reason, message: impl ToString) -> Self {
        Self(Answer::refused(reason, message))
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(Reason::Invalid, message)
    }

    pub fn limit(message: impl ToString) -> Self {
        Self::new(Reason::Limit, message)
    }

    pub fn conflict(message: impl ToString) -> Self {
        Self::new(Reason::Conflict, message)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(Reason::NotFound, message)
    }

    pub fn address(message: impl ToString) -> Self {
        Self::new(Reason::Address, message)
    }

    pub fn resources(message: impl ToString) -> Self {
        Self::new(Reason::Resources, message)
    }

    pub fn channel(channel: &Channel, problem: &str) -> Self {
        Self::invalid(channel.error(problem))
    }

    pub fn is(&self, reason: Reason) -> bool {
        matches!(self.0, Answer::Refused { reason: own, .. } if own == reason as u8)
    }

    pub fn into_message(self) -> String {
        if let Answer::Refused { message, .. } = self.0 { message } else { format!("{:?}", self.0) }
    }
}

impl From<JoinError> for Refusal {
    fn from(error: JoinError) -> Self {
        match error {
            JoinError::Gone { wanted, earliest } => {
                Self(Answer::Gone { wanted: wanted.0, earliest: earliest.0 })
            }
            JoinError::Full { .. } => Self::new(Reason::Limit, error),
            _ => Self::new(Reason::Other, error),
        }
    }
}

/// Parses text from a request, and refuses it as invalid on an error.
pub(super) fn parse<T: FromStr<Err: ToString>>(text: &str) -> Result<T> {
    text.parse().map_err(Refusal::invalid)
}
