//! A consumer in the application's own event loop.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use super::ledger::Ledger;
use super::{Consumed, Consumer};
use crate::stream::watch::Selector;
use crate::{Error, Place, PollableReplay};

/// A [`Consumer`] with a descriptor for `poll(2)`, epoll or any other event loop.
///
/// The descriptor behaves as that of a [`PollableReplay`]. Never read from it. No call waits for
/// the network, except a commit that is given a timeout, and the drop.
pub struct PollableConsumer {
    replay: PollableReplay,
    ledger: Ledger,
    descriptor: Descriptor,
}

/// Readable with the replay, or with the node's answer while a message waits for that.
struct Descriptor {
    epoll: OwnedFd,
    answers: Arc<Selector>,
    waker: Waker,
    watches_replay: bool,
}

struct Ring(Arc<Selector>);

impl Wake for Ring {
    fn wake(self: Arc<Self>) {
        self.0.ring();
    }
}

impl PollableConsumer {
    /// Gives `consumer` a descriptor, which starts out readable.
    ///
    /// # Errors
    /// [`Error::Io`] if the process cannot open the descriptors that this needs.
    pub fn new(Consumer { replay, ledger }: Consumer) -> Result<Self, Error> {
        let (replay, answers) = (PollableReplay::new(replay)?, Selector::new()?);
        let epoll = epoll::create(CreateFlags::CLOEXEC).map_err(failed)?;
        for source in [replay.as_fd(), answers.as_fd()] {
            epoll::add(&epoll, source, EventData::new_u64(0), EventFlags::IN).map_err(failed)?;
        }
        let waker = Arc::new(Ring(Arc::clone(&answers))).into();
        Ok(Self {
            replay,
            ledger,
            descriptor: Descriptor { epoll, answers, waker, watches_replay: true },
        })
    }

    /// The next message, if one is waiting.
    ///
    /// # Errors
    /// As for [`Consumer::try_recv`], and never [`Error::TimedOut`].
    pub fn try_recv(&mut self) -> Result<Option<Consumed<'_>>, Error> {
        let Self { replay, ledger, descriptor } = self;
        if ledger.release(replay.resume_at())? {
            // The replay may stay readable meanwhile, which must not make the caller's loop spin.
            descriptor.answers.drain(|_| {})?;
            let answered = ledger.hold.poll(&descriptor.waker)?.is_ready();
            descriptor.watch_replay(replay.as_fd(), answered)?;
            return answered.then(|| ledger.hand_out_kept(Duration::ZERO)).transpose();
        }
        let Some(found) = replay.try_recv_timed()? else {
            // A ring can come after its answer has been seen.
            return descriptor.answers.drain(|_| {}).map(|()| None);
        };
        match ledger.hand_out(found, Duration::ZERO) {
            Err(Error::TimedOut(_)) => {
                // This gives an edge-triggered loop its next edge.
                if let Poll::Ready(answer) = ledger.hold.poll(&descriptor.waker) {
                    answer.map(|()| descriptor.answers.ring())?;
                }
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// As [`Consumer::commit`]. With a node and a timeout of zero, the commit is sent and the call
    /// returns [`Error::TimedOut`].
    ///
    /// # Errors
    /// As for [`Consumer::commit`].
    pub fn commit(&mut self, timeout: Duration) -> Result<(), Error> {
        self.commit_to(Place::from_u64(u64::MAX), timeout)
    }

    /// As [`Consumer::commit_to`].
    ///
    /// # Errors
    /// As for [`Consumer::commit`].
    pub fn commit_to(&mut self, place: Place, timeout: Duration) -> Result<(), Error> {
        self.ledger.commit(self.replay.resume_at(), Some(place), false)?;
        self.ledger.hold.wait(timeout)
    }

    /// As [`Consumer::commit_durably`].
    ///
    /// # Errors
    /// As for [`Consumer::commit`].
    pub fn commit_durably(&mut self, timeout: Duration) -> Result<(), Error> {
        self.ledger.commit(self.replay.resume_at(), None, true)?;
        self.ledger.hold.wait(timeout)
    }

    /// As [`Consumer::skip`].
    pub fn skip(&mut self) {
        if !self.ledger.accept_rewind() {
            self.replay.skip();
        }
    }

    /// As [`Consumer::place`].
    pub fn place(&self) -> Place {
        self.ledger.place()
    }
}

impl Descriptor {
    fn watch_replay(&mut self, replay: BorrowedFd<'_>, watch: bool) -> Result<(), Error> {
        if watch != self.watches_replay {
            let flags = if watch { EventFlags::IN } else { EventFlags::empty() };
            epoll::modify(&self.epoll, replay, EventData::new_u64(0), flags).map_err(failed)?;
            self.watches_replay = watch;
        }
        Ok(())
    }
}

fn failed(error: rustix::io::Errno) -> Error {
    Error::io("set up a descriptor to poll", error)
}

impl AsFd for PollableConsumer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.epoll.as_fd()
    }
}

impl AsRawFd for PollableConsumer {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl_debug!(PollableConsumer, |self| name: self.ledger.names.consumer.as_str(), replay: self.replay);
