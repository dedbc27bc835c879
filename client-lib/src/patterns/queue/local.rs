//! Senders and receivers of a queue on this host.

use std::ops::Range;

use termline_log::{EndReason, Log, QueueReader, ReaderSlot, Refusal, Writer};

use super::QueueId;
use super::error::ended;
use crate::control::{Answer, Command, QueueCommand};
use crate::stream::connection::Registration;
use crate::{Client, Error, OfferError};

fn join(client: &Client, command: QueueCommand) -> Result<(Log, u8, Registration), Error> {
    let registration = Registration::new(&client.connection())?;
    match registration.request(Command::Queue(command))? {
        (Answer::Published { slot, .. }, Some(log)) => Ok((log, slot, registration)),
        _ => Err(Error::Protocol("a queue came without a log".into())),
    }
}

pub(crate) struct LocalSender {
    // Dropped first: an open claim must be padded before the driver hears of the close.
    pub writer: Writer,
    pub registration: Registration,
    /// How many messages this sender has put in the queue.
    pub sent: u64,
}

impl LocalSender {
    pub fn open(client: &Client, id: QueueId) -> Result<Self, Error> {
        let registration = Registration::new(&client.connection())?;
        registration.connection.allow_guests();
        let (answer, log) = registration.request(Command::Queue(QueueCommand::Send(id.0)))?;
        let Some(((_, place, _), log)) = answer.as_published().zip(log) else {
            return Err(Error::Protocol("a queue came without a log".into()));
        };
        let writer = Writer::attach_at(log, place, true);
        Ok(Self { writer: writer.map_err(Error::protocol)?, registration, sent: 0 })
    }

    /// How many of this sender's messages, counting from the first, receivers are known to have
    /// released.
    pub fn released(&self) -> u64 {
        self.writer.log().queue().unreleased().map_or(0, |count| self.sent.saturating_sub(count))
    }

    /// The messages that are not known to be safe: none, unless the queue is gone.
    pub fn unconfirmed(&self) -> Range<u64> {
        if self.receivers().is_ok() { self.sent..self.sent } else { self.released()..self.sent }
    }

    #[cold]
    pub fn explain(&self, refusal: Refusal) -> Error {
        match refusal {
            Refusal::Ended(reason) => ended(self.writer.log(), reason),
            other => OfferError::of(other).into(),
        }
    }

    /// Counts the receivers, and fails if the queue is gone. A flushed queue still has its
    /// receivers.
    #[inline]
    pub fn receivers(&self) -> Result<usize, Error> {
        let log = self.writer.log();
        match log.ended() {
            Some(reason) if reason != EndReason::Closed || log.queue().is_discarded() => {
                Err(ended(log, reason))
            }
            Some(_) if self.registration.connection.inbox.is_closed() => Err(Error::DriverGone),
            _ => Ok(log.receivers().count()),
        }
    }
}

pub(crate) struct LocalReceiver {
    // Dropped first: the driver frees the slot when it hears of the close.
    pub taker: QueueReader,
    pub registration: Registration,
}

impl LocalReceiver {
    pub fn open(client: &Client, id: QueueId) -> Result<Self, Error> {
        match client.connection().require("delivery counts") {
            Ok(()) => Self::open_by(client, QueueCommand::ReceiveCounting(id.0)),
            Err(error) if super::is_too_old(&error) => Self::open_uncounted(client, id),
            Err(error) => Err(error),
        }
    }

    /// Opens a receiver as the first release does, which a queue with a limit refuses.
    pub fn open_uncounted(client: &Client, id: QueueId) -> Result<Self, Error> {
        Self::open_by(client, QueueCommand::Receive(id.0))
    }

    /// Gives back the held messages, after a failed delivery of the oldest.
    pub fn give_back(&mut self) {
        if self.taker.fail_oldest() {
            self.registration.tell(Command::Queue(QueueCommand::DeadLetter));
        }
    }

    fn open_by(client: &Client, command: QueueCommand) -> Result<Self, Error> {
        let (log, slot, registration) = join(client, command)?;
        let taker = QueueReader::attach(log, ReaderSlot(slot));
        Ok(Self { taker: taker.map_err(Error::protocol)?, registration })
    }

    /// Takes a message if one waits, and fails if no more can be expected.
    #[inline(always)]
    pub fn take(&mut self) -> Result<bool, Error> {
        if self.taker.take() {
            return Ok(true);
        }
        self.taker.log().ended().map_or(Ok(false), |reason| self.take_last(reason))
    }

    #[cold]
    fn take_last(&mut self, reason: EndReason) -> Result<bool, Error> {
        // Without a driver, nobody would repair the claim of a sender that died, so stop waiting.
        let over = reason != EndReason::Closed
            || self.taker.log().queue().has_run_out()
            || self.registration.connection.inbox.is_closed();
        let taken = self.taker.take();
        if over && !taken { Err(ended(self.taker.log(), reason)) } else { Ok(taken) }
    }

    /// The last message taken, with its envelope, and whether it is a redelivery.
    #[inline]
    pub fn newest(&self) -> (&[u8], bool) {
        self.taker.newest().map_or((&[], false), |(message, again)| (message.payload(), again))
    }
}
