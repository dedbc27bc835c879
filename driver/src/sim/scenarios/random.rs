//! Seeded runs of every kind of channel through every kind of fault.
//!
//! `TERMLINE_SIM_SEEDS=10000` runs more seeds, and `TERMLINE_SIM_SEEDS=41..42` just one.

use std::panic::catch_unwind;
use std::time::Duration;

use fastrand::Rng;
use termline_client::service::FlowControl;
use termline_log::{EndReason, LogKind, Position};

use super::{Link, MINUTE, Stream, Traffic, World, ms};
use crate::protocol::{Destinations, ImageConfig};
use crate::sim::apps::FAR_START;
use crate::sim::host::{
    CONTROL_GROUP, DATA_GROUP, ENDPOINT, SECOND_ENDPOINT, SENDING, address, image_config,
};

#[test]
fn every_message_arrives_once_and_in_order_or_is_reported_lost() {
    for_each_seed(|seed| drop(run(seed)));
}

#[test]
fn every_message_is_accounted_for_while_hosts_restart_and_subscribers_come_and_go() {
    for_each_seed(run_with_churn);
}

pub(super) fn for_each_seed(run: fn(u64)) {
    for_seeds(300, run);
}

/// Runs as many seeds as are asked for, or else `usual`.
pub(super) fn for_seeds(usual: u64, run: fn(u64)) {
    let given = std::env::var("TERMLINE_SIM_SEEDS").unwrap_or(usual.to_string());
    let (first, end) = given.split_once("..").unwrap_or(("0", &given));
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();
    let failed: Vec<_> =
        seeds.filter(|&seed| catch_unwind(|| run(seed)).is_err()).take(5).collect();
    assert!(failed.is_empty(), "seeds {failed:?} failed; TERMLINE_SIM_SEEDS=N..N+1 runs one again");
}

#[test]
fn a_message_that_is_given_up_and_sent_again_is_not_counted_as_lost() {
    [3354, 7853].into_iter().for_each(|seed| drop(run(seed)));
}

