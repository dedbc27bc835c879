//! Publishing on behalf of a command.

mod confirming;
mod error;

use std::time::{Duration, Instant};

pub use error::PublishError;
use termline_client::service::Media;
use termline_client::stats::Stats;
use termline_client::{Channel, Client, Error, OfferError, Publication, Stall, Unattended};

use super::naming::{self, MAX_PREFIX};
use super::receipts::Receipts;
use crate::cli::Failure;
use crate::cli::arguments::StreamArgs;
use crate::cli::console::{counted, note};
use crate::cli::format::{InputError, MessageReader, Next};
use crate::cli::input::{Alarm, Input};
use crate::cli::reach::ReachWatch;
use crate::cli::signals::{self, TICK};
use crate::cli::waiting::Reminder;

/// How long a recording may be unable to write before the command gives up.
const STALL_LIMIT: Duration = Duration::from_secs(10);

/// How many receivers a command needs, and what it does when they leave.
#[derive(Clone, Copy, Debug)]
pub struct ReceiverPolicy {
    pub subscribers: usize,
    pub keep_waiting: bool,
}

impl ReceiverPolicy {
    pub fn unattended(&self) -> Unattended {
        match (self.subscribers, self.keep_waiting) {
            (0, _) => Unattended::Publish,
            (_, true) => Unattended::Wait,
            (_, false) => Unattended::Fail,
        }
    }
}

/// Publishes for a command. It tells the user about waits, reacts to signals, and checks delivery.
pub struct Publisher {
    /// Declared first so that it is dropped before the publication that it probes.
    watch: Option<ReachWatch>,
    client: Client,
    publication: Publication,
    channel: Channel,
    /// The channel and stream, as text for messages.
    to: String,
    policy: ReceiverPolicy,
    /// 1 if the driver retains the messages. It then counts as a receiver, besides the policy's.
    keepers: usize,
    /// Whether to continue with a new driver if the current driver stops.
    pub(super) reattach: bool,
    /// Wakes the thread that waits for input.
    alarm: Option<Alarm>,
    receipts: Receipts,
    /// When a recording became unable to write.
    stalled: Option<Instant>,
}

impl Publisher {
    pub fn new(
        client: Client,
        publication: Publication,
        to: &StreamArgs,
        policy: ReceiverPolicy,
    ) -> Self {
        let watch = ReachWatch::start(&to.channel, &publication);
        signals::interrupt(&client);
        let channel = to.channel.clone();
        let keepers = usize::from(channel.options().retain == Some(true));
        Self {
            watch,
            client,
            publication,
            channel,
            to: to.to_string(),
            policy,
            keepers,
            reattach: false,
            alarm: None,
            receipts: Receipts::default(),
            stalled: None,
        }
    }

    /// Names the topic of the messages that follow.
    pub fn name_next(&mut self, topic: &str) -> Result<(), Error> {
        self.publication.to(topic).map(drop)
    }

    pub fn wait_for_receivers(&mut self) -> Result<(), Failure> {
        self.wait_for(self.wanted())
    }

    /// How many receivers must take every message.
    fn wanted(&self) -> usize {
        self.policy.subscribers.saturating_add(self.keepers)
    }

    fn wait_for(&mut self, mut wanted: usize) -> Result<(), Failure> {
        loop {
            if self.publication.receivers() < wanted && wanted > self.keepers {
                let others = counted(wanted - self.keepers, "receiver");
                note(format_args!("waiting for {others} on {}", self.to));
                self.explain_long_wait(wanted)?;
            }
            let wait = |it: &mut Publication, limit| it.wait_for_receivers(wanted, limit);
            match self.retry_on_timeout(wait)? {
                Err(Error::DriverGone) => self.change_driver()?,
                outcome => return Ok(outcome?),
            }
            wanted = self.wanted();
        }
    }

