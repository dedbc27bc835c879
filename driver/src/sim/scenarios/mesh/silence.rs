//! Idle hops send nothing, and whatever their timers would repair is repaired all the same.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use termline_log::{Log, Stall, StallNotice, StreamId};

use super::super::random::for_seeds;
use super::*;
use crate::counters::Counter;
use crate::sim::apps::Subscriber;

const HOUR: Duration = Duration::from_secs(3600);
/// Ten messages at the start, and ten more at each [`World::burst`].
const BURSTS: Traffic = Traffic { count: 30, lengths: (0, 300), rest: (10, HOUR) };
/// An outage that loses a datagram and its first repeats, and that the link survives.
const GLITCH: Duration = ms(400);

impl World {
    /// A stream from host 0 to the end of a line, which has fallen silent after its first burst.
    fn silent_line() -> Self {
        let mut world = Self::mesh(1, &linked(&LINE));
        world.connect(0, &[3], small(1), BURSTS);
        world.await_silence();
        world
    }

    fn sum(&self, counters: &[Counter]) -> u64 {
        self.hosts.iter().flat_map(|host| counters.iter().map(|&it| host.count(it))).sum()
    }

    /// How many datagrams all hops send during `time`.
    fn hop_datagrams(&mut self, time: Duration) -> u64 {
        let before = self.sum(&[Counter::ControlSent, Counter::DataSent]);
        self.run_for(time);
        self.sum(&[Counter::ControlSent, Counter::DataSent]) - before
    }

    /// The hops must fall silent within 1.5 s, and stay so for longer than any timeout.
    #[track_caller]
    fn await_silence(&mut self) {
        self.run_for(ms(1500));
        assert_eq!(self.hop_datagrams(OUTAGE + ms(5000)), 0, "{:#?}", self.hosts);
    }

    /// Waits for `done`, which must come soon after a glitch from `from` to `to` that starts now.
    #[track_caller]
    fn despite_glitch(&mut self, (from, to): (usize, usize), done: impl Fn(&mut Self) -> bool) {
        self.cut(from, to, GLITCH);
        assert!(!self.run_until(GLITCH, &done), "nothing was lost");
        assert!(self.run_until(ms(150), &done), "{:#?}", self.hosts);
        self.await_silence();
    }

    fn burst(&mut self) {
        self.publisher(0).resting_until = self.now;
    }

    fn image(&self, host: usize) -> Log {
        self.hosts[host].logs[0].1.clone()
    }

    /// Lets the stream end, which must not have taken a new circuit.
    #[track_caller]
    fn finish_unbroken(&mut self) {
        assert_eq!(self.sum(&[Counter::HopsBroken, Counter::CircuitsRebuilt]), 0);
        self.finish_bursts();
    }

    #[track_caller]
    fn finish_bursts(&mut self) {
        for _ in 0..2 {
            self.burst();
            self.run_for(ms(1));
        }
        self.finish_whole(MINUTE);
    }
}

fn receivers(world: &mut World) -> usize {
    world.publisher(0).log().receivers().count()
}

fn is_confirmed(world: &mut World) -> bool {
    let log = world.publisher(0).log();
    log.receivers().confirmed() == Some(log.tail().position)
}

#[test]
fn a_thousand_idle_circuits_cost_no_packet_and_no_wake_up() {
    const HOSTS: usize = 32;
    // Each log has a bell.
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let costs = [0, 1000].map(|circuits| {
        let rng = &mut fastrand::Rng::with_seed(1);
        let mut world = World::mesh(1, &linked(&random_edges(HOSTS, 24, rng)));
        world.hosts.iter_mut().for_each(|host| host.max_heap *= 4);
        for stream in 0..circuits {
            let from = rng.usize(..HOSTS);
            let to = (from + rng.usize(1..HOSTS)) % HOSTS;
            world.connect(from, &[to], small(stream), Traffic { rest: (1, HOUR), ..BURSTS });
            // Every tenth subscriber does not read.
            let unread = if stream % 10 == 0 { HOUR } else { Duration::ZERO };
            world.hosts[to].subscribers.last_mut().unwrap().resting_until = world.now + unread;
        }
        world.run_for(ms(2000));
        let apps = world.hosts.iter().flat_map(|host| &host.subscribers);
        assert_eq!(apps.map(|app| app.delivered).sum::<u64>(), circuits as u64 / 10 * 9);
        // The simulator would poll every application at every instant.
        let idle = Vec::from_iter(world.hosts.iter_mut().map(|host| {
            (std::mem::take(&mut host.publishers), std::mem::take(&mut host.subscribers))
        }));
        // The records of the binds expire meanwhile, with one wake-up each.
        assert_eq!(world.hop_datagrams(ms(12_000)), 0);

        let totals = |world: &World| {
            let packets = world.sum(&[Counter::MeshSent, Counter::ControlSent, Counter::DataSent]);
            (packets, world.hosts.iter().map(|host| host.wake_ups).sum::<u64>())
        };
        let before = totals(&world);
        world.run_for(ms(3000));
        let after = totals(&world);
        let logs = world.hosts.iter().map(|host| host.logs.len());
        assert_eq!(logs.sum::<usize>(), 2 * circuits as usize);
        drop(idle);
        (after.0 - before.0, after.1 - before.1)
    });
    assert_eq!(costs[0], costs[1]);
}

