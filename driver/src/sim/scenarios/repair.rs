//! How soon loss is repaired, and at what cost.

use std::time::Duration;

use super::{Link, MINUTE, Stream, Traffic, World, is_data, ms, pair};
use crate::counters::Counter;
use crate::protocol::ImageConfig;
use crate::protocol::wire::Frame;
use crate::sim::host::image_config;

/// How many round trips of 2 ms pass until a burst of `count` is delivered, when the data datagrams
/// and the NAKs with these numbers are lost.
fn round_trips_to_deliver(count: u64, data: &'static [usize], naks: &'static [usize]) -> f64 {
    let mut world = pair(1, Link::with_delay(ms(1)), Traffic::bulk(count));
    let start = world.now + ms(500);
    world.publisher(0).resting_until = start;
    let mut seen = (0, 0);
    world.network.filter = Some(Box::new(move |frame, _| {
        let (seen, lost) = match frame {
            Frame::Slice(_) => (&mut seen.0, data),
            Frame::Nak(_) => (&mut seen.1, naks),
            _ => return false,
        };
        *seen += 1;
        lost.contains(&(*seen - 1))
    }));
    assert!(world.run_until(MINUTE, |world| world.subscriber(1).delivered == count));
    (world.now - start).div_duration_f64(ms(2))
}

#[test]
fn a_lone_message_waits_for_nothing() {
    assert_eq!(round_trips_to_deliver(1, &[], &[]), 0.5);
}

#[test]
fn a_lost_last_datagram_a_lost_nak_and_a_lost_resend_each_cost_a_few_round_trips() {
    let last = round_trips_to_deliver(1, &[0], &[]);
    let nak = round_trips_to_deliver(1, &[0], &[0]);
    let resend = round_trips_to_deliver(1, &[0, 1], &[]);
    assert!(last < 3.5 && nak < last + 2.0 && resend < last + 2.0, "{last} {nak} {resend}");
}

#[test]
fn many_gaps_are_repaired_in_one_round_trip() {
    let taken = round_trips_to_deliver(40, &[1, 4, 9, 10, 16, 25, 30, 36], &[]);
    assert!(taken < 1.7, "{taken}");
}

#[test]
fn reordering_soon_stops_causing_resends() {
    let link = Link {
        reordering: (0.1, ms(4)),
        bandwidth: Some((1e7, ms(50))),
        ..Link::with_delay(ms(10))
    };
    let mut world = pair(1, link, Traffic { rest: (4, ms(1)), ..Traffic::bulk(20_000) });
    world.finish(MINUTE);
    // A tenth of the datagrams were late.
    let resent = world.hosts[0].count(Counter::BytesResent) / 1408;
    assert!(resent < 200, "{resent} datagrams were resent");
}

#[test]
fn naks_into_a_dead_path_back_off() {
    let mut world = pair(1, Link::with_delay(Duration::from_micros(20)), Traffic::bulk(1));
    world.network.filter = Some(Box::new(|frame, _| is_data(frame)));
    world.run_for(ms(3000));
    let naks = world.hosts[1].count(Counter::NaksSent);
    assert!((30..80).contains(&naks), "{naks}");
}

#[test]
fn an_unreliable_subscription_skips_each_gap_at_once_and_counts_it() {
    let (mut world, traffic) =
        (World::new(1, 2), Traffic { rest: (1, ms(1)), ..Traffic::bulk(1000) });
    world.subscribe_with(1, 1, traffic, ImageConfig { reliable: false, ..image_config() });
    world.publish(0, Stream::unicast(1), traffic);
    let mut seen = 0;
    world.network.filter = Some(Box::new(move |frame, _| {
        seen += u32::from(is_data(frame));
        is_data(frame) && seen % 10 == 5
    }));
    world.finish(MINUTE);
    assert_eq!((world.subscriber(1).delivered, world.subscriber(1).lost), (900, 100));
    assert_eq!(world.hosts[1].count(Counter::BytesLost), 100 * 1408);
    assert_eq!(world.hosts[1].count(Counter::NaksSent), 0);
}

#[test]
fn a_path_that_drops_only_long_frames_is_named_as_an_mtu_problem() {
    let mut world =
        pair(1, Link { mtu: Some(1280), ..Link::with_delay(ms(1)) }, Traffic::bulk(100));
    world.network.released.insert(1);
    world.run_for(ms(5000));
    let [warning] = &world.hosts[0].warnings[..] else { panic!("{:?}", world.hosts[0].warnings) };
    assert!(warning.contains("1408 bytes") && warning.contains("MTU"), "{warning}");

    let mut world = pair(1, Link { loss: 0.3, ..Link::with_delay(ms(1)) }, Traffic::bulk(20_000));
    world.network.released.insert(1);
    world.finish(5 * MINUTE);
    assert_eq!(world.hosts[0].warnings, [""; 0]);
}
