//! Holding a recorder's publishers back until enough mirrors have their messages.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use termline_log::archive::RecordingName;
use termline_log::{Position, Reader, Sequence};

use super::table::{Mirrors, Notice};
use crate::mailbox::EventSink;

/// How long the mirrors may confirm nothing before the publishers are told.
const PATIENCE: Duration = Duration::from_secs(2);
/// The most batches of one session that are released one by one. Later ones are joined.
const MAX_BATCHES: usize = 256;

/// A recorder's view of its mirrors. While it exists, the recorder gets [`Notice`]s.
pub(in crate::archive) struct Copies {
    mirrors: Arc<Mirrors>,
    name: RecordingName,
    /// How many mirrors must have a message.
    needed: usize,
    connected: usize,
    /// The messages below this number are durable on enough mirrors.
    confirmed: Sequence,
    /// Since when written messages have waited with no confirmation.
    waiting_since: Option<Instant>,
}

impl Copies {
    /// `renumbered` says that the recording may use numbers again that its mirrors have confirmed.
    pub fn new(
        mirrors: Arc<Mirrors>,
        name: RecordingName,
        copies: u8,
        renumbered: bool,
        notices: EventSink<Notice>,
    ) -> Self {
        mirrors.with(&name, |entry| {
            entry.writer = Some(notices);
            if renumbered {
                entry.mirrors.clear();
            }
            entry.enforce_fence(&name);
        });
        let needed = usize::from(copies.saturating_sub(1));
        let (connected, confirmed, waiting_since) = (0, Sequence(0), None);
        let mut copies = Self { mirrors, name, needed, connected, confirmed, waiting_since };
        copies.refresh();
        copies
    }

    /// Takes note of the mirrors' progress.
    pub fn refresh(&mut self) {
        let Some(last) = self.needed.checked_sub(1) else { return };
        let mut durable = self.mirrors.with(&self.name, |entry| {
            let connected = entry.mirrors.values().filter(|link| link.circuit.is_some());
            Vec::from_iter(connected.map(|link| Sequence(link.durable)))
        });
        durable.sort_unstable_by(|a, b| b.cmp(a));
        self.connected = durable.len();
        if let Some(&confirmed) = durable.get(last).filter(|&&it| it > self.confirmed) {
            (self.confirmed, self.waiting_since) = (confirmed, None);
        }
    }

    /// How many of the `written` messages are on enough mirrors, if any mirror is needed.
    pub fn confirmed(&mut self, written: Sequence) -> Option<Sequence> {
        let confirmed = (self.needed > 0).then_some(self.confirmed.min(written))?;
        let since = self.waiting_since.take().filter(|_| confirmed < written);
        self.waiting_since = since.or_else(|| (confirmed < written).then(Instant::now));
        Some(confirmed)
    }

    pub fn are_connected(&self) -> bool {
        self.connected >= self.needed
    }

    /// The time until the mirrors count as lagging, if messages wait for them.
    pub fn time_to_stall(&self) -> Option<Duration> {
        let left = PATIENCE.saturating_sub(self.waiting_since?.elapsed());
        Some(if self.are_connected() { left } else { Duration::ZERO })
    }

    /// Why messages are held back, if they are for longer than usual.
    pub fn stall(&self) -> Option<String> {
        self.time_to_stall().filter(Duration::is_zero)?;
        let Self { name, needed, connected, .. } = self;
        Some(if connected < needed {
            format!(
                "a mirror is missing: it needs {needed} and has {connected}; run `termline record \
                 mirror {name} --node NODE` on another node, or start it again with fewer --copies"
            )
        } else {
            "a mirror lags; see `termline stat` on the mirror's node".into()
        })
    }
}

impl Drop for Copies {
    fn drop(&mut self) {
        self.mirrors.with(&self.name, |entry| entry.writer = None);
    }
}

/// The batches of one session that are written and not yet released: for each, the recording's end
/// and the reader's position.
#[derive(Default)]
pub(in crate::archive) struct Held(VecDeque<(Sequence, Position)>);

impl Held {
    /// Releases what `reader` had taken when the recording ended at or before `confirmed`.
    pub fn release(&mut self, reader: &mut Reader, written: Sequence, confirmed: Sequence) {
        if confirmed >= written {
            self.0.clear();
            return reader.release();
        }
        if let Some(position) = reader.held()
            && self.0.back().is_none_or(|&(_, last)| last != position)
        {
            self.0.truncate(MAX_BATCHES - 1);
            self.0.push_back((written, position));
        }
        while let Some(&(_, position)) = self.0.front().filter(|(end, _)| *end <= confirmed) {
            reader.release_to(position);
            self.0.pop_front();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
