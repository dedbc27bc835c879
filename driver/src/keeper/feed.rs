//! Writing a feed: a log of retained values, of a publication's newest messages, or of both.

use std::sync::Arc;

use termline_log::{
    EndReason, Forwarded, Item, Log, Position, Reader, Refusal, StreamId, TopicPattern, Writer,
};

use super::store::{SharedStore, Value};
use super::{Before, worker::Progress};
use crate::protocol::LogId;

/// A newer message is taken only while at most this many bytes of the feed are unconfirmed. So what
/// waits for a narrow link is skipped at its source.
const MAX_IN_FLIGHT: u64 = 64 << 10;
/// How many messages are written before another task has its turn.
const TURN: usize = 256;

pub(crate) struct Feed {
    /// The publication whose messages the feed has.
    pub(super) publication: StreamId,
    wanted: TopicPattern,
    writer: Writer,
    log: LogId,
    /// Set until the retained values have been written.
    pub(super) before: Option<Before>,
    /// The names that remain, with the next one last. They are listed once the store is up to date.
    names: Option<Vec<Arc<str>>>,
    /// The publication's log, and a reader of its newest messages.
    live: Option<(LogId, Reader)>,
    /// The message that is being written, and how many of its bytes have been.
    current: Option<(Current, usize)>,
    /// Whether the next live message waits for a confirmation.
    is_held: bool,
}

enum Current {
    Retained(Value),
    /// The live reader's current message.
    Live,
}

impl Feed {
    /// A feed into `log` of the values from `before` a point, and then of what `live` delivers.
    pub fn new(
        (publication, wanted): (StreamId, TopicPattern),
        (log, writer): (LogId, Writer),
        before: Option<Before>,
        live: Option<(LogId, Reader)>,
    ) -> Self {
        let (names, current, is_held) = Default::default();
        Self { publication, wanted, writer, log, before, names, live, current, is_held }
    }

    pub(super) fn logs(&self) -> impl Iterator<Item = (LogId, &Log)> {
        let live = self.live.iter().map(|(id, reader)| (*id, reader.log()));
        live.chain([(self.log, self.writer.log())])
    }

    /// Whether the feed waits for the store to have all that was published before its point.
    pub(super) fn awaits_store(&self) -> bool {
        self.before.is_some() && self.names.is_none()
    }

    pub(super) fn list_values(&mut self, store: &SharedStore) {
        self.names = Some(store.lock().list(self.publication, &self.wanted));
    }

    /// A turn counts as idle only if it has changed nothing, so that what was armed before it still
    /// applies.
    pub(super) fn step(&mut self, store: &SharedStore) -> Progress {
        let state = |it: &Self| (it.writer.log().tail().position, it.current.is_some(), it.is_held);
        let before = state(self);
        match self.write_turn(store) {
            Progress::Idle if state(self) != before => Progress::Busy,
            progress => progress,
        }
    }

    fn write_turn(&mut self, store: &SharedStore) -> Progress {
        for _ in 0..TURN {
            if self.current.is_none()
                && let Some(progress) = self.take_next(store)
            {
                return progress;
            }
            match self.write_current() {
                Ok(()) => self.current = None,
                Err(Refusal::BackPressure) => return Progress::Idle,
                Err(Refusal::NoReceiver) if self.may_regain_receiver() => return Progress::Idle,
                Err(_) => {
                    // The subscriber must not take the feed for complete.
                    self.writer.log().end(EndReason::Revoked);
                    return Progress::Done;
                }
            }
        }
        Progress::Busy
    }

    /// A node that has been cut off may come back while the publication runs.
    fn may_regain_receiver(&self) -> bool {
        self.live.as_ref().is_some_and(|(_, reader)| reader.log().ended().is_none())
    }

    /// Chooses the next message and gives the writer its envelope, or says why there is none.
    fn take_next(&mut self, store: &SharedStore) -> Option<Progress> {
        if let Some(before) = self.before {
            let Some(names) = &mut self.names else { return Some(Progress::Idle) };
            let store = store.lock();
            // A value that has been replaced meanwhile reaches the subscriber as a live message.
            while let Some(name) = names.pop() {
                let Some(value) = store.get(&name, self.publication, before) else { continue };
                let Value { sequence, sent, .. } = value;
                let envelope =
                    Forwarded { name: &name, sent, sequence, skipped: 0, retained: true };
                self.writer.set_forwarded(envelope);
                self.current = Some((Current::Retained(value), 0));
                return None;
            }
            (self.before, self.names) = (None, None);
        }
        let Some((_, reader)) = &mut self.live else { return Some(Progress::Done) };
        let (receivers, written) = (self.writer.log().receivers(), self.writer.written());
        let due = Position(written.unwrap_or_default().0.saturating_sub(MAX_IN_FLIGHT));
        self.is_held = receivers.count_at(due).pending > 0;
        if self.is_held || !reader.advance() {
            return Some(Progress::Idle);
        }
        match reader.current() {
            Some(Item::Message(message)) => {
                self.writer.set_forwarded(Forwarded {
                    name: message.topic().unwrap_or_default(),
                    sent: message.sent_nanos(),
                    sequence: message.sequence(),
                    skipped: reader.skipped(),
                    retained: false,
                });
                self.current = Some((Current::Live, 0));
                None
            }
            Some(Item::End(reason)) => {
                self.writer.log().end(reason);
                Some(Progress::Done)
            }
            // A reader of the newest messages reports no loss.
            Some(Item::Loss(_)) | None => Some(Progress::Busy),
        }
    }

    fn write_current(&mut self) -> Result<(), Refusal> {
        let Some((current, written)) = &mut self.current else { return Ok(()) };
        let payload = match (&*current, self.live.as_ref().and_then(|(_, it)| it.current())) {
            (Current::Retained(value), _) => &value.bytes[..],
            (Current::Live, Some(Item::Message(message))) => message.payload(),
            (Current::Live, _) => return Ok(()),
        };
        if payload.len() <= self.writer.max_offer() {
            return self.writer.offer(payload).map(drop);
        }
        let parts = [payload];
        let mut streaming = self.writer.stream(&parts)?.after(*written);
        let outcome = streaming.resume();
        *written = streaming.written();
        outcome.map(drop)
    }

    /// Asks for a bell to ring when the feed may be able to go on.
    pub(super) fn arm(&self) {
        match &self.live {
            _ if self.current.is_some() => self.writer.expect_room(),
            _ if self.is_held => self.writer.expect_delivery(),
            Some((_, reader)) => reader.log().expect_commit(),
            None => {}
        }
    }
}
