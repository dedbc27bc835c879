//! Named consumers: replays whose place is stored beside the recording.

#[cfg(feature = "tokio")]
mod asynchronous;
pub(crate) mod files;
mod hold;
mod kept;
mod ledger;
mod manage;
mod pollable;
mod remote;
pub(crate) mod wire;

use std::ops::{Deref, Range};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use termline_log::archive::{Archive, StoredPlace};
use termline_log::{Message, Place, Sequence};

use crate::{ArchiveError, Awaited, Client, ConsumerError, Error, Replay, ReplayOptions};
#[cfg(feature = "tokio")]
pub use asynchronous::AsyncConsumer;
use files::{Holding, Names};
use hold::Hold;
use ledger::Ledger;
pub use manage::{ConsumerInfo, Consumers, ResetTo};
pub use pollable::PollableConsumer;
use remote::RemoteHold;

/// A [`Replay`] with a name, which goes on where its last holder committed. It catches up and then
/// stays live. One process holds a name at a time.
///
/// Messages that were handed out and not committed come again, and are
/// [marked](Consumed::may_be_repeat). A commit survives a kill. A power loss can undo it, unless it
/// was [durable](Self::commit_durably).
///
/// ```
/// # let sandbox = termline_doctests::Sandbox::start();
/// # sandbox.record("orders");
/// use std::time::Duration;
/// use termline_client::Client;
///
/// let mut consumer = Client::connect()?.consumer("orders", "billing")?;
/// while let Some(order) = consumer.try_recv()? {
///     println!("{} bytes; seen before, perhaps: {}", order.len(), order.may_be_repeat());
///     consumer.commit(Duration::from_secs(5))?;
/// }
/// # Ok::<(), termline_client::Error>(())
/// ```
pub struct Consumer {
    replay: Replay,
    ledger: Ledger,
}

/// A message that a [`Consumer`] has handed out. It dereferences to the [`Message`], whose
/// [place](Message::place) can be kept with what the message has changed.
#[derive(Clone, Copy, Debug)]
pub struct Consumed<'a> {
    message: Message<'a>,
    time: SystemTime,
    may_be_repeat: bool,
}

impl Consumed<'_> {
    /// Whether an earlier holder may have been given this message.
    pub fn may_be_repeat(&self) -> bool {
        self.may_be_repeat
    }

    /// When the message was recorded.
    pub fn recorded_at(&self) -> SystemTime {
        self.time
    }
}

impl<'a> Deref for Consumed<'a> {
    type Target = Message<'a>;

    fn deref(&self) -> &Message<'a> {
        &self.message
    }
}

impl Consumer {
    /// Holds the consumer `name` of a recording in the directory `archive`, with no driver. A new
    /// consumer starts at the earliest message.
    ///
    /// # Errors
    /// As for [`Replay::open`]. [`ArchiveError::Consumer`] for a bad name, a damaged place, or a
    /// consumer that is [held](ConsumerError::Held).
    pub fn open(
        archive: impl AsRef<Path>,
        recording: impl AsRef<str>,
        name: impl AsRef<str>,
    ) -> Result<Self, Error> {
        Self::open_with(archive, recording, name, ReplayOptions::new())
    }

    /// Holds a consumer with the given settings. Their start applies only to a new consumer, and
    /// cannot lie beyond the recording's end.
    ///
    /// # Errors
    /// As for [`Consumer::open`] and [`Replay::open_with`].
    pub fn open_with(
        archive: impl AsRef<Path>,
        recording: impl AsRef<str>,
        name: impl AsRef<str>,
        options: ReplayOptions,
    ) -> Result<Self, Error> {
        let names = Names::parse(recording.as_ref(), name.as_ref())?;
        let (files, token) = (Archive::new(archive.as_ref()), hold::new_token());
        let (holding, stored) = Holding::take(&files, &names, &hold::this_process(), token, false)?;
        let open = |options| Replay::open_with(archive, recording, options);
        Self::start(names, Hold::Local(Box::new(holding)), stored, options, open)
    }

    fn start(
        names: Names,
        hold: Hold,
        stored: Option<StoredPlace>,
        options: ReplayOptions,
        open: impl FnOnce(ReplayOptions) -> Result<Replay, Error>,
    ) -> Result<Self, Error> {
        let replay = open(match stored {
            Some(stored) => options.start_at(stored.next),
            None => options,
        })?;
        let place = match stored {
            Some(stored) => stored,
            None => {
                let end = replay.end()?;
                let wanted = replay.resume_at().unwrap_or(end);
                if wanted > end {
                    let recording = names.recording;
                    let beyond = ConsumerError::BeyondEnd { recording, wanted, end };
                    return Err(ArchiveError::from(beyond).into());
                }
                StoredPlace::at(wanted)
            }
        };
        Ok(Self { replay, ledger: Ledger::open(names, hold, place, stored.is_none())? })
    }

    /// Makes the consumer commit each message as it is released: by the next call that receives, or
    /// by dropping the consumer, except in a panic.
    ///
    /// An early return also drops the consumer, so commit explicitly if handling a message can
    /// fail. With a node, these commits are sent without waiting for the answer.
    #[must_use]
    pub fn commit_on_release(mut self) -> Self {
        self.ledger.on_release = true;
        self
    }

