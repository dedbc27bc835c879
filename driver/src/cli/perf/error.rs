//! Why a run failed.

use std::time::Duration;

use termline_client::service::units::show_duration;
use termline_client::{Channel, EndReason, Error, Loss};

/// Why a run failed, at either end. `peer` is "the server" or "the caller".
#[derive(Debug, thiserror::Error)]
pub enum PerfError {
    #[error(
        "no server answered on {channel} within {}{clue}; start `termline perf serve` on that \
         channel, or raise --timeout",
        show_duration(*.waited)
    )]
    NoServer { channel: String, waited: Duration, clue: String },
    #[error(
        "the server answers, but nothing reaches its second port, {0}; if a firewall is in the way, \
         open one more UDP port and give it to `termline perf serve --data-port`"
    )]
    DataPortBlocked(u16),
    #[error(
        "the server did not take the call within {}; it may be paused or have too many callers, so \
         look at its output",
        show_duration(*.0)
    )]
    Unanswered(Duration),
    #[error("another `termline perf serve` has {0}; use that one, or give both sides a --stream")]
    Taken(String),
    /// The driver's refusal of a channel that was derived from the user's.
    #[error("{0}")]
    Unusable(String),
    #[error("{peer} went away during the run: {reason}")]
    Gone { peer: &'static str, reason: EndReason },
    #[error("{0} stopped receiving during the run")]
    Deaf(&'static str),
    #[error(
        "{peer} was silent for {}; check it and the network, or raise --timeout",
        show_duration(*.waited)
    )]
    Silent { peer: &'static str, waited: Duration },
    #[error("messages from {peer} were lost: {loss}")]
    Lost { peer: &'static str, loss: Loss },
    #[error("message {expected} of {size} bytes was due from {peer}, but {found} came")]
    OutOfOrder { peer: &'static str, expected: u64, size: usize, found: String },
    #[error("{sent} messages were sent, but {received} arrived")]
    Miscounted { sent: u64, received: u64 },
    #[error("{0} sent something unexpected; use the same release of termline on both sides")]
    Garbled(&'static str),
    #[error("somebody other than the caller receives the replies")]
    Overheard,
    #[error("the server ended the run: {0}")]
    Refused(String),
    #[error(transparent)]
    Client(#[from] Error),
}

impl PerfError {
    /// Makes the driver's refusal of a `derived` channel name the one that the user has `given`.
    pub fn naming<T>(
        given: &Channel,
        derived: String,
        attempt: impl FnOnce(&str) -> Result<T, Error>,
    ) -> Result<T, Self> {
        attempt(&derived).map_err(|error| match error {
            Error::Refused { message, .. } => {
                Self::Unusable(message.replace(&derived, given.as_str()))
            }
            other => other.into(),
        })
    }

    pub fn is_interrupt(&self) -> bool {
        matches!(self, Self::Client(Error::Interrupted))
    }
}
