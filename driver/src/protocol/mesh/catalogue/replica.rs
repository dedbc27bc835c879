//! How much of another node's table the conductor has been told of, and pulling the rest.
//!
//! An advert only says when to pull. Pages say which incarnation is alive, so a late advert of an
//! earlier one costs a pull and no entries.

use std::collections::BTreeMap;

use super::WINDOW;
use crate::protocol::mesh::message::{Advert, Edition, Incarnation, Timestamp};
use crate::protocol::mesh::network::Network;
use crate::protocol::mesh::notes::{Note, Page, Pull, Retry};
use crate::protocol::{Context, Event, Time};
use crate::topology::NodeId;

pub(super) struct Replica {
    node: NodeId,
    reachable: bool,
    /// The conductor knows every slot whose last change in this incarnation is at most `revision`.
    incarnation: Incarnation,
    revision: u64,
    /// The incarnation that has shown that it reads no notes.
    refused: Option<Incarnation>,
    /// Pages that have overtaken another, by the revision that they follow.
    early: BTreeMap<u64, Page>,
    /// When the last pull was sent. No two have the same time, so the time also names a pull.
    asked: Time,
    /// The newest pull that has had a page.
    answered: Time,
    /// The last pull before the node's advert came, until a later one has been answered in full.
    outdated: Option<Time>,
    retry: Retry,
    /// When to pull, if the replica is behind.
    due: Time,
}

impl Replica {
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            reachable: false,
            incarnation: Incarnation(0),
            revision: 0,
            refused: None,
            early: BTreeMap::new(),
            asked: Time(0),
            answered: Time(0),
            outdated: None,
            retry: Retry::default(),
            due: Time(0),
        }
    }

    pub fn set_reachable(&mut self, reachable: bool, cx: &mut Context) {
        if std::mem::replace(&mut self.reachable, reachable) != reachable {
            cx.events.push(Event::Reachable(self.node, reachable));
            self.retry = Retry::default();
        }
    }

    /// Has the conductor forget the node's entries.
    pub fn forget(&mut self, cx: &mut Context) {
        self.early.clear();
        if std::mem::take(&mut self.revision) > 0 {
            let (node, changes) = (self.node, Vec::new());
            cx.events.push(Event::Catalogue { node, restarted: true, changes });
        }
    }

    pub fn on_advert(&mut self) {
        self.outdated = Some(self.asked);
    }

    pub fn on_refusal(&mut self, network: &Network, cx: &mut Context) {
        self.refused = network.advert(self.node).map(|advert| advert.version.incarnation);
        self.forget(cx);
    }

    pub fn is_refused(&self, network: &Network) -> bool {
        network.advert(self.node).is_some_and(|it| Some(it.version.incarnation) == self.refused)
    }

    fn is_behind(&self, network: &Network) -> bool {
        let advert = network.advert(self.node).filter(|_| self.outdated.is_some());
        advert.is_some_and(|advert| match advert.edition {
            _ if self.is_refused(network) => false,
            // The first release has dropped the edition, or is the node itself.
            None => true,
            Some(Edition { leaving: true, .. }) => false,
            Some(Edition { revision, .. }) if advert.version.incarnation == self.incarnation => {
                revision > self.revision
            }
            Some(Edition { revision, .. }) => revision > 0 || self.revision > 0,
        })
    }

    /// Acts on the node's advert, and returns when to pull.
    pub fn review(&mut self, network: &Network, cx: &mut Context) -> Time {
        if let Some(Advert { version, edition: Some(Edition { leaving: true, .. }), .. }) =
            network.advert(self.node)
            && (version.incarnation == self.incarnation || !self.reachable)
        {
            self.forget(cx);
        }
        if self.reachable && self.is_behind(network) {
            return self.due;
        }
        self.early.clear();
        self.due = Time(0);
        Time::NEVER
    }

    pub fn pull(&mut self, network: &Network, cx: &mut Context) {
        self.asked = cx.now.max(Time(self.asked.0 + 1));
        let asked = Timestamp { incarnation: network.incarnation, clock: self.asked.0 };
        let pull = Pull { asked, incarnation: self.incarnation, after: self.revision };
        Note::Pull(pull).send(self.node, network, cx);
        self.due = self.retry.on_sent(cx.now);
    }

    /// Takes in a valid page.
    pub fn on_page(&mut self, page: Page, network: &Network, cx: &mut Context) {
        let asked = Time(page.asked.clock);
        let is_ours = page.asked.incarnation == network.incarnation && asked <= self.asked;
        if !is_ours || !self.is_behind(network) {
            return;
        }
        if asked > self.answered {
            self.answered = asked;
            self.retry.on_echo(asked, cx.now);
        } else if page.incarnation != self.incarnation {
            return;
        }
        let mut restarted = false;
        if std::mem::replace(&mut self.incarnation, page.incarnation) != page.incarnation {
            restarted = std::mem::take(&mut self.revision) > 0;
            self.early.clear();
        }
        self.early.insert(page.after, page);
        let mut changes = Vec::new();
        while let Some(next) = self.early.first_entry().filter(|it| *it.key() <= self.revision) {
            let mut page = next.remove();
            let (asked, advances) =
                (Time(page.asked.clock), page.after == self.revision && page.through > page.after);
            if advances {
                changes.append(&mut page.changes);
                self.revision = page.through;
            }
            if advances || asked == self.asked {
                let later = self.retry.on_progress(cx.now);
                let ends_window = page.last && page.through == self.revision;
                self.due = if ends_window { cx.now } else { later };
            }
            if self.revision >= page.latest {
                self.outdated.take_if(|&mut outdated| asked > outdated);
            }
        }
        if self.early.len() > WINDOW {
            self.early.pop_last();
        }
        if restarted || !changes.is_empty() {
            cx.events.push(Event::Catalogue { node: self.node, restarted, changes });
        }
    }
}
