//! Publishing in a Tokio task.

use std::future::poll_fn;
use std::ops::ControlFlow::{Break, Continue};
use std::ops::Deref;
use std::time::Duration;

use termline_log::Sequence;
use tokio::task::coop::consume_budget;

use super::attempt::{Attempt, attempt_rest, failure};
use super::{PollablePublication, Publication, Unconfirmed};
use crate::Error;
use crate::stream::reactor::Wakeups;

/// A [`Publication`] for Tokio. It needs the cargo feature `tokio`.
///
/// Every call is cancel-safe: a message is complete only in the poll that returns its number, and
/// no receiver gets a message whose future was dropped. For a time limit, use
/// `tokio::time::timeout`.
#[derive(Debug)]
pub struct AsyncPublication {
    wakeups: Wakeups,
    inner: PollablePublication,
}

impl AsyncPublication {
    /// Registers `publication` with the current runtime.
    ///
    /// # Errors
    /// [`Error::Io`] if the process cannot open the two descriptors that this needs.
    ///
    /// # Panics
    /// Outside a Tokio runtime that has I/O enabled.
    #[track_caller]
    pub fn new(publication: Publication) -> Result<Self, Error> {
        let inner = PollablePublication::new(publication)?;
        Ok(Self { wakeups: Wakeups::new(&inner.forwarder.watch.selector)?, inner })
    }

    /// As [`Publication::to`].
    ///
    /// # Errors
    /// As for [`Publication::to`].
    pub fn to(&mut self, name: &str) -> Result<&mut Self, Error> {
        self.inner.to(name)?;
        Ok(self)
    }

    /// Publishes a message once there is a receiver and room, and returns its number.
    ///
    /// A message longer than [`max_offer`](Publication::max_offer) is written as the receivers make
    /// room. If the call is cancelled, the receivers discard the part that was written, and another
    /// call starts afresh.
    ///
    /// # Errors
    /// As for [`Publication::send`].
    pub async fn send(&mut self, message: &[u8]) -> Result<Sequence, Error> {
        self.send_vectored(&[message]).await
    }

    /// As [`send`](Self::send), for one message made of several parts.
    ///
    /// # Errors
    /// As for [`Publication::send`].
    pub async fn send_vectored(&mut self, parts: &[&[u8]]) -> Result<Sequence, Error> {
        self.inner.grow_for(super::topic::length_of(parts))?;
        if let Some(sequence) = self.until(|publication| publication.attempt_send(parts)).await? {
            return Ok(sequence);
        }
        let PollablePublication { publication, forwarder } = &mut self.inner;
        let Publication { writer, waiting, .. } = publication;
        let mut streaming = writer.stream(parts).map_err(failure)?;
        let mut armed = None;
        loop {
            let awaited = match attempt_rest(&mut streaming)? {
                Break(sequence) => return Ok(sequence),
                Continue(awaited) => awaited,
            };
            if forwarder.prepare(waiting, streaming.writer(), awaited, &mut armed)? {
                poll_fn(|cx| self.wakeups.poll_next(cx)).await?;
            }
        }
    }

    /// Waits until every receiver has taken all that this publication has published, and returns
    /// how many have.
    ///
    /// # Errors
    /// As for [`Publication::flush`].
    pub async fn flush(&mut self) -> Result<usize, Error> {
        self.until(Publication::attempt_flush).await
    }

    /// Waits until the session has at least `count` receivers.
    ///
    /// # Errors
    /// As for [`Publication::wait_for_receivers`].
    pub async fn wait_for_receivers(&mut self, count: usize) -> Result<(), Error> {
        self.until(|publication| publication.attempt_receivers(count)).await.map(drop)
    }

    /// As [`Publication::reattach`], which blocks: call it in `spawn_blocking`.
    ///
    /// # Errors
    /// As for [`Publication::reattach`].
    pub fn reattach(&mut self, timeout: Duration) -> Result<Unconfirmed, Error> {
        self.inner.reattach(timeout)
    }

    /// Leaves the runtime, and gives the publication back.
    pub fn into_inner(self) -> Publication {
        self.inner.into_inner()
    }

    async fn until<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Publication) -> Attempt<T>,
    ) -> Result<T, Error> {
        // Yield before the attempt, because nothing may be awaited between a success and its
        // return.
        consume_budget().await;
        loop {
            if let Some(done) = self.inner.try_or_arm(&mut attempt)? {
                return Ok(done);
            }
            poll_fn(|cx| self.wakeups.poll_next(cx)).await?;
        }
    }
}

impl Deref for AsyncPublication {
    type Target = Publication;

    fn deref(&self) -> &Publication {
        &self.inner
    }
}
