//! Which destinations set the pace, and what becomes of the others.

use fastrand::Rng;
use termline_log::Position;

use super::super::random::{clean_link, faulty, for_seeds, mix_releases, pick, random_stream};
use super::*;

/// From 0 to each of 3 and 4, with the fork at the source, at a relay, and at the destination 3.
const FORKS: [&[Edge]; 3] = [
    &[(0, 1, 1), (1, 3, 1), (0, 2, 1), (2, 4, 1)],
    &FORK,
    &[(0, 1, 1), (1, 3, 1), (3, 2, 1), (2, 4, 1)],
];
/// About 700 kB a second, for 4 s.
const STEADY: Traffic =
    Traffic { count: 2800, lengths: (1000, 1000), rest: (7, Duration::from_millis(10)) };
const TAG: i64 = 7;

fn min(min_size: usize, timeout: Option<Duration>) -> Option<FlowControl> {
    Some(FlowControl::Min { tag: None, min_size, timeout })
}

fn tagged(min_size: usize) -> Option<FlowControl> {
    Some(FlowControl::Min { tag: Some(TAG), min_size, timeout: None })
}

impl World {
    /// Starts a stream from 0 to 3, which has the tag, and to 4.
    fn fan_out(&mut self, flow: Option<FlowControl>, droppable: bool, traffic: Traffic) {
        self.subscribe_with(3, 1, traffic, ImageConfig { tag: Some(TAG), ..relay_config() });
        self.subscribe_with(4, 1, traffic, relay_config());
        self.subscriber(4).droppable = droppable;
        self.relay_with(0, &[3, 4], small(1), traffic, flow);
        assert!(self.run_until(MINUTE, |world| world.subscriber(4).delivered > 0));
        self.publisher(0).receivers = 1;
    }

    fn receivers(&mut self) -> usize {
        self.publisher(0).log().receivers().count()
    }

    fn pace_setters(&mut self) -> Vec<String> {
        let all = self.stats(0).circuits.remove(0).destinations.into_iter();
        all.filter(|it| it.sets_pace).map(|it| it.node).collect()
    }

    /// Runs until host 3 has all of [`STEADY`], and returns the longest that it had to wait.
    #[track_caller]
    fn longest_pause(&mut self) -> Duration {
        let (mut last, mut longest) = ((0, self.now), Duration::ZERO);
        let done = self.run_until(MINUTE, |world| {
            let delivered = world.subscriber(3).delivered;
            longest = longest.max(world.now - last.1);
            if delivered != last.0 {
                last = (delivered, world.now);
            }
            delivered == STEADY.count
        });
        assert!(done, "{:#?}", self.hosts);
        longest
    }

    /// Checks that host 4 gets the session's end, and is told of all that it has lost.
    #[track_caller]
    fn finish_with_loss(&mut self) {
        self.finish(MINUTE);
        let app = self.subscriber(4);
        assert!(app.lost > 0 && app.lost + app.delivered == STEADY.count, "{app:?}");
        self.drain();
    }
}

/// The ways in which host 4 is not to be waited for.
fn expendable() -> impl Iterator<Item = (Option<FlowControl>, bool)> {
    [(None, true), (min(0, None), true), (Some(FlowControl::Max), false), (tagged(0), false)]
        .into_iter()
}

#[test]
fn an_expendable_node_that_is_cut_off_holds_nobody_and_is_told_what_it_lost() {
    for (edges, (flow, droppable)) in
        FORKS.into_iter().flat_map(|it| expendable().map(move |how| (it, how)))
    {
        let mut world = World::mesh(1, &linked(edges));
        world.fan_out(flow, droppable, STEADY);
        world.cut(2, 4, ms(6000));
        let pause = world.longest_pause();
        assert!(pause < ms(50), "{pause:?} with {flow:?} in {edges:?}");
        assert_eq!(world.receivers(), 1);
        world.finish_with_loss();
    }
}

#[test]
fn an_expendable_node_on_a_slow_link_holds_nobody_and_is_told_what_it_lost() {
    for (edges, (flow, droppable)) in
        FORKS.into_iter().flat_map(|it| expendable().map(move |how| (it, how)))
    {
        let mut world = World::mesh(1, &linked(edges));
        world.link(2, 4).bandwidth = Some((1.25e5, ms(20)));
        world.fan_out(flow, droppable, STEADY);
        let pause = world.longest_pause();
        assert!(pause < ms(50), "{pause:?} with {flow:?} in {edges:?}");
        let got = world.subscriber(4).delivered;
        assert!(got > 40, "it got only {got} messages while the stream ran");
        let log = world.publisher(0).log().clone();
        assert!(log.receivers().having_all_of(Position(0)..log.tail().position) <= 1);
        world.finish_with_loss();
    }
}

