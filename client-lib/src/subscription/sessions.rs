//! The sessions that a subscription is reading, and their coming and going.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use termline_log::{EndReason, Log, Reader, SessionId};

use super::SessionStart;
use crate::Error;
use crate::connection::Registration;
use crate::control::{Command, Joined, Rejoins};
use crate::inbox::{Mailbox, Notice};
use crate::wait::Waiter;

pub(super) struct Session {
    pub reader: Reader,
    /// Whether its start has been delivered.
    pub announced: bool,
    joined: Joined,
}

impl Session {
    #[inline]
    pub fn id(&self) -> SessionId {
        self.reader.log().params().session
    }

    pub fn start(&self) -> SessionStart<'_> {
        let seat = self.joined.seat();
        let (position, sequence) = (seat.position, seat.sequence);
        SessionStart { session: self.id(), position, sequence, source: &self.joined.source }
    }
}

pub(super) struct Sessions {
    // The readers are dropped before the registration, whose close frees their slots.
    pub active: Vec<Session>,
    /// Whether [`Sessions::refresh`] has work left that the mailbox does not announce.
    pub stale: bool,
    /// Notices that wait behind an error, or for an earlier run of their session to be finished.
    backlog: VecDeque<Notice>,
    rejoins: Rejoins,
    driver_gone: bool,
    fragments: bool,
    /// Made at the first sleep.
    waiter: Option<Waiter>,
    mailbox: Arc<Mailbox>,
    pub registration: Registration,
}

impl Sessions {
    pub fn new(registration: Registration, fragments: bool) -> Self {
        Self {
            active: Vec::new(),
            stale: false,
            backlog: VecDeque::new(),
            rejoins: Rejoins::default(),
            driver_gone: false,
            fragments,
            waiter: None,
            mailbox: registration.connection.inbox.open_mailbox(registration.id),
            registration,
        }
    }

    /// Lets finished sessions go and takes in new ones.
    #[inline]
    pub fn refresh(&mut self) -> Result<(), Error> {
        if self.stale || self.mailbox.is_filled() { self.update() } else { Ok(()) }
    }

    #[cold]
    fn update(&mut self) -> Result<(), Error> {
        while let Some(at) = self.active.iter().position(|session| session.reader.is_finished()) {
            let session = self.active.remove(at);
            self.retire(session);
        }
        self.backlog.extend(self.mailbox.take());
        self.stale = true;
        for _ in 0..self.backlog.len() {
            match self.backlog.pop_front() {
                Some(Notice::Session(joined, log)) => self.admit(joined, log)?,
                Some(Notice::Failed(log, error)) => {
                    log.into_iter().for_each(|log| self.release(log));
                    return Err(error);
                }
                Some(Notice::DriverGone) | None => self.driver_gone = true,
            }
        }
        if self.driver_gone {
            // Nobody is left to end these sessions, or to say if their publishers die.
            self.active
                .iter()
                .for_each(|session| session.reader.log().end(EndReason::DriverStopped));
            if self.active.is_empty() {
                return Err(Error::DriverGone);
            }
        }
        self.stale = false;
        Ok(())
    }

    fn admit(&mut self, joined: Joined, log: Log) -> Result<(), Error> {
        let id = log.params().session;
        if joined.resumed && self.active.iter().any(|session| session.id() == id) {
            self.backlog.push_back(Notice::Session(joined, log));
            return Ok(());
        }
        let attached = self.rejoins.attach(log, &joined, self.fragments);
        let reader = attached.map_err(|error| {
            self.release(joined.log);
            Error::Protocol(error.to_string())
        })?;
        if let (Some(waiter), Some(bell)) = (&self.waiter, reader.log().bell())
            && waiter.add(bell).is_err()
        {
            // The next sleep starts over, and reports the error if it lasts.
            self.waiter = None;
        }
        self.active.push(Session { reader, announced: false, joined });
        Ok(())
    }

    fn retire(&mut self, session: Session) {
        let log = session.reader.log();
        if let (Some(waiter), Some(bell)) = (&self.waiter, log.bell()) {
            waiter.remove(bell);
        }
        self.rejoins.retire(session.reader);
        self.release(session.joined.log);
    }

    fn release(&self, log: u64) {
        // If the driver is gone, so is the slot.
        let _ = self.registration.connection.send(self.registration.id, Command::Release { log });
    }

    /// Asks every session to ring at its next commit.
    pub fn arm(&self) {
        self.active.iter().for_each(|session| session.reader.log().expect_commit());
    }

    pub fn sleep(&mut self, limit: Option<Duration>) -> Result<(), Error> {
        if let Some(waiter) = &self.waiter {
            return waiter.sleep(limit);
        }
        let bells = self.active.iter().filter_map(|session| session.reader.log().bell());
        self.waiter = Some(Waiter::new(bells.chain([&self.registration.connection.inbox.bell]))?);
        Ok(())
    }
}
