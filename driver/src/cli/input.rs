//! A file or standard input, read without blocking for long.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::Failure;
use super::signals::TICK;

/// A source of bytes whose reads fail with `WouldBlock` after a quiet [`TICK`], so that the caller
/// can notice a signal or the driver's death.
pub struct Input(File);

impl Input {
    /// Opens `path`, or standard input if there is none or it is `-`.
    pub fn open(path: Option<&Path>) -> Result<Self, Failure> {
        let Some(path) = path.filter(|&path| path != Path::new("-")) else {
            let stdin = io::stdin().as_fd().try_clone_to_owned();
            return Ok(Self(stdin.map_err(Failure::io("read standard input"))?.into()));
        };
        let open = || {
            let file = File::open(path)?;
            if file.metadata()?.is_dir() { Err(io::Error::from(Errno::ISDIR)) } else { Ok(file) }
        };
        open().map(Self).map_err(Failure::io(format!("read {path:?}")))
    }
}

impl From<OwnedFd> for Input {
    fn from(source: OwnedFd) -> Self {
        Self(source.into())
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let tick = Timespec { tv_sec: TICK.as_secs() as i64, tv_nsec: TICK.subsec_nanos().into() };
        match poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&tick))? {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            _ => self.0.read(buffer),
        }
    }
}