    /// Waits a moment for the receivers of a UDP channel. If they do not come, passes on what the
    /// driver knows, such as that there is no route.
    fn explain_long_wait(&mut self, wanted: usize) -> Result<(), PublishError> {
        // Any other error comes again in the wait that follows.
        if self.channel.media() == Media::Udp
            && let Err(Error::TimedOut(_)) = self.publication.wait_for_receivers(wanted, TICK)
            && let Ok(stats) = Stats::fetch(&self.client)
        {
            let own = self.publication.session().0;
            let sessions =
                stats.sessions.iter().filter(|it| it.session == own && it.sent.is_some());
            for warning in sessions.filter_map(|session| session.warning.as_ref()) {
                note(format_args!("warning: {warning}"));
            }
        }
        self.check_signals()
    }

    pub(super) fn publish_all(
        &mut self,
        reader: &mut MessageReader<Input>,
        with_topic: bool,
        alarm: Alarm,
    ) -> Result<(), Failure> {
        self.alarm.insert(alarm).watch(self.publication.bells())?;
        let (unit, prefix) = (reader.unit(), if with_topic { MAX_PREFIX } else { 0 });
        let mut limit = self.publication.max_message() + prefix;
        loop {
            self.check_signals()?;
            match reader.next(limit)? {
                Next::Message(line) if with_topic => {
                    let message = naming::take_name(&mut self.publication, line).map_err(|it| {
                        let (number, problem) = (self.published() + 1, it.to_string());
                        InputError::Unnamed { unit, number, problem }
                    })?;
                    self.publish(message)?
                }
                Next::Message(message) => self.publish(message)?,
                // The limit depends on the current receivers.
                Next::Pending if self.client.is_connected() => {
                    limit = self.publication.max_message() + prefix;
                    self.watch_recordings();
                }
                Next::Pending => self.change_driver().and_then(|()| self.wait_for_receivers())?,
                Next::End => return Ok(()),
            }
        }
    }

    /// Continues with the next driver, if `reattach` is set, and reports the messages that are in
    /// doubt.
    fn change_driver(&mut self) -> Result<(), Failure> {
        if !self.reattach {
            return Err(Error::DriverGone.into());
        }
        note("warning: the driver has stopped; waiting for another");
        (self.watch, self.stalled) = (None, None);
        let client = self.client.clone();
        self.retry_on_timeout(|_, limit| client.reconnect(limit))??;
        // Subscribers on this host have kept reading the old log meanwhile.
        self.count_receipts();
        // The result is ignored: the receipts give the same facts in this command's numbering, and
        // for all wanted receivers.
        let _unconfirmed = self.retry_on_timeout(Publication::reattach)??;
        note("reattached");
        let (first, last) = self.receipts.restart().into_inner();
        if first <= last {
            let who = if self.wanted() > 1 { "not every" } else { "no" };
            note(format_args!(
                "error: {who} receiver had confirmed messages {first} to {last} when the driver \
                 stopped; check whether they arrived, and publish them again if not"
            ));
        }
        self.watch_session()
    }

    /// Watches the publication's new session.
    fn watch_session(&mut self) -> Result<(), Failure> {
        self.watch = ReachWatch::start(&self.channel, &self.publication);
        self.alarm.as_ref().map_or(Ok(()), |alarm| alarm.watch(self.publication.bells()))
    }

    #[inline]
    pub fn publish(&mut self, message: &[u8]) -> Result<(), Failure> {
        if self.publication.offer(message).is_err() {
            self.send(message)?;
        }
        if self.receipts.add(self.publication.written()) {
            self.count_receipts();
        }
        Ok(())
    }

    pub fn published(&self) -> u64 {
        self.receipts.published
    }

    fn remind(&self) -> Result<Reminder, Failure> {
        Reminder::new(&format!(
            "the receivers on {} to take more; `termline stat` names the slowest",
            self.to
        ))
    }

    /// Fails if the driver has stopped.
    pub fn check_driver(&self) -> Result<(), Failure> {
        if self.client.is_connected() { Ok(()) } else { Err(Error::DriverGone.into()) }
    }