    /// The next message, or nothing at the recording's present end.
    ///
    /// # Errors
    /// As for [`Replay::try_recv`]. [`ArchiveError::Expired`] names the messages that retention has
    /// removed before the consumer got to them, and [`ArchiveError::Rewound`] says that the
    /// recording has lost messages which the consumer had passed. Both are repeated until
    /// [`skip`](Self::skip) is called.
    ///
    /// A message is handed out only once that fact is stored, and is kept for the next call if that
    /// fails. With a node, this gives [`Error::TimedOut`] after the client's timeout.
    pub fn try_recv(&mut self) -> Result<Option<Consumed<'_>>, Error> {
        let patience = self.ledger.patience();
        if self.ledger.release(self.replay.resume_at())? {
            return self.ledger.hand_out_kept(patience).map(Some);
        }
        let found = self.replay.try_recv_timed()?;
        found.map(|found| self.ledger.hand_out(found, patience)).transpose()
    }

    /// The next message, sleeping up to `timeout` for one. `Duration::MAX` waits without limit.
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`try_recv`](Self::try_recv).
    pub fn recv(&mut self, timeout: Duration) -> Result<Consumed<'_>, Error> {
        let began = Instant::now();
        let outcome = if self.ledger.release(self.replay.resume_at())? {
            self.ledger.hand_out_kept(timeout)
        } else {
            let found = self.replay.recv_timed(timeout)?;
            self.ledger.hand_out(found, timeout.saturating_sub(began.elapsed()))
        };
        outcome.map_err(|error| match error {
            Error::TimedOut(_) => Error::TimedOut(Awaited::Message),
            other => other,
        })
    }

    /// Moves the place past every message that has been handed out or skipped. Only a consumer with
    /// a node waits, for up to `timeout`.
    ///
    /// # Errors
    /// [`Error::Archive`] when the place cannot be written, or the consumer is
    /// [lost](ConsumerError::Lost). After [`Error::TimedOut`] the place may or may not be stored,
    /// and the consumer goes on trying.
    pub fn commit(&mut self, timeout: Duration) -> Result<(), Error> {
        self.commit_to(Place::from_u64(u64::MAX), timeout)
    }

    /// As [`commit`](Self::commit), but no further than `place`. The place never moves back.
    ///
    /// # Errors
    /// As for [`commit`](Self::commit).
    pub fn commit_to(&mut self, place: Place, timeout: Duration) -> Result<(), Error> {
        self.ledger.commit(self.replay.resume_at(), Some(place), false)?;
        self.ledger.hold.wait(timeout)
    }

    /// As [`commit`](Self::commit), and waits until the place and the messages before it would
    /// survive a power loss.
    ///
    /// # Errors
    /// As for [`commit`](Self::commit).
    pub fn commit_durably(&mut self, timeout: Duration) -> Result<(), Error> {
        self.ledger.commit(self.replay.resume_at(), None, true)?;
        self.ledger.hold.wait(timeout)
    }

    /// Gives up the messages that the last error named, as [`Replay::skip`] does. The next commit
    /// moves the place past them.
    pub fn skip(&mut self) {
        if !self.ledger.accept_rewind() {
            self.replay.skip();
        }
    }

    /// The place that was last committed.
    pub fn place(&self) -> Place {
        self.ledger.place()
    }

    /// The messages that an earlier holder may have been given, and did not commit. After a holder
    /// on another node, the range can reach beyond the recording's end.
    pub fn possible_repeats(&self) -> Range<Sequence> {
        self.ledger.possible_repeats()
    }

    /// Whether this holder has made the consumer.
    pub fn is_new(&self) -> bool {
        self.ledger.is_new
    }

    /// As [`Replay::end`].
    ///
    /// # Errors
    /// As for [`Replay::end`].
    pub fn end(&self) -> Result<Sequence, Error> {
        self.replay.end()
    }

    /// The first message that has been neither handed out nor skipped.
    #[doc(hidden)]
    pub fn resume_at(&self) -> Sequence {
        self.ledger.reached(self.replay.resume_at())
    }

    /// For the command: no message from `first` on was passed on, so none of them can repeat.
    #[doc(hidden)]
    pub fn take_back(&mut self, first: Sequence) {
        self.ledger.take_back(first);
    }

    /// As [`Replay::interrupter`].
    pub fn interrupter(&mut self) -> crate::Interrupter {
        self.replay.interrupter()
    }

    /// For the command, which must not receive through it.
    #[doc(hidden)]
    pub fn replay(&mut self) -> &mut Replay {
        &mut self.replay
    }
}

impl Client {
    /// Holds the consumer `name` of a recording in the driver's archive.
    ///
    /// # Errors
    /// As for [`Consumer::open`], and [`Error::Refused`] when the driver has no archive.
    pub fn consumer(
        &self,
        recording: impl AsRef<str>,
        name: impl AsRef<str>,
    ) -> Result<Consumer, Error> {
        self.consumer_with(recording, name, ReplayOptions::new())
    }

    /// Holds a consumer with the given settings, as [`Consumer::open_with`] does.
    ///
    /// With a [node](ReplayOptions::node), the place is kept beside that node's recording. A thread
    /// keeps the hold, and takes it again after an outage or a restart of either driver.
    ///
    /// # Errors
    /// As for [`Client::consumer`] and [`Client::replay_with`].
    pub fn consumer_with(
        &self,
        recording: impl AsRef<str>,
        name: impl AsRef<str>,
        options: ReplayOptions,
    ) -> Result<Consumer, Error> {
        let Some(node) = &options.node else {
            return Consumer::open_with(self.archive_dir()?, recording, name, options);
        };
        let names = Names::parse(recording.as_ref(), name.as_ref())?;
        let (hold, stored) = RemoteHold::take(self, node, &names)?;
        let open = |options| self.replay_with(recording, options);
        Consumer::start(names, Hold::Remote(hold), stored, options, open)
    }
}

impl_debug!(Consumer, |self| name: self.ledger.names.consumer.as_str(), replay: self.replay);
