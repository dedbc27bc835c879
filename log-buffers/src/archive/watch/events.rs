//! An inotify instance, and what its events say about a recording.

use std::io;
use std::mem::MaybeUninit;
use std::path::PathBuf;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use crate::Bell;
use crate::archive::folder::{Folder, PROGRESS, TERM_SUFFIX};

/// The most events that one drain reads: the default length of the kernel's queue. Any that are
/// left keep the descriptor readable.
const MAX_EVENTS: usize = 16_384;

/// What an event says about the recording's writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writer {
    Wrote,
    /// The writer may have closed the progress file, which it keeps open all its life.
    Closed,
}

/// A directory, and the changes in it that matter.
pub type Place = (PathBuf, WatchFlags);

/// What to watch for a recording. The removal of a folder that a reader has open is reported only
/// to the folder's parent.
pub fn places(folder: &Folder) -> [Place; 2] {
    use WatchFlags as On;
    let changes = On::MODIFY | On::CREATE | On::MOVED_TO | On::CLOSE_WRITE | On::MOVE_SELF;
    [(folder.path(), changes), (folder.path().join(".."), On::DELETE | On::MOVE_SELF)]
}

#[derive(Debug)]
pub struct Inotify {
    pub fd: Bell,
}

impl Inotify {
    pub fn new() -> io::Result<Self> {
        Ok(Self { fd: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?.into() })
    }

    /// Returns the watch's number, which is the same for every call on one directory.
    pub fn add(&self, (path, changes): &Place) -> io::Result<i32> {
        Ok(inotify::add_watch(&self.fd, path, *changes | WatchFlags::MASK_ADD)?)
    }

    /// Passes each waiting event to `each`, with the number of its watch. There is no number if the
    /// kernel has dropped events, which may have been for any watch.
    pub fn drain(&self, mut each: impl FnMut(Option<i32>, Option<Writer>)) -> io::Result<()> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.fd, &mut buffer);
        for count in 0.. {
            if count >= MAX_EVENTS && events.is_buffer_empty() {
                break;
            }
            let event = match events.next() {
                Ok(event) => event,
                Err(Errno::AGAIN) => break,
                Err(cause) => return Err(cause.into()),
            };
            let (kind, name) = (event.events(), event.file_name().unwrap_or_default().to_bytes());
            let is_progress = name == PROGRESS.as_bytes();
            if kind.contains(ReadFlags::QUEUE_OVERFLOW) {
                each(None, Some(Writer::Closed));
            } else if kind.contains(ReadFlags::CLOSE_WRITE) && is_progress {
                each(Some(event.wd()), Some(Writer::Closed));
            } else {
                let is_writers = is_progress || name.ends_with(TERM_SUFFIX.as_bytes());
                let wrote = is_writers && kind.contains(ReadFlags::MODIFY);
                each(Some(event.wd()), wrote.then_some(Writer::Wrote));
            }
        }
        Ok(())
    }
}

/// Makes an eventfd or a timerfd unreadable.
pub fn reset(counter: &Bell) -> io::Result<()> {
    match rustix::io::read(counter, &mut [0; 8]) {
        Ok(_) | Err(Errno::AGAIN) => Ok(()),
        Err(cause) => Err(cause.into()),
    }
}
