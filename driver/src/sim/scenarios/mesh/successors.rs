//! A flush must learn of a message that is longer than the log, and that no subscriber got whole.

use super::*;

const LONG: Traffic =
    Traffic { count: 3, lengths: (299_000, 299_000), rest: (u64::MAX, Duration::ZERO) };

/// Host 0 publishing to hosts 1 and 2, of which only the first subscribes.
fn start() -> World {
    let mut world = World::mesh(1, &linked(&[(0, 1, 1), (0, 2, 1)]));
    world.subscribe_with(1, 1, LONG, relay_config());
    world.relay(0, &[1, 2], small(1), LONG);
    world.publisher(0).receivers = 1;
    world
}

/// Lets host 1's subscriber read just past `position`, and waits for the source to hear of that.
fn read_past(world: &mut World, position: u64) {
    world.subscriber(1).resting_until = Time(0);
    assert!(world.run_until(MINUTE, |world| {
        let mut logs = world.hosts[1].logs.iter();
        logs.any(|(_, log)| log.receivers().confirmed().is_some_and(|at| at.0 > position))
    }));
    world.subscriber(1).resting_until = Time::NEVER;
    world.run_for(ms(2000));
    assert_eq!(world.subscriber(1).delivered, 0);
}

/// Kills host 1, and starts it again without its subscriber.
fn lose_subscriber(world: &mut World) {
    world.revive(1);
    world.hosts[1].unsubscribe();
    world.await_status(1, Reach::NoSubscriber, 1);
}

#[test]
fn the_successor_comes_after_a_restarted_node_has_said_that_it_has_no_subscriber() {
    let mut world = start();
    read_past(&mut world, 70_000);
    lose_subscriber(&mut world);
    world.subscribe_with(1, 1, LONG, relay_config());
    world.finish(MINUTE);
    assert_eq!(world.subscriber(1).delivered, 2);
    assert!(world.publisher(0).left_a_gap());
}

#[test]
fn the_successor_on_another_node_joined_in_a_part_of_the_message_that_is_gone() {
    let mut world = start();
    read_past(&mut world, 70_000);
    world.subscribe_with(2, 1, LONG, relay_config());
    world.await_status(2, Reach::Connected, 0);
    read_past(&mut world, 200_000);
    lose_subscriber(&mut world);
    world.finish(MINUTE);
    assert_eq!(world.subscriber(2).delivered, 2);
    assert!(world.publisher(0).left_a_gap());
}
