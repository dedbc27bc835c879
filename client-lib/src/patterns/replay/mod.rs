//! Reading a recording.

#[cfg(feature = "tokio")]
mod asynchronous;
pub(crate) mod descriptions;
mod holes;
mod local;
mod pollable;
mod remote;
pub(crate) mod selection;
mod waker;
pub(crate) mod wire;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use termline_log::archive::{Archive, Label, Seek, Timestamp};
use termline_log::{Bell, Message, Sequence};

use crate::stream::watch::Selector;
use crate::{Awaited, Client, Error, Interrupter};
#[cfg(feature = "tokio")]
pub use asynchronous::AsyncReplay;
use local::Local;
pub use pollable::PollableReplay;
use remote::Remote;
use selection::{Selection, Times};
use waker::Waker;

/// Settings for [`Client::replay_with`](crate::Client::replay_with) and [`Replay::open_with`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ReplayOptions {
    start: Seek,
    pub(crate) node: Option<String>,
    pub(crate) selection: Selection,
    max_outage: Option<Duration>,
}

impl ReplayOptions {
    /// The defaults: from the oldest message that is kept.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts with this message of the recording, or waits for it if it has not been recorded yet.
    ///
    /// Never pass a live message's sequence, which counts its session and not the recording: the
    /// replay would repeat or miss messages with no error. [`resume_from`](Self::resume_from) and
    /// [`Consumer`](crate::Consumer) rule that mistake out.
    pub fn start_at(mut self, sequence: Sequence) -> Self {
        self.start = Seek::Sequence(sequence);
        self
    }

