//! The commands about mirrors.

use borsh::{BorshDeserialize, BorshSerialize};

use super::Policy;

/// The most nodes that a recording can require its messages to be on.
pub const MAX_COPIES: u8 = 16;

/// What a client can ask about mirrors. Each is answered by `Done`.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "the fields are the arguments of the client's calls")]
pub enum MirrorCommand {
    /// Answered once `node` has accepted the mirror.
    Follow { name: String, node: String },
    /// Ends a running mirror, `unless` it follows that node. The mirror resumes if the `Follow` or
    /// `Start` that comes next fails, or if the client leaves first.
    Pause { name: String, unless: Option<String> },
    /// As `StartRecordingAll`, with the fields of the policy that its wire form lacks.
    Start {
        name: String,
        sources: Vec<(String, i32)>,
        policy: Policy,
        copies: Option<u8>,
        promote: bool,
    },
}
