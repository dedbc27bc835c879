//! This node's own entries, in the order of their last changes.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::{Slot, WINDOW};
use crate::protocol::mesh::message::Incarnation;
use crate::protocol::mesh::notes::{PAGE_LENGTH, Page, Pull};

#[derive(Default)]
pub(super) struct Table {
    /// The last change of each slot that has ever been set, by its revision.
    changes: BTreeMap<u64, (Slot, Option<Vec<u8>>)>,
    revisions: BTreeMap<Slot, u64>,
}

impl Table {
    /// How many changes there have been.
    pub fn revision(&self) -> u64 {
        self.changes.last_key_value().map_or(0, |(&revision, _)| revision)
    }

    pub fn set(&mut self, slot: Slot, entry: Option<Vec<u8>>) {
        let old = self.revisions.get(&slot).and_then(|revision| self.changes.get(revision));
        if old.and_then(|(_, old)| old.as_ref()) == entry.as_ref() {
            return;
        }
        let revision = self.revision() + 1;
        if let Some(superseded) = self.revisions.insert(slot, revision) {
            self.changes.remove(&superseded);
        }
        self.changes.insert(revision, (slot, entry));
    }

    /// The pages that answer a pull. There is at least one.
    pub fn pages(&self, pull: Pull, incarnation: Incarnation) -> Vec<Page> {
        let latest = self.revision();
        let start = if pull.incarnation == incarnation { pull.after.min(latest) } else { 0 };
        let empty = |after| {
            let (asked, changes) = (pull.asked, Vec::new());
            Page { asked, incarnation, after, through: after, latest, last: false, changes }
        };
        let (mut pages, mut page, mut used) = (Vec::new(), empty(start), 0);
        for (&revision, change) in self.changes.range((Bound::Excluded(start), Bound::Unbounded)) {
            // The slot and the option's tag, then the entry with its length.
            let length = 5 + change.1.as_ref().map_or(0, |entry| 4 + entry.len());
            if used + length > PAGE_LENGTH {
                if pages.len() + 1 == WINDOW {
                    break;
                }
                let next = empty(page.through);
                pages.push(std::mem::replace(&mut page, next));
                used = 0;
            }
            page.changes.push(change.clone());
            (page.through, used) = (revision, used + length);
        }
        pages.push(Page { last: true, ..page });
        pages
    }
}
