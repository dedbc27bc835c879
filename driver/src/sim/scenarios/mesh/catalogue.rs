//! Every node comes to know every other's entries, and then the mesh is quiet.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::super::random::for_seeds;
use super::mtu::NARROW;
use super::*;
use crate::counters::Counter;
use crate::protocol::mesh::{MAX_ENTRIES, MAX_ENTRY, Slot};
use crate::sim::network::Packet;
use crate::sim::node::{CONTROL, note_in};

/// A mesh, and what each of its nodes has advertised.
struct Mesh {
    world: World,
    tables: Vec<BTreeMap<Slot, Vec<u8>>>,
}

impl Mesh {
    fn new(seed: u64, edges: &[Edge]) -> Self {
        let world = World::mesh(seed, &linked(edges));
        Self { tables: vec![BTreeMap::new(); world.hosts.len()], world }
    }

    fn set(&mut self, host: usize, slot: u32, entry: Option<Vec<u8>>) {
        match &entry {
            Some(entry) => self.tables[host].insert(Slot(slot), entry.clone()),
            None => self.tables[host].remove(&Slot(slot)),
        };
        self.world.tell(host, MeshCommand::Advertise { slot: Slot(slot), entry });
    }

    fn fill(&mut self, host: usize, count: u32, length: usize) {
        for slot in 0..count {
            let entry = (0..length).map(|_| self.world.rng.u8(..)).collect();
            self.set(host, slot, Some(entry));
        }
    }

    fn revive(&mut self, host: usize) {
        self.world.revive(host);
        self.tables[host].clear();
    }

    /// Runs until every live host of this release knows the others' tables.
    #[track_caller]
    fn settle(&mut self, limit: Duration) {
        let (start, hosts) = (self.world.now, 0..self.tables.len());
        let knows = |world: &World, host: usize, other: usize| {
            let known = world.hosts[host].node.as_ref().unwrap().told.entries.get(&id(other));
            host == other
                || world.hosts[host].paused_until == Time::NEVER
                || world.network.released.contains(&host)
                || known.unwrap_or(&BTreeMap::new()) == &self.tables[other]
        };
        loop {
            let mut pairs = hosts.clone().flat_map(|a| hosts.clone().map(move |b| (a, b)));
            let Some((a, b)) = pairs.find(|&(a, b)| !knows(&self.world, a, b)) else { return };
            assert!(self.world.now - start < limit, "host {a} is wrong about host {b}");
            self.world.run_for(limit / 100);
        }
    }

    /// The datagrams of the next `time`.
    fn overhear(&mut self, time: Duration) -> Vec<Packet> {
        self.world.network.overheard = Some(Vec::new());
        self.world.run_for(time);
        self.world.network.overheard.take().unwrap()
    }

    #[track_caller]
    fn assert_quiet(&mut self) {
        self.world.run_for(ms(3000));
        let is_hello = |packet: &Packet| packet.bytes[CONTROL.len()] == 0;
        assert_eq!(self.overhear(ms(3000)).iter().filter(|it| !is_hello(it)).count(), 0);
    }
}

#[test]
fn a_change_takes_three_traversals_and_changes_keep_their_order() {
    let mut mesh = Mesh::new(1, &LINE);
    mesh.set(0, 7, Some(vec![1]));
    mesh.settle(Duration::from_micros(3 * 1500 + 100));
    mesh.set(0, 9, Some(vec![2]));
    mesh.set(0, 7, None);
    mesh.set(0, 3, Some(Vec::new()));
    mesh.settle(Duration::from_micros(5000 + 3 * 1500));
    let changes = [(7, Some(vec![1])), (9, Some(vec![2])), (7, None), (3, Some(Vec::new()))];
    let told = &mesh.world.node(3).told;
    assert_eq!(told.changes, changes.map(|(slot, entry)| (id(0), Slot(slot), entry)));
    assert_eq!((&told.restarts, &told.reachable), (&vec![], &BTreeSet::from([0, 1, 2].map(id))));
    // Neither of these changes anything.
    mesh.set(0, 9, Some(vec![2]));
    mesh.set(0, 8, None);
    assert!(mesh.overhear(ms(100)).iter().all(|packet| packet.bytes[CONTROL.len()] == 0));
}

#[test]
fn nodes_without_entries_cause_no_pulls() {
    let mut mesh = Mesh::new(1, &DIAMOND);
    mesh.revive(1);
    mesh.world.cut(0, 2, ms(2000));
    let heard = mesh.overhear(ms(5000));
    assert!(heard.iter().any(|packet| packet.bytes[CONTROL.len()] == 1), "no advert was sent");
    assert!(heard.iter().all(|packet| note_in(&packet.bytes).is_none()));
}

