//! One sender and many receivers.

use termline_client::service::FlowControl;

use super::{Link, MINUTE, Stream, Traffic, World, ms};
use crate::counters::Counter;
use crate::protocol::wire::{Frame, Slice};
use crate::protocol::{Destinations, ImageConfig};
use crate::sim::host::{CONTROL_GROUP, DATA_GROUP, image_config};

/// Host 0 multicasts to a host for each of `tags`.
fn group(flow: FlowControl, tags: &[Option<i64>], traffic: Traffic) -> World {
    let mut world = World::new(1, 1 + tags.len());
    let mut stream = Stream::to(Destinations::Multicast(DATA_GROUP)).term_length(64 << 10);
    stream.config.flow = flow;
    world.publish(0, stream, traffic);
    world.publisher(0).receivers = tags.len();
    for (host, &tag) in (1..).zip(tags) {
        world.hosts[host].answer_to(CONTROL_GROUP);
        world.subscribe_with(host, 1, traffic, ImageConfig { tag, ..image_config() });
    }
    world
}

fn min(tag: Option<i64>, min_size: usize) -> FlowControl {
    FlowControl::Min { tag, min_size, timeout: None }
}

/// Whether the first of two subscribers finished while the second slept, and what the second lost.
fn with_a_sleeper(flow: FlowControl, tags: [Option<i64>; 2]) -> (bool, u64) {
    let mut world = group(flow, &tags, Traffic::bulk(2000));
    world.subscriber(2).resting_until = world.now + ms(3000);
    let ran_ahead = world.run_until(ms(2900), |world| world.subscriber(1).delivered == 2000);
    world.finish(MINUTE);
    let sleeper = world.subscriber(2);
    assert_eq!(sleeper.delivered + sleeper.lost, 2000);
    (ran_ahead, sleeper.lost)
}

#[test]
fn max_leaves_a_slow_receiver_behind_and_tells_it_exactly_what_it_missed() {
    let (ran_ahead, lost) = with_a_sleeper(FlowControl::Max, [None, None]);
    assert!(ran_ahead && lost > 1000, "{lost}");
}

#[test]
fn min_waits_for_the_slowest() {
    assert_eq!(with_a_sleeper(min(None, 0), [None, None]), (false, 0));
}

#[test]
fn tagged_waits_only_for_its_tag() {
    assert_eq!(with_a_sleeper(min(Some(7), 0), [None, Some(7)]), (false, 0));
    assert!(with_a_sleeper(min(Some(7), 0), [Some(7), Some(8)]).0);
}

#[test]
fn a_group_below_its_minimum_size_is_not_connected() {
    let mut world = group(min(None, 3), &[None; 3], Traffic::bulk(10));
    world.hosts[3].paused_until = world.now + ms(1000);
    world.run_for(ms(900));
    assert_eq!(world.publisher(0).log().receivers().count(), 0);
    world.finish(MINUTE);
    assert_eq!(world.subscriber(3).delivered, 10);
}

#[test]
fn a_dead_receiver_holds_a_min_group_only_until_it_times_out() {
    let mut world =
        group(min(None, 0), &[None; 2], Traffic { rest: (100, ms(10)), ..Traffic::bulk(2000) });
    world.run_for(ms(50));
    world.hosts[2].paused_until = world.now + 10 * MINUTE;
    assert!(world.run_until(MINUTE, |world| world.subscriber(1).delivered == 2000));
    assert!((ms(5000)..ms(5500)).contains(&world.elapsed()), "{:?}", world.elapsed());
}

#[test]
fn loss_that_strikes_a_whole_group_brings_few_naks_and_one_resend() {
    let mut world =
        group(min(None, 0), &[None; 30], Traffic { rest: (1, ms(1)), ..Traffic::bulk(1000) });
    world.network.links.fill(Link::with_delay(ms(1) / 20));
    // Every twentieth datagram misses all hosts, the first time that it is sent.
    let mut lost = std::collections::HashSet::new();
    world.network.filter = Some(Box::new(move |frame, host| match frame {
        Frame::Slice(Slice { header, .. }) if header.place.offset % (20 * 1408) == 1408 => {
            lost.insert((header.place.term_id, header.place.offset, host))
        }
        _ => false,
    }));
    world.finish(MINUTE);
    // A slice of one such message is 1,403 bytes long.
    let losses = (world.network.links[1].state.dropped / 1403) as u64;
    let (naks, resent) =
        (world.hosts[0].count(Counter::NaksReceived), world.hosts[0].count(Counter::BytesResent));
    assert!(losses > 50 && naks < losses * 30 / 3, "{naks} NAKs for {losses} losses");
    assert_eq!(resent / 1403, losses);
}
