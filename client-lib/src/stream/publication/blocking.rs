//! Publishing calls that wait.

use std::ops::ControlFlow::{Break, Continue};
use std::time::Duration;

use termline_log::{Bell, Claim, EndReason, Log, Position, Sequence, Stall, Writer};

use super::Publication;
use super::attempt::{Attempt, attempt_rest, failure};
use crate::stream::EndError;
use crate::stream::wait::{self, Sleeper, Timer};
use crate::{Awaited, Client, Error, Interrupter};

/// What a publication needs in order to wait.
pub(super) struct WaitState {
    pub sleeper: Sleeper,
    /// What the last attempt had to wait for.
    awaited: Awaited,
    /// The recording stall that the last wait met. The caller has already been told of this stall.
    stall: Option<KnownStall>,
    /// Another session. If it breaks off, no receiver is left to wait for.
    watched: Option<Log>,
    /// Set once the publication depends on another session, and so cannot reattach.
    pub end_error: Option<EndError>,
}

#[derive(Clone, Copy, PartialEq)]
struct KnownStall {
    stall: Stall,
    /// How much had been published when the stall was met.
    written: Option<Position>,
}

impl WaitState {
    pub fn new(client: &Client) -> Self {
        let sleeper = client.sleeper();
        Self { sleeper, awaited: Awaited::Room, stall: None, watched: None, end_error: None }
    }

    pub fn log_bells<'a>(&'a self, writer: &'a Writer) -> impl Iterator<Item = &'a Bell> {
        self.watched.iter().chain([writer.log()]).filter_map(Log::bell)
    }

    /// Fails if a call should not wait for `awaited`.
    pub fn check(&mut self, writer: &Writer, awaited: Awaited) -> Result<(), Error> {
        self.awaited = awaited;
        let broken =
            self.watched.as_ref().and_then(Log::ended).filter(|&it| it != EndReason::Closed);
        if let (Some(reason), Some(error)) = (broken, self.end_error) {
            return Err(error(reason));
        }
        let stall = writer.log().stall().filter(|_| awaited != Awaited::Receiver);
        let met = stall.map(|stall| KnownStall { stall, written: writer.written() });
        let known = std::mem::replace(&mut self.stall, met);
        if let Some(stall) = stall.filter(|_| known != met) {
            return Err(Error::RecordingStalled(stall));
        }
        self.sleeper.interrupter.check()
    }

    fn arm(&mut self, writer: &Writer) -> Result<(), Error> {
        arm(writer, self.awaited);
        self.sleeper.watch(self.watched.iter().chain([writer.log()]).filter_map(Log::bell))
    }

    /// Turns an attempt's outcome into the form that the wait loop takes.
    #[inline]
    fn check_attempt<T>(
        &mut self,
        writer: &Writer,
        attempt: Attempt<T>,
    ) -> Result<Option<T>, Error> {
        match attempt? {
            Break(done) => Ok(Some(done)),
            Continue(awaited) => self.check(writer, awaited).map(|()| None),
        }
    }

    fn timed_out(&self) -> Error {
        self.stall.map_or(Error::TimedOut(self.awaited), |it| Error::RecordingStalled(it.stall))
    }
}

/// Asks for the bell to ring when `awaited` may have come.
pub(super) fn arm(writer: &Writer, awaited: Awaited) {
    // The reason for waiting may change before the sleep, so a wait for a receiver also arms for
    // room. Receivers that join or leave ring the bell without any arming.
    if awaited == Awaited::Delivery { writer.expect_delivery() } else { writer.expect_room() }
}

impl Publication {
    /// Makes waiting calls fail with `error` once the session in `log` has broken off. From now on
    /// the publication cannot reattach.
    pub(crate) fn depend_on(&mut self, log: Option<Log>, error: EndError) {
        self.waiting.end_error = Some(error);
        self.waiting.watched = log;
    }

