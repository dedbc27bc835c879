//! Destinations that join, leave, return and restart.

use super::*;

#[test]
fn a_newcomer_joins_within_a_few_round_trips_and_a_shared_link_carries_the_data_once() {
    for released in [None, Some(1), Some(2)] {
        let mut world = fork();
        world.network.released.extend(released);
        let topic = world.run_topic(&[(3, LOSSLESS)]);
        world.listen(&topic, 4, LOSSLESS);
        world.want(&topic, &[(3, LOSSLESS), (4, LOSSLESS)]);
        let wait = world.time_to_deliver(4);
        assert!(wait < ms(15), "{wait:?}");
        let [all, (first, lost)] = world.finish_topic([3, 4]);
        assert!(all == (0, 0) && first > 100 && lost == 0);
        let carried = world.link(0, 1).state.offered as u64;
        assert!(carried < STEADY.count * 1150, "{carried}");
    }
}

#[test]
fn a_destination_that_is_added_while_none_is_joined_starts_at_the_live_end() {
    let mut world = fork();
    let topic = world.open_topic(small(1), STEADY);
    world.want(&topic, &[(3, DROPPABLE)]);
    world.run_for(ms(1005));
    assert_eq!(world.publisher(0).sent, 707);
    world.listen(&topic, 4, LOSSLESS);
    world.want(&topic, &[(3, DROPPABLE), (4, LOSSLESS)]);
    assert_eq!(world.finish_topic([4]), [(707, 0)]);
}

#[test]
fn a_flush_counts_subscribers_that_took_everything_and_left() {
    for (first, last) in [(2, 3), (3, 4), (3, 2)] {
        let mut world = fork();
        let topic = world.open_topic(small(1), few(3));
        [first, last].into_iter().for_each(|host| world.listen(&topic, host, LOSSLESS));
        world.want(&topic, &[(first, LOSSLESS), (last, LOSSLESS)]);
        assert!(world.run_until(MINUTE, |world| world.subscriber(first).delivered == 3));
        // The catalogue is quicker than the verdict.
        for (host, rest) in [(first, &[(last, LOSSLESS)][..]), (last, &[])] {
            world.hosts[host].unsubscribe();
            world.want(&topic, rest);
            world.run_for(ms(20));
            assert_eq!(world.has_source(), !rest.is_empty());
            assert_eq!(world.publisher(0).tallied(), Some(2));
        }
        let all = topic.log.params().start_position..topic.log.tail().position;
        assert_eq!(
            (topic.log.receivers().having_all_of(all), topic.log.receivers().count()),
            (2, 0)
        );
        world.drain();
    }
}

#[test]
fn nothing_is_sent_to_a_removed_destination_even_if_it_gives_no_verdict() {
    let mut world = fork();
    let topic = world.run_topic(&[(3, LOSSLESS), (4, LOSSLESS)]);
    world.want(&topic, &[(3, LOSSLESS)]);
    world.run_for(ms(2100));
    let carried = world.link(2, 4).state.offered;
    assert_eq!(world.count_notices(ms(3000)), 0);
    assert_eq!((world.link(2, 4).state.offered, topic.log.receivers().count()), (carried, 1));
    world.hosts[4].unsubscribe();
    assert_eq!(world.finish_topic([3]), [(0, 0)]);
}

#[test]
fn a_later_source_goes_on_at_a_destination_that_remembers_the_earlier() {
    // The longer outage outlasts the destination's image.
    for outage in [ms(3000), ms(40_000)] {
        let mut world = fork();
        let traffic = Traffic { count: 5000, rest: (1, ms(10)), ..STEADY };
        let topic = world.open_topic(small(1), traffic);
        world.listen(&topic, 3, LOSSLESS);
        world.want(&topic, &[(3, LOSSLESS)]);
        for _ in 0..12 {
            world.run_for(ms(100));
            world.revive(1);
        }
        world.run_for(ms(1000));
        world.cut(2, 3, outage);
        world.run_for(ms(2000));
        world.want(&topic, &[]);
        world.run_for(ms(1));
        assert!(!world.has_source());
        world.run_for(outage);
        world.want(&topic, &[(3, LOSSLESS)]);
        let wait = world.time_to_deliver(3);
        assert!(wait < ms(30), "{wait:?}");
        let [(first, lost)] = world.finish_topic([3]);
        assert!(first == 0 && lost > 0 && lost + world.subscriber(3).delivered == traffic.count);
    }
}