    /// Goes on from a [place](Message::place) in the recording, with the message that follows it.
    pub fn resume_from(self, place: crate::Place) -> Self {
        self.start_at(Sequence(place.to_u64()))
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
    /// Any call may then wait for the network. A follower, which is a replay that waits in
    /// [`Replay::recv`], carries on by itself across a restart of either driver and any outage, with
    /// no gap and no repeat. It ends with [`Error::RemoteReplay`] if the recording was made anew or
    /// has lost its end meanwhile. A replay that only calls [`Replay::try_recv`] gets that error when
    /// either driver stops or the node has been out of reach for 30 s.
    pub fn node(mut self, node: impl Into<String>) -> Self {
        self.node = Some(node.into());
        self
    }

    /// Ends a follower of another node with [`Error::RemoteReplay`] once it has been without that
    /// node for `limit`. By default there is no limit. With zero the follower never reconnects, and
    /// ends when either driver stops or the node has been out of reach for 30 s. A node that falls
    /// silent is always given 3 s.
    pub fn max_outage(mut self, limit: Duration) -> Self {
        self.max_outage = Some(limit);
        self
    }

    fn reconnects(&self) -> bool {
        self.max_outage != Some(Duration::ZERO)
    }

    /// The settings of a circuit that carries this replay on from `start`.
    fn resumed_at(&self, start: Seek) -> Self {
        Self { start, ..self.clone() }
    }
}

/// A reader of one recording. It reads the archive's files, so it needs no driver and holds no
/// publisher back. Any call may wait for the disk. For another node's recording, see
/// [`ReplayOptions::node`].
///
/// Messages are lent once their checksums have passed, and stay valid until the next call, even
/// if their file is truncated. Their sequence is the recording's, which runs from 0 across all of its sessions. A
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
        options: ReplayOptions,
    ) -> Result<Self, Error> {
        let bell = Bell::new().map_err(|error| Error::io("set up a replay", error))?;
        Self::open_local(archive.as_ref(), name.as_ref(), options, Interrupter::new(bell))
    }

    fn open_local(
        archive: &Path,
        name: &str,
        ReplayOptions { start, node, selection, .. }: ReplayOptions,
        interrupter: Interrupter,
    ) -> Result<Self, Error> {
        if let Some(node) = node {
            return Err(Error::invalid(format!(
                "a replay from node {node:?} needs a driver; use Client::replay_with"
            )));
        }
        let (archive, name) = (Archive::new(archive), name.parse()?);
        Ok(Self(Backend::Local(Box::new(Local::open(
            archive,
            name,
            start,
            &selection,
            interrupter,
        )?))))
    }

    /// The next message, or nothing at the recording's present end. More may be there later.
    ///
    /// # Errors
    /// [`Error::Loss`] wherever messages are or may be missing, after which the replay goes on. Its
    /// [`cause`](crate::Loss::cause) says why.
    /// [`Error::Archive`] at damage, again and again until [`skip`](Self::skip) is called.
    #[inline]
    pub fn try_recv(&mut self) -> Result<Option<Message<'_>>, Error> {
        Ok(self.advance_to_end()?.then(|| self.current().0))
    }

    /// As [`try_recv`](Self::try_recv), with the time at which the message was recorded.
    ///
    /// # Errors
    /// As for [`try_recv`](Self::try_recv).
    #[inline]
    pub fn try_recv_timed(&mut self) -> Result<Option<(Message<'_>, SystemTime)>, Error> {
        Ok(self.advance_to_end()?.then(|| self.current_timed()))
    }

    /// The next message, sleeping up to `timeout` for one to be recorded. `Duration::MAX` waits
    /// without limit, across restarts of publishers and of drivers.
    ///
    /// # Errors
    /// [`Error::TimedOut`], [`Error::Interrupted`], and as for [`try_recv`](Self::try_recv).
    #[inline]
    pub fn recv(&mut self, timeout: Duration) -> Result<Message<'_>, Error> {
        self.wait_for_message(timeout).map(|()| self.current().0)
    }

    /// As [`recv`](Self::recv), with the time at which the message was recorded.
    ///
    /// # Errors
    /// As for [`recv`](Self::recv).
    #[inline]
    pub fn recv_timed(&mut self, timeout: Duration) -> Result<(Message<'_>, SystemTime), Error> {
        self.wait_for_message(timeout).map(|()| self.current_timed())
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
            Backend::Local(local) => {
                local.filter.passed = None;
                local.reader.skip();
            }
            Backend::Remote(remote) => remote.skip(),
        }
        self.waker().ring();
    }

    /// A handle that can end this replay's waits. A replay that a client opened has the client's.
    pub fn interrupter(&self) -> Interrupter {
        match &self.0 {
            Backend::Local(local) => local.waker.interrupter.clone(),
            Backend::Remote(remote) => remote.waker.interrupter.clone(),
        }
    }

    /// Has a follower of another node call `handler` with the cause when it has lost that node, and
    /// with `None` when it has the node again. The handler runs inside the calls that receive.
    pub fn on_outage(&mut self, handler: impl FnMut(Option<&str>) + Send + Sync + 'static) {
        if let Backend::Remote(remote) = &mut self.0 {
            remote.on_outage = Some(Box::new(handler));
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
            Backend::Remote(remote) => remote.resume_at(),
        }
    }

    /// For a recording on another node, a function that says whether that node can be reached.
    #[doc(hidden)]
    pub fn route_probe(
        &self,
    ) -> Option<impl Fn() -> Result<Vec<crate::Destination>, Error> + use<>> {
        let Backend::Remote(remote) = &self.0 else { return None };
        Some(remote.route_probe())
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
            Backend::Remote(remote) => Ok(remote.end()),
        }
    }

    /// The message that the replay has just delivered, with its time and its label.
    #[doc(hidden)]
    #[inline]
    pub fn delivered(&self) -> Option<(Message<'_>, Timestamp, Option<Label<'_>>)> {
        match &self.0 {
            Backend::Local(local) => {
                local.message().map(|(message, time)| (message, time, local.label()))
            }
            Backend::Remote(remote) => remote.message(),
        }
    }

    /// What the offsets of a local replay came to.
    pub(crate) fn times(&self) -> Times {
        if let Backend::Local(local) = &self.0 { local.filter.times } else { Times::default() }
    }

    /// The sequence after the last message that a local replay has read, if it left that out.
    pub(crate) fn passed(&self) -> Option<Sequence> {
        if let Backend::Local(local) = &self.0 { local.filter.passed } else { None }
    }

    /// The message to which the replay has just moved.
    #[inline]
    pub(crate) fn current(&self) -> (Message<'_>, Timestamp) {
        let found = match &self.0 {
            Backend::Local(local) => local.message(),
            Backend::Remote(remote) => remote.message().map(|(message, time, _)| (message, time)),
        };
        found.expect("the replay has not moved since it found a message")
    }

    #[inline]
    pub(crate) fn current_timed(&self) -> (Message<'_>, SystemTime) {
        let (message, time) = self.current();
        (message, time.into())
    }

    /// Moves to the next message, unless the recording ends here for now.
    #[inline]
    pub(crate) fn advance_to_end(&mut self) -> Result<bool, Error> {
        let found = match &mut self.0 {
            Backend::Local(local) => local.advance_to_message(),
            Backend::Remote(remote) => remote.advance_to_end(),
        };
        if let Err(Error::ReplayEnded) = found { Ok(false) } else { found }
    }

    /// Moves to the next message if that needs no wait for the recorder or the network.
    #[inline]
    pub(crate) fn advance(&mut self) -> Result<bool, Error> {
        match &mut self.0 {
            Backend::Local(local) => local.advance_to_message(),
            Backend::Remote(remote) => remote.advance_within(Duration::ZERO),
        }
    }

    #[inline]
    pub(crate) fn wait_for_message(&mut self, timeout: Duration) -> Result<(), Error> {
        let found = match &mut self.0 {
            Backend::Local(local) => local.advance_within(timeout),
            Backend::Remote(remote) => remote.advance_within(timeout),
        };
        if found? { Ok(()) } else { Err(Error::TimedOut(Awaited::Message)) }
    }

    /// Makes the [selector](Self::selector) unreadable until the next news. The caller must try to
    /// [advance](Self::advance) once more before it sleeps.
    pub(crate) fn arm(&mut self) -> Result<(), Error> {
        match &mut self.0 {
            Backend::Local(local) => local.arm(),
            Backend::Remote(remote) => remote.arm(),
        }
    }

    pub(crate) fn selector(&mut self) -> Result<Arc<Selector>, Error> {
        Ok(Arc::clone(&self.waker().watch()?.selector))
    }

    fn waker(&mut self) -> &mut Waker {
        match &mut self.0 {
            Backend::Local(local) => &mut local.waker,
            Backend::Remote(remote) => &mut remote.waker,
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
            let archive = self.archive_dir()?;
            return Replay::open_local(&archive, name.as_ref(), options, self.interrupter());
        };
        let remote = Remote::open(self, node, name.as_ref().parse()?, options.clone())?;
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
                fields.field("node", &remote.node()).field("name", &remote.name().as_str())
            }
        }
        .finish_non_exhaustive()
    }
}
