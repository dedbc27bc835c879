//! Each reason for having no circuit reaches the publisher, and passes.

use super::*;

#[test]
fn a_full_relay_refuses_a_circuit_until_another_has_closed() {
    let mut world = World::mesh(1, &linked(&LINE));
    world.node(2).limits.relay_memory = small(1).params.file_length() as u64;
    world.revive(2);
    world.connect(1, &[3], small(1), paced(3000));
    world.run_for(ms(1000));
    world.connect(0, &[3], small(2), paced(100));
    world.await_status(3, Reach::RelayFull, 2);
    assert_eq!(world.publisher(0).sent, 0);
    world.finish_whole(ms(5000));
}

#[test]
fn the_hop_limit_stops_a_bind_between_nodes_that_disagree() {
    let costs = |one, two| linked(&[(0, 1, 1), (1, 2, 1), (1, 3, one), (2, 3, two)]);
    let mut world = World::mesh(1, &costs(9, 1));
    world.reload(2, &costs(1, 9));
    world.connect(0, &[3], small(1), paced(100));
    world.await_status(3, Reach::HopLimit, 2);
    world.run_for(ms(500));
    assert!(world.hosts[1].warnings[0].contains("n2 has another topology"));
    world.reload(2, &costs(9, 1));
    world.finish_whole(ms(2000));
}

#[test]
fn with_no_route_the_publisher_is_held_back_and_keeps_its_receiver() {
    let mut world = World::mesh(1, &linked(&LINE));
    world.connect(0, &[3], small(1), Traffic::bulk(2000));
    assert!(world.run_until(MINUTE, |world| world.publisher(0).sent > 500));
    world.cut(2, 1, ms(20_000));
    world.await_status(3, Reach::NoRoute, 0);
    assert!(
        !world.run_until(ms(15_000), |world| world.publisher(0).log().receivers().count() != 1)
    );
    assert!(world.publisher(0).sent < 1000);
    world.finish_whole(ms(6000));
}

#[test]
fn a_subscriber_that_comes_late_is_found() {
    let mut world = World::mesh(1, &linked(&LINE));
    world.relay(0, &[3], small(1), paced(100));
    world.await_status(3, Reach::NoSubscriber, 3);
    world.run_for(ms(5000));
    world.subscribe(3, 1, paced(100));
    world.finish_whole(ms(400));
}

#[test]
fn a_subscriber_that_does_not_rejoin_stops_being_waited_for() {
    let mut world = World::mesh(1, &linked(&LINE));
    world.subscribe_with(3, 1, paced(1000), ImageConfig { rejoin: false, ..image_config() });
    world.relay(0, &[3], small(1), paced(1000));
    world.run_for(ms(200));
    world.cut(1, 2, ms(12_000));
    world.run_for(ms(12_000));
    world.await_status(3, Reach::NoSubscriber, 3);
    assert_eq!(world.publisher(0).log().receivers().count(), 0);
}

#[test]
fn a_destination_without_resources_does_not_hold_up_the_others() {
    let mut world = World::mesh(1, &linked(&FORK));
    world.hosts[4].max_term_length = 0;
    world.connect(0, &[3, 4], small(1), paced(1000));
    world.publisher(0).receivers = 1;
    world.await_status(4, Reach::NoResources, 4);
    assert!(world.run_until(ms(1500), |world| world.subscriber(3).is_done()));
    world.drain();
}
