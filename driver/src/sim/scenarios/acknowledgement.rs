//! What flow control costs, and what a flush means.

use std::time::Duration;

use super::{Link, MINUTE, Stream, Traffic, World, ms, pair};
use crate::counters::Counter;

fn control_datagrams(world: &World) -> u64 {
    world.hosts.iter().map(|host| host.count(Counter::ControlSent)).sum()
}

#[test]
fn control_is_under_two_percent_of_a_bulk_transfer() {
    for (delay, rate) in [(Duration::from_micros(20), 1.25e9), (ms(1), 1.25e8), (ms(25), 1.25e7)] {
        let link = Link { bandwidth: Some((rate, ms(50))), ..Link::with_delay(delay) };
        let mut world = pair(1, link, Traffic::bulk(60_000));
        world.finish(MINUTE);
        let share =
            control_datagrams(&world) as f64 / world.hosts[0].count(Counter::DataSent) as f64;
        assert!(share < 0.02, "{share} at a delay of {delay:?}");
    }
}

#[test]
fn acknowledgements_are_piggybacked_on_data_going_the_other_way() {
    let control_with = |streams: &[(usize, usize)]| {
        let mut world = World::new(1, 2);
        let traffic = Traffic { lengths: (32, 32), rest: (1, ms(5)), ..Traffic::bulk(1000) };
        for &(from, to) in streams {
            world.subscribe(to, 1, traffic);
            world.publish(from, Stream::unicast(to), traffic);
            // Host 1 sends just after each of host 0's messages has come, as a reply would.
            world.publisher(from).resting_until =
                world.now + ms(100) + Duration::from_micros(550) * from as u32;
        }
        world.finish(MINUTE);
        (world.hosts[1].count(Counter::AcksPiggybacked), world.hosts[0].count(Counter::ControlSent))
    };
    let (alone, answered) = (control_with(&[(0, 1)]), control_with(&[(0, 1), (1, 0)]));
    // Without reverse traffic, host 0 has to probe after each message. With it, host 0 only answers
    // host 1's probes.
    assert!(alone.0 == 0 && alone.1 >= 1000, "{alone:?}");
    assert!(answered.0 >= 1000 && answered.1 < 1100, "{answered:?}");
}

#[test]
fn a_new_stream_is_held_back_only_when_its_subscriber_falls_behind() {
    let mut world = pair(1, Link::with_delay(ms(1)), Traffic::bulk(20_000));
    world.subscriber(1).resting_until = world.now + MINUTE;
    world.run_for(ms(30));
    let whole_window = world.publisher(0).log().head().0;
    assert!(whole_window > (4 << 20) - 1408 && whole_window <= 4 << 20, "{whole_window}");

    // A stalled stream neither times out nor chatters.
    let before = control_datagrams(&world);
    world.run_for(ms(30_000));
    assert_eq!(world.publisher(0).log().head().0, whole_window);
    assert!(control_datagrams(&world) - before < 30 * 25);
    world.finish(MINUTE);
    assert_eq!(world.subscriber(1).delivered, 20_000);
}

#[test]
fn a_flush_returns_as_soon_as_the_subscriber_has_taken_everything() {
    let mut world = pair(1, Link::with_delay(ms(1)), Traffic::bulk(10));
    let taken = world.now + ms(1234);
    world.subscriber(1).resting_until = taken;
    world.finish(MINUTE);
    assert_eq!(world.publisher(0).flushed_at, Some(taken + ms(1)));
}

#[test]
fn a_quiet_stream_costs_two_datagrams_a_second() {
    let mut world =
        pair(1, Link::with_delay(ms(1)), Traffic { rest: (1, 2 * MINUTE), ..Traffic::bulk(2) });
    world.run_for(ms(1500));
    let before = control_datagrams(&world);
    world.run_for(MINUTE);
    assert_eq!(control_datagrams(&world) - before, 120);
}
