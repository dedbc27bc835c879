//! Finding a driver's directory and its socket, and deciding whether to trust their owner. The user
//! who runs a driver can read and forge every stream.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::process::{getegid, geteuid, getgroups};

use crate::control::SOCKET_NAME;

/// A socket's address holds a path of up to this many bytes.
const MAX_SOCKET_PATH: usize = 107;
const ROOT: u32 = 0;

/// The driver's directory when none is given: `TERMLINE_DIR`, or else one per user in `/dev/shm`.
pub fn default_dir() -> PathBuf {
    std::env::var_os("TERMLINE_DIR").filter(|dir| !dir.is_empty()).map_or_else(own_dir, Into::into)
}

fn own_dir() -> PathBuf {
    format!("/dev/shm/termline-{}", geteuid().as_raw()).into()
}

/// Finds a path that makes the driver in `dir` untrusted, and returns the path and its owner.
///
/// This user and root are trusted. So is the owner of a driver that is shared with one of this
/// user's groups, unless the driver is in this user's default directory, which the user did not
/// choose.
pub(crate) fn find_untrusted(dir: &Path) -> io::Result<Option<(PathBuf, u32)>> {
    let user = geteuid().as_raw();
    let socket = match fs::symlink_metadata(dir.join(SOCKET_NAME)) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            let owner = fs::symlink_metadata(dir)?.uid();
            return if owner == user { Err(error) } else { Ok(Some((dir.into(), owner))) };
        }
        other => other?,
    };
    let owner = socket.uid();
    if ![user, ROOT].contains(&owner) && (dir == own_dir() || !is_shared(&socket, user)?) {
        return Ok(Some((dir.into(), owner)));
    }
    find_planted(dir, &[user, owner])
}

/// Whether the socket is writable by one of this user's groups, and not by everyone. A file's owner
/// can give the file only to a group that the owner is in too. Root counts as a member of every
/// group.
fn is_shared(socket: &Metadata, user: u32) -> io::Result<bool> {
    let mut groups = getgroups()?.into_iter().chain([getegid()]);
    let member = user == ROOT || groups.any(|group| group.as_raw() == socket.gid());
    Ok(member && socket.mode() & 0o022 == 0o020)
}

/// Finds a directory or link, along the absolute `path`, that an untrusted user has put in a
/// world-writable directory. Returns its path and its owner. Root and the `trusted` users are
/// trusted.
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
        if public && ![ROOT, parent.uid()].contains(&owner) && !trusted.contains(&owner) {
            return Ok(Some((step.into(), owner)));
        }
    }
    Ok(None)
}

/// Calls `action` with a path to the socket in `dir` that fits a socket address, however long
/// `dir` is.
///
/// # Errors
/// The errors of `action`, or of opening a long `dir`.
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
