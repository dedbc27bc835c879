//! Why a log could not be made, opened or joined.

use std::io;

use crate::params::WIRE_ALIGNED_VERSION;
use crate::{FORMAT_VERSION, Sequence};

/// Why a log could not be made or opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LogError {
    /// The file system has no room for the log.
    #[error(
        "it needs {needed} bytes and {free} are free; free some space or use a smaller term-length"
    )]
    NoSpace {
        /// The length of the file.
        needed: u64,
        /// What the file system has left.
        free: u64,
    },
    /// The file is not a log.
    #[error("it is not a Termline log")]
    NotALog,
    /// The file was made by another version.
    #[error(
        "it has log format version {found} and this program has versions {FORMAT_VERSION} and \
         {WIRE_ALIGNED_VERSION}; use a client and a driver from the same release"
    )]
    Version {
        /// The version in the file.
        found: u32,
    },
    /// A setting is out of range.
    #[error("{value} is not a valid {setting}")]
    Setting {
        /// What was being set.
        setting: &'static str,
        /// The value that was refused.
        value: u64,
    },
    /// A system call failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Why a reader or writer could not be given a place in a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum JoinError {
    /// Every slot is taken.
    #[error("the stream has its limit of {limit} {role}; close one")]
    Full {
        /// `"readers"` or `"writers"`.
        role: &'static str,
        /// The most readers or writers that a log can have.
        limit: usize,
    },
    /// The wanted message has been overwritten.
    #[error(
        "sequence {wanted} is no longer in the log, where the earliest is {earliest}; \
         start from there, or replay a recording"
    )]
    Gone {
        /// The sequence that was asked for.
        wanted: Sequence,
        /// The oldest sequence that is still in the log.
        earliest: Sequence,
    },
    /// Writers overwrote the starting point each time it was chosen.
    #[error("the stream moved on too fast to be joined there; try again")]
    Overtaken,
    /// The slot was not reserved for this use, or is in use already.
    #[error("the log does not hold the slot that was reserved; it may have been overwritten")]
    BadSlot,
}
