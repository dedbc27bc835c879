//! Making this node's advert, and spreading those of all nodes.

use super::{Network, NetworkEvent};
use crate::protocol::Context;
use crate::protocol::mesh::message::{Advert, Edition, Packet, Version};
use crate::topology::NodeId;

impl Network {
    pub fn advert(&self, node: NodeId) -> Option<&Advert> {
        self.adverts.get(node)
    }

    /// Has the next advert carry this revision of the catalogue.
    pub fn set_revision(&mut self, revision: u64) {
        self.advert_stale |= std::mem::replace(&mut self.revision, revision) != revision;
    }

    /// Makes a new advert of this node's, and floods it.
    pub(super) fn advertise(&mut self, leaving: bool, cx: &mut Context) {
        self.serial = self.serial.saturating_add(1);
        let up = self.links.iter().filter(|link| link.is_up() && !leaving);
        let mut neighbours: Vec<_> = up.map(|link| link.node).collect();
        neighbours.sort();
        let version = Version { serial: self.serial, incarnation: self.incarnation };
        let edition = Some(Edition { revision: self.revision, leaving });
        let advert = Advert { node: self.me, version, neighbours, edition };
        self.flood(&advert, |_| false, cx);
        self.adverts.insert(advert);
    }

    /// Returns whether the advert is another node's, and new.
    pub fn on_advert(&mut self, from: NodeId, advert: Advert, cx: &mut Context) -> bool {
        let (node, known) = (advert.node, self.adverts.get(advert.node));
        if self.topology.place_of(node).is_none() || !advert.neighbours.is_sorted() {
            return false;
        }
        if known.is_some_and(|known| known.version >= advert.version) {
            return false;
        }
        if node == self.me {
            (self.serial, self.advert_stale) = (self.serial.max(advert.version.serial), true);
            self.routes_stale = true;
            return false;
        }
        // An advert that was missed may have told of a broken link, which works again now.
        let same_links = known.is_some_and(|known| {
            let next = Version { serial: known.version.serial.saturating_add(1), ..known.version };
            advert.version == next && advert.neighbours == known.neighbours
        });
        // The advert's own node has sent it to its neighbours. Summaries make up for any loss.
        let told = |other| other == from || advert.neighbours.binary_search(&other).is_ok();
        self.flood(&advert, told, cx);
        self.events
            .extend(self.adverts.insert(advert).then_some(NetworkEvent::NodeRestarted(node)));
        self.routes_stale |= !same_links;
        true
    }

    fn flood(&self, advert: &Advert, told: impl Fn(NodeId) -> bool, cx: &mut Context) {
        let packet = Packet::Advert(advert.clone());
        for link in self.links.iter().filter(|link| link.is_up() && !told(link.node)) {
            self.put_over(link, &packet, cx);
        }
    }

    pub fn on_summary(
        &self,
        from: NodeId,
        range: (NodeId, NodeId),
        versions: &[(NodeId, Version)],
        cx: &mut Context,
    ) {
        let Some(link) = self.links.iter().find(|link| link.node == from) else { return };
        for advert in self.adverts.missing_from(range, versions) {
            self.put_over(link, &Packet::Advert(advert.clone()), cx);
        }
    }
}
