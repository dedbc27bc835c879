//! Finding a driver's directory and its socket.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::control::SOCKET_NAME;

/// A socket's address holds a path of up to this many bytes.
const MAX_SOCKET_PATH: usize = 107;

/// The driver's directory when none is given: `TERMLINE_DIR`, or else one per user in `/dev/shm`.
pub fn default_dir() -> PathBuf {
    match std::env::var_os("TERMLINE_DIR").filter(|dir| !dir.is_empty()) {
        Some(dir) => dir.into(),
        None => own_dir(),
    }
}

pub(crate) fn own_dir() -> PathBuf {
    format!("/dev/shm/termline-{}", rustix::process::geteuid().as_raw()).into()
}

/// A directory or link on the way to the absolute `path`, or at its end, that someone other than
/// root and the `trusted` users has put where anyone can write. Also returns its owner.
///
/// # Errors
/// When a part of the path cannot be examined, as when it does not exist.
pub fn find_planted(path: &Path, trusted: &[u32]) -> io::Result<Option<(PathBuf, u32)>> {
    let resolved = fs::canonicalize(path)?;
    // Taking a path apart drops a final slash, which would make the kernel follow a link.
    for step in path.components().as_path().ancestors().chain(resolved.ancestors()) {
        let Some(parent) = step.parent() else { continue };
        let (owner, parent) = (fs::symlink_metadata(step)?.uid(), fs::metadata(parent)?);
        let public = parent.mode() & 0o002 != 0;
        if public && ![0, parent.uid()].contains(&owner) && !trusted.contains(&owner) {
            return Ok(Some((step.into(), owner)));
        }
    }
    Ok(None)
}

/// Calls `action` with a path to the socket in `dir` that fits a socket address, however long
/// `dir` is.
///
/// # Errors
/// Those of `action`, or of opening a long `dir`.
pub fn with_socket_path<T>(
    dir: &Path,
    action: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    let path = dir.join(SOCKET_NAME);
    if path.as_os_str().len() <= MAX_SOCKET_PATH {
        return action(&path);
    }
    let folder = File::open(dir)?;
    action(Path::new(&format!("/proc/self/fd/{}/{SOCKET_NAME}", folder.as_raw_fd())))
}
