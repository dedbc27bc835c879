//! What the harness asks of a transport.

use std::time::Duration;

use crate::{Inbox, Result};

/// One process's end of some reliable, ordered streams, numbered from 0.
///
/// The loops are compiled for each implementation: mark the methods `#[inline]`. Every method's
/// error ends the run.
pub trait Transport {
    /// Copies `message` into `stream`, or returns false if there is no room for it now.
    fn try_send(&mut self, stream: usize, message: &[u8]) -> Result<bool>;

    /// As [`try_send`](Self::try_send) on stream 0, but sleeps up to `timeout` for room, and does
    /// the transport's own work meanwhile. It may return false early.
    ///
    /// The default does not sleep, so the caller spins.
    #[inline]
    fn send_blocking(&mut self, message: &[u8], _timeout: Duration) -> Result<bool> {
        let sent = self.try_send(0, message)?;
        if !sent {
            self.do_work()?;
        }
        Ok(sent)
    }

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

    /// Whether [`do_work`](Self::do_work) does anything. If not, a side that has finished sleeps
    /// while the other drains the stream.
    fn needs_work(&self) -> bool {
        true
    }

    /// Where the transport delivers messages, if it calls back on a thread of its own. The sink of
    /// [`Pattern::Blocking`](crate::Pattern::Blocking) then sleeps, and does not poll.
    fn inbox(&self) -> Option<&Inbox> {
        None
    }
}
