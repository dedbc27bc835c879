//! The compact form of data, and who is sent it.

use std::cell::RefCell;
use std::rc::Rc;

use termline_client::service::FlowControl;

use super::{Link, MINUTE, Stream, Traffic, World, ms, pair};
use crate::counters::Counter;
use crate::protocol::wire::{Frame, SliceHeader};
use crate::protocol::{Destinations, ImageConfig};
use crate::sim::host::{CONTROL_GROUP, DATA_GROUP, ENDPOINT, address, image_config};

/// The lengths of the data datagrams that go to one host.
#[derive(Debug, Default)]
struct Seen {
    frames: Vec<usize>,
    slices: Vec<usize>,
}

fn watch(world: &mut World) -> Rc<RefCell<Vec<Seen>>> {
    let seen = Rc::new(RefCell::new(Vec::from_iter(world.hosts.iter().map(|_| Seen::default()))));
    let hosts = Rc::clone(&seen);
    world.network.filter = Some(Box::new(move |frame, host| {
        let seen = &mut hosts.borrow_mut()[host];
        match frame {
            Frame::Data(data) => seen.frames.push(data.frames.len()),
            Frame::Slice(slice) => seen.slices.push(SliceHeader::LENGTH + slice.records.len()),
            _ => {}
        }
        false
    }));
    seen
}

fn sized(count: u64, lengths: (usize, usize)) -> Traffic {
    Traffic { lengths, ..Traffic::bulk(count) }
}

#[test]
fn a_short_message_costs_one_byte_more_than_itself() {
    let mut world = pair(1, Link::with_delay(ms(1)), sized(10_000, (40, 40)));
    let seen = watch(&mut world);
    world.finish(MINUTE);
    let Seen { frames, slices } = &seen.borrow()[1];
    // Each datagram adds its header, and a tag for the message that it continues.
    let bytes = slices.iter().sum::<usize>();
    assert!(frames.is_empty() && bytes <= 10_000 * 41 + slices.len() * 28, "{bytes}");
}

#[test]
fn under_a_backlog_every_datagram_is_full_whatever_the_sizes_and_the_pace() {
    for bandwidth in [None, Some((1e6, ms(50)))] {
        let link = Link { bandwidth, ..Link::with_delay(ms(200)) };
        let (mut world, traffic) = (World::new(1, 2), sized(600, (0, 5000)));
        world.network.links.fill(link);
        world.subscribe(1, 1, traffic);
        world.publish(0, Stream::unicast(1), traffic);
        let seen = watch(&mut world);
        world.run_until(MINUTE, |world| {
            world.hosts[0].count(Counter::NaksReceived) > 0 || world.subscriber(1).is_done()
        });
        let slices = &seen.borrow()[1].slices;
        let short = slices.iter().filter(|&&length| length != 1408).count();
        assert!(slices.len() > 100 && short <= 1, "{slices:?}");
    }
}

#[test]
fn a_lost_slice_is_resent_as_one_datagram() {
    let link = Link { loss: 0.05, ..Link::with_delay(ms(1)) };
    let mut world = pair(1, Link::with_delay(ms(1)), sized(5000, (0, 5000)));
    world.network.links[1] = link;
    world.finish(MINUTE);
    let (lost, resent) =
        (world.network.links[1].state.dropped as u64, world.hosts[0].count(Counter::BytesResent));
    assert!(lost > 100_000 && resent <= lost * 11 / 10, "{resent} resent for {lost}");
}

#[test]
fn an_unreliable_subscription_loses_only_the_messages_that_a_lost_slice_touches() {
    let (mut world, traffic) = (World::new(1, 2), sized(2000, (1000, 1000)));
    world.subscribe_with(1, 1, traffic, ImageConfig { reliable: false, ..image_config() });
    world.publish(0, Stream::unicast(1), traffic);
    let mut seen = 0;
    world.network.filter = Some(Box::new(move |frame, _| {
        seen += u32::from(matches!(frame, Frame::Slice(_)));
        matches!(frame, Frame::Slice(_)) && seen % 100 == 50 && seen < 1000
    }));
    world.finish(MINUTE);
    let subscriber = world.subscriber(1);
    assert_eq!(subscriber.delivered + subscriber.lost, 2000);
    assert!((20..=30).contains(&subscriber.lost), "{subscriber:?}");
}

#[test]
fn the_first_release_is_sent_frames_and_sends_them() {
    for released in 0..2 {
        let mut world = pair(1, Link::with_delay(ms(1)), sized(220, (32, 32)));
        world.network.released.insert(released);
        let seen = watch(&mut world);
        world.finish(MINUTE);
        let Seen { frames, slices } = &seen.borrow()[1];
        assert_eq!((&frames[..], slices.len()), (&[1408; 10][..], 0));
    }
}

const MIN: FlowControl = FlowControl::Min { tag: None, min_size: 0, timeout: None };

#[test]
fn each_destination_is_sent_the_form_that_it_reads() {
    let (mut world, traffic) = (World::new(1, 4), sized(3000, (0, 3000)));
    world.network.links.iter_mut().for_each(|link| link.loss = 0.03);
    world.network.released.insert(2);
    // Nothing listens on the third host.
    let mut stream =
        Stream::to(Destinations::Manual([1, 2, 3].map(|host| address(host, ENDPOINT)).into()));
    stream.config.flow = MIN;
    world.publish(0, stream, traffic);
    world.publisher(0).receivers = 2;
    (1..=2).for_each(|host| world.subscribe(host, 1, traffic));
    let seen = watch(&mut world);
    world.finish(MINUTE);
    let kinds = |it: &Seen| (!it.frames.is_empty(), !it.slices.is_empty());
    let kinds = Vec::from_iter(seen.borrow()[1..].iter().map(kinds));
    assert_eq!(kinds, [(false, true), (true, false), (false, false)]);
    assert_eq!([1, 2].map(|host| world.subscriber(host).delivered), [3000; 2]);
}

