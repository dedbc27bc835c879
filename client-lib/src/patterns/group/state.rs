//! The state that a member's calls share with its thread, and that thread's loop.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::thread::ThreadId;
use std::time::Duration;

use termline_log::{Bell, EndReason};

use super::member_list::MemberList;
use super::ordering::Orderer;
use super::peers::UnopenedStream;
use super::streams::Streams;
use super::tracker::SendTracker;
use super::wire::HomeRequest;
use super::{GroupError, GroupEvent, MemberId, To};
use crate::stream::wait::{Monitor, Sleeper};
use crate::{Error, Interrupter};

/// Once this many bytes of events wait to be received, the member applies back pressure.
const MAX_UNREAD: usize = 4 << 20;

pub(super) struct SharedMember {
    pub id: MemberId,
    /// The member's calls wait on this.
    pub state: Monitor<MemberState>,
    /// Wakes the thread.
    pub bell: Bell,
    pub interrupter: Interrupter,
}

pub(super) struct MemberState {
    /// The streams, or why the membership is over. `Err(None)` means that the driver is gone.
    pub streams: Result<Streams, Option<GroupError>>,
    pub orderer: Orderer,
    pub unread: Unread,
    /// The members as of the last event that was received.
    pub seen: MemberList,
    /// The thread that last called to receive.
    pub receiver: Option<ThreadId>,
    /// The subgroups that this member has asked the home to be in.
    pub subgroups: BTreeSet<String>,
    /// How many calls wait for a flush.
    pub flushing: usize,
    pub stage: Stage,
    pub tracker: SendTracker,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Member,
    /// The member waits for the others to take its messages, and discards their messages.
    Flushing,
    /// The member waits for the home to close the circuit.
    Leaving,
}

#[derive(Default)]
pub(super) struct Unread {
    events: VecDeque<GroupEvent>,
    memory: usize,
    /// Set at the limit and cleared at half the limit, so that the thread wakes for batches.
    pub full: bool,
}

impl Unread {
    pub fn push(&mut self, event: GroupEvent) {
        self.memory += event.memory();
        self.full |= self.memory >= MAX_UNREAD;
        self.events.push_back(event);
    }

    pub fn pop(&mut self) -> Option<GroupEvent> {
        let event = self.events.pop_front()?;
        self.memory -= event.memory();
        self.full &= self.memory > MAX_UNREAD / 2;
        Some(event)
    }
}

impl MemberState {
    pub fn streams(&mut self) -> Result<&mut Streams, Error> {
        self.streams.as_mut().map_err(|end| end.clone().map_or(Error::DriverGone, Error::Group))
    }

    /// The numbers of the messages that are in doubt.
    pub fn unconfirmed(&mut self) -> Range<u64> {
        if let Ok(streams) = &mut self.streams {
            self.tracker.confirm_before(streams.first_untaken());
        }
        self.tracker.unconfirmed()
    }

    /// Ends the membership. `None` means that the driver is gone.
    pub fn end(&mut self, error: Option<GroupError>) {
        self.unconfirmed();
        let at_home = self.streams.as_ref().is_ok_and(Streams::is_at_home);
        if error.as_ref().map_or(at_home, |error| matches!(error, GroupError::HomeLost { .. })) {
            self.tracker.on_home_lost();
        }
        self.streams = Err(error);
    }

    /// A stream that is not open yet, and that a message to `to` needs.
    pub fn unopened(&self, to: &To) -> Option<UnopenedStream> {
        self.streams.as_ref().ok()?.peers.unopened(self.orderer.concerned(to))
    }

    fn do_work(&mut self) -> Result<bool, Error> {
        let Ok(streams) = &mut self.streams else { return Ok(false) };
        let outcome = streams.do_work(&mut self.orderer, !self.unread.full);
        streams.undelivered.drain(..).for_each(|member| self.tracker.note_undelivered(member));
        while let Some(event) = self.orderer.deliver() {
            self.tracker.on_delivery(&event);
            if self.stage == Stage::Member {
                self.unread.push(event);
            }
        }
        streams.review_brakes(&self.orderer);
        // Flush before leaving, because the others stop reading this member's stream once it has
        // left.
        if self.stage == Stage::Flushing && streams.is_flushed() {
            streams.ask(&HomeRequest::Leave);
            self.stage = Stage::Leaving;
            return outcome.map(|_| true);
        }
        outcome
    }
}

impl SharedMember {
    /// The member's thread: moves frames until the membership is over.
    pub fn run(&self, mut sleeper: Sleeper) {
        let Err(error) = self.pump(&mut sleeper);
        let mut state = self.state.lock();
        let end = match error {
            Error::Group(GroupError::HomeLost { reason: EndReason::Closed, .. })
                if state.stage == Stage::Leaving =>
            {
                Some(GroupError::Left)
            }
            Error::Group(error) => Some(error),
            Error::DriverGone => None,
            other => Some(GroupError::Broken(other.to_string())),
        };
        state.end(end);
        self.state.notify_all();
    }

    fn pump(&self, sleeper: &mut Sleeper) -> Result<std::convert::Infallible, Error> {
        loop {
            sleeper.until(Duration::MAX, |sleeper, arm| {
                let mut state = self.state.lock();
                if arm {
                    let flushing = state.flushing > 0 || state.stage == Stage::Flushing;
                    sleeper.watch(state.streams()?.arm(flushing))?;
                }
                let progress = state.do_work()?;
                drop(state);
                // Notify before a sleep too: a flush may be complete, or the client interrupted.
                if progress || arm {
                    self.state.notify_all();
                }
                Ok(progress.then_some(()))
            })?;
        }
    }
}
