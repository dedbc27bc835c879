//! Datagrams from strangers, for unknown circuits, and altered ones from a neighbour's address.
//!
//! The simulator checks as it runs that no transport panics, spins or grows, and that none sends
//! to anyone but its neighbours.

use fastrand::Rng;

use super::super::forgery::alter;
use super::super::random::for_seeds;
use super::datagrams::{open_port, send};
use super::random::start_streams;
use super::*;
use crate::counters::Counter;
use crate::protocol::Token;
use crate::sim::network::Packet;
use crate::sim::node::CONTROL;

#[test]
fn strangers_and_unknown_circuits_are_dropped_and_counted() {
    let mut world = World::mesh(1, &linked(&LINE));
    world.network.overheard = Some(Vec::new());
    world.connect(0, &[3], small(1), paced(500));
    world.run_for(ms(100));
    let mut heard = world.network.overheard.take().unwrap();
    heard.retain(|packet| packet.host == 1);
    let counts = |world: &World| {
        [Counter::Stranger, Counter::UnknownCircuit].map(|counter| world.hosts[1].count(counter))
    };
    assert_eq!(counts(&world), [0, 0]);
    for packet in &heard {
        // Host 3 is a node, but no neighbour of host 1.
        let strangers = [3, 99].map(|host| Packet { from: address(host, MESH), ..packet.clone() });
        let mut unknown = packet.clone();
        unknown.bytes[0] ^= 1;
        world.hosts[1].inbox.extend(strangers.into_iter().chain([unknown]));
    }
    world.run_for(ms(1));
    assert_eq!(counts(&world), [2 * heard.len() as u64, heard.len() as u64]);
    world.finish_whole(MINUTE);
}

#[test]
fn altered_datagrams_cause_no_panic_no_livelock_and_no_leak() {
    for_seeds(100, run);
}

fn run(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let mut world =
        World::mesh(seed, &linked(&[(0, 3, 1), (3, 1, 1), (3, 4, 1), (4, 2, 1), (0, 4, 3)]));
    world.cables().for_each(|link| link.loss = 0.02);
    start_streams(&mut world, 3, ms(500), rng);
    for app in world.hosts.iter_mut().flat_map(|host| &mut host.subscribers) {
        app.credulous = true;
    }
    open_port(&mut world, 2);

    // Sorted by kind, so that the rare ones are picked as often as data is.
    let mut heard = std::collections::BTreeMap::<_, Vec<Packet>>::new();
    world.network.overheard = Some(Vec::new());
    for round in 0..500 {
        if round % 100 == 0 {
            send(&mut world, 0, (2, "open"), round, ms(500));
            world.tell(1, MeshCommand::Trace { token: Token(round), to: id(2) });
            world.revive(4);
        }
        world.run_for(ms(1));
        for packet in world.network.overheard.replace(Vec::new()).unwrap() {
            heard.entry(kind_of(&packet.bytes)).or_default().push(packet);
        }
        let Some(kind) = rng.choice(heard.values()) else { continue };
        let mut packet = rng.choice(&kind[kind.len().saturating_sub(4)..]).unwrap().clone();
        // A packet's fields lie at any offset.
        let kept = 8 + if packet.bytes.starts_with(CONTROL) { rng.usize(..4) } else { 0 };
        let mut rest = packet.bytes.split_off(kept);
        (0..rng.u8(1..4)).for_each(|_| alter(&mut rest, rng));
        packet.bytes.extend(rest);
        // The altered packet comes ahead of a genuine signal, which is then taken for a duplicate.
        if packet.bytes.starts_with(CONTROL) && packet.bytes.get(8..11) == Some(&[3, 0, 2]) {
            packet.bytes.get_mut(19).into_iter().for_each(|id| *id = id.wrapping_add(rng.u8(..9)));
        }
        world.hosts[packet.host].inbox.push(packet);
    }
    world.network.overheard = None;
    world.network.released.clear();
    world.run_for(ms(2000));

    // Once the publishers' hosts are silent, whatever was made for a forgery must go too.
    for host in 0..3 {
        if !world.hosts[host].publishers.is_empty() {
            world.kill(host);
        }
    }
    world.drain();
    world.await_each(|stats| stats.datagram_records == 0);
}

/// A frame's type, or a packet's with its length, which tells most of its contents apart.
pub(super) fn kind_of(bytes: &[u8]) -> (u8, usize) {
    if bytes.starts_with(CONTROL) { (bytes[8], bytes.len()) } else { (bytes[14], 0) }
}
