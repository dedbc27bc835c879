//! Tracks which of a member's own messages are confirmed.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{GroupError, GroupEvent, MemberId, Order};

/// Messages are numbered from 0.
#[derive(Default)]
pub(super) struct SendTracker {
    total_order: bool,
    /// Whether the group has ever had another member.
    had_peers: bool,
    sent: u64,
    confirmed: u64,
    /// The value of `sent` at the last successful flush.
    flushed: u64,
    /// The members that died without some of the messages, kept until the application learns of the
    /// death. Once the application has received the `Failed` event, the value is the number of
    /// flushes that had begun by then.
    undelivered: BTreeMap<MemberId, Option<u64>>,
    flushes_begun: u64,
}

/// Identifies one call of `flush`.
#[derive(Clone, Copy)]
pub(super) struct FlushId(u64);

impl SendTracker {
    pub fn new(order: Order, members: usize) -> Self {
        Self { total_order: order == Order::Total, had_peers: members > 1, ..Self::default() }
    }

    /// Counts a message, and returns its number.
    pub fn next_number(&mut self) -> u64 {
        self.sent += 1;
        self.sent - 1
    }

    pub fn confirm_before(&mut self, first_untaken: Option<u64>) {
        self.confirmed = first_untaken.unwrap_or(self.sent);
    }

    pub fn unconfirmed(&self) -> Range<u64> {
        self.confirmed..self.sent
    }

    pub fn note_undelivered(&mut self, member: MemberId) {
        self.undelivered.insert(member, None);
    }

    /// Notes an event that is about to be queued for the application.
    pub fn on_delivery(&mut self, event: &GroupEvent) {
        match event {
            GroupEvent::Joined(_) => self.had_peers = true,
            // The home does not report which messages it had forwarded.
            GroupEvent::Failed(member) if self.total_order && self.flushed < self.sent => {
                self.note_undelivered(*member);
            }
            _ => {}
        }
    }

    /// Notes an event that the application has received. After a `Failed` event, only flushes that
    /// are already `waiting` still report the death.
    pub fn on_receipt(&mut self, event: &GroupEvent, waiting: bool) {
        let GroupEvent::Failed(member) = event else { return };
        if waiting {
            self.undelivered.entry(*member).and_modify(|seen| *seen = Some(self.flushes_begun));
        } else {
            self.undelivered.remove(member);
        }
    }

    /// In total order, the home may not have forwarded the messages that it took.
    pub fn on_home_lost(&mut self) {
        if self.total_order && self.had_peers {
            self.confirmed = 0;
        }
    }

    pub fn begin_flush(&mut self) -> FlushId {
        self.flushes_begun += 1;
        FlushId(self.flushes_begun)
    }

    /// Ends a flush that found every message taken. Fails if members died that the caller cannot
    /// have known about.
    pub fn end_flush(&mut self, FlushId(id): FlushId) -> Result<(), GroupError> {
        self.flushed = self.sent;
        let is_unreported = |(member, seen): (MemberId, Option<u64>)| {
            seen.is_none_or(|begun| id <= begun).then_some(member)
        };
        let undelivered = std::mem::take(&mut self.undelivered);
        let members = Vec::from_iter(undelivered.into_iter().filter_map(is_unreported));
        if members.is_empty() { Ok(()) } else { Err(GroupError::Undelivered { members }) }
    }
}
