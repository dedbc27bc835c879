//! A file or standard input, read without blocking for long.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use termline_log::Bell;

use super::Failure;
use super::signals::TICK;

/// A source of bytes whose reads fail with `WouldBlock` after a [`TICK`] without data, so that the
/// caller can notice a signal or the driver's death.
pub struct Input {
    source: File,
    alarm: Option<Alarm>,
    /// Whether the last read found nothing.
    quiet: bool,
}

/// An epoll set of the bells of a publication or a queue. An idle [`Input`] sleeps until one of the
/// bells rings.
#[derive(Clone)]
pub struct Alarm(Arc<OwnedFd>);

impl Alarm {
    pub fn new() -> Result<Self, Failure> {
        let set = epoll::create(CreateFlags::CLOEXEC).map_err(Failure::io("watch the stream"))?;
        Ok(Self(Arc::new(set)))
    }

    pub fn watch<'a>(&self, mut bells: impl Iterator<Item = &'a Bell>) -> Result<(), Failure> {
        let flags = EventFlags::IN | EventFlags::ET;
        bells.try_for_each(|bell| match epoll::add(&self.0, bell, EventData::new_u64(0), flags) {
            Ok(()) | Err(Errno::EXIST) => Ok(()),
            Err(error) => Err(Failure::io("watch the stream")(error)),
        })
    }

    fn reset(&self) -> io::Result<()> {
        let mut events = [Event { flags: EventFlags::empty(), data: EventData::new_u64(0) }; 8];
        Ok(epoll::wait(&self.0, &mut events[..], Some(&Timespec::default())).map(drop)?)
    }
}

impl Input {
    /// Opens `path`, or standard input if `path` is absent or `-`.
    pub fn open(path: Option<&Path>) -> Result<Self, Failure> {
        let Some(path) = path.filter(|&path| path != Path::new("-")) else {
            let stdin = io::stdin().as_fd().try_clone_to_owned();
            return Ok(stdin.map_err(Failure::io("read standard input"))?.into());
        };
        let open = || {
            let file = File::open(path)?;
            if file.metadata()?.is_dir() { Err(io::Error::from(Errno::ISDIR)) } else { Ok(file) }
        };
        Ok(OwnedFd::from(open().map_err(Failure::io(format!("read {path:?}")))?).into())
    }

    /// After one tick without data, reads wait without a timeout for bytes or for `alarm`.
    pub fn with_alarm(self, alarm: Alarm) -> Self {
        Self { alarm: Some(alarm), ..self }
    }
}

impl From<OwnedFd> for Input {
    fn from(source: OwnedFd) -> Self {
        Self { source: source.into(), alarm: None, quiet: false }
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let tick = Timespec { tv_sec: TICK.as_secs() as i64, tv_nsec: TICK.subsec_nanos().into() };
        let source = PollFd::new(&self.source, PollFlags::IN);
        self.quiet = match self.alarm.as_ref().filter(|_| self.quiet) {
            None => poll(&mut [source], Some(&tick))? == 0,
            Some(alarm) => {
                let mut both = [source, PollFd::new(&alarm.0, PollFlags::IN)];
                poll(&mut both, None)?;
                alarm.reset()?;
                both[0].revents().is_empty()
            }
        };
        if self.quiet { Err(io::ErrorKind::WouldBlock.into()) } else { self.source.read(buffer) }
    }
}
