//! Which nodes hold a topic's publisher back, and for how long.

use super::*;

/// What is left of [`STEADY`] after [`World::run_topic`], if nothing holds it back.
const UNHINDERED: Duration = Duration::from_millis(3785);

#[test]
fn a_lossless_node_holds_the_publisher_back_and_for_the_timeout_when_it_is_cut_off() {
    let limited = Some(FlowControl::Min { tag: None, min_size: 0, timeout: Some(ms(2000)) });
    // The flow control, the outage, and for how long that holds the publisher.
    let cases = [(None, 10_000, 10_000), (None, 45_000, 31_500), (limited, 10_000, 3500)];
    for (flow, outage, held) in cases {
        let mut world = fork();
        let topic = Topic { flow, ..world.open_topic(small(1), STEADY) };
        [3, 4].into_iter().for_each(|host| world.listen(&topic, host, LOSSLESS));
        world.want(&topic, &[(3, LOSSLESS), (4, LOSSLESS)]);
        world.run_for(ms(205));
        world.cut(2, 4, ms(outage));
        let delay = world.time_to_publish(&topic) - UNHINDERED;
        assert!(delay.abs_diff(ms(held)) < ms(800), "{delay:?}");
        let [other, (_, lost)] = world.finish_topic([3, 4]);
        assert_eq!((other, lost > 0), ((0, 0), held < outage));
        assert_eq!(lost + world.subscriber(4).delivered, STEADY.count);
    }
}

#[test]
fn a_droppable_node_never_holds_the_publisher_back() {
    let troubles: [fn(&mut World); 3] = [
        |world| world.cut(2, 4, ms(6000)),
        |world| world.link(2, 4).bandwidth = Some((2e5, ms(20))),
        |world| world.hosts[4].paused_until = world.now + ms(1000),
    ];
    let others: [&[_]; 3] = [&[], &[(3, LOSSLESS)], &[(3, DROPPABLE)]];
    for (index, trouble) in troubles.into_iter().enumerate() {
        for (other, released) in others.into_iter().flat_map(|it| [(it, None), (it, Some(2))]) {
            let mut world = fork();
            world.network.released.extend(released);
            let topic = world.run_topic(&[other, &[(4, DROPPABLE)]].concat());
            trouble(&mut world);
            let time = world.time_to_publish(&topic);
            assert_eq!(time, UNHINDERED, "trouble {index} with {other:?} and {released:?}");
            let [(_, lost)] = world.finish_topic([4]);
            assert!(lost > 0 && lost + world.subscriber(4).delivered == STEADY.count);
            assert!(other.is_empty() || world.subscriber(3).delivered == STEADY.count);
        }
    }
}

#[test]
fn a_droppable_node_that_was_overtaken_gets_the_last_messages() {
    let mut world = fork();
    let topic = world.open_topic(small(1), Traffic::bulk(2000));
    world.publisher(0).resting_until = world.now + ms(100);
    world.listen(&topic, 3, DROPPABLE);
    world.want(&topic, &[(3, DROPPABLE)]);
    // The burst takes no time at all, but for the source's looks at the log.
    let time = world.time_to_publish(&topic);
    assert!(time < ms(102), "{time:?}");
    let [(first, lost)] = world.finish_topic([3]);
    let delivered = world.subscriber(3).delivered;
    assert!(first == 0 && delivered > 0 && lost + delivered == 2000, "{lost} {delivered}");
}

#[test]
fn a_node_holds_the_publisher_back_only_while_it_has_a_lossless_subscriber() {
    let mut world = fork();
    let topic = world.run_topic(&[(3, LOSSLESS)]);
    world.subscriber(3).resting_until = world.now + ms(10_000);
    world.run_for(ms(2000));
    assert!(world.publisher(0).sent < 500);
    world.want(&topic, &[(3, DROPPABLE)]);
    assert!(world.time_to_publish(&topic) < UNHINDERED);
    let [(_, lost)] = world.finish_topic([3]);
    assert!(lost > 0);
}
