//! 64 nodes in each routing mode, and changes to the topology.

use fastrand::Rng;

use super::*;
use crate::protocol::Token;

const HOSTS: usize = 64;

/// Checks that each route costs what the mode says, and then that streams survive faults.
fn exercise(topology: &Arc<Topology>, cost: impl Fn(usize, usize) -> u64) {
    let (mut world, rng) = (World::mesh(1, topology), &mut Rng::with_seed(2));
    for from in 0..HOSTS {
        let routes = world.stats(from).routes;
        assert_eq!(routes.len(), HOSTS - 1);
        for (to, route) in (0..HOSTS).filter(|&to| to != from).zip(routes) {
            assert_eq!((route.path.last(), route.cost), (Some(&name(to)), Some(cost(from, to))));
        }
    }

    world.cables().for_each(|link| (link.loss, link.duplication) = (0.02, 0.01));
    let mut hosts = Vec::from_iter(0..HOSTS);
    rng.shuffle(&mut hosts);
    let groups = [&hosts[..2], &hosts[2..4], &hosts[4..6], &hosts[6..10], &hosts[10..16]];
    for (stream, group) in (1..).zip(groups) {
        world.connect(group[0], &group[1..], small(stream), paced(200));
    }
    let flowing = |world: &mut World| world.publisher(hosts[0]).sent > 0;
    assert!(world.run_until(MINUTE, flowing));
    // The first hop of one stream fails in one direction, and a relay dies, if there is any.
    let first = world.stats(hosts[0]).circuits.into_iter().find(|it| it.role == "source").unwrap();
    let next = (0..HOSTS).find(|&host| first.downstream == [name(host)]).unwrap();
    world.cut(next, hosts[0], ms(2000));
    let relay = hosts[16..].iter().find(|&&host| world.stats(host).reserved_bytes > 0);
    let victim = *relay.unwrap_or(&hosts[16]);
    world.kill(victim);
    world.run_for(ms(2000));
    world.revive(victim);
    world.finish_whole(MINUTE);
}

#[test]
fn direct_reaches_every_node_in_one_hop() {
    exercise(&topology(HOSTS, "routing = 'direct'"), |_, _| 1);
}

#[test]
fn a_ring_goes_round_one_way() {
    exercise(&topology(HOSTS, "routing = 'ring'"), |from, to| ((to + HOSTS - from) % HOSTS) as u64);
}

#[test]
fn a_fat_tree_goes_by_way_of_the_leaders() {
    let groups = Vec::from_iter((0..8).map(|it| Vec::from_iter((8 * it..8 * it + 8).map(name))));
    let tree = topology(HOSTS, &format!("routing = 'fat-tree'\ngroups = {groups:?}"));
    let climb = |host: usize| u64::from(!host.is_multiple_of(8));
    exercise(&tree, |from, to| if from / 8 == to / 8 { 1 } else { climb(from) + 1 + climb(to) });
}

#[test]
fn shortest_takes_the_cheapest_way() {
    let edges = random_edges(HOSTS, 40, &mut Rng::with_seed(3));
    let mut costs = [[u64::from(u32::MAX); HOSTS]; HOSTS];
    for &(a, b, cost) in &edges {
        (costs[a][b], costs[b][a]) = (cost.into(), cost.into());
    }
    for via in 0..HOSTS {
        for (a, b) in (0..HOSTS * HOSTS).map(|pair| (pair / HOSTS, pair % HOSTS)) {
            costs[a][b] = costs[a][b].min(costs[a][via] + costs[via][b]);
        }
    }
    exercise(&linked(&edges), |from, to| costs[from][to]);
}

#[test]
fn a_reload_moves_a_stream_off_a_link_that_is_gone() {
    let mut world = World::mesh(1, &linked(&LINE));
    world.connect(0, &[3], small(1), paced(2000));
    let changed = linked(&[(0, 1, 1), (0, 2, 1), (2, 3, 1)]);
    for host in 0..4 {
        world.run_for(ms(100));
        world.reload(host, &changed);
    }
    world.run_for(ms(600));
    world.network.pairs.retain(|&pair, _| pair != (1, 2) && pair != (2, 1));
    world.tell(0, MeshCommand::Trace { token: Token(1), to: id(3) });
    world.finish_whole(ms(3000));
    assert_eq!(world.node(0).traces, [Some(vec![name(2), name(3)])]);
}