#[test]
fn a_flush_does_not_wait_long_for_a_dead_droppable_node_and_does_not_count_it() {
    for edges in FORKS {
        let mut world = World::mesh(1, &linked(edges));
        world.fan_out(None, true, Traffic { count: 2, lengths: (10, 10), rest: (1, ms(100)) });
        world.kill(4);
        assert!(world.run_until(ms(1300), |world| world.publisher(0).flushed_at.is_some()));
        let log = world.publisher(0).log().clone();
        assert_eq!(log.receivers().having_all_of(Position(0)..log.tail().position), 1);
        world.drain();
        assert!(world.hosts[0].warnings[0].contains("gave up on node n4"));
    }
}

#[test]
fn nodes_that_keep_up_share_their_links_and_do_so_again_after_a_lapse() {
    let mut world = World::mesh(1, &linked(&FORK));
    world.fan_out(None, true, Traffic { count: 3000, lengths: (200, 200), rest: (1, ms(10)) });
    let copies = |world: &mut World| {
        let before = [(0, 1), (2, 3)].map(|(from, to)| world.link(from, to).state.offered);
        world.run_for(ms(1000));
        let shared = world.link(0, 1).state.offered - before[0];
        (shared as f64 / (world.link(2, 3).state.offered - before[1]) as f64).round()
    };
    assert_eq!(copies(&mut world), 1.0);
    world.cut(2, 4, ms(2000));
    world.run_for(ms(4000));
    assert_eq!((copies(&mut world), world.receivers()), (2.0, 2));
    assert!(!world.run_until(ms(10_000), |world| world.receivers() != 2));
    assert_eq!(copies(&mut world), 1.0);
    // It was never two terms behind.
    world.finish_whole(MINUTE);
}

#[test]
fn a_node_that_is_waited_for_holds_the_others_and_is_named() {
    let cases = [(None, 4), (min(0, None), 4), (tagged(0), 3)];
    for (edges, (flow, slow)) in FORKS.into_iter().flat_map(|it| cases.map(|case| (it, case))) {
        let mut world = World::mesh(1, &linked(edges));
        world.fan_out(flow, false, STEADY);
        world.subscriber(slow).resting_until = world.now + ms(8000);
        world.run_for(ms(7000));
        assert!(world.publisher(0).sent < 500);
        assert_eq!(world.pace_setters(), [name(slow)]);
        world.finish(MINUTE);
        assert_eq!(world.subscriber(slow).delivered, STEADY.count);
    }
}

#[test]
fn a_node_that_is_cut_off_holds_the_others_for_ever_unless_there_is_a_timeout() {
    for (flow, held) in
        [(None, ms(20_000)), (min(0, None), ms(6500)), (min(0, Some(ms(1000))), ms(2500))]
    {
        let mut world = World::mesh(1, &linked(&FORK));
        world.fan_out(flow, false, STEADY);
        world.cut(2, 4, ms(20_000));
        world.run_for(ms(2000));
        assert_eq!(world.pace_setters(), [name(4)]);
        let pause = ms(2000) + world.longest_pause();
        assert!(pause.abs_diff(held) < ms(700), "{pause:?} with {flow:?}");
        if flow.is_none() { world.finish_whole(MINUTE) } else { world.finish_with_loss() }
    }
}

#[test]
fn a_publication_is_connected_only_while_its_group_is_complete() {
    for (flow, tag, connects) in
        [(min(2, None), None, true), (tagged(2), Some(TAG), true), (tagged(2), Some(1), false)]
    {
        let mut world = World::mesh(1, &linked(&FORK));
        world.subscribe_with(3, 1, STEADY, ImageConfig { tag: Some(TAG), ..relay_config() });
        world.relay_with(0, &[3, 4], small(1), STEADY, flow);
        assert!(!world.run_until(ms(1000), |world| world.receivers() > 0));
        world.subscribe_with(4, 1, STEADY, ImageConfig { tag, ..relay_config() });
        assert_eq!(world.run_until(ms(1000), |world| world.receivers() == 2), connects);
        world.kill(4);
        assert!(world.run_until(ms(8000), |world| world.receivers() == 0));
    }
}

