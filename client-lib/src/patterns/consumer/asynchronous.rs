//! A consumer on the Tokio runtime.

use std::future::poll_fn;
use std::time::Duration;

use super::ledger::Ledger;
use super::{Consumed, Consumer};
use crate::{AsyncReplay, Error, Place};

/// A [`Consumer`] whose calls are futures, for the Tokio runtime. Every call is safe to cancel.
///
/// A place on this host is written, and for a durable commit synced, on the calling thread. The
/// drop of a consumer with a node waits up to 2 s for its last place to be stored.
pub struct AsyncConsumer {
    replay: AsyncReplay,
    ledger: Ledger,
}

impl AsyncConsumer {
    /// Registers `consumer` with the current runtime.
    ///
    /// # Errors
    /// As for [`AsyncReplay::new`].
    ///
    /// # Panics
    /// Outside a Tokio runtime that has I/O enabled.
    #[track_caller]
    pub fn new(Consumer { replay, ledger }: Consumer) -> Result<Self, Error> {
        Ok(Self { replay: AsyncReplay::new(replay)?, ledger })
    }

    /// The next message.
    ///
    /// # Errors
    /// As for [`Consumer::try_recv`], and never [`Error::TimedOut`].
    pub async fn recv(&mut self) -> Result<Consumed<'_>, Error> {
        let Self { replay, ledger } = self;
        if !ledger.release(replay.resume_at())? {
            match ledger.hand_out(replay.recv_timed().await?, Duration::ZERO) {
                Err(Error::TimedOut(_)) => {}
                outcome => return outcome,
            }
        }
        stored(ledger).await?;
        ledger.hand_out_kept(Duration::ZERO)
    }

    /// As [`Consumer::commit`]. A commit that is cancelled may or may not be stored.
    ///
    /// # Errors
    /// As for [`Consumer::commit`].
    pub async fn commit(&mut self) -> Result<(), Error> {
        self.commit_to(Place::from_u64(u64::MAX)).await
    }

    /// As [`Consumer::commit_to`].
    ///
    /// # Errors
    /// As for [`Consumer::commit`].
    pub async fn commit_to(&mut self, place: Place) -> Result<(), Error> {
        self.ledger.commit(self.replay.resume_at(), Some(place), false)?;
        stored(&mut self.ledger).await
    }

    /// As [`Consumer::commit_durably`].
    ///
    /// # Errors
    /// As for [`Consumer::commit`].
    pub async fn commit_durably(&mut self) -> Result<(), Error> {
        self.ledger.commit(self.replay.resume_at(), None, true)?;
        stored(&mut self.ledger).await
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

async fn stored(ledger: &mut Ledger) -> Result<(), Error> {
    poll_fn(|cx| ledger.hold.poll(cx.waker())).await
}

impl_debug!(AsyncConsumer, |self| name: self.ledger.names.consumer.as_str(), replay: self.replay);
