//! Termline as an ordinary application uses it: every call blocks, and takes messages of any length.

use std::time::Duration;

use termline_benchmarks::{Result, Transport};
use termline_client::{EndReason, Event, Publication, Subscription};

/// How long anything may go without progress.
pub const STALL: Duration = Duration::from_secs(10);

/// One end of a stream, or of one each way.
#[derive(Default)]
pub struct End {
    pub publication: Option<Publication>,
    pub subscription: Option<Subscription>,
}

impl Transport for End {
    /// Waits for room, as a message that is longer than the log has to.
    #[inline]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        self.publication.as_mut().ok_or("this end only receives")?.send(message, STALL)?;
        Ok(true)
    }

    /// Waits for a message, so that the harness's spinning loops block too.
    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        let subscription = self.subscription.as_mut().ok_or("this end only sends")?;
        let mut fault = None;
        let count = subscription.poll_timeout(limit, STALL, |event| match event {
            Event::Message(message) => handler(0, message.payload()),
            Event::Loss(loss) => fault = Some(loss.to_string()),
            Event::SessionEnded(end) if end.reason != EndReason::Closed => {
                fault = Some(format!("the session broke off: {}", end.reason));
            }
            _ => {}
        })?;
        let fault = fault.or_else(|| (count == 0).then(|| format!("nothing came for {STALL:?}")));
        fault.map_or(Ok(()), |fault| Err(fault.into()))
    }

    fn needs_work(&self) -> bool {
        false
    }
}
