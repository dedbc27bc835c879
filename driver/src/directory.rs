//! The driver's directory: its lock, its socket and its folder of logs.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use mio::net::UnixListener;
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use socket2::{Domain, SockAddr, Socket, Type};
use termline_client::control::{LOG_FOLDER, SOCKET_NAME, find_planted, log_name, with_socket_path};
use termline_client::{Client, ClientOptions};

use crate::DriverError;
use crate::protocol::LogId;

/// How long a driver that was killed may take to let go of the lock.
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// A locked directory. Dropping it removes all that the driver put there.
pub(crate) struct Directory {
    path: PathBuf,
    group: Option<u32>,
    /// The kernel releases the lock when this closes, however the process ends.
    _lock: File,
}

impl Directory {
    /// Takes over `path`, making it if need be, and clears away what a killed driver left.
    pub fn claim(path: &Path, group: Option<u32>) -> Result<Self, DriverError> {
        let path = std::path::absolute(path).map_err(DriverError::io(format!("use {path:?}")))?;
        let made = make_folder(&path)?;
        let lock = File::open(&path).map_err(DriverError::io(format!("open {path:?}")))?;
        take_lock(&lock, &path)?;
        let directory = Self { path, group, _lock: lock };

        let logs = directory.path.join(LOG_FOLDER);
        make_folder(&logs)?;
        directory.clear();
        let prepare = || {
            // The permissions of a directory that was there already are its owner's business,
            // unless the group could not get in.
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

    pub fn listen(&self) -> Result<UnixListener, DriverError> {
        let listen = || {
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            with_socket_path(&self.path, |path| socket.bind(&SockAddr::unix(path)?))?;
            // Nobody can connect before `listen`, so the permissions are in place in time.
            self.restrict(&self.path.join(SOCKET_NAME), 0o600, 0o060)?;
            socket.listen(1024)?;
            io::Result::Ok(UnixListener::from_std(socket.into()))
        };
        listen().map_err(DriverError::io(format!("listen in {:?}", self.path)))
    }

    /// Gives `path` the bits `own` and, if there is a group, the group and the bits `shared`.
    fn restrict(&self, path: &Path, own: u32, shared: u32) -> io::Result<()> {
        chown(path, None, self.group)?;
        fs::set_permissions(path, Permissions::from_mode(own | self.group.map_or(0, |_| shared)))
    }

    /// Removes the socket and the logs, and nothing else. What cannot be removed does no harm.
    fn clear(&self) {
        let _ = fs::remove_file(self.path.join(SOCKET_NAME));
        for entry in fs::read_dir(self.path.join(LOG_FOLDER)).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let id = name.to_str().and_then(|name| u64::from_str_radix(name.get(..16)?, 16).ok());
            if id.is_some_and(|id| name == *log_name(id)) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        let logs = self.path.join(LOG_FOLDER);
        if check_owner(&logs).is_ok() {
            self.clear();
            let _ = fs::remove_dir(logs);
        }
    }
}

/// Makes a private folder unless this user has one there. Returns whether it was made.
fn make_folder(path: &Path) -> Result<bool, DriverError> {
    let failed = || DriverError::io(format!("make the directory {path:?}"));
    if let Some(parent) = path.parent() {
        // Before, so as to make nothing behind a planted link, and after, in case of a race.
        parent.ancestors().find(|step| step.exists()).map_or(Ok(()), check_way)?;
        DirBuilder::new().recursive(true).mode(0o755).create(parent).map_err(failed())?;
        check_way(parent)?;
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
    check_way(path)
}

/// Refuses a path that leads through something that another user planted, and could swap.
fn check_way(path: &Path) -> Result<(), DriverError> {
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
        // A holder that answers is not on its way out.
        let answers = Client::connect_with(ClientOptions::new().dir(path).timeout(RETRY)).is_ok();
        if answers || Instant::now() >= deadline {
            return Err(DriverError::AlreadyRunning { dir: path.into() });
        }
        std::thread::sleep(RETRY);
    }
}
