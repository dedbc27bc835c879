//! What the harness asks of a transport.

use std::time::Duration;

use crate::Result;

/// One process's end of some reliable, ordered streams, numbered from 0.
///
/// The loops are compiled for each implementation: mark the methods `#[inline]`. Every method's
/// error ends the run.
pub trait Transport {
    /// Copies `message` into `stream`, or returns false if there is no room for it now.
    fn try_send(&mut self, stream: usize, message: &[u8]) -> Result<bool>;

    /// Hands up to `limit` waiting messages of each stream to `handler`, whole and with the
    /// stream's number. It does not wait.
    fn poll(&mut self, limit: usize, handler: impl FnMut(usize, &[u8])) -> Result<()>;

    /// As [`poll`](Self::poll), but sleeps up to `timeout` for the first message, and does the
    /// transport's own work meanwhile. It may return early, and is used only with one stream.
    ///
    /// The default does not sleep, so the caller spins.
    #[inline]
    fn poll_blocking(
        &mut self,
        limit: usize,
        _timeout: Duration,
        handler: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        self.do_work()?;
        self.poll(limit, handler)
    }

    /// Does the transport's own work without waiting, such as stepping a driver or flushing a
    /// buffer. It is called before each poll, and after each burst of sends and each refused one.
    #[inline]
    fn do_work(&mut self) -> Result<()> {
        Ok(())
    }
}
