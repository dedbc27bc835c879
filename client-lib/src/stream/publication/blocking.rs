//! Publishing calls that wait.

use std::ops::ControlFlow::{Break, Continue};
use std::time::Duration;

use termline_log::{Bell, Claim, EndReason, Log, Position, Sequence, Stall, Writer};

use super::Publication;
use super::attempt::{Attempt, attempt_rest, failure};
use crate::stream::wait::{Patience, Step, Waiter};
use crate::{Awaited, Client, Error, Interrupter};

/// What a publication needs in order to wait.
pub(super) struct Blocker {
    spin: Duration,
    interrupter: Interrupter,
    /// Made at the first sleep.
    waiter: Option<Waiter>,
    /// The stall that the last wait met, and how much had been published by then. The caller
    /// has been told of it.
    stall: Option<(Stall, Option<Position>)>,
    /// The other direction of a circuit. If that breaks, nobody is left to wait for.
    watched: Option<Log>,
}

impl Blocker {
    pub fn new(client: &Client) -> Self {
        let (spin, interrupter) = (client.options().spin, client.interrupter());
        Self { spin, interrupter, waiter: None, stall: None, watched: None }
    }

    pub fn bells<'a>(&'a self, writer: &'a Writer) -> impl Iterator<Item = &'a Bell> {
        self.log_bells(writer).chain([self.interrupter.bell()])
    }

    pub fn log_bells<'a>(&'a self, writer: &'a Writer) -> impl Iterator<Item = &'a Bell> {
        self.watched.iter().chain([writer.log()]).filter_map(Log::bell)
    }

    fn watched_end(&self) -> Option<EndReason> {
        self.watched.as_ref()?.ended()
    }

    /// Fails if a call should not wait for `awaited`. Returns the stall that it waits behind.
    pub fn check(&mut self, writer: &Writer, awaited: Awaited) -> Result<Option<Stall>, Error> {
        if let Some(reason) = self.watched_end().filter(|&reason| reason != EndReason::Closed) {
            return Err(Error::CircuitEnded(reason));
        }
        let stall = writer.log().stall().filter(|_| awaited != Awaited::Receiver);
        let met = stall.map(|stall| (stall, writer.written()));
        let known = std::mem::replace(&mut self.stall, met);
        if let Some(stall) = stall.filter(|_| known != met) {
            return Err(Error::RecordingStalled(stall));
        }
        self.interrupter.check().map(|()| stall)
    }

    /// Takes one step of waiting for `awaited`.
    fn wait(
        &mut self,
        writer: &Writer,
        patience: &mut Patience,
        awaited: Awaited,
    ) -> Result<(), Error> {
        let stall = self.check(writer, awaited)?;
        match patience.next() {
            Step::Retry => {}
            Step::Arm => arm(writer, awaited),
            Step::Sleep(limit) => match &self.waiter {
                Some(waiter) => waiter.sleep(limit)?,
                None => self.waiter = Some(Waiter::new(self.bells(writer))?),
            },
            Step::Expire => {
                return Err(stall.map_or(Error::TimedOut(awaited), Error::RecordingStalled));
            }
        }
        Ok(())
    }
}

/// Asks for the bell to ring when `awaited` may have come.
pub(super) fn arm(writer: &Writer, awaited: Awaited) {
    // The reason for waiting may change before the sleep, so room is always asked for.
    // Receivers that come or go ring unasked.
    if awaited == Awaited::Delivery { writer.expect_delivery() } else { writer.expect_room() }
}

impl Publication {
    /// Has waiting calls fail once `log`, the other direction of a circuit, has broken off.
    pub(crate) fn watch(&mut self, log: Option<Log>) {
        self.circuit = true;
        (self.blocker.watched, self.blocker.waiter) = (log, None);
    }

    /// Asks for the bell when there is room again or, with `all`, when everything has been taken.
    pub(crate) fn expect_progress(&self, all: bool) {
        if all { self.writer.expect_delivery() } else { self.writer.expect_room() }
    }

    /// It must be a sibling of the last, whose bell the waiter has.
    pub(crate) fn set_interrupter(&mut self, interrupter: Interrupter) {
        self.blocker.interrupter = interrupter;
    }

