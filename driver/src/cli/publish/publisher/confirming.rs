//! Finding out whether the receivers have taken what a command has published.

use std::time::{Duration, Instant};

use termline_client::{Error, Position, Publication};

use super::{PublishError, Publisher};
use crate::cli::Failure;

/// How long to wait for confirmations that a flush does not wait for: from droppable subscribers,
/// or still in flight when the command fails.
const LAST_WAIT: Duration = Duration::from_secs(1);
/// How often to check for those confirmations.
const LAST_WAIT_INTERVAL: Duration = Duration::from_millis(2);

impl Publisher {
    /// How many messages, from the first on, all wanted receivers have confirmed. This waits
    /// briefly for confirmations in flight, so call it only at the command's end.
    pub fn confirmed(&mut self) -> u64 {
        self.await_receipts();
        self.receipts.confirmed()
    }

    /// As [`confirmed`](Self::confirmed), without waiting.
    pub fn confirmed_so_far(&mut self) -> u64 {
        self.count_receipts();
        self.receipts.confirmed()
    }

    pub(super) fn count_receipts(&mut self) {
        let taken = self.publication.taken_by(self.wanted().max(1), self.policy.keep_waiting);
        self.receipts.confirm(taken, self.publication.oldest());
    }

    /// Waits up to [`LAST_WAIT`] for the remaining receivers to confirm everything. No bell rings
    /// for a droppable subscriber's progress, so this polls.
    fn await_receipts(&mut self) {
        let started = Instant::now();
        loop {
            let present = self.publication.receivers();
            self.count_receipts();
            if !self.receipts.is_pending() || present == 0 || started.elapsed() >= LAST_WAIT {
                return;
            }
            std::thread::sleep(LAST_WAIT_INTERVAL);
        }
    }

    /// Waits until the receivers have everything.
    pub fn flush(&mut self) -> Result<(), Failure> {
        let wanted = self.wanted();
        // If nothing was published, the flush succeeds even if the receivers have left.
        if self.publication.written() > Position(0) {
            let reminder = self.remind()?;
            let flushed = self.retry_on_timeout(Publication::flush)?;
            drop(reminder);
            match flushed {
                Ok(_) if wanted == 0 => {}
                Ok(served) => self.check_served(served)?,
                Err(Error::Undelivered) => return Err(PublishError::Undelivered.into()),
                Err(Error::DriverGone) => self.change_driver()?,
                Err(error) => return Err(error.into()),
            }
        }
        if self.receipts.has_broken() { Err(Failure::Reported) } else { Ok(()) }
    }

    /// Fails unless the wanted receivers have taken everything. `served` is the flush's count of
    /// receivers.
    fn check_served(&mut self, served: usize) -> Result<(), PublishError> {
        let wanted = self.wanted();
        if served >= wanted {
            self.await_receipts();
        } else {
            self.count_receipts();
        }
        if !self.receipts.is_pending() {
            return Ok(());
        }
        let has_all =
            |&count: &usize| self.publication.taken_by(count, false) >= self.publication.written();
        let served = (1..wanted).take_while(has_all).count().saturating_sub(self.keepers);
        Err(PublishError::Unserved { served, wanted: self.policy.subscribers.max(1) })
    }
}
