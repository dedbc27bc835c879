//! Publishing calls that wait.

use std::time::Duration;

use termline_log::{Bell, Claim, EndReason, Log, Position, Refusal, Sequence, Stall, Writer};

use super::Publication;
use crate::wait::{Patience, Step, Waiter};
use crate::{Awaited, Client, Error, Interrupter, OfferError, Unattended};

/// What a publication needs in order to wait.
pub(super) struct Blocker {
    spin: Duration,
    unattended: Unattended,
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
    pub fn new(client: &Client, unattended: Unattended) -> Self {
        let (spin, interrupter) = (client.options().spin, client.interrupter());
        Self { spin, unattended, interrupter, waiter: None, stall: None, watched: None }
    }

    pub fn bells<'a>(&'a self, writer: &'a Writer) -> impl Iterator<Item = &'a Bell> {
        let logs = self.watched.iter().chain([writer.log()]);
        logs.filter_map(Log::bell).chain([self.interrupter.bell()])
    }

    fn watched_end(&self) -> Option<EndReason> {
        self.watched.as_ref()?.ended()
    }

    /// Takes one step of waiting for `awaited`.
    fn wait(
        &mut self,
        writer: &Writer,
        patience: &mut Patience,
        awaited: Awaited,
    ) -> Result<(), Error> {
        if let Some(reason) = self.watched_end().filter(|&reason| reason != EndReason::Closed) {
            return Err(Error::CircuitEnded(reason));
        }
        let stall = writer.log().stall().filter(|_| awaited != Awaited::Receiver);
        let met = stall.map(|stall| (stall, writer.written()));
        let known = std::mem::replace(&mut self.stall, met);
        if let Some(stall) = stall.filter(|_| known != met) {
            return Err(Error::RecordingStalled(stall));
        }
        self.interrupter.check()?;
        match patience.next() {
            Step::Retry => {}
            // The reason for waiting may change before the sleep, so room is always asked for.
            // Receivers that come or go ring unasked.
            Step::Arm if awaited == Awaited::Delivery => writer.expect_delivery(),
            Step::Arm => writer.expect_room(),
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

    /// Waits a step if that can overcome `refusal`, and otherwise fails.
    fn overcome(
        &mut self,
        writer: &Writer,
        patience: &mut Patience,
        refusal: Refusal,
    ) -> Result<(), Error> {
        match refusal {
            Refusal::BackPressure => self.wait(writer, patience, Awaited::Room),
            Refusal::NoReceiver if self.unattended == Unattended::Wait => {
                self.wait(writer, patience, Awaited::Receiver)
            }
            other => Err(failure(other)),
        }
    }
}

fn failure(refusal: Refusal) -> Error {
    match refusal {
        Refusal::Ended(EndReason::DriverStopped) => Error::DriverGone,
        other => OfferError::of(other).into(),
    }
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
        loop {
            // The limit on length depends on who receives, so that is settled first.
            match self.writer.check().and_then(|()| self.writer.offer_vectored(parts)) {
                Ok(sequence) => return Ok(sequence),
                Err(Refusal::TooLong { .. }) => break,
                Err(refusal) => self.blocker.overcome(&self.writer, &mut patience, refusal)?,
            }
        }
        let mut streaming = self.writer.stream(parts).map_err(failure)?;
        loop {
            match streaming.resume() {
                Ok(sequence) => return Ok(sequence),
                Err(Refusal::BackPressure) => {
                    self.blocker.wait(streaming.writer(), &mut patience, Awaited::Room)?;
                }
                // A receiver that came now would have missed the beginning.
                Err(refusal) => return Err(failure(refusal)),
            }
        }
    }

    /// As [`claim`](Self::claim), waiting up to `timeout` for a receiver and for room.
    ///
    /// # Errors
    /// As for [`send`](Self::send). The limit on length is [`max_claim`](Self::max_claim).
    pub fn claim_timeout(&mut self, length: usize, timeout: Duration) -> Result<Claim<'_>, Error> {
        let mut patience = Patience::new(timeout, self.blocker.spin);
        while let Err(refusal) = self.writer.reserve_claim(length) {
            self.blocker.overcome(&self.writer, &mut patience, refusal)?;
        }
        Ok(self.writer.take_claim(length))
    }

    /// Waits up to `timeout` until the session has at least `count` [receivers](Self::receivers).
    ///
    /// # Errors
    /// [`Error::TimedOut`] and [`Error::DriverGone`].
    pub fn wait_for_receivers(&mut self, count: usize, timeout: Duration) -> Result<(), Error> {
        let mut patience = Patience::new(timeout, self.blocker.spin);
        loop {
            if let Some(reason) = self.writer.log().ended() {
                return Err(failure(Refusal::Ended(reason)));
            }
            if self.receivers() >= count {
                return Ok(());
            }
            self.blocker.wait(&self.writer, &mut patience, Awaited::Receiver)?;
        }
    }

    /// Waits up to `timeout` until every receiver has taken all that this publication has
    /// published, and returns how many have. Droppable subscribers are counted but not waited for.
    ///
    /// # Errors
    /// [`Error::Undelivered`] if messages reached nobody because the receivers left,
    /// [`Error::RecordingStalled`], [`Error::TimedOut`] and [`Error::DriverGone`].
    pub fn flush(&mut self, timeout: Duration) -> Result<usize, Error> {
        let Some(target) = self.writer.written() else { return Ok(self.receivers()) };
        let mut patience = Patience::new(timeout, self.blocker.spin);
        let served = loop {
            let ended = self.writer.log().ended();
            let tally = self.writer.log().tally(target);
            if tally.pending == 0 && (tally.served > 0 || ended.is_none()) {
                break tally.served;
            }
            if let Some(reason) = ended {
                return Err(failure(Refusal::Ended(reason)));
            }
            // Aeron reports its progress only in steps, so the log is padded by one step.
            let (lag, behind) =
                (self.writer.foreign_lag(), self.position().0.saturating_sub(target.0));
            let padded = lag.filter(|&lag| behind <= lag as u64).map(|lag| self.writer.pad(lag));
            match padded {
                Some(Err(Refusal::BackPressure)) => {
                    self.writer.expect_delivery();
                    self.blocker.wait(&self.writer, &mut patience, Awaited::Room)?;
                }
                _ => self.blocker.wait(&self.writer, &mut patience, Awaited::Delivery)?,
            }
        };
        let gaps = std::mem::replace(&mut self.unread_gaps, self.writer.unread_gaps());
        let missed = served == 0 || gaps != self.unread_gaps;
        if missed && self.blocker.unattended != Unattended::Publish {
            return Err(Error::Undelivered);
        }
        // A shared log's tail also counts claims whose numbers will be used again.
        if !missed && !self.recipe.options.shared {
            self.settled = self.writer.log().tail().1;
        }
        Ok(served)
    }
}