    pub(crate) fn log(&self) -> &Log {
        self.writer.log()
    }

    pub(crate) fn registration(&self) -> &crate::stream::connection::Registration {
        &self.registration
    }

    pub(crate) fn watched_end(&self) -> Option<EndReason> {
        self.blocker.watched_end()
    }

    /// Publishes a message, waiting up to `timeout` for a receiver and for room, and returns its
    /// number. `Duration::MAX` waits without limit.
    ///
    /// On an exclusive publication the message may be longer than the log: it is then written as
    /// the receivers make room. If the call fails, no receiver gets the message.
    ///
    /// # Errors
    /// [`Error::TimedOut`], [`Error::DriverGone`], and [`Error::Offer`] if the message is longer
    /// than [`max_message`](Self::max_message). [`Error::RecordingStalled`] if a recording's disk
    /// is why there is no room.
    #[inline]
    pub fn send(&mut self, message: &[u8], timeout: Duration) -> Result<Sequence, Error> {
        self.writer.offer(message).or_else(|_| self.send_vectored(&[message], timeout))
    }

    /// As [`send`](Self::send), for one message made of several parts.
    ///
    /// # Errors
    /// As for [`send`](Self::send).
    pub fn send_vectored(&mut self, parts: &[&[u8]], timeout: Duration) -> Result<Sequence, Error> {
        let mut patience = Patience::new(timeout, self.blocker.spin);
        if let Some(sequence) = self.until(&mut patience, |this| this.attempt_send(parts))? {
            return Ok(sequence);
        }
        let mut streaming = self.writer.stream(parts).map_err(failure)?;
        loop {
            match attempt_rest(&mut streaming)? {
                Break(sequence) => return Ok(sequence),
                Continue(awaited) => {
                    self.blocker.wait(streaming.writer(), &mut patience, awaited)?
                }
            }
        }
    }

    /// As [`try_claim`](Self::try_claim), waiting up to `timeout` for a receiver and for room.
    ///
    /// # Errors
    /// As for [`send`](Self::send). The limit on length is [`max_claim`](Self::max_claim).
    pub fn claim(&mut self, length: usize, timeout: Duration) -> Result<Claim<'_>, Error> {
        let mut patience = Patience::new(timeout, self.blocker.spin);
        self.until(&mut patience, |this| match this.writer.reserve_claim(length) {
            Ok(()) => Ok(Break(())),
            Err(refusal) => this.overcome(refusal),
        })?;
        Ok(self.writer.take_claim(length))
    }

    /// Waits up to `timeout` until the session has at least `count` [receivers](Self::receivers).
    ///
    /// # Errors
    /// [`Error::TimedOut`] and [`Error::DriverGone`].
    pub fn wait_for_receivers(&mut self, count: usize, timeout: Duration) -> Result<(), Error> {
        let mut patience = Patience::new(timeout, self.blocker.spin);
        self.until(&mut patience, |this| this.attempt_receivers(count)).map(drop)
    }

    /// Waits up to `timeout` until every receiver has taken all that this publication has
    /// published, and returns how many have every one of its messages. A receiver that joined
    /// late, left early or lost any is not counted, so the result can be 0. A droppable subscriber is
    /// not waited for, and counts unless it has been overtaken.
    ///
    /// After an error, [`unconfirmed`](Self::unconfirmed) gives the messages that are in doubt.
    ///
    /// # Errors
    /// [`Error::Undelivered`] if the receivers left before they confirmed everything, or all lost some,
    /// [`Error::RecordingStalled`], [`Error::TimedOut`] and [`Error::DriverGone`].
    pub fn flush(&mut self, timeout: Duration) -> Result<usize, Error> {
        self.until(&mut Patience::new(timeout, self.blocker.spin), Self::attempt_flush)
    }

    #[inline]
    fn until<T>(
        &mut self,
        patience: &mut Patience,
        attempt: impl Fn(&mut Self) -> Attempt<T>,
    ) -> Result<T, Error> {
        loop {
            match attempt(self)? {
                Break(done) => return Ok(done),
                Continue(awaited) => self.blocker.wait(&self.writer, patience, awaited)?,
            }
        }
    }
}
