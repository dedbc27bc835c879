//! What a circuit costs each link, and how it outlives its relays.

use std::cell::Cell;
use std::rc::Rc;

use super::*;
use crate::counters::Counter;
use crate::protocol::wire::Frame;

#[test]
fn loss_is_repaired_on_the_hop_where_it_happens() {
    let mut world = World::mesh(1, &linked(&LINE));
    world.link(1, 2).loss = 0.1;
    world.connect(0, &[3], small(1), Traffic::bulk(1000));
    world.finish_whole(MINUTE);
    let naks = [0, 1, 2].map(|host| world.hosts[host].count(Counter::NaksReceived) > 0);
    assert_eq!(naks, [false, true, false]);
    assert!(world.link(1, 2).state.offered > world.link(0, 1).state.offered * 21 / 20);
}

#[test]
fn a_stream_to_several_nodes_crosses_each_link_once() {
    let mut world = World::mesh(1, &linked(&FORK));
    world.connect(0, &[1, 3, 4], small(1), Traffic::bulk(1000));
    world.finish_whole(MINUTE);
    for (from, to, _) in FORK {
        let bytes = world.link(from, to).state.offered;
        assert!((1_408_000..1_430_000).contains(&bytes), "{bytes} bytes from {from} to {to}");
    }
}

#[test]
fn a_stalled_circuit_does_not_block_another() {
    let mut world = World::mesh(1, &linked(&LINE));
    (1..3).for_each(|stream| world.connect(0, &[3], small(stream), Traffic::bulk(2000)));
    world.subscriber(3).resting_until = world.now + ms(40_000);
    assert!(world.run_until(ms(2000), |world| world.hosts[3].subscribers[1].is_done()));
    assert!(world.publisher(0).sent < 200, "credit is end to end");
    world.finish_whole(MINUTE);
}

#[test]
fn busy_circuits_share_a_link_fairly() {
    let mut world = World::mesh(1, &linked(&FORK));
    world.link(1, 2).bandwidth = Some((5e6, ms(20)));
    for (stream, from, to) in [(1, 0, 3), (2, 1, 4)] {
        world.connect(from, &[to], small(stream).term_length(1 << 20), Traffic::bulk(5000));
    }
    world.run_until(MINUTE, |world| [3, 4].iter().any(|&host| world.subscriber(host).is_done()));
    let shares = [3, 4].map(|host| world.subscriber(host).delivered);
    assert!(shares.iter().all(|&share| share > 3000), "{shares:?}");
    world.finish_whole(MINUTE);
}

#[test]
fn acknowledgements_are_piggybacked_on_reverse_traffic() {
    let statuses = [false, true].map(|reverse| {
        let mut world = World::mesh(1, &linked(&LINE));
        let traffic = Traffic { count: 1000, lengths: (100, 100), rest: (1, ms(3)) };
        world.connect(0, &[3], small(1), traffic);
        if reverse {
            world.connect(
                3,
                &[0],
                small(2),
                Traffic { count: 10_000, rest: (1, ms(3) / 10), ..traffic },
            );
        }
        let count = Rc::new(Cell::new(0));
        let seen = Rc::clone(&count);
        world.network.filter = Some(Box::new(move |frame, _| {
            let status = matches!(frame, Frame::Status(status) if status.ids.stream.0 == 1);
            seen.set(seen.get() + u32::from(status));
            false
        }));
        world.finish_whole(MINUTE);
        count.get()
    });
    assert!(statuses[1] * 4 < statuses[0], "{statuses:?}");
}

#[test]
fn a_stream_goes_round_a_relay_that_dies_and_sooner_round_one_that_stops() {
    for (end, limit) in [(World::kill as fn(&mut World, usize), ms(2600)), (World::stop, ms(1000))]
    {
        let mut world = World::mesh(1, &linked(&DIAMOND));
        world.connect(0, &[3], small(1), paced(1000));
        world.run_for(ms(200));
        end(&mut world, 1);
        world.finish_whole(limit);
    }
}

#[test]
fn a_stream_that_was_cut_within_its_frames_goes_on_through_a_relay_of_the_first_release() {
    for seed in 0..20 {
        let mut world = World::mesh(seed, &linked(&DIAMOND));
        world.network.released.insert(2);
        world.cables().for_each(|link| link.loss = 0.2);
        world.connect(0, &[3], small(1), Traffic { lengths: (900, 900), ..Traffic::bulk(3000) });
        assert!(world.run_until(MINUTE, |world| world.subscriber(3).delivered > 500));
        world.kill(1);
        world.finish_whole(MINUTE);
    }
}

#[test]
fn a_stream_resumes_promptly_when_its_only_relay_restarts() {
    for (seed, relay) in (0..8).zip([1, 2].into_iter().cycle()) {
        let mut world = World::mesh(seed, &linked(&LINE));
        world.connect(0, &[3], small(1), paced(1000));
        world.run_for(ms(200 + 30 * seed));
        world.revive(relay);
        world.finish_whole(ms(2000));
    }
}

#[test]
fn a_session_ends_soon_after_its_source_has_restarted() {
    let mut world = World::mesh(1, &linked(&LINE));
    world.connect(0, &[3], small(1), paced(1000));
    world.run_for(ms(200));
    world.revive(0);
    world.run_for(ms(1000));
    assert_eq!(world.subscriber(3).ends, [EndReason::DriverStopped]);
    world.drain();
}

#[test]
fn late_adverts_of_a_sources_last_life_do_not_end_its_sessions() {
    let mut world = World::mesh(1, &linked(&LINE));
    world.network.overheard = Some(Vec::new());
    // Each reload raises the serial of host 0's advert.
    (0..20).for_each(|_| world.reload(0, &linked(&LINE)));
    world.run_for(ms(100));
    let late = world.network.overheard.take().unwrap();
    (0..4).for_each(|host| world.revive(host));
    world.connect(0, &[3], small(1), paced(1000));
    world.run_for(ms(500));
    late.into_iter().for_each(|packet| world.hosts[packet.host].inbox.push(packet));
    world.finish_whole(ms(5000));
}

#[test]
fn a_destination_that_was_cut_off_before_it_counted_is_told_what_it_missed() {
    let mut world = World::mesh(1, &linked(&[(0, 1, 1), (0, 2, 1)]));
    world.connect(0, &[1, 2], small(1), paced(5000));
    world.publisher(0).receivers = 1;
    assert!(world.run_until(MINUTE, |world| !world.hosts[2].logs.is_empty()));
    world.cut(2, 0, ms(3000));
    world.finish(MINUTE);
    assert_eq!(world.subscriber(1).delivered, 5000);
    let late = world.subscriber(2);
    assert!(late.lost > 0 && late.lost + late.delivered == 5000, "{late:?}");
    world.drain();
}
