//! A replay in the application's own event loop.

use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::SystemTime;

use termline_log::Message;

use super::Replay;
use crate::Error;
use crate::stream::watch::Selector;

/// A follower of a recording with a descriptor for `poll(2)`, epoll or any other event loop.
///
/// It behaves like a [`PollableSubscription`](crate::PollableSubscription). The descriptor is
/// readable until a call finds nothing, and again as soon as a call may find something. An
/// edge-triggered loop must call until it gets nothing. Never read from the descriptor.
///
/// No call waits for the network: a replay from another node reconnects on a thread of its own, and
/// keeps its descriptor. A local replay reads its files in the call, and so may wait for the disk.
///
/// Every error but [`Error::Loss`] counts as nothing found, so a loop that carries on after one
/// does not spin. [`skip`](Self::skip) makes the descriptor readable again.
#[derive(Debug)]
pub struct PollableReplay {
    pub(crate) replay: Replay,
    pub(crate) selector: Arc<Selector>,
}

impl PollableReplay {
    /// Gives `replay` a descriptor, which starts out readable.
    ///
    /// # Errors
    /// [`Error::Io`] if the process cannot open the two descriptors that this needs.
    pub fn new(mut replay: Replay) -> Result<Self, Error> {
        let selector = replay.selector()?;
        selector.ring();
        Ok(Self { replay, selector })
    }

    /// The next message, if one is waiting. From another node, nothing may also mean that the next
    /// message is still on its way.
    ///
    /// # Errors
    /// As for [`Replay::recv`], with [`Error::Interrupted`] in place of `None` and no timeout.
    pub fn try_recv(&mut self) -> Result<Option<Message<'_>>, Error> {
        Ok(self.try_or_arm()?.then(|| self.replay.current().0))
    }

    /// As [`try_recv`](Self::try_recv), with the time at which the message was recorded.
    ///
    /// # Errors
    /// As for [`try_recv`](Self::try_recv).
    pub fn try_recv_timed(&mut self) -> Result<Option<(Message<'_>, SystemTime)>, Error> {
        Ok(self.try_or_arm()?.then(|| self.replay.current_timed()))
    }

    /// As [`Replay::skip`].
    pub fn skip(&mut self) {
        self.replay.skip();
    }

    /// Gives the replay back.
    pub fn into_inner(self) -> Replay {
        self.replay
    }

    pub(crate) fn try_or_arm(&mut self) -> Result<bool, Error> {
        self.replay.try_or_arm()
    }
}

impl Replay {
    /// Moves to the next message without waiting, and leaves the selector readable unless there is
    /// nothing to receive.
    pub(crate) fn try_or_arm(&mut self) -> Result<bool, Error> {
        let may_have_more = |it: &Result<bool, Error>| matches!(it, Ok(true) | Err(Error::Loss(_)));
        let first = self.advance();
        if may_have_more(&first) {
            return first;
        }
        if first.is_err() {
            return self.waker().drain().and(first);
        }
        self.arm()?;
        let second = self.advance();
        if may_have_more(&second) {
            self.waker().ring();
        } else if second.is_ok() {
            self.waker().interrupter.check()?;
        }
        second
    }
}

impl Deref for PollableReplay {
    type Target = Replay;

    fn deref(&self) -> &Replay {
        &self.replay
    }
}

impl AsFd for PollableReplay {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.selector.as_fd()
    }
}

impl AsRawFd for PollableReplay {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