#[test]
fn tables_converge_despite_loss_duplication_reordering_and_restarts() {
    for_seeds(40, |seed| {
        let rng = &mut Rng::with_seed(seed);
        let mut mesh = Mesh::new(seed, &random_edges(6, 3, rng));
        let released = rng.bool().then_some(0);
        mesh.world.network.released.extend(released);
        mesh.revive(0);
        mesh.world.cables().for_each(|link| {
            (link.loss, link.duplication) = (rng.f64() / 10.0, 0.1);
            link.reordering = (0.2, ms(rng.u64(1..200)));
        });
        for _ in 0..60 {
            let host = rng.usize(released.iter().count()..6);
            match rng.u8(..20) {
                0 => mesh.revive(host),
                1 => {
                    mesh.world.stop(host);
                    mesh.revive(host);
                }
                _ => {}
            }
            for _ in 0..rng.u32(..30) {
                let entry = (rng.u8(..4) > 0).then(|| vec![rng.u8(..); rng.usize(..=MAX_ENTRY)]);
                mesh.set(host, rng.u32(..60), entry);
            }
            mesh.world.run_for(ms(rng.u64(..100)));
        }
        mesh.settle(ms(20_000));
        if released.is_none() {
            mesh.world.cables().for_each(|link| *link = Link::with_delay(link.delay));
            mesh.assert_quiet();
        }
        mesh.settle(Duration::ZERO);
    });
}

#[test]
fn entries_outlast_a_partition_and_catch_up_after_it() {
    let mut mesh = Mesh::new(1, &LINE);
    mesh.fill(0, 10, 50);
    mesh.settle(ms(20));
    mesh.world.cut(1, 2, ms(5000));
    mesh.world.cut(2, 1, ms(5000));
    mesh.world.run_for(ms(2000));
    mesh.set(0, 1, None);
    mesh.set(3, 1, Some(vec![1]));
    mesh.world.run_for(ms(2900));
    let told = &mesh.world.node(3).told;
    assert_eq!((&told.reachable, told.entries[&id(0)].len()), (&BTreeSet::from([id(2)]), 10));
    mesh.settle(ms(1000));
    let told = &mesh.world.node(3).told;
    assert_eq!((told.reachable.len(), told.changes.len(), told.restarts.len()), (3, 11, 0));
}

#[test]
fn a_restart_replaces_a_table_even_with_an_empty_one() {
    let mut mesh = Mesh::new(1, &LINE);
    mesh.fill(3, 5, 50);
    for count in [20, 30, 3, 0, 4] {
        mesh.revive(0);
        mesh.fill(0, count, 50);
        mesh.settle(ms(1000));
    }
    assert_eq!(mesh.world.node(3).told.restarts, [id(0); 3]);
    mesh.assert_quiet();
}

#[test]
fn the_entries_of_a_node_that_stops_or_is_unlisted_are_forgotten() {
    let mut mesh = Mesh::new(1, &LINE);
    (0..4).for_each(|host| mesh.fill(host, 5, 50));
    mesh.settle(ms(20));
    mesh.world.stop(0);
    mesh.tables[0].clear();
    mesh.settle(ms(2));

    mesh.world.kill(3);
    mesh.world.run_for(ms(2000));
    mesh.settle(Duration::ZERO);
    (1..3).for_each(|host| mesh.world.reload(host, &linked(&LINE[..2])));
    mesh.tables[3].clear();
    mesh.settle(ms(1));
    assert_eq!(mesh.world.node(1).told.reachable, BTreeSet::from([id(2)]));
}

#[test]
fn a_late_advert_of_an_earlier_incarnation_costs_no_entries() {
    let mut mesh = Mesh::new(1, &LINE);
    mesh.fill(0, 5, 10);
    let heard = mesh.overhear(ms(20));
    let mut late = heard.into_iter().find(|it| it.host == 3 && it.bytes[8] == 1).unwrap();
    mesh.revive(0);
    mesh.fill(0, 3, 10);
    mesh.settle(ms(1000));
    mesh.world.run_for(ms(1000));
    // Its serial is above those that the new incarnation has used.
    late.bytes[14] = 1;
    mesh.world.hosts[3].inbox.push(late);
    mesh.world.run_for(ms(1));
    mesh.set(0, 9, Some(vec![9]));
    mesh.settle(ms(2000));
    assert_eq!(mesh.world.node(3).told.restarts, [id(0)]);
    mesh.assert_quiet();
}

