//! Following a recording in a Tokio task.

use std::future::poll_fn;
use std::ops::Deref;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::SystemTime;

use futures_core::Stream;
use termline_log::Message;
use tokio::task::coop;

use super::{PollableReplay, Replay};
use crate::stream::reactor::Wakeups;
use crate::{Error, OwnedMessage};

/// A follower of a recording for Tokio. It needs the cargo feature `tokio`.
///
/// As a [`Stream`], the replay yields a copy of each message, and waits for more at the recording's
/// end. [`Error::Loss`] is an item, after which the stream continues. Any other error is the last
/// item, unless [`skip`](Self::skip) is called.
///
/// Every call is cancel-safe: a message is taken only in the poll that returns it. No call blocks
/// on the network, even while a replay from another node reconnects. A local replay reads its files
/// in the task, and so may wait for the disk.
#[derive(Debug)]
pub struct AsyncReplay {
    wakeups: Wakeups,
    pub(crate) inner: PollableReplay,
    /// Whether the stream has given its last item.
    ended: bool,
}

impl AsyncReplay {
    /// Registers `replay` with the current runtime.
    ///
    /// # Errors
    /// [`Error::Io`] if the process cannot open the two descriptors that this needs.
    ///
    /// # Panics
    /// Outside a Tokio runtime that has I/O enabled.
    #[track_caller]
    pub fn new(replay: Replay) -> Result<Self, Error> {
        let inner = PollableReplay::new(replay)?;
        Ok(Self { wakeups: Wakeups::new(&inner.selector)?, inner, ended: false })
    }

    /// The next message, lent until the next call.
    ///
    /// # Errors
    /// As for [`Replay::recv`], without the timeout.
    pub async fn recv(&mut self) -> Result<Message<'_>, Error> {
        poll_fn(|cx| self.poll_advance(cx)).await?;
        Ok(self.inner.current().0)
    }

    /// As [`recv`](Self::recv), with the time at which the message was recorded.
    ///
    /// # Errors
    /// As for [`recv`](Self::recv).
    pub async fn recv_timed(&mut self) -> Result<(Message<'_>, SystemTime), Error> {
        poll_fn(|cx| self.poll_advance(cx)).await?;
        Ok(self.inner.current_timed())
    }

    /// As [`Replay::skip`]. The stream then goes on.
    pub fn skip(&mut self) {
        self.inner.skip();
        self.ended = false;
    }

    /// Leaves the runtime, and gives the replay back.
    pub fn into_inner(self) -> Replay {
        self.inner.into_inner()
    }

    /// Completes once the replay stands at its next message.
    pub(crate) fn poll_advance(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let budget = ready!(coop::poll_proceed(cx));
        loop {
            match self.inner.try_or_arm() {
                Ok(false) => ready!(self.wakeups.poll_next(cx))?,
                outcome => {
                    budget.made_progress();
                    return Poll::Ready(outcome.map(drop));
                }
            }
        }
    }
}

impl Stream for AsyncReplay {
    type Item = Result<OwnedMessage, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.ended {
            return Poll::Ready(None);
        }
        let outcome = ready!(self.poll_advance(cx));
        self.ended = !matches!(outcome, Ok(()) | Err(Error::Loss(_)));
        Poll::Ready(Some(outcome.map(|()| self.inner.current().0.into())))
    }
}

impl Deref for AsyncReplay {
    type Target = Replay;

    fn deref(&self) -> &Replay {
        &self.inner
    }
}
