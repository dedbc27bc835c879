//! Filling a link, sharing it, and not drowning it.

use std::time::Duration;

use super::{Link, Stream, Traffic, World, ms};
use crate::counters::Counter;

const MBIT: f64 = 125_000.0;

/// Hosts 1 and up each send a stream without end into host 0's link.
fn bottleneck(seed: u64, senders: usize, link: Link) -> World {
    let mut world = World::new(seed, 1 + senders);
    world.network.links.fill(Link { bandwidth: None, ..link.clone() });
    world.network.links[0] = link;
    for host in 1..=senders {
        world.subscribe(0, host as i32, Traffic::bulk(u64::MAX));
        world.publish(host, Stream::unicast(0).id(host as i32), Traffic::bulk(u64::MAX));
    }
    world
}

/// The share of the link that each stream's payload takes over the next `time`.
fn shares(world: &mut World, time: Duration) -> Vec<f64> {
    let delivered = |world: &World| {
        world.hosts[0].subscribers.iter().map(|app| app.delivered).collect::<Vec<_>>()
    };
    let before = delivered(world);
    world.run_for(time);
    let capacity = world.network.links[0].bandwidth.unwrap().0 * time.as_secs_f64();
    delivered(world)
        .iter()
        .zip(before)
        .map(|(now, then)| (now - then) as f64 * 1376.0 / capacity)
        .collect()
}

fn link(mbits: f64, round_trip: Duration, queue: Duration, loss: f64) -> Link {
    Link { bandwidth: Some((mbits * MBIT, queue)), loss, ..Link::with_delay(round_trip / 2) }
}

fn dropped_share(world: &World) -> f64 {
    let state = &world.network.links[0].state;
    state.dropped as f64 / state.offered as f64
}

#[test]
fn random_loss_on_a_long_link_costs_little() {
    for (seed, queue) in [(1, ms(50)), (2, ms(50)), (3, ms(10))] {
        let mut world = bottleneck(seed, 1, link(100.0, ms(50), queue, 0.01));
        let used = shares(&mut world, ms(10_000))[0];
        let resent = world.hosts[1].count(Counter::BytesResent) as f64;
        let ratio = resent / world.network.links[0].state.dropped as f64;
        println!(
            "seed {seed}, queue {queue:?}: {used:.3} of the link, resent {ratio:.3} of what was lost"
        );
        assert!(used >= 0.7 && ratio < 2.0);
    }
}

#[test]
fn heavy_random_loss_is_not_taken_for_congestion() {
    for loss in [0.05, 0.2] {
        let mut world = bottleneck(1, 1, link(200.0, ms(2), ms(20), loss));
        let used = shares(&mut world, ms(3000))[0] / (1.0 - loss);
        println!("loss {loss}: {used:.3} of what the link leaves");
        assert!(used >= 0.6);
    }
}

#[test]
fn a_bottleneck_is_filled_without_being_drowned_whatever_its_queue() {
    for (mbits, round_trip, queue) in [
        (2.0, ms(40), ms(100)),
        (10.0, ms(1), ms(20)),
        (100.0, ms(1), ms(2)),
        (100.0, ms(20), ms(3)),
        (100.0, ms(20), ms(1000)),
        (1000.0, ms(1), ms(1)),
    ] {
        let mut world = bottleneck(1, 1, link(mbits, round_trip, queue, 0.0));
        let time = ms(20_000).min(ms(400_000).div_f64(mbits));
        world.run_for(time / 2);
        world.network.links[0].state = Default::default();
        let (used, dropped) = (shares(&mut world, time)[0], dropped_share(&world));
        let longest = world.network.links[0].state.longest_queue;
        println!(
            "{mbits} Mbit/s, {round_trip:?}, queue {queue:?}: used {used:.3}, dropped {dropped:.3}, queued {longest:?}"
        );
        assert!(used >= 0.75 && dropped < 0.05 && longest < ms(150));
    }
}

#[test]
fn a_start_into_a_slow_link_nearby_wastes_little_more_than_the_first_window() {
    for (mbits, queue) in
        [(50.0, ms(5)), (50.0, ms(20)), (50.0, ms(80)), (10.0, ms(200)), (200.0, ms(30))]
    {
        let mut world = bottleneck(1, 1, link(mbits, Duration::from_micros(50), queue, 0.0));
        let used = shares(&mut world, ms(3000))[0];
        let dropped = world.network.links[0].state.dropped;
        println!("{mbits} Mbit/s, queue {queue:?}: used {used:.3}, dropped {dropped} bytes");
        assert!(used >= 0.7 && dropped < 6 << 20);
    }
}

#[test]
fn two_streams_come_to_share_a_bottleneck_fairly() {
    for (round_trip, queue, loss) in
        [(ms(2), ms(3), 0.0), (ms(20), ms(100), 0.0), (ms(50), ms(50), 0.01)]
    {
        let mut world = bottleneck(1, 2, link(50.0, round_trip, queue, loss));
        // The second starts when the first has the link to itself.
        world.publisher(2).resting_until = world.now + ms(3000);
        world.run_for(ms(15_000));
        let shares = shares(&mut world, ms(15_000));
        println!(
            "{round_trip:?}, queue {queue:?}: {shares:.3?}, dropped {:.3}",
            dropped_share(&world)
        );
        let (least, most) = (shares[0].min(shares[1]), shares[0].max(shares[1]));
        assert!(least + most >= 0.75 && most / least < 1.5);
    }
}

#[test]
fn the_rate_follows_a_link_that_changes() {
    let mut world = bottleneck(1, 1, link(20.0, ms(10), ms(20), 0.0));
    for mbits in [200.0, 10.0] {
        world.run_for(ms(2000));
        world.network.links[0].bandwidth = Some((mbits * MBIT, ms(20)));
        world.run_for(ms(3000));
        let used = shares(&mut world, ms(2000))[0];
        assert!(used >= 0.75, "{used} of {mbits} Mbit/s");
    }
}

#[test]
fn a_stalled_or_busy_stream_does_not_starve_others_on_its_endpoint() {
    let mut world = World::new(1, 2);
    world.network.links[0] = link(200.0, ms(1), ms(5), 0.0);
    for id in 0..8 {
        world.subscribe(0, id, Traffic::bulk(u64::MAX));
        world.publish(1, Stream::unicast(0).id(id).term_length(256 << 10), Traffic::bulk(u64::MAX));
    }
    world.subscriber(0).resting_until = world.now + ms(60_000);
    world.run_for(ms(2000));
    let shares = shares(&mut world, ms(3000));
    println!("{shares:.3?}");
    assert!(shares[0] == 0.0 && shares[1..].iter().all(|&share| share > 0.7 / 7.0));
}
