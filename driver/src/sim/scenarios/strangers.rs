//! Datagrams that no honest peer would send.

use std::net::SocketAddr;

use termline_log::{LogParams, SessionId};

use super::{Link, MINUTE, Stream, Traffic, World, ms, pair};
use crate::counters::Counter;
use crate::protocol::Destinations;
use crate::protocol::wire::{Heartbeat, Ids, Nak, Place, Setup, Status};
use crate::sim::host::{ENDPOINT, SENDING, address};

fn stranger(port: u16) -> SocketAddr {
    ([198, 51, 100, 1], port).into()
}

fn params(world: &mut World) -> LogParams {
    *world.publisher(0).log().params()
}

/// A datagram of one DATA frame.
fn data(params: &LogParams, position: u64, length: u32) -> Vec<u8> {
    let (ids, place) = (Ids::of(params), Place::of(params, position));
    let mut bytes = Heartbeat { ids, place, end: false, revoked: false }.encode().to_vec();
    bytes[..4].copy_from_slice(&length.to_le_bytes());
    bytes.resize(length.next_multiple_of(32) as usize, 0xEE);
    bytes
}

fn plain_setup(session: i32, term_length: usize) -> Setup {
    Setup {
        ids: Ids { stream: 1.into(), session: SessionId(session) },
        initial_term_id: 0,
        place: Place::default(),
        term_length,
        mtu: 1408,
        ttl: 0,
        group: false,
        hello: None,
    }
}

#[test]
fn bad_data_is_dropped_and_counted_and_the_stream_goes_on() {
    let mut world =
        pair(1, Link::with_delay(ms(1)), Traffic { rest: (1, ms(1)), ..Traffic::bulk(500) });
    world.run_for(ms(100));
    let (params, sender, ahead) = (params(&mut world), address(0, SENDING), 400 * 1408);
    for (what, from, bytes, counter) in [
        ("truncated", sender, data(&params, ahead, 1408)[..704].to_vec(), Counter::Invalid),
        ("oversized", sender, data(&params, ahead, 4096), Counter::Invalid),
        ("misaligned", sender, data(&params, ahead + 8, 64), Counter::Invalid),
        ("over the term's end", sender, data(&params, (2 << 20) - 32, 64), Counter::Invalid),
        ("before the first term", sender, data(&params, u64::MAX - 63, 64), Counter::Invalid),
        ("far ahead", sender, data(&params, 1 << 40, 64), Counter::OutOfWindow),
        ("far ahead again", sender, data(&params, (1 << 40) + 64, 64), Counter::OutOfWindow),
        ("from elsewhere", stranger(1), data(&params, ahead, 64), Counter::Stranger),
    ] {
        let before = world.hosts[1].count(counter);
        world.network.send(from, address(1, ENDPOINT), &bytes, world.now);
        world.run_for(ms(2));
        assert_eq!(world.hosts[1].count(counter), before + 1, "{what}");
    }
    world.finish(MINUTE);
    assert_eq!((world.subscriber(1).delivered, world.hosts[1].count(Counter::NaksSent)), (500, 0));
}

#[test]
fn a_flood_of_setups_takes_bounded_memory_and_does_not_keep_a_real_sender_out() {
    let mut world = World::new(1, 2);
    world.subscribe(1, 1, Traffic::bulk(0));
    world.subscribe(1, 2, Traffic::bulk(100));
    world.publish(0, Stream::unicast(1).id(2), Traffic::bulk(100));
    world.hosts[0].paused_until = world.now + ms(50);
    for session in 0..20_000 {
        let setup = plain_setup(session, 1 << 20);
        world.network.send(stranger(1), address(1, ENDPOINT), &setup.encode(), world.now);
        world.run_for(ms(1) / 4);
        let bytes: usize =
            world.hosts[1].logs.iter().map(|(_, log)| log.params().file_length()).sum();
        assert!(bytes < 80 << 20, "{bytes}");
    }
    assert!(world.hosts[1].count(Counter::SetupsRefused) > 19_000);
    assert_eq!(world.hosts[1].subscribers[1].delivered, 100);
    assert!(world.run_until(ms(3100), |world| world.hosts[1].logs.is_empty()));
}

#[test]
fn a_strangers_naks_draw_nothing_and_a_receivers_are_held_to_a_budget() {
    let (mut world, traffic) =
        (World::new(1, 2), Traffic { rest: (80, 10 * MINUTE), ..Traffic::bulk(81) });
    world.hosts[1].answer_to(address(0, SENDING));
    world.subscribe(1, 1, traffic);
    world.publish(0, Stream::to(Destinations::Dynamic).term_length(64 << 10), traffic);
    world.run_for(ms(100));
    let nak = Nak::encode(&params(&mut world), &(0..46 * 1408), &[]);
    let resent_after_flood_from = |world: &mut World, from| {
        for _ in 0..10_000 {
            world.network.send(from, address(0, SENDING), &nak, world.now);
            world.run_for(ms(1) / 2);
        }
        world.hosts[0].count(Counter::BytesResent)
    };
    assert_eq!(resent_after_flood_from(&mut world, stranger(1)), 0);
    // They ask for 648 MB in 5 s.
    let resent = resent_after_flood_from(&mut world, address(1, ENDPOINT));
    assert!((1_000_000..11_000_000).contains(&resent), "{resent}");
}

#[test]
fn a_strangers_announcements_draw_no_data_and_few_bytes() {
    let mut world = World::new(1, 2);
    let mut stream = Stream::to(Destinations::Dynamic);
    stream.config.unattended = true;
    world.publish(0, stream, Traffic { rest: (1, ms(1)), ..Traffic::bulk(u64::MAX) });
    let announcement = Status { elicit: true, ..Status::default() }.encode();
    for _ in 0..10_000 {
        world.network.send(stranger(1), address(0, SENDING), &announcement, world.now);
        world.run_for(ms(1) / 10);
    }
    assert_eq!(world.hosts[0].count(Counter::DataSent), 0);
    assert!((1..=201).contains(&world.hosts[0].count(Counter::ControlSent)));
}

#[test]
fn a_sender_that_insists_gets_past_a_flood_of_setups_from_many_ports() {
    let mut world = World::new(1, 2);
    world.subscribe(1, 1, Traffic::bulk(0));
    world.subscribe(1, 2, Traffic::bulk(100));
    world.publish(0, Stream::unicast(1).id(2), Traffic::bulk(100));
    world.hosts[0].paused_until = world.now + ms(500);
    // It ends before the first of its images times out.
    for session in 0..5000 {
        let setup = plain_setup(session, 64 << 10);
        let from = stranger(session as u16 + 1);
        world.network.send(from, address(1, ENDPOINT), &setup.encode(), world.now);
        world.run_for(ms(1) / 2);
    }
    assert!(world.hosts[1].count(Counter::SetupsRefused) > 4000);
    assert_eq!(world.hosts[1].subscribers[1].delivered, 100);
}
