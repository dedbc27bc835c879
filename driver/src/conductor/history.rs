//! Subscribers that want messages from before an image began.
//!
//! Such a subscriber waits, holding the image, while the engine asks the sender what it still has.
//! If that is more, the subscriber is seated in a second image that starts there.

use termline_log::{LogParams, Position, ReaderSlot, Sequence, Start};

use super::sessions::Session;
use super::subscribe::Subscriber;
use super::{Conductor, Owner, Refusal};
use crate::protocol::{Command, LogId};

/// An image's part in fetching history.
#[derive(Default)]
pub(super) struct History {
    /// Whether the image began with the oldest message that its sender held.
    pub complete: bool,
    /// The subscribers that wait, where each wants to start, and the slot that keeps that for it.
    waiting: Vec<(Owner, Start, ReaderSlot)>,
    /// For a second image that is being opened: the first, in which they wait.
    first: Option<LogId>,
}

impl Session {
    /// Whether the sender may hold messages from `start` on that are too early for this image.
    pub fn may_lack_history(&self, start: Start) -> bool {
        let wanted = match start {
            Start::Earliest => Sequence(0),
            Start::Sequence(wanted) => wanted,
            _ => return false,
        };
        let params = self.log.params();
        // A sender holds no more than an image does, so one that has wrapped lacks nothing.
        self.is_image()
            && !self.history.complete
            && params.sequenced
            && wanted < params.start_sequence
            && self.log.floor() <= params.start_position
            && self.log.ended().is_none()
    }

    pub fn is_opening_second_image(&self) -> bool {
        self.history.first.is_some()
    }
}

impl Conductor {
    /// Has a subscriber wait for the history of an image, which it holds with `slot`.
    pub(super) fn await_history(
        &mut self,
        owner: Owner,
        id: LogId,
        start: Start,
        slot: ReaderSlot,
    ) {
        let (Some(subscriber), Some(session)) =
            (self.subscribers.get_mut(&owner), self.sessions.get_mut(id))
        else {
            return;
        };
        subscriber.sessions.push(id);
        session.readers.push((owner, slot));
        session.history.waiting.push((owner, start, slot));
        match session.socket {
            _ if session.history.waiting.len() > 1 => {}
            Some(socket) => self.sockets.command(socket, Command::AskForHistory { log: id }),
            None => self.join_waiting(id, id),
        }
    }

    pub(super) fn on_history(&mut self, first: LogId, earliest: Option<(Position, Sequence)>) {
        match earliest.map(|earliest| self.open_second_image(first, earliest)) {
            Some(Ok(())) => return,
            Some(Err(refusal)) => {
                self.problems.note(format!("history was not fetched: {}", refusal.into_message()));
            }
            None => {}
        }
        self.join_waiting(first, first);
    }

    fn open_second_image(
        &mut self,
        first: LogId,
        (start_position, start_sequence): (Position, Sequence),
    ) -> Result<(), Refusal> {
        let Some(of @ &Session { socket: Some(socket), topic, run, .. }) = self.sessions.get(first)
        else {
            self.join_waiting(first, first);
            return Ok(());
        };
        let params = LogParams { start_position, start_sequence, ..*of.log.params() };
        let (channel, source) = (of.channel.clone(), of.source.clone());
        let (log, writer, gauges) = self.create_image(topic, params, &channel, source, socket)?;
        if let Some(session) = self.sessions.get_mut(log) {
            session.run = run;
            session.history = History { complete: true, waiting: Vec::new(), first: Some(first) };
        }
        self.sockets.command(socket, Command::OpenSecondImage { first, log, writer, gauges });
        Ok(())
    }

    /// If `id` is a second image that was being opened, seats those who wait for it: there if it has
    /// been `opened`, and otherwise in the first image.
    pub(super) fn settle_second_image(&mut self, id: LogId, opened: bool) {
        if let Some(first) = self.sessions.get_mut(id).and_then(|it| it.history.first.take()) {
            self.join_waiting(first, if opened { id } else { first });
            self.close_if_deserted(id);
        }
    }

    /// Seats the subscribers that wait in the image `first` in the image `target`.
    fn join_waiting(&mut self, first: LogId, target: LogId) {
        let waiting =
            self.sessions.get_mut(first).map(|it| std::mem::take(&mut it.history.waiting));
        for (owner, start, slot) in waiting.into_iter().flatten() {
            // It may have closed meanwhile.
            if self.sessions.get(first).is_none_or(|it| !it.readers.contains(&(owner, slot))) {
                continue;
            }
            self.join(owner, target, start, false);
            if let Some(session) = self.sessions.get_mut(first) {
                session.readers.retain(|&reader| reader != (owner, slot));
                // SAFETY: nobody was told of this slot.
                unsafe { session.log.readers().remove(slot) };
            }
            if let Some(Subscriber { sessions, .. }) = self.subscribers.get_mut(&owner)
                && let Some(at) = sessions.iter().position(|&id| id == first)
            {
                sessions.remove(at);
            }
        }
        self.close_if_deserted(first);
    }
}
