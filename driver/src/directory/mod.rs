//! The driver's directory: its lock, its socket and its folder of logs.
//!
//! Once the directory has been removed or moved, its path may lead to another driver's files. So
//! files are removed only through descriptors of this driver's own folders.

mod watch;

use std::ffi::CStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use mio::net::UnixListener;
use rustix::fs::{AtFlags, Dir, FlockOperation, Stat, flock, fstat, stat, statat, unlinkat};
use rustix::io::Errno;
use socket2::{Domain, SockAddr, Socket, Type};
use termline_client::control::{LOG_FOLDER, SOCKET_NAME, log_name};
use termline_client::service::{find_planted, with_socket_path};
use termline_client::{Client, ClientOptions};

pub(crate) use watch::{WATCH, Watch};

use crate::DriverError;
use crate::protocol::LogId;

/// How long a driver that was killed may take to release the lock.
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// How long to let a removal of the directory finish before cleaning up. `rm -r` fails if a file
/// vanishes before `rm` reaches it.
const REMOVAL_WAIT: Duration = Duration::from_millis(200);

/// A locked directory. Dropping it removes all that the driver put there.
pub(crate) struct Directory {
    path: PathBuf,
    group: Option<u32>,
    logs: File,
    /// The socket's file, once there is one.
    socket: Option<Stat>,
    /// The directory itself. The kernel releases the lock when this descriptor closes, however the
    /// process ends.
    folder: File,
}

impl Directory {
    /// Takes over `path`, making it if need be, and clears away what a killed driver left.
    pub fn claim(path: &Path, group: Option<u32>) -> Result<Self, DriverError> {
        let path = std::path::absolute(path).map_err(DriverError::io(format!("use {path:?}")))?;
        let made = make_folder(&path)?;
        let open = |path| File::open(path).map_err(DriverError::io(format!("open {path:?}")));
        let folder = open(&path)?;
        take_lock(&folder, &path)?;

        let logs = path.join(LOG_FOLDER);
        make_folder(&logs)?;
        let directory = Self { logs: open(&logs)?, path, group, socket: None, folder };
        directory.remove(&directory.folder, SOCKET_NAME, AtFlags::empty());
        directory.clear_logs();
        let prepare = || {
            // An existing directory keeps its permissions, unless they would shut out the group.
            let closed = group.is_some() && fs::metadata(&directory.path)?.mode() & 0o001 == 0;
            if made || closed {
                directory.restrict(&directory.path, 0o700, 0o050)?;
            }
            // The set-group-id bit gives each log the folder's group.
            directory.restrict(&logs, 0o700, 0o2050)
        };
        prepare()
            .map_err(DriverError::io(format!("set the permissions of {:?}", directory.path)))?;
        Ok(directory)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn log_path(&self, log: LogId) -> PathBuf {
        self.path.join(LOG_FOLDER).join(log_name(log.0))
    }

    /// The permission bits of a log.
    pub fn log_mode(&self) -> u32 {
        if self.group.is_some() { 0o660 } else { 0o600 }
    }

    pub fn listen(&mut self) -> Result<UnixListener, DriverError> {
        let mut listen = || {
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            with_socket_path(&self.path, |path| socket.bind(&SockAddr::unix(path)?))?;
            self.socket = Some(statat(&self.folder, SOCKET_NAME, AtFlags::empty())?);
            // Nobody can connect before `listen`, so the permissions are in place in time.
            self.restrict(&self.path.join(SOCKET_NAME), 0o600, 0o060)?;
            socket.listen(1024)?;
            io::Result::Ok(UnixListener::from_std(socket.into()))
        };
        listen().map_err(DriverError::io(format!("listen in {:?}", self.path)))
    }

    /// Gives `path` the permission bits `own`. If the driver has a group, also gives `path` that
    /// group and the bits `shared`.
    fn restrict(&self, path: &Path, own: u32, shared: u32) -> io::Result<()> {
        chown(path, None, self.group)?;
        fs::set_permissions(path, Permissions::from_mode(own | self.group.map_or(0, |_| shared)))
    }

    /// Checks that the paths which clients use still lead to this driver's files.
    pub fn check(&self) -> Result<(), DriverError> {
        let parts = [
            (self.path.clone(), fstat(&self.folder).map(Some)),
            (self.path.join(SOCKET_NAME), Ok(self.socket)),
            (self.path.join(LOG_FOLDER), fstat(&self.logs).map(Some)),
        ];
        for (path, own) in parts {
            let failed = || DriverError::io(format!("examine {path:?}"));
            let Some(own) = own.map_err(failed())? else { continue };
            match stat(&path) {
                Ok(found) if is_same_file(&found, &own) => {}
                Ok(_) | Err(Errno::NOENT | Errno::NOTDIR) => {
                    return Err(DriverError::DirectoryLost { path });
                }
                Err(error) => return Err(failed()(error)),
            }
        }
        Ok(())
    }

    pub fn remove_log(&self, log: LogId) {
        self.remove(&self.logs, &log_name(log.0), AtFlags::empty());
    }

    /// Removes the logs, and nothing else.
    fn clear_logs(&self) {
        let list = || Dir::read_from(&self.logs)?.collect::<Result<Vec<_>, _>>();
        match list() {
            Ok(entries) => {
                let logs = entries.iter().filter_map(|entry| log_id(entry.file_name()));
                logs.for_each(|log| self.remove_log(log));
            }
            Err(Errno::NOENT) => {}
            Err(error) => tracing::warn!("cannot list the logs in {:?}: {error}", self.path),
        }
    }

    fn remove(&self, folder: &File, name: &str, flags: AtFlags) {
        match unlinkat(folder, name, flags) {
            // Somebody else has removed the entry, keeps files in it, or has made it a link or a
            // mount.
            Ok(()) | Err(Errno::NOENT | Errno::NOTEMPTY | Errno::NOTDIR | Errno::BUSY) => {}
            Err(error) => tracing::warn!("cannot remove {name} in {:?}: {error}", self.path),
        }
    }

    /// Whether the entry `name` of the directory is still the file `own`.
    fn holds(&self, name: &str, own: &Stat) -> bool {
        statat(&self.folder, name, AtFlags::empty()).is_ok_and(|found| is_same_file(&found, own))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        if self.check().is_err() {
            std::thread::sleep(REMOVAL_WAIT);
        }
        if self.socket.is_some_and(|socket| self.holds(SOCKET_NAME, &socket)) {
            self.remove(&self.folder, SOCKET_NAME, AtFlags::empty());
        }
        self.clear_logs();
        if fstat(&self.logs).is_ok_and(|logs| self.holds(LOG_FOLDER, &logs)) {
            self.remove(&self.folder, LOG_FOLDER, AtFlags::REMOVEDIR);
        }
    }
}

/// An inode's number is not given out again while the file is open, or bound as a socket.
fn is_same_file(one: &Stat, other: &Stat) -> bool {
    (one.st_dev, one.st_ino) == (other.st_dev, other.st_ino)
}

/// The log whose file is called `name`.
fn log_id(name: &CStr) -> Option<LogId> {
    let name = name.to_str().ok()?;
    let id = u64::from_str_radix(name.get(..16)?, 16).ok()?;
    (name == log_name(id)).then_some(LogId(id))
}

/// Creates a private folder, unless this user already has a folder at `path`. Returns whether the
/// folder was created.
fn make_folder(path: &Path) -> Result<bool, DriverError> {
    let failed = || DriverError::io(format!("make the directory {path:?}"));
    if let Some(parent) = path.parent() {
        // Check the ancestors before creating them, so that nothing is created behind a planted
        // link. Check again afterwards, in case of a race.
        parent.ancestors().find(|step| step.exists()).map_or(Ok(()), check_ancestors)?;
        DirBuilder::new().recursive(true).mode(0o755).create(parent).map_err(failed())?;
        check_ancestors(parent)?;
    }
    match DirBuilder::new().mode(0o700).create(path) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(failed()(error)),
        Err(_) => {
            check_owner(path)?;
            if path.is_dir() { Ok(false) } else { Err(failed()(Errno::NOTDIR.into())) }
        }
    }
}