#[test]
fn the_first_release_relays_entries_over_narrow_links_and_is_asked_once() {
    let mut mesh = Mesh::new(1, &LINE);
    mesh.fill(1, 5, 10);
    mesh.settle(ms(20));
    mesh.world.cables().for_each(|link| link.mtu = Some(NARROW));
    mesh.world.network.released.insert(1);
    mesh.revive(1);
    for length in [MAX_ENTRY, 441, 0] {
        mesh.fill(0, 200, length);
        mesh.fill(3, 200, length);
        mesh.settle(ms(1000));
    }
    // Host 1 has a new advert when it loses a link.
    mesh.world.cut(0, 1, ms(2000));
    let heard = mesh.overhear(ms(5000));
    let to_release = |it: &Packet| note_in(&it.bytes).is_some_and(|(_, to)| to == id(1));
    assert!(!heard.iter().any(to_release));
    mesh.assert_quiet();

    mesh.world.network.released.clear();
    mesh.revive(1);
    mesh.fill(1, 2, 10);
    mesh.settle(ms(1000));
}

#[test]
fn large_catalogues_settle_quickly_and_then_cost_nothing() {
    let edges = random_edges(32, 16, &mut Rng::with_seed(1));
    let (mut bare, mut mesh) = (Mesh::new(1, &edges), Mesh::new(1, &edges));
    (0..32).for_each(|host| mesh.fill(host, 63, 150));
    mesh.settle(ms(50));
    mesh.fill(5, 1000, 150);
    mesh.settle(ms(100));
    mesh.world.run_for(ms(1000));
    bare.world.run_for(mesh.world.now - bare.world.now);
    assert_eq!(mesh.overhear(ms(2000)).len(), bare.overhear(ms(2000)).len());
}

#[test]
fn a_long_round_trip_draws_few_repeats() {
    let mut mesh = Mesh::new(1, &LINE[..1]);
    mesh.world.cables().for_each(|link| link.delay = ms(100));
    mesh.fill(0, 1000, 440);
    let heard = mesh.overhear(ms(7000));
    mesh.settle(Duration::ZERO);
    // There are 32 windows.
    let pulls = heard.iter().filter(|it| it.host == 0 && note_in(&it.bytes).is_some()).count();
    assert!(pulls < 40, "{pulls} pulls");
}

#[test]
fn an_entry_beyond_the_limits_is_refused_aloud() {
    let mut mesh = Mesh::new(1, &LINE);
    for (slot, length) in [(MAX_ENTRIES, 1), (0, MAX_ENTRY + 1)] {
        let (slot, entry) = (Slot(slot as u32), Some(vec![0; length]));
        mesh.world.tell(0, MeshCommand::Advertise { slot, entry });
    }
    mesh.set(0, MAX_ENTRIES as u32 - 1, Some(vec![1; MAX_ENTRY]));
    mesh.settle(ms(20));
    assert_eq!(mesh.world.hosts[0].warnings.len(), 2);
}

#[test]
fn malformed_pages_are_counted_and_change_nothing() {
    let mut mesh = Mesh::new(1, &LINE[..1]);
    mesh.set(0, 1, Some(vec![1]));
    mesh.world.run_for(Duration::from_micros(700));
    // The page is lost, so host 1 still waits for it.
    mesh.world.cut(0, 1, ms(5));
    let page = mesh.overhear(ms(1)).into_iter().find(|it| note_in(&it.bytes).is_some()).unwrap();
    let note = page.bytes.len() - 64;
    // The tag, `after`, `through` twice, `latest`, the flag, the count twice, the slot, the length.
    let faults = [
        (0, 9),
        (25, 2),
        (33, 0),
        (33, 2),
        (41, 0),
        (49, 2),
        (50, 0),
        (53, 255),
        (55, 128),
        (62, 255),
    ];
    for (count, (at, value)) in (1..).zip(faults) {
        let mut malformed = page.clone();
        malformed.bytes[note + at] = value;
        mesh.world.hosts[1].inbox.push(malformed);
        mesh.world.run_for(Duration::ZERO);
        assert_eq!(mesh.world.hosts[1].count(Counter::Invalid), count, "{value} at {at}");
    }
    assert_eq!(mesh.world.node(1).told.changes, []);
    mesh.world.hosts[1].inbox.push(page);
    mesh.world.run_for(Duration::ZERO);
    mesh.settle(Duration::ZERO);
}
