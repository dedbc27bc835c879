//! The statistics of a recording that has copies on several nodes.

use serde::{Deserialize, Serialize};

/// One node's view of a recording's copies.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MirroringStats {
    /// `source` or `mirror`.
    pub role: String,
    /// The node that a mirror follows.
    pub source: Option<String>,
    /// Whether this is a mirror that has not been stopped.
    pub started: bool,
    /// How many promotions the recording has had.
    pub epoch: u64,
    /// How many messages this mirror lacks, or this source's slowest mirror, if that is known.
    pub lag: Option<u64>,
    /// The mirrors that have called this source since its driver started.
    pub mirrors: Vec<MirrorStats>,
    /// The node that has been promoted in this copy's place.
    pub superseded_by: Option<String>,
    /// The nodes whose copies have parted from this one.
    pub splits: Vec<SplitStats>,
}

/// One mirror, as its source sees it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MirrorStats {
    /// The mirror's node.
    pub node: String,
    /// Whether it is being sent the recording now.
    pub connected: bool,
    /// How many messages it has confirmed as durable.
    pub durable: u64,
    /// How many written messages it has not confirmed.
    pub lag: u64,
    /// The fault that ended its last circuit.
    pub error: Option<String>,
}

/// Two copies of a recording that have parted.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SplitStats {
    /// The other node.
    pub node: String,
    /// The first message that the two may not share.
    pub first_sequence: u64,
    /// The end of this node's copy, when the two were compared.
    pub next_sequence_here: u64,
    /// The end of the other node's copy, at that time.
    pub next_sequence_there: u64,
    /// The same for people, with the remedy.
    pub text: String,
}