#[test]
fn a_busy_group_goes_over_to_frames_for_a_late_joiner_and_back_when_it_leaves() {
    let traffic = Traffic { rest: (5, ms(1)), ..sized(u64::MAX, (0, 3000)) };
    let mut world = World::new(1, 3);
    world.network.released.insert(2);
    let mut stream = Stream::to(Destinations::Multicast(DATA_GROUP));
    stream.config.flow = MIN;
    world.publish(0, stream, traffic);
    (1..=2).for_each(|host| world.hosts[host].answer_to(CONTROL_GROUP));
    world.subscribe(1, 1, traffic);
    let forms_during = |world: &mut World, time| {
        let seen = watch(world);
        world.run_for(time);
        let seen = &seen.borrow()[1];
        (!seen.frames.is_empty(), !seen.slices.is_empty())
    };
    assert_eq!(forms_during(&mut world, ms(500)), (false, true));

    world.subscribe(2, 1, traffic);
    world.run_for(ms(150));
    assert_eq!(forms_during(&mut world, ms(500)), (true, false));
    assert!(world.subscriber(2).delivered > 2000, "{:?}", world.subscriber(2));

    world.hosts[2].paused_until = world.now + MINUTE;
    world.run_for(ms(5500));
    assert_eq!(forms_during(&mut world, ms(500)), (false, true));
    assert_eq!([1, 2].map(|host| world.subscriber(host).lost), [0; 2]);
}

/// The length of most slices that reach host 1 in the next second, and of the longest.
fn lengths(world: &mut World) -> (usize, usize) {
    let seen = watch(world);
    world.run_for(ms(1000));
    let slices = &mut seen.borrow_mut()[1].slices;
    slices.sort_unstable();
    (slices[slices.len() / 2], slices[slices.len() - 1])
}

#[test]
fn slices_fit_the_route_fall_below_a_black_hole_and_grow_again() {
    let link = Link { route: Some(1392), loss: 0.01, ..Link::with_delay(ms(1)) };
    let mut world = pair(1, link, Traffic { rest: (100, ms(5)), ..Traffic::bulk(u64::MAX) });
    assert_eq!(lengths(&mut world), (1392, 1392));

    world.network.links[1].route = Some(65_508);
    assert_eq!(lengths(&mut world), (8972, 8972));

    for longest in [1300, 700] {
        world.network.links[1].mtu = Some(longest);
        world.run_for(ms(1000));
        let before = world.subscriber(1).delivered;
        let (usual, most) = lengths(&mut world);
        assert!(usual == most && (longest - 8..=longest).contains(&most), "{usual} {most}");
        assert!(world.subscriber(1).delivered - before > 10_000);
    }

    world.network.links[1].mtu = None;
    world.run_for(ms(8000));
    assert_eq!(lengths(&mut world), (8972, 8972));
    assert_eq!((world.subscriber(1).lost, world.hosts[0].warnings.len()), (0, 0));
}

#[test]
fn a_channel_with_its_own_mtu_stays_within_it_and_a_group_within_its_narrowest_path() {
    let traffic = Traffic { rest: (100, ms(5)), ..Traffic::bulk(u64::MAX) };
    let mut world = World::new(1, 3);
    world.network.links.iter_mut().for_each(|link| link.route = Some(8972));
    let mut stream = Stream::unicast(1);
    (stream.config.mtu, stream.config.grows) = (4096, false);
    world.subscribe(1, 1, traffic);
    world.publish(0, stream, traffic);
    assert_eq!(lengths(&mut world), (4096, 4096));

    let mut world = World::new(1, 3);
    world.network.links.iter_mut().for_each(|link| link.route = Some(8972));
    world.network.links[2].mtu = Some(3000);
    world.publish(0, Stream::to(Destinations::Multicast(DATA_GROUP)), traffic);
    (1..=2).for_each(|host| world.hosts[host].answer_to(CONTROL_GROUP));
    world.subscribe(1, 1, traffic);
    assert_eq!(lengths(&mut world), (8972, 8972));
    world.subscribe(2, 1, traffic);
    world.run_for(ms(1000));
    assert!((2992..=3000).contains(&lengths(&mut world).1));
    assert!(world.subscriber(2).delivered > 10_000 && world.subscriber(2).lost == 0);
}

#[test]
fn frames_fit_a_narrow_route_and_are_packed_anew_for_a_black_hole() {
    for (route, lengths) in [(Some(1232), (0, 4000)), (None, (100, 100))] {
        let link = Link { route, mtu: Some(1232), ..Link::with_delay(ms(1)) };
        let mut world = pair(1, link, Traffic { lengths, ..Traffic::bulk(20_000) });
        world.network.released.insert(1);
        world.finish(MINUTE);
        assert_eq!(world.subscriber(1).delivered, 20_000);
        assert_eq!(world.network.links[1].state.dropped == 0, route.is_some());
        assert_eq!(world.hosts[0].warnings, [""; 0]);
    }
}
