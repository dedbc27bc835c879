//! Reading a recording.

pub(crate) mod descriptions;
mod holes;
mod local;
mod remote;
pub(crate) mod wire;

use std::fmt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use termline_log::archive::{Archive, Label, Seek, Timestamp};
use termline_log::{Message, Sequence};

use crate::{Awaited, Client, Error};
use local::Local;
use remote::Remote;

/// Settings for [`Client::replay_with`](crate::Client::replay_with) and [`Replay::open_with`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ReplayOptions {
    start: Seek,
    node: Option<String>,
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
    /// follows it is delivered, even if the clock then stepped back. If retention has removed some
    /// of that, the replay opens with an [`Error::Loss`].
    pub fn since(mut self, time: SystemTime) -> Self {
        self.start = Seek::Time(time.into());
        self
    }

    /// Reads the recording of this node of the mesh, through
    /// [`Client::replay_with`](crate::Client::replay_with).
    ///
    /// Messages are then copies, and any call may wait for the network. The replay outlasts the
    /// loss of a relay, and ends with [`Error::RemoteReplay`] when either driver stops or the node
    /// has been out of reach for 30 s.
    pub fn node(mut self, node: impl Into<String>) -> Self {
        self.node = Some(node.into());
        self
    }
}

/// A reader of one recording. It maps the archive's files, so it needs no driver and holds no
/// publisher back. Any call may wait for the disk. For another node's recording, see
/// [`ReplayOptions::node`].
///
/// Messages are lent from the files once their checksums have passed, and stay valid until the
/// next call. Their sequence is the recording's, which runs from 0 across all of its sessions. A
/// topic's message has its [name](Message::topic), encoding and sent time, as in a subscription.
///
/// ```
/// # let sandbox = termline_doctests::Sandbox::start();
/// # let archive_dir = sandbox.record("orders");
/// use termline_client::{Error, Replay};
///
/// let mut replay = Replay::open(archive_dir, "orders")?;
/// loop {
///     match replay.try_recv() {
///         Ok(Some(message)) => println!("{}: {} bytes", message.sequence(), message.len()),
///         Ok(None) => break,
///         Err(Error::Loss(loss)) => eprintln!("warning: {loss}"),
///         Err(error) => return Err(error),
///     }
/// }
/// # Ok::<(), Error>(())
/// ```
pub struct Replay(Backend);

enum Backend {
    Local(Box<Local>),
    Remote(Box<Remote>),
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
    /// As for [`Replay::open`], and [`Error::Refused`] if the settings name a node.
    pub fn open_with(
        archive: impl AsRef<Path>,
        name: impl AsRef<str>,
        ReplayOptions { start, node }: ReplayOptions,
    ) -> Result<Self, Error> {
        if let Some(node) = node {
            return Err(Error::invalid(format!(
                "a replay from node {node:?} needs a driver; use Client::replay_with"
            )));
        }
        let (archive, name) = (Archive::new(archive.as_ref()), name.as_ref().parse()?);
        Ok(Self(Backend::Local(Box::new(Local::open(archive, name, start)?))))
    }

    /// The next message, or nothing at the recording's present end. More may be there later.
    ///
    /// # Errors
    /// [`Error::Loss`] wherever messages are or may be missing, after which the replay goes on. Its
    /// [`cause`](crate::Loss::cause) says why.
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
    /// The call skips [`Damaged`](crate::ArchiveError::Damaged),
    /// [`Expired`](crate::ArchiveError::Expired) and [`Rewound`](crate::ArchiveError::Rewound), and
    /// otherwise does nothing.
    ///
    /// ```
    /// # let sandbox = termline_doctests::Sandbox::start();
    /// # let archive_dir = sandbox.record("orders");
    /// use termline_client::{ArchiveError, Error, Replay};
    ///
    /// let mut replay = Replay::open(archive_dir, "orders")?;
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
        match &mut self.0 {
            Backend::Local(local) => local.reader.skip(),
            Backend::Remote(remote) => remote.skip(),
        }
    }

    /// The first message that has been neither delivered nor skipped. After any error, a replay
    /// that [starts there](ReplayOptions::start_at) goes on with no gap and no repeat.
    ///
    /// The sequence is unknown only before the first message from a node of an older release, in a
    /// replay that did not start at a sequence.
    pub fn resume_at(&self) -> Option<Sequence> {
        match &self.0 {
            Backend::Local(local) => Some(local.resume_at()),
            Backend::Remote(remote) => remote.resume_at,
        }
    }

    /// For a recording on another node, a function that says whether that node can be reached.
    #[doc(hidden)]
    pub fn route_probe(
        &self,
    ) -> Option<impl Fn() -> Result<Vec<crate::Destination>, Error> + use<>> {
        let Backend::Remote(remote) = &self.0 else { return None };
        Some(remote.circuit.publication.destinations_probe())
    }

    /// The number after the last message that has been recorded. While the recording runs, the
    /// answer may be out of date at once. For another node's recording it is the end when the
    /// replay was opened, or that of the messages read since.
    ///
    /// # Errors
    /// [`Error::Archive`] when the recording has been deleted or its files cannot be read.
    pub fn end(&self) -> Result<Sequence, Error> {
        match &self.0 {
            Backend::Local(local) => Ok(local.archive.end(&local.name)?),
            Backend::Remote(remote) => Ok(remote.end),
        }
    }

    /// The message that a local replay has just delivered, with its time and its label.
    #[inline]
    pub(crate) fn delivered(&self) -> Option<(Message<'_>, Timestamp, Option<Label<'_>>)> {
        let Backend::Local(local) = &self.0 else { return None };
        local.message().map(|(message, time)| (message, time, local.reader.label()))
    }

    #[inline]
    fn next_now(&mut self) -> Result<Option<(Message<'_>, Timestamp)>, Error> {
        match &mut self.0 {
            Backend::Local(local) => local.next_now(),
            Backend::Remote(remote) => remote.next(None),
        }
    }

    #[inline]
    fn next_within(&mut self, timeout: Duration) -> Result<(Message<'_>, Timestamp), Error> {
        match &mut self.0 {
            Backend::Local(local) => local.next_within(timeout),
            Backend::Remote(remote) => {
                remote.next(Some(timeout))?.ok_or(Error::TimedOut(Awaited::Message))
            }
        }
    }
}

impl Client {
    /// Replays a recording in the driver's archive from its start.
    ///
    /// # Errors
    /// As for [`Replay::open`], and [`Error::Refused`] when the driver has no archive.
    pub fn replay(&self, name: impl AsRef<str>) -> Result<Replay, Error> {
        self.replay_with(name, ReplayOptions::new())
    }

    /// Replays a recording with the given settings.
    ///
    /// # Errors
    /// As for [`Client::replay`]. With a [node](ReplayOptions::node), also as for
    /// [`Circuit::connect`](crate::Circuit::connect).
    pub fn replay_with(
        &self,
        name: impl AsRef<str>,
        options: ReplayOptions,
    ) -> Result<Replay, Error> {
        let Some(node) = &options.node else {
            return Replay::open_with(self.archive_dir()?, name, options);
        };
        let remote = Remote::open(self, node, name.as_ref().parse()?, options.start)?;
        Ok(Replay(Backend::Remote(Box::new(remote))))
    }
}

impl fmt::Debug for Replay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Replay");
        match &self.0 {
            Backend::Local(local) => {
                fields.field("archive", &local.archive.path()).field("name", &local.name.as_str())
            }
            Backend::Remote(remote) => {
                fields.field("node", &remote.node()).field("name", &remote.name.as_str())
            }
        }
        .finish_non_exhaustive()
    }
}
