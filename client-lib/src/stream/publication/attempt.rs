//! Single attempts at the calls that may have to wait. The blocking, pollable and async
//! publications share them.

use std::ops::ControlFlow::{self, Break, Continue};

use termline_log::{EndReason, Refusal, Sequence, Streaming};

use super::Publication;
use super::refusal::too_long;
use crate::{Awaited, Error, OfferError, Unattended};

/// The call's result, or what it has to wait for.
pub(super) type Attempt<T> = Result<ControlFlow<T, Awaited>, Error>;

pub(super) fn failure(refusal: Refusal) -> Error {
    match refusal {
        Refusal::Ended(EndReason::DriverStopped) => Error::DriverGone,
        other => OfferError::of(other).into(),
    }
}

/// Continues writing a message that is too long for an offer.
pub(super) fn attempt_rest(streaming: &mut Streaming<'_>) -> Attempt<Sequence> {
    match streaming.resume() {
        Ok(sequence) => Ok(Break(sequence)),
        Err(Refusal::BackPressure) => Ok(Continue(Awaited::Room)),
        // Waiting for a receiver is useless here, because a new receiver would have missed the
        // beginning.
        Err(refusal) => Err(failure(refusal)),
    }
}

impl Publication {
    /// Returns what to wait for if waiting can overcome `refusal`, and otherwise the error.
    pub(super) fn wait_or_fail<T>(&self, refusal: Refusal) -> Attempt<T> {
        match refusal {
            Refusal::BackPressure => Ok(Continue(Awaited::Room)),
            Refusal::NoReceiver if self.spec.options.unattended == Unattended::Wait => {
                Ok(Continue(Awaited::Receiver))
            }
            Refusal::TooLong { limit } => Err(too_long(&self.writer, limit).into()),
            other => Err(failure(other)),
        }
    }

    /// The result is `None` for a message that is too long for an offer, but can be streamed.
    pub(super) fn attempt_send(&mut self, parts: &[&[u8]]) -> Attempt<Option<Sequence>> {
        // The length limit depends on who receives, so the receivers are checked first.
        match self.writer.check().and_then(|()| self.writer.offer_vectored(parts)) {
            Ok(sequence) => Ok(Break(Some(sequence))),
            Err(Refusal::TooLong { .. }) => {
                let limit = self.max_message();
                if super::topic::length_of(parts) > limit {
                    Err(too_long(&self.writer, limit).into())
                } else {
                    Ok(Break(None))
                }
            }
            Err(refusal) => self.wait_or_fail(refusal),
        }
    }

    pub(super) fn attempt_receivers(&self, count: usize) -> Attempt<usize> {
        if let Some(reason) = self.writer.log().ended() {
            return Err(failure(Refusal::Ended(reason)));
        }
        let receivers = self.receivers();
        Ok(if receivers >= count { Break(receivers) } else { Continue(Awaited::Receiver) })
    }

    pub(super) fn attempt_flush(&mut self) -> Attempt<usize> {
        let Some(run) = self.writer.run() else { return Ok(Break(self.receivers())) };
        let (target, ended) = (run.end, self.writer.log().ended());
        let tally = self.writer.log().receivers().count_at(target);
        if tally.pending == 0 && (tally.served > 0 || ended.is_none()) {
            return self.settle(run, tally.served).map(Break);
        }
        if let Some(reason) = ended {
            return Err(failure(Refusal::Ended(reason)));
        }
        // Aeron reports its progress only in steps, so the log is padded by one step.
        let (lag, behind) = (self.writer.foreign_lag(), self.position().0.saturating_sub(target.0));
        let padded = lag.filter(|&lag| behind <= lag as u64).map(|lag| self.writer.pad(lag));
        if padded == Some(Err(Refusal::BackPressure)) {
            self.writer.expect_delivery();
            return Ok(Continue(Awaited::Room));
        }
        Ok(Continue(Awaited::Delivery))
    }
}
