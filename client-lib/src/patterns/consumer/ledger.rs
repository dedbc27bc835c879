//! What a consumer has handed out and committed, whichever way it reads and wherever it stores.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use termline_log::archive::StoredPlace;
use termline_log::{Message, Place, Sequence};

use super::Consumed;
use super::files::Names;
use super::hold::Hold;
use super::kept::Kept;
use crate::{ArchiveError, Error};

pub(super) struct Ledger {
    pub names: Names,
    pub hold: Hold,
    pub on_release: bool,
    pub is_new: bool,
    /// The committed place, and exactly how far messages have been handed out.
    place: StoredPlace,
    /// The first message that has been neither handed out nor skipped, as last known.
    reached: Sequence,
    /// Earlier holders may have been given the messages before this one.
    repeats_end: Sequence,
    /// The last message that was read before its handing out could be stored.
    kept: Option<Kept>,
    /// Whether that message has yet to be handed out.
    is_waiting: bool,
}

impl Ledger {
    pub fn open(
        names: Names,
        mut hold: Hold,
        place: StoredPlace,
        is_new: bool,
    ) -> Result<Self, Error> {
        hold.store(place, false)?;
        hold.wait(hold.patience())?;
        Ok(Self {
            names,
            hold,
            on_release: false,
            is_new,
            place,
            reached: place.next,
            repeats_end: place.handed_out,
            kept: None,
            is_waiting: false,
        })
    }

    pub fn patience(&self) -> Duration {
        self.hold.patience()
    }

    pub fn place(&self) -> Place {
        Place::from_u64(self.place.next.0)
    }

    pub fn possible_repeats(&self) -> Range<Sequence> {
        self.place.next..self.repeats_end.max(self.place.next)
    }

    /// The first message that has been neither handed out nor skipped. Here and below, `resume_at`
    /// is the replay's.
    pub fn reached(&self, resume_at: Option<Sequence>) -> Sequence {
        resume_at.filter(|_| !self.is_waiting).unwrap_or(self.reached)
    }

    fn follow(&mut self, resume_at: Option<Sequence>) {
        let reached = self.reached(resume_at);
        if reached < self.reached {
            // The recording was cut back, and the numbers from here on are those of new messages.
            self.place = StoredPlace { rewound: self.place.rewound, ..self.place.within(reached) };
            self.repeats_end = self.repeats_end.min(reached);
        }
        self.reached = reached;
    }

    /// Releases the last message, before the next is read. Returns whether a kept message is next.
    pub fn release(&mut self, resume_at: Option<Sequence>) -> Result<bool, Error> {
        if self.place.rewound {
            let (name, to) = (self.names.recording.clone(), self.place.next);
            return Err(ArchiveError::Rewound { name, to }.into());
        }
        self.hold.check()?;
        self.follow(resume_at);
        if self.on_release && self.reached > self.place.next {
            self.commit(resume_at, None, false)?;
        }
        Ok(self.is_waiting)
    }

    /// Hands out a message that has just been read, or else keeps it.
    pub fn hand_out<'a>(
        &mut self,
        (message, time): (Message<'a>, SystemTime),
        timeout: Duration,
    ) -> Result<Consumed<'a>, Error> {
        match self.admit(message.place(), timeout) {
            Ok(may_be_repeat) => Ok(Consumed { message, time, may_be_repeat }),
            Err(error) => {
                (self.kept, self.is_waiting) = (Some(Kept::new(message, time)), true);
                Err(error)
            }
        }
    }

    /// Call this if [`release`](Self::release) has returned true, or `hand_out` has failed.
    pub fn hand_out_kept(&mut self, timeout: Duration) -> Result<Consumed<'_>, Error> {
        const KEPT: &str = "a message is waiting";
        let after = self.kept.as_ref().expect(KEPT).message().place();
        let may_be_repeat = self.admit(after, timeout)?;
        self.is_waiting = false;
        let kept = self.kept.as_ref().expect(KEPT);
        Ok(Consumed { message: kept.message(), time: kept.time, may_be_repeat })
    }

    /// Stores that the message with the place `after` is being handed out, and returns whether it
    /// may be a repeat.
    fn admit(&mut self, after: Option<Place>, timeout: Duration) -> Result<bool, Error> {
        // The hold may have been lost during the wait for this message.
        self.hold.check()?;
        // Every holder is given the retained values, which have no place.
        let Some(after) = after.map(|it| Sequence(it.to_u64())) else { return Ok(!self.is_new) };
        let place = StoredPlace { handed_out: self.place.handed_out.max(after), ..self.place };
        self.hold.cover(place, timeout)?;
        (self.place, self.reached) = (place, self.reached.max(after));
        Ok(after <= self.repeats_end)
    }

    /// Begins to store a commit. [`Hold::wait`] says when it is stored.
    pub fn commit(
        &mut self,
        resume_at: Option<Sequence>,
        limit: Option<Place>,
        durable: bool,
    ) -> Result<(), Error> {
        self.follow(resume_at);
        let limit = Sequence(limit.map_or(u64::MAX, Place::to_u64));
        let next = self.reached.min(limit).max(self.place.next);
        let place = StoredPlace { next, handed_out: self.place.handed_out.max(next), ..self.place };
        self.hold.store(place, durable)?;
        self.place = place;
        Ok(())
    }

    /// Returns whether the consumer was opened beyond what its recording had kept.
    pub fn accept_rewind(&mut self) -> bool {
        std::mem::take(&mut self.place.rewound)
    }

    pub fn take_back(&mut self, first: Sequence) {
        let least = self.repeats_end.max(self.place.next);
        self.place.handed_out = self.place.handed_out.min(first).max(least);
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        if self.on_release && !std::thread::panicking() {
            self.place.next = self.place.next.max(self.reached);
            self.place.handed_out = self.place.handed_out.max(self.place.next);
        }
        self.hold.close(self.place);
    }
}
