//! Peers that change their addresses, and strangers that pretend to be them.

use std::net::SocketAddr;
use std::time::Duration;

use termline_client::service::FlowControl;
use termline_log::EndReason;

use super::{Link, MINUTE, Stream, Traffic, World, ms};
use crate::counters::Counter;
use crate::protocol::wire::{self, Frame, Rttm};
use crate::protocol::{Destinations, SocketId};
use crate::sim::host::{CONTROL_GROUP, DATA_GROUP, ENDPOINT, SENDING, address};
use crate::sim::network::Packet;

/// Host 0 publishing to host 1, with a pause of `interval` after every `burst` messages.
fn running(destinations: Destinations, (burst, interval): (u64, Duration), old: bool) -> World {
    let mut world = World::new(1, 3);
    world.network.links.fill(Link::with_delay(ms(5)));
    world.network.released.extend(old.then_some(0));
    match destinations {
        Destinations::Dynamic => world.hosts[1].answer_to(address(0, SENDING)),
        Destinations::Multicast(_) => world.hosts[1].answer_to(CONTROL_GROUP),
        _ => {}
    }
    let count = burst * (8000 / interval.as_millis() as u64);
    let traffic = Traffic { rest: (burst, interval), ..Traffic::bulk(count) };
    world.subscribe(1, 1, traffic);
    let mut stream = Stream::to(destinations);
    stream.config.flow = FlowControl::Min { tag: None, min_size: 0, timeout: None };
    world.publish(0, stream, traffic);
    world.run_for(ms(1500));
    world
}

#[track_caller]
fn assert_unbroken(world: &mut World) {
    world.finish(MINUTE);
    let subscriber = world.subscriber(1);
    assert_eq!((subscriber.lost, &subscriber.ends[..]), (0, &[EndReason::Closed][..]));
}

#[test]
fn a_stream_catches_up_within_a_second_of_either_end_moving() {
    let endpoint = address(1, ENDPOINT);
    for (destinations, host, socket) in [
        (Destinations::Unicast(endpoint), 0, SENDING),
        (Destinations::Manual(vec![endpoint]), 0, SENDING),
        (Destinations::Dynamic, 1, ENDPOINT),
        (Destinations::Multicast(DATA_GROUP), 0, SENDING),
        (Destinations::Multicast(DATA_GROUP), 1, ENDPOINT),
    ] {
        for (pace, old) in [((1, ms(400)), false), ((5, ms(1)), false), ((1, ms(10)), true)] {
            let mut world = running(destinations.clone(), pace, old);
            for moves in 1..=2 {
                world.network.change_address(host, socket);
                world.run_for(ms(1000));
                let sent = world.publisher(0).sent;
                world.run_for(ms(20));
                let what = format!("{destinations:?} {host} {pace:?}: {:#?}", world.hosts);
                assert!(world.subscriber(1).delivered >= sent, "{what}");
                assert_eq!(world.hosts[1 - host].count(Counter::Migrations), moves, "{what}");
            }
            assert_unbroken(&mut world);
        }
    }
}

#[test]
fn a_sender_that_has_forgotten_its_receiver_is_followed_too() {
    let mut world = running(Destinations::Manual(vec![address(1, ENDPOINT)]), (1, ms(100)), false);
    world.network.unplugged.insert(address(0, SENDING));
    world.run_for(ms(7000));
    assert_eq!(world.hosts[0].count(Counter::ReceiversTimedOut), 1);
    world.network.change_address(0, SENDING);
    let delivered = world.subscriber(1).delivered;
    assert!(world.run_until(ms(500), |world| world.subscriber(1).delivered > delivered));
    assert_unbroken(&mut world);
}

/// For three seconds, host 2 sends `target` copies of what that was last sent, and echoes the
/// challenges if it `answers`. Returns the bytes that host 2 sent, and those that it got.
fn impersonate(
    world: &mut World,
    (host, socket): (usize, SocketId),
    answers: bool,
) -> (usize, usize) {
    let (own, target): (SocketAddr, _) = (address(2, SocketId(9)), address(host, socket));
    let (mut sent, mut got, mut copy) = (0, 0, Vec::new());
    for _ in 0..300 {
        let mut datagrams = Vec::new();
        for Packet { host: to, from, bytes, .. } in world.network.overheard.replace(vec![]).unwrap()
        {
            match wire::parse(&bytes) {
                Some(Frame::Rttm(rttm)) if to == 2 && rttm.is_challenge() => {
                    datagrams.extend(answers.then(|| Rttm::answer(&rttm).encode().to_vec()));
                    got += bytes.len();
                }
                _ if to == 2 => got += bytes.len(),
                Some(Frame::Slice(_) | Frame::Status(_)) if to == host && from != own => {
                    copy = bytes
                }
                _ => {}
            }
        }
        for datagram in datagrams.iter().chain([&copy]) {
            sent += datagram.len();
            world.network.send(own, target, datagram, world.now);
        }
        world.run_for(ms(10));
    }
    (sent, got)
}

fn overheard(destinations: Destinations, old: bool) -> World {
    let mut world = running(destinations, (1, ms(1000)), old);
    world.network.overheard = Some(Vec::new());
    world.run_for(ms(1000));
    world
}

#[test]
fn a_stranger_that_answers_cannot_take_a_session_from_a_sender_that_is_there() {
    let mut world = overheard(Destinations::Unicast(address(1, ENDPOINT)), false);
    // It lacks the proof, so even the sender's silence does not help it.
    world.hosts[0].paused_until = world.now + ms(1500);
    let (sent, got) = impersonate(&mut world, (1, ENDPOINT), true);
    assert!(0 < got && got < sent, "{got} {sent}");
    assert_eq!(world.hosts[1].count(Counter::Migrations), 0);
    assert_unbroken(&mut world);
}

#[test]
fn a_quiet_sender_without_proofs_keeps_its_session_by_answering() {
    let mut world = running(Destinations::Unicast(address(1, ENDPOINT)), (1, ms(1000)), true);
    let params = *world.publisher(0).log().params();
    let (ids, place) = (wire::Ids::of(&params), wire::Place::default());
    let bytes = wire::Heartbeat { ids, place, end: false, revoked: false }.encode();
    let own = address(2, SocketId(9));
    let mut answered = 0;
    for _ in 0..300 {
        world.network.overheard = Some(Vec::new());
        world.network.send(own, address(1, ENDPOINT), &bytes, world.now);
        world.run_for(ms(10));
        for packet in world.network.overheard.take().unwrap() {
            if let (2, Some(Frame::Rttm(challenge))) = (packet.host, wire::parse(&packet.bytes)) {
                world.network.send(own, packet.from, &challenge.answer().encode(), world.now);
                answered += 1;
            }
        }
    }
    assert!(answered > 3);
    assert_eq!(world.hosts[1].count(Counter::Migrations), 0);
    assert_unbroken(&mut world);
}

#[test]
fn copies_of_a_receivers_status_cannot_aim_the_stream_at_a_third_party() {
    let mut world = overheard(Destinations::Dynamic, false);
    let (sent, got) = impersonate(&mut world, (0, SENDING), false);
    assert!(0 < got && got < sent, "{got} {sent}");
    assert_eq!(world.hosts[0].count(Counter::Migrations), 0);
    assert_unbroken(&mut world);
}
