//! Reading a recording.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use termline_log::archive::{
    Archive, Entry, Mark, RecordingName, RecordingReader, Seek, Timestamp,
};
use termline_log::{Message, Sequence};

use crate::{Awaited, Error};

/// Settings for [`Client::replay_with`](crate::Client::replay_with) and [`Replay::open_with`].
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct ReplayOptions {
    start: Seek,
}

impl ReplayOptions {
    /// The defaults: from the oldest message that is kept.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts with this message of the recording, or waits for it if it has not been recorded yet.
    pub fn start_at(mut self, sequence: Sequence) -> Self {
        self.start = Seek::Sequence(sequence);
        self
    }

    /// Starts with the first message recorded at or after `time`, or waits for one. All that
    /// follows it is delivered, even if the clock then stepped back.
    pub fn since(mut self, time: SystemTime) -> Self {
        self.start = Seek::Time(time.into());
        self
    }
}

/// A reader of one recording. It maps the archive's files, so it needs no driver and holds no
/// publisher back. Any call may wait for the disk.
///
/// Messages are lent from the files once their checksums have passed, and stay valid until the
/// next call. Their sequence is the recording's, which runs from 0 across all of its sessions.
///
/// ```no_run
/// use termline_client::Replay;
///
/// let mut replay = Replay::open("/var/lib/termline", "orders")?;
/// while let Some(message) = replay.try_recv()? {
///     println!("{}: {} bytes", message.sequence(), message.len());
/// }
/// # Ok::<(), termline_client::Error>(())
/// ```
pub struct Replay {
    archive: Archive,
    name: RecordingName,
    reader: RecordingReader,
}

impl Replay {
    /// Replays a recording in the directory `archive` from its start.
    ///
    /// # Errors
    /// [`Error::RecordingName`], and [`Error::Archive`] when there is no such recording or its
    /// files cannot be read.
    pub fn open(archive: impl AsRef<Path>, name: impl AsRef<str>) -> Result<Self, Error> {
        Self::open_with(archive, name, ReplayOptions::new())
    }

    /// Replays a recording with the given settings.
    ///
    /// # Errors
    /// As for [`Replay::open`].
    pub fn open_with(
        archive: impl AsRef<Path>,
        name: impl AsRef<str>,
        ReplayOptions { start }: ReplayOptions,
    ) -> Result<Self, Error> {
        let (archive, name) = (Archive::new(archive.as_ref()), name.as_ref().parse()?);
        let reader = archive.reader(&name, start)?;
        Ok(Self { archive, name, reader })
    }

    /// The next message, or nothing at the recording's present end. More may be there later.
    ///
    /// # Errors
    /// [`Error::Loss`] where messages never reached the recorder, after which the replay goes on.
    /// [`Error::Archive`] at damage, again and again until [`skip`](Self::skip) is called.
    #[inline]
    pub fn try_recv(&mut self) -> Result<Option<Message<'_>>, Error> {
        Ok(self.next_now()?.map(|(message, _)| message))
    }

    /// As [`try_recv`](Self::try_recv), with the time at which the message was recorded.
    ///
    /// # Errors
    /// As for [`try_recv`](Self::try_recv).
    #[inline]
    pub fn try_recv_timed(&mut self) -> Result<Option<(Message<'_>, SystemTime)>, Error> {
        Ok(self.next_now()?.map(|(message, time)| (message, time.into())))
    }

    /// The next message, sleeping up to `timeout` for one to be recorded. `Duration::MAX` waits
    /// without limit, across restarts of publishers and of the driver.
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`try_recv`](Self::try_recv).
    #[inline]
    pub fn recv(&mut self, timeout: Duration) -> Result<Message<'_>, Error> {
        Ok(self.next_within(timeout)?.0)
    }

    /// As [`recv`](Self::recv), with the time at which the message was recorded.
    ///
    /// # Errors
    /// As for [`recv`](Self::recv).
    #[inline]
    pub fn recv_timed(&mut self, timeout: Duration) -> Result<(Message<'_>, SystemTime), Error> {
        self.next_within(timeout).map(|(message, time)| (message, time.into()))
    }

    /// Gives up the messages that the last error named, so that the replay goes on after them.
    ///
    /// It passes [`Damaged`](crate::ArchiveError::Damaged),
    /// [`Expired`](crate::ArchiveError::Expired) and [`Rewound`](crate::ArchiveError::Rewound), and
    /// otherwise does nothing.
    ///
    /// ```no_run
    /// use termline_client::{ArchiveError, Error, Replay};
    ///
    /// let mut replay = Replay::open("/var/lib/termline", "orders")?;
    /// loop {
    ///     match replay.try_recv() {
    ///         Ok(Some(message)) => println!("{} is intact", message.sequence()),
    ///         Ok(None) => break,
    ///         Err(Error::Archive(ArchiveError::Damaged(damage))) => {
    ///             eprintln!("skipping {:?}", damage.messages);
    ///             replay.skip();
    ///         }
    ///         Err(error) => return Err(error),
    ///     }
    /// }
    /// # Ok::<(), Error>(())
    /// ```
    pub fn skip(&mut self) {
        self.reader.skip();
    }

    /// The number after the last message that has been recorded. While the recording runs, the
    /// answer may be out of date at once.
    ///
    /// # Errors
    /// [`Error::Archive`] when the recording has been deleted or its files cannot be read.
    pub fn end(&self) -> Result<Sequence, Error> {
        Ok(self.archive.end(&self.name)?)
    }

    #[inline]
    fn next_now(&mut self) -> Result<Option<(Message<'_>, Timestamp)>, Error> {
        while self.reader.advance()? {
            if self.is_at_message()? {
                return Ok(self.message());
            }
        }
        Ok(None)
    }

    #[inline]
    fn next_within(&mut self, timeout: Duration) -> Result<(Message<'_>, Timestamp), Error> {
        let mut began = None;
        let mut left = || timeout.saturating_sub(began.get_or_insert_with(Instant::now).elapsed());
        while self.reader.advance()? || self.reader.advance_within(left())? {
            if self.is_at_message()? {
                break;
            }
        }
        self.message().ok_or(Error::TimedOut(Awaited::Message))
    }

    #[inline]
    fn is_at_message(&self) -> Result<bool, Error> {
        match self.reader.current() {
            Some(Entry::Mark { mark: Mark::Gap(loss), .. }) => Err(Error::Loss(loss)),
            entry => Ok(matches!(entry, Some(Entry::Message { .. }))),
        }
    }

    #[inline]
    fn message(&self) -> Option<(Message<'_>, Timestamp)> {
        match self.reader.current()? {
            Entry::Message { message, time } => Some((message, time)),
            Entry::Mark { .. } => None,
        }
    }
}

impl fmt::Debug for Replay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (archive, name) = (self.archive.path(), self.name.as_str());
        f.debug_struct("Replay")
            .field("archive", &archive)
            .field("name", &name)
            .finish_non_exhaustive()
    }
}
