//! What can go wrong with a consumer's place.

use std::path::PathBuf;

use super::{ConsumerName, MAX_CONSUMERS};
use crate::Sequence;
use crate::archive::RecordingName;

/// Why a consumer cannot be opened, moved or deleted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields mean")]
pub enum ConsumerError {
    /// The text is no consumer's name.
    #[error(
        "{name:?} cannot name a consumer; use 1 to 128 ASCII letters, digits, '_', '-' and '.', \
         not starting with '-' or '.'"
    )]
    Name { name: String },
    /// The recording has no such consumer.
    #[error("{recording} has no consumer named {consumer}; `termline consumer list` shows them")]
    NotFound { recording: RecordingName, consumer: ConsumerName },
    /// Somebody else holds the consumer.
    #[error(
        "the consumer {consumer} of {recording} is held by {holder}; end that holder, or use \
         another name"
    )]
    Held { recording: RecordingName, consumer: ConsumerName, holder: String },
    /// While the holder was cut off from the recording's node, the consumer was taken by another,
    /// reset or deleted, or the node lost its power or the recording's end.
    #[error(
        "the consumer {consumer} of {recording} was taken, reset or deleted while its node was \
         out of reach, or the node has lost its power or messages; open it again"
    )]
    Lost { recording: RecordingName, consumer: ConsumerName },
    /// The recording does not reach the place.
    #[error("{recording} has no place {wanted} yet; use {end}, which is its end, or less")]
    BeyondEnd { recording: RecordingName, wanted: Sequence, end: Sequence },
    /// Neither copy of the place is intact.
    #[error("the place in {file:?} is damaged; reset or delete the consumer")]
    Damaged { file: PathBuf },
    /// The recording has its limit of consumers.
    #[error("{recording} has its limit of {MAX_CONSUMERS} consumers; delete one")]
    TooMany { recording: RecordingName },
}
