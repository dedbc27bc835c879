//! Whose driver a client may use. Whoever runs it can read and forge every stream.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::process::{getegid, geteuid, getgroups};

use super::directory::{find_planted, own_dir};
use crate::control::SOCKET_NAME;

const ROOT: u32 = 0;

/// What stands in the way of using the driver in `dir`, and its owner.
///
/// This user and root are trusted. So is the user of a driver that is shared with one of this
/// user's groups, except in this user's default directory, which nobody chose.
pub(crate) fn find_stranger(dir: &Path) -> io::Result<Option<(PathBuf, u32)>> {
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

/// Whether the socket is open to a group of this user, and to no others. A file's owner can give it
/// only to a group that the owner is in too. Root counts as being in all.
fn is_shared(socket: &Metadata, user: u32) -> io::Result<bool> {
    let mut groups = getgroups()?.into_iter().chain([getegid()]);
    let member = user == ROOT || groups.any(|group| group.as_raw() == socket.gid());
    Ok(member && socket.mode() & 0o022 == 0o020)
}
