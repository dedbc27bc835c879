//! Seeded runs of small random meshes through every kind of fault.

use fastrand::Rng;

use super::super::random::{clean_link, faulty, for_seeds, mix_releases, pick, random_stream};
use super::*;

#[test]
fn every_message_arrives_once_and_in_order_and_every_receiver_counts_once() {
    for_seeds(100, |seed| run(seed, false));
}

#[test]
fn every_message_is_accounted_for_while_subscribers_come_and_go() {
    for_seeds(100, |seed| run(seed, true));
}

/// Starts a few streams among the first `ends` hosts.
pub(super) fn start_streams(world: &mut World, ends: usize, trouble: Duration, rng: &mut Rng) {
    mix_releases(world);
    for stream in 1..rng.i32(2..4) {
        let (count, from) = (pick(rng, [1, 1, 2, 3]), rng.usize(..ends));
        let to = rng.choose_multiple(0..ends, count);
        let (stream, traffic) = random_stream(small(stream), trouble, rng);
        world.connect(from, &to, stream, traffic);
        world.hosts[from].publishers.last_mut().unwrap().flushes = rng.bool();
        for host in to {
            let rest = (rng.u64(1..200), pick(rng, [ms(0), ms(0), ms(1), ms(20)]));
            world.hosts[host].subscribers.last_mut().unwrap().rest = rest;
        }
    }
}

/// No publisher may miss a receiver that it has had, or count one twice. This never ends a run.
fn check_counts(world: &mut World) -> bool {
    let publishers = world.hosts.iter().flat_map(|host| &host.publishers);
    for app in publishers.filter(|app| app.sent > 0) {
        let open = app.flushed_at.is_none();
        assert!(!open || app.log().receivers().count() == app.receivers, "{app:?}");
        let tallied = app.tallied().unwrap_or(app.receivers);
        assert!(
            tallied <= app.receivers && (!open || tallied == app.receivers),
            "{tallied}: {app:?}"
        );
    }
    false
}

/// Sometimes gives a node a new address, or one direction of a link another MTU.
fn change_paths(world: &mut World, rng: &mut Rng) {
    if rng.u8(..4) == 0 {
        world.network.change_address(rng.usize(..world.hosts.len()), MESH);
    }
    if rng.bool() {
        let index = rng.usize(..world.cables().count());
        let link = world.cables().nth(index).unwrap();
        link.mtu = pick(rng, [None, Some(512), Some(1200), Some(1400)]);
        link.route = pick(rng, [link.route, link.mtu]);
    }
}

fn run(seed: u64, churn: bool) {
    let rng = &mut Rng::with_seed(seed);
    let (hosts, extra) = (rng.usize(4..8), rng.usize(..5));
    // The first hosts are the ends of the streams, and lie anywhere in the mesh.
    let mut places = Vec::from_iter(0..hosts);
    rng.shuffle(&mut places);
    let edges = random_edges(hosts, extra, rng);
    let edges = Vec::from_iter(edges.iter().map(|&(a, b, cost)| (places[a], places[b], cost)));
    let mut world = World::mesh(seed, &linked(&edges));
    let (ends, trouble) = (3, pick(rng, [ms(200), ms(3000), ms(12_000)]));
    let clean = Vec::from_iter(world.cables().map(|_| clean_link(rng)));
    world.cables().zip(&clean).for_each(|(link, it)| *link = faulty(it.clone(), trouble, rng));
    start_streams(&mut world, ends, trouble, rng);
    if churn {
        let (mut stream, traffic) = random_stream(small(9), trouble, rng);
        stream.config.unattended = true;
        world.connect(0, &[1, 2], stream, traffic);
        world.hosts[0].publishers.last_mut().unwrap().receivers = 0;
        // Sessions stay open for long enough that every newcomer must have found them.
        let open_until = world.now + trouble + ms(20_000);
        for app in world.hosts.iter_mut().flat_map(|host| &mut host.publishers) {
            (app.open_until, app.receivers) = (open_until, app.receivers.min(1));
        }
    }

    for _ in 0..8 {
        world.run_until(trouble / 8, |world| !churn && check_counts(world));
        let (end, relay) = (rng.usize(..ends), rng.usize(ends..hosts));
        match rng.u8(..8) {
            0 => world.kill(relay),
            1 => world.stop(relay),
            2 | 3 => world.revive(relay),
            4 => world.hosts[end].paused_until = world.now + trouble.mul_f64(rng.f64() * 0.3),
            5 | 6 if churn => world.hosts[end].resubscribe(),
            7 if churn && world.hosts[end].publishers.is_empty() => world.revive(end),
            _ => {}
        }
        change_paths(&mut world, rng);
    }
    // A neighbour that has restarted, or that runs the first release, finds a node only at home.
    world.network.restore_addresses();
    world.cables().zip(clean).for_each(|(link, clean)| *link = clean);
    for relay in ends..hosts {
        if world.hosts[relay].paused_until == Time::NEVER {
            world.revive(relay);
        }
    }
    world.run_until(3 * MINUTE, |world| {
        (!churn && check_counts(world)) || world.hosts.iter().all(|host| host.logs.is_empty())
    });
    if churn {
        world.finish(MINUTE);
        world.drain();
    } else {
        world.finish_whole(MINUTE);
    }
    world.await_each(|stats| stats.datagram_records == 0);
}
