//! The mesh's own packets on paths that silently drop long datagrams.

use termline_client::control::MAX_DATAGRAM;

use super::*;
use crate::protocol::{Outcome, Token};

/// What an MTU of 1,280 leaves with IPv6 and encryption.
pub(super) const NARROW: usize = 1280 - 48 - 28;

/// Sends the longest datagram that there is from host 0 to host 3, and returns its outcome.
fn send_longest(world: &mut World) -> Outcome {
    let (port, payload) = ("p".repeat(64), vec![7; MAX_DATAGRAM]);
    world.tell(3, MeshCommand::Port { name: port.clone(), open: true });
    let (token, to, timeout) = (Token(1), (id(3), port.clone()), ms(5000));
    world.tell(0, MeshCommand::Datagram { token, to, from: port, payload, timeout });
    world.run_for(ms(5100));
    world.node(0).outcomes.remove(0).1
}

#[test]
fn the_longest_datagram_crosses_narrow_lossy_links() {
    for mtu in [NARROW, 512] {
        let mut world = World::mesh(1, &linked(&LINE));
        world.cables().for_each(|link| {
            (link.mtu, link.loss, link.duplication) = (Some(mtu), 0.05, 0.1);
            link.reordering = (0.5, ms(5));
        });
        assert_eq!(send_longest(&mut world), Outcome::Delivered);
        assert_eq!(world.node(3).received, [vec![7; MAX_DATAGRAM]]);
    }
}

#[test]
fn a_relay_of_the_first_release_gets_it_whole_and_its_loss_is_explained() {
    for (mtu, outcome) in [(None, Outcome::Delivered), (Some(NARROW), Outcome::Unknown)] {
        let mut world = World::mesh(1, &linked(&LINE));
        world.network.released.insert(1);
        world.run_for(ms(600));
        world.cables().for_each(|link| link.mtu = mtu);
        assert_eq!(send_longest(&mut world), outcome);
        assert_eq!(world.hosts[0].warnings.concat().contains("small MTU"), mtu.is_some());
    }
}

#[test]
fn a_node_that_restarts_learns_a_large_mesh_over_a_narrow_link() {
    const HOSTS: usize = 70;
    let star = linked(&Vec::from_iter((1..HOSTS).map(|host| (0, host, 1))));
    for (released, mtu) in [(false, 512), (true, NARROW)] {
        let mut world = World::mesh(1, &star);
        world.network.released.extend(released.then_some(0));
        world.cables().for_each(|link| link.mtu = Some(mtu));
        world.revive(1);
        world.run_for(ms(1000));
        assert!(world.stats(1).routes.iter().all(|route| route.cost.is_some()));
    }
}