#[test]
fn a_relay_of_the_first_release_loses_nothing_by_default_and_does_not_hinder_max() {
    for released in [1, 2, 4] {
        for (flow, droppable) in expendable().filter(|&(flow, _)| flow != min(0, None)) {
            let mut world = World::mesh(1, &linked(&FORK));
            world.network.released.insert(released);
            world.fan_out(flow, droppable, STEADY);
            world.cut(2, 4, ms(3000));
            let pause = world.longest_pause();
            assert_eq!(pause < ms(50), flow == Some(FlowControl::Max), "{pause:?} with {flow:?}");
            let warned = world.hosts[0].warnings.iter().any(|it| it.contains("waits for n4"));
            assert_eq!(warned, flow == tagged(0));
            world.finish(MINUTE);
        }
    }
}

#[test]
fn a_flush_does_not_count_an_overtaken_node_that_cannot_report_its_loss() {
    for released in [2, 4] {
        let mut world = World::mesh(1, &linked(&FORK));
        world.network.released.insert(released);
        world.fan_out(Some(FlowControl::Max), false, STEADY);
        world.cut(2, 4, ms(2000));
        world.longest_pause();
        let log = world.publisher(0).log().clone();
        world.finish_with_loss();
        assert_eq!(log.receivers().having_all_of(Position(0)..log.tail().position), 1);
    }
}

#[test]
fn a_node_that_is_overtaken_during_every_bind_is_heard_of_all_the_same() {
    let mut world = World::mesh(1, &linked(&FORK));
    world.link(2, 4).delay = ms(150);
    world.link(4, 2).delay = ms(150);
    world.fan_out(None, true, Traffic { count: 20_000, ..STEADY });
    assert!(world.run_until(ms(5000), |world| world.receivers() == 1));
    world.run_for(ms(1000));
    assert!(world.run_until(ms(7000), |world| world.receivers() == 2), "{:#?}", world.hosts);
}

#[test]
fn every_message_is_accounted_for_and_nodes_that_are_waited_for_lose_none() {
    for_seeds(60, run);
}

fn run(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let mut world = World::mesh(seed, &linked(&random_edges(6, rng.usize(..4), rng)));
    let trouble = pick(rng, [ms(200), ms(3000), ms(12_000)]);
    if rng.u8(..4) == 0 {
        mix_releases(&mut world);
    }
    let flow = pick(rng, [None, None, Some(FlowControl::Max), min(0, Some(ms(1000))), tagged(0)]);
    let (mut stream, traffic) = random_stream(small(1), trouble, rng);
    // The publisher goes on if every node has lapsed.
    stream.config.unattended = flow.is_some() && rng.bool();
    let count = rng.usize(2..5);
    let to = rng.choose_multiple(0..6, count);
    for &host in &to {
        let tag = rng.bool().then_some(TAG);
        world.subscribe_with(host, 1, traffic, ImageConfig { tag, ..relay_config() });
        let app = world.subscriber(host);
        (app.droppable, app.rest) =
            (rng.bool(), (rng.u64(1..200), pick(rng, [ms(0), ms(1), ms(20)])));
    }
    world.relay_with(0, &to, stream, traffic, flow);
    assert!(world.run_until(MINUTE, |world| world.publisher(0).sent > 0));
    world.publisher(0).receivers = 1;

    let clean = Vec::from_iter(world.cables().map(|_| clean_link(rng)));
    world.cables().zip(&clean).for_each(|(link, it)| *link = faulty(it.clone(), trouble, rng));
    let log = world.publisher(0).log().clone();
    let counted = |_: &mut World| log.receivers().count() > to.len();
    assert!(!world.run_until(trouble, counted), "a receiver counts twice");
    world.cables().zip(clean).for_each(|(link, clean)| *link = clean);
    world.finish(3 * MINUTE);
    world.drain();

    let apps = Vec::from_iter(to.iter().map(|&host| &world.hosts[host].subscribers[0]));
    for app in apps.iter().filter(|app| flow.is_none() && !app.droppable) {
        assert_eq!(app.delivered, traffic.count, "{app:?}");
    }
    // The driver cannot know what a droppable subscriber loses after the session has ended.
    let whole = apps.iter().filter(|app| app.droppable || app.delivered == traffic.count).count();
    let run = log.params().start_position..log.tail().position;
    assert!(log.receivers().having_all_of(run) <= whole, "{apps:#?}");
}
