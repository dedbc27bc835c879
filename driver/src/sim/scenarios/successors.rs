//! A sender or a receiver that takes the place of an earlier one, and must not be mistaken for it.

use termline_log::EndReason;

use super::{Link, MINUTE, Stream, Traffic, World, ms, pair};
use crate::counters::Counter;
use crate::protocol::Destinations;
use crate::protocol::wire::{self, Frame};
use crate::sim::host::{SENDING, address};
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
        // All that the first image says is held up, its last word too.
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
