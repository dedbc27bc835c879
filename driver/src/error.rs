//! Why a driver could not start, or stopped.

use std::io;
use std::path::PathBuf;

/// Why a driver could not start, or stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DriverError {
    /// Another driver holds the directory.
    #[error("another driver is running in {dir:?}; stop it, or choose another directory")]
    #[non_exhaustive]
    AlreadyRunning {
        /// The directory.
        dir: PathBuf,
    },
    /// The directory, or something in it, belongs to another user, who could read or forge streams.
    #[error(
        "{path:?} belongs to user {owner} and this driver runs as user {user}; \
         remove it, or choose another directory"
    )]
    #[non_exhaustive]
    ForeignPath {
        /// The path that was refused.
        path: PathBuf,
        /// The user id of the path's owner.
        owner: u32,
        /// The driver's user id.
        user: u32,
    },
    /// The directory, its socket or its folder of logs was taken away, so the driver stopped.
    #[error(
        "{path:?} was removed, moved or replaced, so clients cannot reach this driver; start it \
         again, and keep clean-ups such as systemd's RemoveIPC out of its directory"
    )]
    #[non_exhaustive]
    DirectoryLost {
        /// The first path that was found to be missing or replaced.
        path: PathBuf,
    },
    /// The topology does not suit this driver.
    #[error(transparent)]
    Topology(#[from] crate::TopologyError),
    /// The key file cannot be used.
    #[error(transparent)]
    Key(#[from] crate::KeyError),
    /// A system call failed.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: String,
        /// The system's error.
        cause: io::Error,
    },
    /// One of the driver's threads panicked, which is a bug.
    #[error("a thread of the driver panicked")]
    Panicked,
}

impl DriverError {
    /// For `map_err`: the error of a failed attempt to do `action`.
    pub(crate) fn io<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Self {
        |cause| Self::Io { action: action.into(), cause: cause.into() }
    }
}
