//! A sender or a receiver that takes the place of an earlier one, and must not be mistaken for it.

use termline_log::EndReason;

use super::{Link, MINUTE, Stream, Traffic, World, ms, pair};
use crate::counters::Counter;
use crate::protocol::wire::{self, Frame};
use crate::protocol::{Destinations, Time};
use crate::sim::host::{CONTROL_GROUP, DATA_GROUP, SENDING, address};
use crate::sim::network::Packet;

fn steady(count: u64) -> Traffic {
    Traffic { rest: (1, ms(10)), ..Traffic::bulk(count) }
}

/// The last overheard datagram that is `wanted`.
fn last_overheard(world: &mut World, wanted: impl Fn(&Frame) -> bool) -> Packet {
    let mut overheard = world.network.overheard.take().unwrap().into_iter();
    overheard.rfind(|packet| wanted(&wire::parse(&packet.bytes).unwrap())).unwrap()
}

#[test]
fn a_late_status_from_an_earlier_receiver_does_not_shut_out_its_successor() {
    for restart in [false, true] {
        let mut world = pair(1, Link::with_delay(ms(1)), steady(500));
        // Every status of the first image is delayed, its final one too.
        world.network.links[0].cuts.push(ms(0)..ms(50));
        world.network.overheard = Some(Vec::new());
        world.run_for(ms(40));
        if restart {
            world.hosts[1].restart(2);
        } else {
            world.hosts[1].resubscribe();
        }
        world.run_for(ms(1) / 10);
        let late = last_overheard(&mut world, |frame| matches!(frame, Frame::Status(_)));
        world.run_for(ms(1000));
        world.hosts[0].inbox.push(late);
        world.finish(ms(5000));
        let subscriber = world.subscriber(1);
        assert_eq!((subscriber.delivered, &subscriber.ends[..]), (500, &[EndReason::Closed][..]));
    }
}

#[test]
fn a_restarted_destination_gets_one_copy_and_a_flush_learns_what_was_missed() {
    let mut world = World::new(1, 2);
    world.hosts[1].answer_to(address(0, SENDING));
    world.subscribe(1, 1, steady(500));
    world.publish(0, Stream::to(Destinations::Dynamic), steady(500));
    world.run_for(ms(1005));
    world.hosts[1].restart(2);
    world.hosts[1].paused_until = world.now + ms(100);
    world.network.links[1].cuts.push(ms(1005)..ms(1105));
    world.finish(MINUTE);
    assert_eq!(world.hosts[0].count(Counter::DataSent), 500);
    assert!(world.publisher(0).left_a_gap());
}

#[test]
fn a_session_that_has_ended_can_be_published_again_under_the_same_ids() {
    let mut world = World::new(1, 2);
    world.network.overheard = Some(Vec::new());
    world.subscribe(1, 1, steady(10));
    world.hosts[0].publish(Stream::unicast(1), steady(10));
    world.finish(MINUTE);
    let late_end = last_overheard(&mut world, |frame| matches!(frame, Frame::Rttm(_)));
    world.run_for(ms(10));

    world.subscriber(1).reuses = 1;
    world.hosts[0].publish(Stream::unicast(1), steady(20));
    world.run_for(ms(50));
    world.hosts[1].inbox.push(late_end);
    world.run_for(ms(1000));
    let subscriber = world.subscriber(1);
    assert_eq!((subscriber.delivered, &subscriber.ends[..]), (30, &[EndReason::Closed; 2][..]));
}

#[test]
fn a_group_member_that_misses_the_setup_of_a_session_with_old_ids_asks_for_it() {
    let (mut world, stream) = (World::new(1, 3), Stream::to(Destinations::Multicast(DATA_GROUP)));
    for host in [1, 2] {
        world.hosts[host].answer_to(CONTROL_GROUP);
        world.subscribe(host, 1, steady(10));
        world.subscriber(host).reuses = 1;
    }
    world.network.links[2].cuts.push(ms(1000)..ms(1050));
    for _ in 0..2 {
        world.hosts[0].publish(stream.clone(), steady(10));
        world.hosts[0].publishers.last_mut().unwrap().receivers = 2;
        world.run_for(ms(1000));
    }
    assert_eq!(world.subscriber(2).delivered, 20);
}

#[test]
fn a_sender_that_restarts_under_the_same_ids_is_not_spliced_onto_its_predecessor() {
    let mut world = World::new(1, 2);
    let mut stream = Stream::unicast(1);
    world.subscribe(1, 1, steady(1000));
    world.hosts[0].publish(stream.clone(), steady(1000));
    world.run_for(ms(100));

    // This publisher does not wait, so it soon passes the position that the old image reports.
    stream.config.unattended = true;
    world.hosts[0].restart(2);
    world.hosts[0].publish(stream, steady(1000));
    world.publisher(0).receivers = 0;
    world.subscriber(1).reuses = 1;
    world.finish(MINUTE);
    assert_eq!(world.subscriber(1).ends, [EndReason::TimedOut, EndReason::Closed]);
}

#[test]
fn a_flush_learns_what_was_missed_even_if_the_successor_first_reports_no_subscriber() {
    let mut world = pair(1, Link::with_delay(ms(1)), steady(500));
    world.run_for(ms(1005));
    world.hosts[1].restart(2);
    let mut subscriber = world.hosts[1].subscribers.remove(0);
    world.hosts[1].paused_until = world.now + ms(100);
    world.network.links[1].cuts.push(ms(1005)..ms(1105));
    assert!(world.run_until(MINUTE, |world| world.publisher(0).log().receivers().count() == 0));
    subscriber.join(&world.hosts[1].logs[0].1, false);
    world.hosts[1].subscribers.push(subscriber);
    world.finish(MINUTE);
    assert!(world.subscriber(1).first > 101);
    assert!(world.publisher(0).left_a_gap());
}

#[test]
fn a_flush_learns_what_a_destination_left_unread_before_another_joined() {
    let mut world = World::new(1, 3);
    (1..3).for_each(|host| world.hosts[host].answer_to(address(0, SENDING)));
    world.subscribe(1, 1, steady(100));
    world.publish(0, Stream::to(Destinations::Dynamic), steady(100));
    world.run_for(ms(105));
    world.subscriber(1).resting_until = Time::NEVER;
    world.run_for(ms(100));
    world.subscribe(2, 1, steady(100));
    assert!(world.run_until(MINUTE, |world| world.publisher(0).log().receivers().count() == 2));
    assert!(!world.publisher(0).left_a_gap());
    world.hosts[1].unsubscribe();
    world.finish(MINUTE);
    assert!(world.subscriber(2).first > 11);
    assert!(world.publisher(0).left_a_gap());
}