    /// Asks the bell to ring when there is room again or, with `all`, when every message has been
    /// taken.
    pub(crate) fn expect_progress(&self, all: bool) {
        if all { self.writer.expect_delivery() } else { self.writer.expect_room() }
    }

    /// The new interrupter must share the old one's bell.
    pub(crate) fn set_interrupter(&mut self, interrupter: Interrupter) {
        self.waiting.sleeper.interrupter = interrupter;
    }

    pub(crate) fn log(&self) -> &Log {
        self.writer.log()
    }

    pub(crate) fn watched_end(&self) -> Option<EndReason> {
        self.waiting.watched.as_ref()?.ended()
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
        self.grow_for(super::topic::length_of(parts))?;
        let mut timer = Timer::new(timeout);
        if let Some(sequence) = self.until(&mut timer, |this| this.attempt_send(parts))? {
            return Ok(sequence);
        }
        let mut streaming = self.writer.stream(parts).map_err(failure)?;
        let attempt = |waiting: &mut WaitState, arm| {
            if arm {
                waiting.arm(streaming.writer())?;
            }
            let outcome = attempt_rest(&mut streaming);
            waiting.check_attempt(streaming.writer(), outcome)
        };
        wait::until(&mut self.waiting, |waiting| &mut waiting.sleeper, &mut timer, attempt)?
            .ok_or_else(|| self.waiting.timed_out())
    }

    /// As [`try_claim`](Self::try_claim), waiting up to `timeout` for a receiver and for room.
    ///
    /// # Errors
    /// As for [`send`](Self::send). The limit on length is [`max_claim`](Self::max_claim).
    pub fn claim(&mut self, length: usize, timeout: Duration) -> Result<Claim<'_>, Error> {
        self.grow_for(length)?;
        self.until(&mut Timer::new(timeout), |this| match this.writer.reserve_claim(length) {
            Ok(()) => Ok(Break(())),
            Err(refusal) => this.wait_or_fail(refusal),
        })?;
        Ok(self.writer.take_claim(length))
    }

    /// Waits up to `timeout` until the session has at least `count` [receivers](Self::receivers).
    ///
    /// # Errors
    /// [`Error::TimedOut`] and [`Error::DriverGone`].
    pub fn wait_for_receivers(&mut self, count: usize, timeout: Duration) -> Result<(), Error> {
        self.until(&mut Timer::new(timeout), |this| this.attempt_receivers(count)).map(drop)
    }

    /// Waits up to `timeout` until every receiver has taken all that this publication has
    /// published. Returns how many receivers have every one of the publication's messages. A
    /// receiver that joined late, left early or lost a message is not counted, so the result can be
    /// 0. A droppable subscriber is not waited for, and counts unless it has been overtaken.
    ///
    /// After an error, [`unconfirmed`](Self::unconfirmed) gives the messages that are in doubt.
    ///
    /// # Errors
    /// [`Error::Undelivered`] if the receivers left before they confirmed everything, or if every
    /// receiver lost messages. [`Error::Refused`] if the driver had no room to retain a message. Also [`Error::RecordingStalled`], [`Error::TimedOut`] and
    /// [`Error::DriverGone`].
    pub fn flush(&mut self, timeout: Duration) -> Result<usize, Error> {
        self.until(&mut Timer::new(timeout), Self::attempt_flush)
    }

    #[inline]
    fn until<T>(
        &mut self,
        timer: &mut Timer,
        attempt: impl Fn(&mut Self) -> Attempt<T>,
    ) -> Result<T, Error> {
        let attempt = |this: &mut Self, arm| {
            if arm {
                this.waiting.arm(&this.writer)?;
            }
            let outcome = attempt(this);
            this.waiting.check_attempt(&this.writer, outcome)
        };
        wait::until(self, |this| &mut this.waiting.sleeper, timer, attempt)?
            .ok_or_else(|| self.waiting.timed_out())
    }
}
