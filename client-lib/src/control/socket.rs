//! Finding a driver's directory and its socket.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use super::SOCKET_NAME;

/// A socket's address holds a path of up to this many bytes.
const MAX_SOCKET_PATH: usize = 107;

/// The driver's directory when none is given: `TERMLINE_DIR`, or else one per user in `/dev/shm`.
pub fn default_dir() -> PathBuf {
    match std::env::var_os("TERMLINE_DIR").filter(|dir| !dir.is_empty()) {
        Some(dir) => dir.into(),
        None => format!("/dev/shm/termline-{}", rustix::process::geteuid().as_raw()).into(),
    }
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