    /// Publishes a message whose first offer was refused.
    #[cold]
    fn send(&mut self, message: &[u8]) -> Result<(), Failure> {
        // A timeout would restart a long message, so a long message gets its reminder at once and
        // no short first attempt.
        let mut held_up = message.len() > self.publication.max_offer();
        let mut reminder = None;
        loop {
            self.grow_for(message.len())?;
            if self.policy.unattended() == Unattended::Wait && self.publication.receivers() == 0 {
                self.wait_for(1)?;
            }
            if held_up && reminder.is_none() && self.stalled.is_none() {
                reminder = Some(self.remind()?);
            }
            let limit = if std::mem::replace(&mut held_up, true) { self.timeout() } else { TICK };
            match self.publication.send(message, limit) {
                Ok(_) => {
                    self.stalled = None;
                    return Ok(());
                }
                Err(Error::Offer(OfferError::NoReceiver)) if !self.policy.keep_waiting => {
                    return Err(PublishError::ReceiversLeft { published: self.published() }.into());
                }
                Err(
                    Error::Offer(OfferError::NoReceiver)
                    | Error::TimedOut(_)
                    | Error::Interrupted
                    | Error::RecordingStalled(_),
                ) => self.check_give_up()?,
                Err(Error::DriverGone) => {
                    self.change_driver().and_then(|()| self.wait_for_receivers())?
                }
                Err(Error::Offer(OfferError::TooLong { limit, .. })) => {
                    let (number, size) = (self.published() + 1, message.len());
                    return Err(InputError::TooLong { number, size, exact: true, limit }.into());
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Moves a topic to a larger log, if its first message calls for one. `send` would do that too,
    /// but would not wait until all receivers have joined the new session.
    fn grow_for(&mut self, length: usize) -> Result<(), Failure> {
        let session = self.publication.session();
        match self.publication.grow_for(length) {
            Ok(()) if self.publication.session() == session => Ok(()),
            Ok(()) => self.watch_session().and_then(|()| self.wait_for_receivers()),
            // The send that follows finds this too.
            Err(Error::DriverGone) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// The timeout for a blocking call. A signal ends any wait, so only a stalled recording needs a
    /// timeout.
    fn timeout(&self) -> Duration {
        if self.stalled.is_some() { TICK } else { Duration::MAX }
    }

    /// Repeats `call` while it times out, until there is a reason to give up.
    fn retry_on_timeout<T>(
        &mut self,
        call: impl Fn(&mut Publication, Duration) -> Result<T, Error>,
    ) -> Result<Result<T, Error>, PublishError> {
        loop {
            let limit = self.timeout();
            match call(&mut self.publication, limit) {
                Err(Error::TimedOut(_) | Error::Interrupted | Error::RecordingStalled(_)) => {
                    self.check_give_up()?
                }
                outcome => return Ok(outcome),
            }
        }
    }

    /// Fails after a signal, or if a recording has been stalled for too long.
    fn check_give_up(&mut self) -> Result<(), PublishError> {
        match self.watch_recordings() {
            Some((stall, since)) if since.elapsed() >= STALL_LIMIT && !self.policy.keep_waiting => {
                Err(PublishError::Stalled { published: self.published(), stall })
            }
            _ => self.check_signals(),
        }
    }

    /// Warns when a recording stops writing. While the stall lasts, returns its cause and start.
    fn watch_recordings(&mut self) -> Option<(Stall, Instant)> {
        let stall = self.publication.recording_stall();
        self.stalled = stall.map(|stall| {
            self.stalled.unwrap_or_else(|| {
                note(format_args!("warning: {}", Error::RecordingStalled(stall)));
                Instant::now()
            })
        });
        stall.zip(self.stalled)
    }

    #[inline]
    pub fn check_signals(&self) -> Result<(), PublishError> {
        if signals::interrupted() {
            return Err(PublishError::Interrupted { published: self.published() });
        }
        Ok(())
    }
}
