//! Where the first destinations start, and how long they are waited for.

use termline_log::{LogKind, Writer};

use super::*;

#[test]
fn expected_nodes_get_all_of_a_publication_that_closed_before_they_listened() {
    for released in [None, Some(2)] {
        let mut world = fork();
        world.network.released.extend(released);
        let topic = world.open_topic(small(1), few(3));
        world.want(&topic, &[(2, DROPPABLE), (3, LOSSLESS), (4, LOSSLESS)]);
        world.publisher(0).flushes = false;
        world.close_topic();
        for (host, lossless, delay) in [(3, LOSSLESS, 1), (2, DROPPABLE, 30), (4, LOSSLESS, 2000)] {
            world.run_for(ms(delay));
            assert!(topic.log.ended().is_some());
            world.listen(&topic, host, lossless);
        }
        world.finish_whole(ms(100));
        assert_eq!(world.hosts[0].warnings, [""; 0]);
    }
}

#[test]
fn a_flush_waits_for_the_expected_subscribers_and_counts_each_once() {
    let mut world = fork();
    let topic = world.open_topic(small(1), few(3));
    world.listen(&topic, 3, LOSSLESS);
    world.want(&topic, &[(3, LOSSLESS), (4, LOSSLESS)]);
    world.run_for(ms(300));
    assert_eq!(topic.log.receivers().count_at(topic.log.tail().position).pending, 2);
    world.listen(&topic, 4, LOSSLESS);
    world.run_until(ms(300), |world| {
        assert_eq!((topic.log.receivers().count(), world.publisher(0).tallied()), (2, Some(2)));
        false
    });
    let all = topic.log.params().start_position..topic.log.tail().position;
    assert_eq!(topic.log.receivers().having_all_of(all), 2);
    assert_eq!(world.finish_topic([3, 4]), [(0, 0); 2]);
}

#[test]
fn an_expected_node_whose_first_bind_breaks_misses_nothing() {
    let mut world = World::mesh(1, &linked(&[(0, 1, 1), (1, 3, 1), (0, 2, 1)]));
    let topic = world.open_topic(small(1), Traffic::bulk(1000));
    [2, 3].into_iter().for_each(|host| world.listen(&topic, host, LOSSLESS));
    world.want(&topic, &[(2, LOSSLESS), (3, LOSSLESS)]);
    world.run_for(ms(2));
    world.cut(1, 3, ms(4000));
    assert_eq!(world.finish_topic([2, 3]), [(0, 0); 2]);
}

#[test]
fn a_node_that_never_listens_is_waited_for_only_so_long() {
    // Whether it is lossless, the messages, when it is retargeted away, and how long it is waited for.
    let cases = [
        (LOSSLESS, 3, None, ms(5000)),
        (LOSSLESS, 3, Some(ms(700)), ms(700)),
        (DROPPABLE, 3, None, ms(100)),
        (DROPPABLE, 1000, None, ms(0)),
    ];
    for (lossless, count, removed, wait) in cases {
        let mut world = fork();
        let (topic, start) = (world.open_topic(small(1), Traffic::bulk(count)), world.now);
        world.listen(&topic, 3, LOSSLESS);
        world.want(&topic, &[(3, LOSSLESS), (4, lossless)]);
        if let Some(delay) = removed {
            world.run_for(delay);
            world.want(&topic, &[(3, LOSSLESS)]);
        }
        world.time_to_deliver(3);
        assert!((wait..wait + ms(20)).contains(&(world.now - start)), "{:?}", world.now - start);
        assert_eq!(world.finish_topic([3]), [(0, 0)]);
        let warned = world.hosts[0].warnings.iter().filter(|it| it.contains("node n4 subscribes"));
        assert_eq!(warned.count(), usize::from(wait == ms(5000)));
    }
}

#[test]
fn a_running_publication_is_sent_from_its_tail_and_history_only_to_who_asks() {
    let mut world = fork();
    let topic = world.open_topic(small(1), STEADY);
    world.run_for(ms(1005));
    let next = world.publisher(0).sent;
    world.want(&topic, &[(3, LOSSLESS), (4, LOSSLESS)]);
    world.listen_from_earliest(&topic, 4);
    world.run_for(ms(20));
    world.listen(&topic, 3, LOSSLESS);
    let [live, (earliest, lost)] = world.finish_topic([3, 4]);
    assert_eq!((live, lost), ((next, 0), 0));
    assert!(earliest + 100 < next, "{earliest} {next}");
}

#[test]
fn a_tail_within_a_long_message_loses_no_later_message() {
    let mut world = fork();
    let traffic = Traffic { lengths: (100_000, 300_000), ..Traffic::bulk(12) };
    let topic = world.open_topic(small(1), traffic);
    let local = Tap::attach(topic.log.clone()).unwrap();
    world.run_for(ms(1));
    let unfinished = world.publisher(0).sent;
    world.listen(&topic, 3, LOSSLESS);
    world.want(&topic, &[(3, LOSSLESS)]);
    drop(local);
    let [(first, lost)] = world.finish_topic([3]);
    assert!(first <= unfinished + 1 && lost == 0, "{first} {unfinished} {lost}");
    assert!(world.subscriber(3).delivered >= traffic.count - unfinished - 1);
}

#[test]
fn a_tail_behind_an_open_claim_is_waited_for_asleep() {
    let mut world = fork();
    let mut stream = small(1);
    stream.params.kind = LogKind::Shared;
    let topic = world.open_topic(stream, few(0));
    let attach = || Writer::attach(topic.log.clone(), topic.log.writers().add().unwrap(), true);
    let (mut slow, mut quick) = (attach().unwrap(), attach().unwrap());
    let claim = slow.claim(100).unwrap();
    quick.offer(b"before").unwrap();
    world.listen(&topic, 3, LOSSLESS);
    world.subscriber(3).credulous = true;
    world.want(&topic, &[(3, LOSSLESS)]);
    quick.offer(b"after").unwrap();
    world.run_for(ms(100));
    assert_eq!(world.count_notices(ms(10_000)), 0);
    claim.commit();
    world.run_for(ms(20));
    assert_eq!(world.subscriber(3).first, 2);
    assert_eq!(topic.log.receivers().count_at(topic.log.tail().position).served, 1);
}