/// Refuses a path that another user planted, whether it is a link or what a link leads to.
fn check_owner(path: &Path) -> Result<(), DriverError> {
    let user = rustix::process::geteuid().as_raw();
    // Taking the path apart drops a final slash, which would make the kernel follow a link.
    for metadata in [fs::symlink_metadata(path.components().as_path()), fs::metadata(path)] {
        let owner = metadata.map_err(DriverError::io(format!("examine {path:?}")))?.uid();
        if owner != user {
            return Err(DriverError::ForeignPath { path: path.into(), owner, user });
        }
    }
    check_ancestors(path)
}

/// Refuses a path that leads through something that another user planted, and could swap.
fn check_ancestors(path: &Path) -> Result<(), DriverError> {
    let user = rustix::process::geteuid().as_raw();
    match find_planted(path, &[user]).map_err(DriverError::io(format!("examine {path:?}")))? {
        Some((path, owner)) => Err(DriverError::ForeignPath { path, owner, user }),
        None => Ok(()),
    }
}

fn take_lock(folder: &File, path: &Path) -> Result<(), DriverError> {
    const RETRY: Duration = Duration::from_millis(20);
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        match flock(folder, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => {}
            other => return other.map_err(DriverError::io(format!("lock {path:?}"))),
        }
        // A holder of the lock that answers is a running driver, so there is no point in waiting.
        let answers = Client::connect_with(ClientOptions::new().dir(path).timeout(RETRY)).is_ok();
        if answers || Instant::now() >= deadline {
            return Err(DriverError::AlreadyRunning { dir: path.into() });
        }
        std::thread::sleep(RETRY);
    }
}