#[test]
fn a_seed_always_gives_the_same_run() {
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

/// Returns an account of the run.
fn run(seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let mut world = World::new(seed, 4);
    // Some troubles outlast every timeout.
    let trouble = pick(rng, [ms(200), ms(2000), ms(25_000)]);
    let clean: Vec<_> = (0..4).map(|_| clean_link(rng)).collect();
    world.network.links = clean.iter().map(|link| faulty(link.clone(), trouble, rng)).collect();
    let lossless = set_up(&mut world, trouble, rng);

    for _ in 0..4 {
        world.run_for(trouble / 4);
        if rng.u8(..6) == 0 {
            world.hosts[rng.usize(..4)].paused_until = world.now + trouble.mul_f64(rng.f64() * 0.6);
        }
        change_paths(&mut world);
    }
    world.network.links = clean;
    world.finish(2 * MINUTE);

    for subscriber in world.hosts.iter().flat_map(|host| &host.subscribers) {
        // A session that times out in the middle of a message resumes after it.
        let timeouts = subscriber.ends.len() as u64 - 1;
        assert!(
            !lossless || (subscriber.first == 0 && subscriber.lost <= timeouts),
            "{subscriber:?}"
        );
    }
    let released =
        world.run_until(MINUTE, |world| world.hosts.iter().all(|host| host.logs.is_empty()));
    assert!(released, "a log is still held: {:#?}", world.hosts);
    format!("{:?} {:?}", world.elapsed(), world.hosts)
}

fn run_with_churn(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let mut world = World::new(seed, 4);
    let trouble = pick(rng, [ms(200), ms(2000), ms(25_000)]);
    let clean: Vec<_> = (0..4).map(|_| clean_link(rng)).collect();
    world.network.links = clean.iter().map(|link| faulty(link.clone(), trouble, rng)).collect();
    set_up(&mut world, trouble, rng);
    // Sessions stay open for long enough that every newcomer must have found them.
    let open_until = world.now + trouble + ms(20_000);

    for round in 0..8 {
        for host in &mut world.hosts {
            host.publishers.iter_mut().for_each(|app| app.open_until = open_until);
        }
        world.run_for(trouble / 8);
        change_paths(&mut world);
        let host = rng.usize(..4);
        match rng.u8(..3) {
            _ if round == 7 => {}
            0 => world.hosts[host].resubscribe(),
            1 => {
                for (stream, traffic) in world.hosts[host].restart(rng.u64(..)) {
                    world.publish(host, stream, traffic);
                }
            }
            _ => {}
        }
    }
    world.network.links = clean;
    let released =
        world.run_until(3 * MINUTE, |world| world.hosts.iter().all(|host| host.logs.is_empty()));
    assert!(released, "a log is still held: {:#?}", world.hosts);
    world.finish(MINUTE);
    for subscriber in world.hosts.iter().flat_map(|host| &host.subscribers) {
        assert!(subscriber.ends.contains(&EndReason::Closed), "{subscriber:?}");
    }
}

/// Sometimes gives a new address to a socket that no channel names, or cuts one of a host's two paths.
fn change_paths(world: &mut World) {
    let (host, moves) = (world.rng.usize(..4), world.rng.bool());
    let destinations = world.hosts[0].streams.first().map(|(it, _)| &it.config.destinations);
    match destinations {
        _ if world.hosts[host].merges && !moves => {
            let socket = pick(&mut world.rng, [ENDPOINT, SECOND_ENDPOINT]);
            world.network.unplugged = [world.network.address_of(host, socket)].into();
        }
        Some(Destinations::Dynamic | Destinations::Multicast(_)) if moves && host > 0 => {
            world.network.change_address(host, ENDPOINT);
        }
        Some(Destinations::Dynamic) => {}
        _ if moves => world.network.change_address(host, SENDING),
        _ => {}
    }
}

/// Returns whether nothing may be lost.
pub(super) fn set_up(world: &mut World, trouble: Duration, rng: &mut Rng) -> bool {
    let reliable = rng.u8(..8) > 0;
    let window = pick(rng, [Some(4096), Some(100_000), None]);
    let buffer = pick(&mut world.rng, [4096, 212_992, 4 << 20]);
    let config = ImageConfig { window, buffer, reliable, ..image_config() };
    mix_releases(world);
    let mut connect =
        |world: &mut World, from: usize, to: &[usize], id: i32, destinations, flow| {
            let (mut stream, traffic) =
                random_stream(Stream::to(destinations).id(id), trouble, rng);
            stream.config.flow = flow;
            stream.params.wire_aligned = stream.config.mtu == 1440;
            world.publish(from, stream, traffic);
            world.hosts[from].publishers.last_mut().unwrap().receivers = to.len();
            for &host in to {
                world.subscribe_with(host, id, traffic, config);
                let rest = (rng.u64(1..200), pick(rng, [ms(0), ms(0), ms(1), ms(20)]));
                world.hosts[host].subscribers.last_mut().unwrap().rest = rest;
            }
        };
    let unicast = |host| Destinations::Unicast(address(host, ENDPOINT));
    let (group, max) = ([1, 2, 3], FlowControl::Max);
    let flow =
        pick(&mut world.rng, [max, FlowControl::Min { tag: None, min_size: 0, timeout: None }]);
    let kind = world.rng.u8(..8);
    match kind {
        0..=2 => connect(world, 0, &[1], 1, unicast(1), max),
        3 => [(0, 1), (1, 0)]
            .into_iter()
            .for_each(|(from, to)| connect(world, from, &[to], 1, unicast(to), max)),
        4 => [(0, 1), (0, 2), (2, 3)]
            .into_iter()
            .for_each(|(from, id)| connect(world, from, &[1], id, unicast(1), max)),
        5 => {
            let mut listed = Vec::from(group.map(|host| address(host, ENDPOINT)));
            world.hosts[1].merges = world.rng.bool();
            listed.extend(world.hosts[1].merges.then_some(address(1, SECOND_ENDPOINT)));
            connect(world, 0, &group, 1, Destinations::Manual(listed), flow);
        }
        6 => {
            world.hosts[1].merges = world.rng.bool();
            group.iter().for_each(|&host| world.hosts[host].answer_to(address(0, SENDING)));
            connect(world, 0, &group, 1, Destinations::Dynamic, flow);
        }
        _ => {
            group.iter().for_each(|&host| world.hosts[host].answer_to(CONTROL_GROUP));
            connect(world, 0, &group, 1, Destinations::Multicast(DATA_GROUP), flow);
        }
    }
    reliable && (kind <= 4 || (flow != max && trouble < ms(3000)))
}

/// Lets none, some or all of the hosts run the first release.
pub(super) fn mix_releases(world: &mut World) {
    let share = pick(&mut world.rng, [0.0, 0.0, 0.4, 0.4, 1.0]);
    world.network.released = (0..world.hosts.len()).filter(|_| world.rng.f64() < share).collect();
}

pub(super) fn random_stream(
    mut stream: Stream,
    trouble: Duration,
    rng: &mut Rng,
) -> (Stream, Traffic) {
    let (params, config) = (&mut stream.params, &mut stream.config);
    params.kind = pick(rng, [LogKind::Exclusive, LogKind::Shared]);
    params.term_length = pick(rng, [64 << 10, 64 << 10, 256 << 10]);
    params.initial_term_id = pick(rng, [0, i32::MAX - 2, -3]);
    params.start_position = Position(pick(rng, [0, 0, FAR_START]));
    config.mtu = pick(rng, [256, 1408, 1408, 1440, 8192]);
    config.grows = config.mtu == 1408;
    params.max_frame = config.mtu / 64 * 64;
    // Only an exclusive publication takes messages longer than a term.
    let long = if params.kind == LogKind::Exclusive { (300_000, 20) } else { (24_000, 150) };
    let (longest, most) = pick(rng, [(40, 6000), (2000, 1500), (24_000, 150), long]);
    let (count, bursts) = (rng.u64(1..most), rng.u64(1..40));
    let rest = (count.div_ceil(bursts), trouble.mul_f64(rng.f64() * 1.5 / bursts as f64));
    (stream, Traffic { count, lengths: (0, longest), rest })
}

pub(super) fn clean_link(rng: &mut Rng) -> Link {
    let delay = Duration::from_micros(pick(rng, [10, 200, 2000, 30_000]));
    let bandwidth =
        rng.bool().then(|| (pick(rng, [5e5, 1e7, 1e8]), pick(rng, [ms(1), ms(20), ms(200)])));
    let route = pick(rng, [None, Some(1472), Some(1392), Some(8972)]);
    Link { delay, bandwidth, route, ..Link::default() }
}

pub(super) fn faulty(link: Link, trouble: Duration, rng: &mut Rng) -> Link {
    let cuts = (0..pick(rng, [0, 0, 1, 2])).map(|_| {
        let start = trouble.mul_f64(rng.f64() * 0.5);
        start..start + trouble.mul_f64(rng.f64() * 0.7)
    });
    Link {
        cuts: cuts.collect(),
        // The route changes when the trouble ends, and it may claim more than the path carries.
        route: pick(rng, [link.route, link.route, Some(1232), Some(65_508)]),
        mtu: pick(rng, [None, None, None, None, Some(600), Some(1400), Some(4000)]),
        loss: pick(rng, [0.0, 0.01, 0.05, 0.3]),
        burst: (pick(rng, [0.0, 0.01]), 20.0),
        duplication: pick(rng, [0.0, 0.1]),
        reordering: (pick(rng, [0.0, 0.02, 0.5]), pick(rng, [link.delay / 2, ms(5), ms(300)])),
        ..link
    }
}

pub(super) fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}
