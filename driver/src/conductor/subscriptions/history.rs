//! Subscribers that want messages from before an image began.
//!
//! Such a subscriber holds a slot in the image and waits, while the engine asks the sender for its
//! earliest message. If the sender has earlier messages, the subscriber joins a second image that
//! starts with them.

use termline_client::control::Joined;
use termline_log::{ImageWriter, LogParams, Position, Sequence, Start};

use super::{Subscriber, Subscriptions, close_if_unread};
use crate::conductor::sessions::{HistoryFetch, HistoryWaiter, Session};
use crate::conductor::{Context, Owner, Result};
use crate::protocol::{Command, LogId};

/// The start of the oldest message that a sender still holds.
type Earliest = (Position, Sequence);

impl Subscriptions {
    /// Makes a subscriber wait for the history of an image. The slot in `joined` holds the image
    /// meanwhile.
    pub(super) fn await_history(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        joined: &Joined,
        start: Start,
    ) {
        let Some(session) = self.record_slot(cx, owner, joined) else { return };
        let (id, slot) = (LogId(joined.log), joined.point().slot);
        session.history.waiting.push(HistoryWaiter { owner, start, slot });
        match session.socket {
            _ if session.history.waiting.len() > 1 => {}
            Some(socket) => cx.sockets.command(socket, Command::AskForHistory { log: id }),
            None => self.join_waiting(cx, id, id),
        }
    }

    pub fn on_history(&mut self, cx: &mut Context, first: LogId, earliest: Option<Earliest>) {
        if let Some(earliest) = earliest {
            match open_second_image(cx, first, earliest) {
                Ok(true) => return,
                Ok(false) => {}
                Err(refusal) => {
                    cx.problems.note(format!("history was not fetched: {}", refusal.into_message()))
                }
            }
        }
        self.join_waiting(cx, first, first);
    }

    /// If `id` is a second image that was being opened, lets the waiting subscribers join: the
    /// second image if it has been `opened`, and otherwise the first.
    pub(super) fn settle_second_image(&mut self, cx: &mut Context, id: LogId, opened: bool) {
        if let Some(first) = cx.sessions.get_mut(id).and_then(|it| it.history.first.take()) {
            self.join_waiting(cx, first, if opened { id } else { first });
            close_if_unread(cx, id);
        }
    }

    /// Lets the subscribers that wait in the image `first` join the image `target`.
    fn join_waiting(&mut self, cx: &mut Context, first: LogId, target: LogId) {
        let waiting = cx.sessions.get_mut(first).map(|it| std::mem::take(&mut it.history.waiting));
        for HistoryWaiter { owner, start, slot } in waiting.into_iter().flatten() {
            // The subscriber may have closed meanwhile.
            if cx.sessions.get(first).is_none_or(|it| !it.readers.contains(&(owner, slot))) {
                continue;
            }
            self.join(cx, owner, target, start, false);
            if let Some(session) = cx.sessions.get_mut(first) {
                session.readers.retain(|&reader| reader != (owner, slot));
                // SAFETY: the subscriber was never told of this slot.
                unsafe { session.log.readers().remove(slot) };
            }
            if let Some(Subscriber { sessions, .. }) = self.subscribers.get_mut(&owner)
                && let Some(at) = sessions.iter().position(|&id| id == first)
            {
                sessions.remove(at);
            }
        }
        close_if_unread(cx, first);
    }
}

/// Opens an image of the same session as `first`, from its sender's earliest message on. Returns
/// false if the engine no longer has `first`.
fn open_second_image(cx: &mut Context, first: LogId, earliest: Earliest) -> Result<bool> {
    let Some(of @ &Session { socket: Some(socket), key, run, .. }) = cx.sessions.get(first) else {
        return Ok(false);
    };
    let (start_position, start_sequence) = earliest;
    let params = LogParams { start_position, start_sequence, ..*of.log.params() };
    let (channel, source) = (of.channel.clone(), of.source.clone());
    let repeats_before = of.log.repeats_before().max(of.log.params().start_sequence);
    let log = cx.create_network_log(key, params, &channel, source, socket, ImageWriter::attach)?;
    if let Some(session) = cx.sessions.get_mut(log.id) {
        session.run = run;
        session.log.set_repeats_before(repeats_before);
        session.history = HistoryFetch { complete: true, waiting: Vec::new(), first: Some(first) };
    }
    cx.sockets.command(socket, Command::OpenSecondImage { first, log });
    Ok(true)
}
