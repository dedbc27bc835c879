//! Sending each message of a replay to its own topic or channel.

mod outlets;

use std::time::{Duration, Instant};

use outlets::{Outlet, Outlets};
use termline_client::{Client, Error, Message, Sequence, StreamId};

use super::ReplayError;
use crate::cli::Failure;
use crate::cli::console::{counted, note};
use crate::cli::extent::Extent;
use crate::cli::signals;

/// How far waiting for subscribers, to keep the order across topics, may delay a paced replay.
const PACED_PATIENCE: Duration = Duration::from_millis(20);

pub struct Republisher {
    client: Client,
    outlets: Outlets,
    /// Where a message goes that names neither a topic nor a channel.
    fallback: Option<(String, StreamId)>,
    /// What is left of [`PACED_PATIENCE`] since the replay was last on time. `None` without a pace.
    patience: Option<Duration>,
    /// The outlet of the last message.
    last: Option<Outlet>,
    /// Whether every earlier outlet was delivered before the next was used.
    is_in_order: bool,
    extent: Option<Extent>,
    published: u64,
    /// How many messages had no subscriber, and where the first of them went.
    unheard: Option<(u64, String)>,
}

impl Republisher {
    pub fn new(client: Client, fallback: Option<(String, StreamId)>, is_paced: bool) -> Self {
        signals::interrupt(&client);
        Self {
            outlets: Outlets::new(client.clone()),
            client,
            fallback,
            patience: is_paced.then_some(PACED_PATIENCE),
            last: None,
            is_in_order: true,
            extent: None,
            published: 0,
            unheard: None,
        }
    }

    /// Notes which message of the recording comes next.
    pub fn expect(&mut self, Sequence(next): Sequence) {
        self.extent.get_or_insert(Extent { certain: next..next, doubtful: next..next });
    }

    pub fn publish(&mut self, message: &Message) -> Result<(), Failure> {
        let sequence = message.sequence();
        let fallback = self.fallback.as_ref().map(|(channel, stream)| (&**channel, *stream));
        let outlet = self.outlets.find(message, fallback)?;
        if let Some(last) = self.last.replace(outlet).filter(|&last| last != outlet) {
            self.keep_order(last)?;
        }
        if let Some(extent) = &mut self.extent {
            extent.doubtful.end = extent.doubtful.end.max(sequence.0.saturating_add(1));
        }
        if let Some(name) = self.outlets.send(outlet, message)? {
            self.unheard.get_or_insert_with(|| (0, name.into())).0 += 1;
        }
        self.published += 1;
        Ok(())
    }

    /// A subscriber reads its sessions in turns, so it keeps the order only if it has taken all of
    /// one outlet before the next is used.
    fn keep_order(&mut self, last: Outlet) -> Result<(), Failure> {
        let began = Instant::now();
        self.is_in_order &= self.outlets.deliver(last, self.patience.unwrap_or(Duration::MAX))?;
        self.patience = self.patience.map(|left| left.saturating_sub(began.elapsed()));
        if self.is_in_order {
            self.confirm();
        }
        Ok(())
    }

    /// Counts all that was sent as certain, unless some of it was not taken.
    fn confirm(&mut self) {
        if let Some(extent) = self.extent.as_mut().filter(|_| !self.outlets.has_undelivered) {
            (extent.certain.end, extent.doubtful.start) =
                (extent.doubtful.end, extent.doubtful.end);
        }
    }

    /// Notes that the replay is on time, and fails if the driver has stopped.
    pub fn idle(&mut self) -> Result<(), Failure> {
        self.patience = self.patience.map(|_| PACED_PATIENCE);
        if self.client.is_connected() { Ok(()) } else { Err(Error::DriverGone.into()) }
    }

    /// Waits until the subscribers have everything, and says what was done.
    pub fn finish(&mut self) -> Result<(), Failure> {
        self.outlets.deliver_all()?;
        self.confirm();
        let all = counted(self.published, "message");
        match &self.unheard {
            None => note(format_args!("republished {all}")),
            Some((count, name)) => note(format_args!(
                "republished {all}; {count} had no subscriber, the first of them on {name}"
            )),
        }
        Ok(())
    }

    pub fn extent(&self) -> Option<Extent> {
        self.extent.clone()
    }
}

/// Turns a wait that a signal has ended into the replay's own error.
fn explain(error: Error) -> Failure {
    match error {
        Error::Interrupted => ReplayError::Interrupted.into(),
        other => other.into(),
    }
}