#[test]
fn the_first_data_after_a_silence_is_sent_again() {
    for (from, to, _) in LINE {
        let mut world = World::silent_line();
        world.burst();
        world.despite_glitch((from, to), |world| world.subscriber(3).delivered == 20);
        world.finish_unbroken();
    }
}

#[test]
fn the_end_after_a_silence_is_sent_again() {
    for (from, to, _) in LINE {
        let mut world = World::silent_line();
        world.publisher(0).log().end(EndReason::Closed);
        world.despite_glitch((from, to), |world| world.subscriber(3).ends == [EndReason::Closed]);
        world.drain();
    }
}

#[test]
fn a_subscriber_that_joins_or_leaves_is_reported_again() {
    for (to, from, _) in LINE {
        let mut world = World::silent_line();
        let mut second = Subscriber::new(StreamId(1), BURSTS);
        second.join(&world.image(3), false);
        world.hosts[3].subscribers.push(second);
        world.despite_glitch((from, to), |world| receivers(world) == 2);
        world.hosts[3].subscribers.pop().unwrap().leave();
        world.despite_glitch((from, to), |world| receivers(world) == 1);
        world.finish_unbroken();
    }
}

#[test]
fn a_recording_that_stalls_or_recovers_is_reported_again() {
    for (to, from, _) in LINE {
        let mut world = World::silent_line();
        let notice = StallNotice::post(&world.image(3), Stall::DiskFull);
        world.despite_glitch((from, to), |world| world.publisher(0).log().stall().is_some());
        drop(notice);
        world.despite_glitch((from, to), |world| world.publisher(0).log().stall().is_none());
        world.finish_unbroken();
    }
}

#[test]
fn unread_messages_cost_nothing_and_each_read_is_reported_again() {
    for (to, from, _) in LINE {
        let mut world = World::silent_line();
        world.subscriber(3).resting_until = world.now + HOUR;
        world.burst();
        world.await_silence();
        for reads in [3, u64::MAX] {
            let confirmed = |world: &mut World| world.publisher(0).log().receivers().confirmed();
            let (before, now) = (confirmed(&mut world), world.now);
            let app = world.subscriber(3);
            (app.resting_until, app.rest) = (now, (app.delivered.saturating_add(reads), HOUR));
            world.despite_glitch((from, to), |world| confirmed(world) > before);
            assert_eq!(is_confirmed(&mut world), reads == u64::MAX);
        }
        world.finish_unbroken();
    }
}

#[test]
fn a_full_window_costs_nothing_and_its_opening_is_reported_again() {
    for (to, from, _) in LINE {
        let mut world = World::mesh(1, &linked(&LINE));
        world.connect(0, &[3], small(1), Traffic::bulk(1000));
        world.subscriber(3).resting_until = world.now + HOUR;
        world.await_silence();
        let sent = world.publisher(0).sent;
        world.subscriber(3).resting_until = world.now;
        world.despite_glitch((from, to), |world| world.publisher(0).sent > sent);
        world.finish_unbroken();
    }
}

#[test]
fn history_is_asked_for_again_and_both_images_fall_silent() {
    let mut world = World::silent_line();
    world.hosts[3].resubscribe();
    world.await_silence();
    let log = world.hosts[3].logs[0].0;
    world.hosts[3].subscribers.push(Subscriber::new(StreamId(1), BURSTS));
    world.hosts[3].commands.push(Command::AskForHistory { log });
    world.despite_glitch((2, 1), |world| world.hosts[3].subscribers[1].delivered == 10);

    // The second image takes the session over.
    world.hosts[3].subscribers.remove(0).leave();
    world.hosts[3].commands.push(Command::CloseImage { log });
    world.despite_glitch((3, 2), |world| receivers(world) == 1);
    world.finish_bursts();
}

#[test]
fn hops_fall_silent_and_wake_on_links_that_lose_repeat_and_reorder() {
    for_seeds(20, |seed| {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut world = World::mesh(seed, &linked(&FORK));
        world.cables().for_each(|link| {
            (link.loss, link.duplication, link.reordering) = (0.2, 0.1, (0.2, ms(150)));
        });
        world.connect(0, &[3, 4], small(1), Traffic { count: 100, ..BURSTS });
        for round in 1..9 {
            world.subscriber(4).resting_until = world.now + ms(rng.u64(..2000));
            let arrived = |world: &mut World| world.subscriber(4).delivered == 10 * round;
            assert!(world.run_until(MINUTE, |world| arrived(world) && is_confirmed(world)));
            // The next burst meets the hops at any stage of falling silent.
            world.run_for(ms(rng.u64(..1200)));
            world.burst();
        }
        world.run_for(ms(5000));
        world.cables().for_each(|link| link.loss = 0.0);
        world.await_silence();
        world.finish_bursts();
    });
}

