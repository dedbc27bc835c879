//! Starting, pausing, restarting and being cut off.

use termline_log::EndReason;

use super::{Link, MINUTE, Stream, Traffic, World, ms, pair};
use crate::protocol::ImageConfig;
use crate::sim::host::{Host, image_config};

fn steady(count: u64) -> Traffic {
    Traffic { rest: (1, ms(10)), ..Traffic::bulk(count) }
}

#[test]
fn a_publisher_that_starts_first_is_found_within_a_setup_interval() {
    let mut world = World::new(1, 2);
    world.publish(0, Stream::unicast(1), steady(1));
    world.run_for(MINUTE);
    world.subscribe(1, 1, steady(1));
    assert!(world.run_until(ms(105), |world| world.subscriber(1).delivered == 1));
}

#[test]
fn a_pause_of_either_side_loses_nothing_however_long() {
    for (host, pause, ends) in [
        (0, ms(3000), &[EndReason::Closed][..]),
        (1, ms(3000), &[EndReason::Closed]),
        (1, MINUTE, &[EndReason::Closed]),
        (0, MINUTE, &[EndReason::TimedOut, EndReason::Closed]),
    ] {
        let mut world = pair(1, Link::with_delay(ms(1)), steady(500));
        world.run_for(ms(1000));
        world.hosts[host].paused_until = world.now + pause;
        world.finish(2 * MINUTE);
        let subscriber = world.subscriber(1);
        assert_eq!(
            (subscriber.delivered, &subscriber.ends[..]),
            (500, ends),
            "host {host} for {pause:?}"
        );
    }
}

#[test]
fn a_long_partition_is_reported_at_both_ends_and_then_healed() {
    let cuts = Vec::from([ms(1000)..MINUTE]);
    let mut world = pair(1, Link { cuts, ..Link::with_delay(ms(1)) }, steady(5000));
    world.run_for(ms(11_100));
    assert_eq!(world.subscriber(1).ends, [EndReason::TimedOut]);
    assert_eq!(world.publisher(0).log().receivers().count(), 0);
    world.finish(2 * MINUTE);
    assert_eq!(world.subscriber(1).delivered, 5000);
}

#[test]
fn without_rejoin_a_session_that_timed_out_stays_out() {
    let mut world = World::new(1, 2);
    world.network.links[1].cuts.push(ms(1000)..ms(15_000));
    world.subscribe_with(1, 1, steady(5000), ImageConfig { rejoin: false, ..image_config() });
    world.publish(0, Stream::unicast(1), steady(5000));
    world.run_for(MINUTE);
    assert_eq!(world.subscriber(1).ends, [EndReason::TimedOut]);
    assert!(world.hosts[1].logs.is_empty() && world.publisher(0).log().receivers().count() == 0);
}

#[test]
fn a_restarted_receiver_joins_at_once_where_the_sender_is() {
    let mut world = pair(1, Link::with_delay(ms(1)), steady(500));
    world.run_for(ms(1005));
    let before = world.subscriber(1).delivered;
    world.hosts[1] = Host::new(1, 99);
    world.subscribe(1, 1, steady(500));
    world.finish(ms(5000));
    let subscriber = world.subscriber(1);
    assert!((before..before + 3).contains(&subscriber.first), "{subscriber:?} after {before}");
    assert_eq!(subscriber.first + subscriber.delivered, 500);
}

#[test]
fn a_sender_whose_publisher_has_closed_says_when_it_gives_up_on_a_receiver() {
    let cuts = Vec::from([ms(50)..10 * MINUTE]);
    let mut world = pair(1, Link { cuts, ..Link::with_delay(ms(1)) }, steady(10));
    world.hosts[0].publishers[0].flushes = false;
    world.run_for(MINUTE);
    let [warning] = &world.hosts[0].warnings[..] else { panic!("{:?}", world.hosts[0].warnings) };
    assert!(warning.contains("may lack the session's end"), "{warning}");
}
