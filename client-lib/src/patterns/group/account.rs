//! What has become of a member's own messages.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{GroupError, GroupEvent, MemberId, Order};

/// Messages are numbered from 0.
pub(super) struct Account {
    total_order: bool,
    /// Whether the group has had another member.
    accompanied: bool,
    sent: u64,
    confirmed: u64,
    /// What `sent` was at the last flush that succeeded.
    flushed: u64,
    /// The members that died without some of the messages, until the application knows of that. Each
    /// has the number of flushes that had begun when its death was received, if it has been.
    bereft: BTreeMap<MemberId, Option<u64>>,
    flushes_begun: u64,
}

/// Names one call that waits for a flush.
#[derive(Clone, Copy)]
pub(super) struct FlushId(u64);

impl Account {
    pub fn new(order: Order, members: usize) -> Self {
        Self {
            total_order: order == Order::Total,
            accompanied: members > 1,
            sent: 0,
            confirmed: 0,
            flushed: 0,
            bereft: BTreeMap::new(),
            flushes_begun: 0,
        }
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

    pub fn note_bereft(&mut self, member: MemberId) {
        self.bereft.insert(member, None);
    }

    /// For an event that is about to wait for the application.
    pub fn on_delivery(&mut self, event: &GroupEvent) {
        match event {
            GroupEvent::Joined(_) => self.accompanied = true,
            // The home does not say what it had passed on.
            GroupEvent::Failed(member) if self.total_order && self.flushed < self.sent => {
                self.note_bereft(*member);
            }
            _ => {}
        }
    }

    /// For an event that the application has received. Only the flushes that are `waiting` have yet
    /// to tell of a death.
    pub fn on_receipt(&mut self, event: &GroupEvent, waiting: bool) {
        let GroupEvent::Failed(member) = event else { return };
        if waiting {
            self.bereft.entry(*member).and_modify(|seen| *seen = Some(self.flushes_begun));
        } else {
            self.bereft.remove(member);
        }
    }

    /// In total order, what the home had taken it may not have passed on.
    pub fn on_home_lost(&mut self) {
        if self.total_order && self.accompanied {
            self.confirmed = 0;
        }
    }

    pub fn begin_flush(&mut self) -> FlushId {
        self.flushes_begun += 1;
        FlushId(self.flushes_begun)
    }

    /// Ends a flush that found all taken. It fails for each death that its caller cannot have known of.
    pub fn end_flush(&mut self, FlushId(id): FlushId) -> Result<(), GroupError> {
        self.flushed = self.sent;
        let is_news = |(member, seen): (MemberId, Option<u64>)| {
            seen.is_none_or(|begun| id <= begun).then_some(member)
        };
        let members =
            Vec::from_iter(std::mem::take(&mut self.bereft).into_iter().filter_map(is_news));
        if members.is_empty() { Ok(()) } else { Err(GroupError::Undelivered { members }) }
    }
}
