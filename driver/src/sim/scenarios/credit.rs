//! Many streams to one endpoint, whose socket buffer they share.

use std::time::Duration;

use super::{Link, Stream, Traffic, World, ms};
use crate::protocol::ImageConfig;
use crate::sim::host::image_config;

const BUFFER: usize = 256 << 10;
/// Bytes per second.
const RATE: f64 = 50e6;

/// Busy streams into a link that queues for `queue`, each with the whole buffer for its window.
fn busy_streams(streams: i32, round_trip: Duration, queue: Duration, loss: f64) -> World {
    let mut world = World::new(1, 2);
    world.network.links.fill(Link { loss, ..Link::with_delay(round_trip / 2) });
    world.network.links[0].bandwidth = Some((RATE, queue));
    let config = ImageConfig { window: Some(BUFFER), buffer: BUFFER, ..image_config() };
    for id in 0..streams {
        world.subscribe_with(0, id, Traffic::bulk(u64::MAX), config);
        world.publish(1, Stream::unicast(0).id(id).term_length(128 << 10), Traffic::bulk(u64::MAX));
    }
    world
}

/// The share of the link that each stream's payload has taken.
fn shares(world: &World) -> Vec<f64> {
    let capacity = RATE * world.elapsed().as_secs_f64();
    world.hosts[0].subscribers.iter().map(|app| app.delivered as f64 * 1376.0 / capacity).collect()
}

#[test]
fn streams_take_turns_and_together_never_overflow_the_buffer() {
    // The link stands for a slow reader of a socket that holds twice what it grants.
    let queue = Duration::from_secs_f64(2.0 * BUFFER as f64 / RATE);
    let mut world = busy_streams(24, Duration::from_micros(50), queue, 0.0);
    world.run_for(ms(1000));
    assert_eq!(world.network.links[0].state.dropped, 0);
    let shares = shares(&world);
    assert!(shares.iter().all(|&share| share > 0.6 / 24.0), "{shares:.3?}");
}

#[test]
fn streams_on_a_long_path_are_not_held_to_one_buffer() {
    // One buffer for each round trip would be a tenth of the link.
    let mut world = busy_streams(24, ms(50), ms(50), 0.0);
    world.run_for(ms(2000));
    assert!(shares(&world).iter().sum::<f64>() > 0.6, "{:.3?}", shares(&world));
}

#[test]
fn lost_probes_and_stalled_subscribers_do_not_use_up_the_shared_credit() {
    let mut world = busy_streams(8, ms(1), ms(10), 0.2);
    let forever = world.now + ms(60_000);
    world.hosts[0].subscribers[..6].iter_mut().for_each(|app| app.resting_until = forever);
    world.run_for(ms(1500));
    assert!(shares(&world)[6..].iter().all(|&share| share > 0.1), "{:.3?}", shares(&world));
}