#[test]
fn a_hop_whose_unbind_is_given_up_times_out_and_the_others_fall_silent_again() {
    let mut world = World::silent_line();
    world.connect(2, &[3], small(2), BURSTS);
    world.await_silence();
    world.network.drops_signals = true;
    world.kill(0);
    world.run_for(ms(25_000));
    assert_eq!(world.stats(2).circuits.len(), 1, "only its own is left");
    world.run_for(ms(25_000));
    let ends = Vec::from_iter(world.hosts[3].subscribers.iter().map(|app| &app.ends[..]));
    assert_eq!(ends, [&[EndReason::TimedOut][..], &[]]);
    world.await_silence();
    assert_eq!(world.stats(3).forwarding_entries, 1);
}

#[test]
fn a_departure_whose_answer_is_given_up_does_not_hide_the_next_subscriber() {
    // The answer closes the hop into the destination, or comes from a fork whose hop stays open.
    for upstream_of_fork in [false, true] {
        let mut world = World::mesh(1, &linked(&FORK));
        world.connect(0, &[3, 4], small(1), BURSTS);
        world.await_silence();
        world.hosts[3].resubscribe();
        if upstream_of_fork {
            world.run_for(Duration::from_micros(200));
        }
        world.network.drops_signals = true;
        world.run_for(ms(11_000));
        world.network.drops_signals = false;
        let found = world.run_until(ms(15_000), |world| !world.hosts[3].logs.is_empty());
        assert!(found, "{:#?}", world.hosts);
        world.await_silence();
        assert_eq!(receivers(&mut world), 2);
    }
}

#[test]
fn a_hop_that_one_end_has_forgotten_without_a_word_is_replaced() {
    let mut world = World::silent_line();
    // Host 3 drops its link and takes it up again, and host 2 does not hear of that.
    world.cut(3, 2, ms(10));
    world.network.drops_signals = true;
    world.reload(3, &linked(&[(0, 1, 1), (1, 2, 1), (1, 3, 1)]));
    world.run_for(ms(1));
    world.reload(3, &linked(&LINE));
    world.run_for(ms(11_000));
    world.network.drops_signals = false;
    assert_eq!(world.hosts[2].count(Counter::LinksLost), 0);
    let fed = |world: &mut World| world.stats(3).forwarding_entries == 1;
    assert!(world.run_until(ms(5000), fed), "{:#?}", world.hosts);
    world.await_silence();
    world.finish_bursts();
}

#[test]
fn a_timeout_counts_from_the_loss_of_the_hop() {
    for dead in 0..3 {
        let mut world = World::silent_line();
        world.kill(dead);
        assert!(world.run_until(ms(2000), |world| world.stats(3).forwarding_entries == 0));
        let ended = |world: &mut World| !world.subscriber(3).ends.is_empty();
        assert!(!world.run_until(OUTAGE - ms(1), ended));
        assert!(world.run_until(ms(2), ended));
        assert_eq!(world.subscriber(3).ends, [EndReason::TimedOut]);
    }
}

#[test]
fn a_silent_circuit_outlives_the_pause_of_any_node() {
    for host in 0..4 {
        // The others wait for a destination for ever, and it does not count its own pause.
        for pause in [ms(1000), if host == 3 { 2 * OUTAGE } else { ms(20_000) }] {
            let mut world = World::silent_line();
            world.hosts[host].paused_until = world.now + pause;
            world.run_for(pause + ms(1000));
            world.await_silence();
            world.finish_bursts();
        }
    }
}

#[test]
fn a_silent_hop_follows_its_link_and_finds_the_new_paths_mtu() {
    for mover in 0..4 {
        let mut world = World::mesh(1, &linked(&LINE));
        world.connect(0, &[3], small(1), Traffic { lengths: (9000, 9000), ..BURSTS });
        world.await_silence();
        world.network.change_address(mover, MESH);
        world.cables().for_each(|link| link.mtu = Some(1200));
        world.run_for(ms(1000));
        world.await_silence();
        world.burst();
        assert!(world.run_until(ms(2000), |world| world.subscriber(3).delivered == 20));
        world.await_silence();
        world.finish_unbroken();
    }
}

#[test]
fn only_the_hops_of_a_first_release_node_keep_their_timers() {
    for (released, hops) in [(0, 1), (1, 2), (3, 1)] {
        let mut world = World::mesh(1, &linked(&LINE));
        world.network.released.insert(released);
        world.connect(0, &[3], small(1), BURSTS);
        world.run_for(ms(1500));
        // A heartbeat and a status each second.
        assert_eq!(world.hop_datagrams(MINUTE), hops * 120);
        world.finish_unbroken();
    }
}