#[test]
fn a_later_source_serves_a_new_subscriber_where_the_last_one_left() {
    let mut world = fork();
    let topic = world.run_topic(&[(3, LOSSLESS)]);
    world.hosts[3].unsubscribe();
    world.want(&topic, &[]);
    world.run_for(ms(1000));
    assert!(!world.has_source());
    let next = world.publisher(0).sent;
    world.listen(&topic, 3, LOSSLESS);
    world.want(&topic, &[(3, LOSSLESS)]);
    assert_eq!(world.finish_topic([3]), [(next, 0)]);
}

#[test]
fn a_subscriber_that_reattaches_gets_no_repeat_and_is_told_of_any_loss() {
    // How long it is away, whether the catalogue notices, and whether it then loses messages.
    let cases = [(ms(2000), false, false), (ms(30), true, false), (ms(2000), true, true)];
    for (away, noticed, loses) in cases {
        let mut world = fork();
        let traffic = Traffic { count: 1000, rest: (2, ms(10)), ..STEADY };
        let topic = world.open_topic(small(1), traffic);
        world.listen(&topic, 3, LOSSLESS);
        world.want(&topic, &[(3, LOSSLESS)]);
        world.run_for(ms(1005));
        let app = world.crash(3);
        if noticed {
            world.want(&topic, &[]);
            assert!(world.run_until(ms(300), |world| !world.has_source()));
        }
        world.run_for(away);
        world.reattach(&topic, 3, app);
        world.want(&topic, &[(3, LOSSLESS)]);
        let [(_, lost)] = world.finish_topic([3]);
        assert_eq!((lost > 0, lost + world.subscriber(3).delivered), (loses, traffic.count));
    }
}

#[test]
fn a_dead_node_delays_nobody_who_joins_or_leaves() {
    // The link to it has yet to go down, or is down.
    for dead_for in [ms(0), ms(3000)] {
        let mut world = fork();
        let traffic = Traffic { count: 800, lengths: (10, 10), rest: (1, ms(10)) };
        let topic = world.open_topic(small(1), traffic);
        world.listen(&topic, 4, LOSSLESS);
        world.want(&topic, &[(4, LOSSLESS)]);
        world.run_for(ms(100));
        world.cut(2, 4, ms(6000));
        world.run_for(dead_for);
        world.listen(&topic, 3, LOSSLESS);
        world.want(&topic, &[(3, LOSSLESS), (4, LOSSLESS)]);
        let wait = world.time_to_deliver(3);
        assert!(wait < ms(150), "{wait:?}");
        world.run_for(ms(50));
        assert_eq!(topic.log.receivers().count(), 2);
        world.hosts[3].unsubscribe();
        world.want(&topic, &[(4, LOSSLESS)]);
        world.run_for(ms(20));
        assert_eq!(topic.log.receivers().count(), 1);
        assert_eq!(world.finish_topic([4]), [(0, 0)]);
    }
}

#[test]
fn a_quiet_topic_sets_no_timer_and_asks_an_absent_node_once_a_second() {
    let steps = |world: &mut World| {
        let mut steps = 0;
        world.run_for(ms(3000));
        world.run_until(ms(10_000), |_| (steps += 1, false).1);
        steps
    };
    let mut plain = fork();
    plain.connect(0, &[3], small(1), few(3));
    plain.publisher(0).open_until = Time::NEVER;
    let usual = steps(&mut plain);

    for lossless in [LOSSLESS, DROPPABLE] {
        let mut world = fork();
        let topic = world.open_topic(small(1), few(3));
        world.listen(&topic, 3, lossless);
        world.want(&topic, &[(3, lossless)]);
        let steps = steps(&mut world);
        assert!(steps < usual + 20, "{steps} {usual}");
        assert_eq!(world.count_notices(ms(10_000)), 0);
        world.want(&topic, &[(3, lossless), (4, lossless)]);
        world.run_for(ms(3000));
        assert_eq!(world.count_notices(ms(10_000)), 10);
        world.want(&topic, &[(3, lossless)]);
        assert_eq!(world.count_notices(ms(10_000)), 0);
    }
}
