//! Neighbours that move, and strangers who claim to be one that has.

use std::net::SocketAddr;

use super::*;
use crate::counters::Counter;
use crate::sim::network::Packet;
use crate::sim::node::{CONTROL, PATH_CHECK};

/// A hello's tag, and how far before its end its proof starts.
const HELLO: u8 = 0;
const PROOF_FROM_END: usize = 16;

fn is(tag: u8, packet: &Packet) -> bool {
    packet.bytes.starts_with(CONTROL) && packet.bytes[CONTROL.len()] == tag
}

impl World {
    /// Where `host` sends to its neighbour, and whether the link is up.
    fn whereabouts(&mut self, host: usize, neighbour: usize) -> (String, bool) {
        let link =
            self.stats(host).links.into_iter().find(|it| it.node == name(neighbour)).unwrap();
        (link.address, link.up)
    }

    fn total(&self, counter: Counter) -> u64 {
        self.hosts.iter().map(|host| host.count(counter)).sum()
    }
}

#[test]
fn a_link_and_its_hops_follow_a_node_within_a_second() {
    for (seed, mover) in (0..12).zip((0..4).cycle()) {
        let mut world = World::mesh(seed, &linked(&LINE));
        world.connect(0, &[1, 3], small(1), paced(5000));
        for _ in 0..2 {
            world.run_for(ms(1000 + 21 * seed));
            world.network.change_address(mover, MESH);
            let wanted = world.publisher(0).sent + 400;
            assert!(world.run_until(ms(1200), |world| world.subscriber(3).delivered > wanted));
        }
        world.finish_whole(MINUTE);
        let counts = [Counter::LinksLost, Counter::CircuitsRebuilt].map(|it| world.total(it));
        assert_eq!(counts, [0, 0]);
    }
}

#[test]
fn a_node_that_moves_during_an_outage_is_followed_and_is_sought_at_home_when_it_goes_silent() {
    let mut world = World::mesh(1, &linked(&[(0, 1, 1)]));
    world.connect(0, &[1], small(1), paced(20_000));
    world.cut(1, 0, ms(5000));
    world.network.change_address(1, MESH);
    world.run_for(ms(5600));
    assert_eq!(world.whereabouts(0, 1), (world.network.address_of(1, MESH).to_string(), true));

    world.kill(1);
    world.run_for(ms(3000));
    assert_eq!(world.whereabouts(0, 1), (address(1, MESH).to_string(), false));
    world.network.restore_addresses();
    world.hosts[1].paused_until = Time(0);
    world.finish_whole(MINUTE);
}

#[test]
fn a_neighbour_with_a_host_name_is_down_until_it_is_located() {
    let text = format!(
        "routing = 'direct'\n[nodes]\nn0 = {{ address = '{}' }}\nn1 = {{ address = 'one.test:2' }}",
        address(0, MESH)
    );
    let mut world = World::mesh(1, &Arc::new(text.parse().unwrap()));
    world.connect(0, &[1], small(1), paced(3000));
    assert_eq!(world.whereabouts(0, 1), ("one.test:2".into(), false));
    for _ in 0..2 {
        let address = world.network.address_of(1, MESH);
        world.tell(0, MeshCommand::Locate { node: id(1), address });
        world.run_for(ms(1600));
        assert_eq!(world.whereabouts(0, 1), (address.to_string(), true));
        // After a restart, only its name can lead to the node.
        world.network.change_address(1, MESH);
        world.revive(1);
    }
    assert_eq!(world.hosts[0].warnings, [""; 0]);
}

#[test]
fn a_stranger_can_neither_take_a_link_nor_draw_more_than_it_sends() {
    let stranger: SocketAddr = address(2, MESH);
    // Host 2 is no neighbour of host 0, and runs nothing.
    let mut world = World::mesh(1, &linked(&[(0, 1, 1), (1, 2, 1)]));
    world.kill(2);
    world.network.pairs.insert((0, 2), Link::default());
    world.network.overheard = Some(Vec::new());
    world.network.change_address(1, MESH);
    world.run_for(ms(2000));
    let heard = world.network.overheard.replace(Vec::new()).unwrap();
    let copies = |tag| {
        let to_zero = heard.iter().filter(move |it| it.host == 0 && is(tag, it));
        Vec::from_iter(to_zero.map(|it| Packet { from: stranger, ..it.clone() }))
    };
    let guesses = copies(HELLO).into_iter().map(|mut packet| {
        let at = packet.bytes.len() - PROOF_FROM_END;
        packet.bytes[at] ^= 1;
        packet
    });
    let guesses = Vec::from_iter(guesses);
    // The bytes that `packets` draw to the stranger, as a share of their own.
    let drawn = |world: &mut World, packets: &[Packet]| {
        assert!(!packets.is_empty());
        world.network.overheard = Some(Vec::new());
        world.hosts[0].inbox.extend(packets.iter().cloned());
        world.run_for(ms(100));
        let replies = world.network.overheard.take().unwrap();
        let to_stranger = |it: &&Packet| it.host == 2 && it.from == address(0, MESH);
        let sent: usize = packets.iter().map(|it| it.bytes.len()).sum();
        replies.iter().filter(to_stranger).map(|it| it.bytes.len()).sum::<usize>() as f64
            / sent as f64
    };

    // While the link works, even a true copy gets nothing.
    assert_eq!(drawn(&mut world, &copies(HELLO)), 0.0);
    world.kill(1);
    for _ in 0..4 {
        world.run_for(ms(800));
        assert_eq!(drawn(&mut world, &guesses), 0.0);
        assert!((0.1..=1.0).contains(&drawn(&mut world, &copies(HELLO))));
        assert!(drawn(&mut world, &copies(PATH_CHECK)) <= 1.0);
        assert_ne!(world.whereabouts(0, 1).0, stranger.to_string());
    }
    assert_eq!(world.hosts[0].count(Counter::Migrations), 1);
}
