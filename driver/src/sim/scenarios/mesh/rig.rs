//! A running world into which a fuzz target puts datagrams.

use std::collections::BTreeMap;

use super::datagrams::{open_port, send};
use super::*;
use crate::protocol::mesh::{MAX_ENTRY, Slot};
use crate::protocol::{Destinations, Token};
use crate::sim::host::{CONTROL_GROUP, DATA_GROUP, SENDING};
use crate::sim::network::Packet;

/// Host 0 publishing to hosts 1 and 2. The simulator checks as it runs that no transport panics,
/// spins or grows, and that no node sends to any but its neighbours.
pub struct Rig {
    world: World,
    /// Sorted by kind, so that the rare ones are as easy to pick as data is.
    heard: BTreeMap<(u8, usize), Vec<Packet>>,
}

impl Rig {
    /// How many set-ups there are: unicast, unreliable, multicast, dynamic and two of a mesh.
    pub const SET_UPS: u8 = 6;

    /// Starts one of the set-ups, always in the same way.
    pub fn new(set_up: u8) -> Self {
        let set_up = set_up % Self::SET_UPS;
        let traffic = Traffic { count: 160, lengths: (0, 6000), rest: (20, ms(3)) };
        let mut world = World::new(1, if set_up < 4 { 3 } else { 4 });
        world.network.overheard = Some(Vec::new());
        world.network.links.iter_mut().for_each(|link| link.loss = 0.05);
        if set_up < 4 {
            world.start_udp(set_up, traffic);
        } else {
            world.start_mesh(if set_up == 4 { &[2] } else { &[1, 2] }, traffic);
        }
        world.hosts.iter_mut().for_each(|host| host.max_term_length = 1 << 20);
        let mut rig = Self { world, heard: BTreeMap::new() };
        rig.run_for(Duration::ZERO);
        rig
    }

    /// Lets time pass.
    pub fn run_for(&mut self, time: Duration) {
        let apps = self.world.hosts.iter_mut().flat_map(|host| &mut host.subscribers);
        apps.for_each(|app| app.credulous = true);
        self.world.run_for(time);
        let node = self.world.hosts[0].node.as_mut();
        let questions = node.map(|node| std::mem::take(&mut node.told.questions));
        for (id, ..) in questions.into_iter().flatten() {
            self.world.tell(0, MeshCommand::Reply { id, answer: vec![2; 4000] });
        }
        for packet in self.world.network.overheard.replace(Vec::new()).unwrap() {
            let kind = match packet.socket {
                MESH => forgery::kind_of(&packet.bytes),
                _ => (0, super::super::forgery::kind_of(&packet)),
            };
            self.heard.entry(kind).or_default().push(packet);
        }
    }

    /// Delivers a copy of a recent datagram again, once `alter` has changed it.
    pub fn forge(&mut self, kind: u8, age: u8, stranger: bool, alter: impl FnOnce(&mut Vec<u8>)) {
        let place = usize::from(kind) % self.heard.len().max(1);
        let Some(all) = self.heard.values().nth(place) else { return };
        let mut packet = all[all.len() - 1 - usize::from(age) % all.len()].clone();
        if stranger {
            packet.from = ([198, 51, 100, age], 1).into();
        }
        alter(&mut packet.bytes);
        self.world.hosts[packet.host].inbox.push(packet);
    }

    /// Kills and restarts any host but the publisher's.
    pub fn restart(&mut self, host: u8) {
        self.world.revive(1 + usize::from(host) % (self.world.hosts.len() - 1));
    }

    /// Silences the publisher, after which the others must let go of all that they were made to hold.
    pub fn finish(mut self) {
        self.run_for(ms(30));
        self.world.network.overheard = None;
        self.world.kill(0);
        let released = |world: &mut World| world.hosts[1..].iter().all(|host| host.logs.is_empty());
        let released = self.world.run_until(2 * MINUTE, released);
        assert!(released, "a log is still held: {:#?}", self.world.hosts);
    }
}

impl World {
    fn start_udp(&mut self, set_up: u8, traffic: Traffic) {
        let (destinations, control) = match set_up {
            2 => (Destinations::Multicast(DATA_GROUP), Some(CONTROL_GROUP)),
            3 => (Destinations::Dynamic, Some(address(0, SENDING))),
            _ => (Stream::unicast(1).config.destinations, None),
        };
        let mut stream = Stream::to(destinations).term_length(64 << 10);
        // The dynamic set-up has both forms of data.
        self.network.released.extend((set_up == 3).then_some(2));
        if set_up == 2 {
            stream.config.flow = FlowControl::Min { tag: Some(1), min_size: 1, timeout: None };
        }
        for host in 1..3 {
            control.into_iter().for_each(|control| self.hosts[host].answer_to(control));
            let (reliable, tag) = (set_up != 1, Some(host as i64));
            self.subscribe_with(host, 1, traffic, ImageConfig { reliable, tag, ..image_config() });
        }
        self.publish(0, stream, traffic);
    }

    fn start_mesh(&mut self, to: &[usize], traffic: Traffic) {
        *self = Self::mesh(1, &linked(&[(0, 3, 1), (3, 1, 1), (3, 2, 1), (0, 1, 3)]));
        self.network.overheard = Some(Vec::new());
        self.cables().for_each(|link| link.loss = 0.02);
        self.connect(0, to, small(1), traffic);
        open_port(self, 2);
        send(self, 0, (2, "open"), 1, ms(500));
        send(self, 1, (2, "shut"), 2, ms(500));
        self.tell(1, MeshCommand::Trace { token: Token(3), to: id(2) });
        // The catalogue takes several pages, and the answer several parts.
        for slot in 0..4 {
            let entry = Some(vec![7; MAX_ENTRY >> (slot / 2 * 6)]);
            self.tell(0, MeshCommand::Advertise { slot: Slot(slot), entry });
        }
        self.tell(0, MeshCommand::Advertise { slot: Slot(2), entry: None });
        self.tell(1, MeshCommand::Query { token: Token(4), to: id(0), question: vec![1; 20] });
    }
}
