//! Seeded runs in which subscribers come, go and restart, and the catalogue lags behind them.

use fastrand::Rng;

use super::super::super::random::{
    clean_link, faulty, for_seeds, mix_releases, pick, random_stream,
};
use super::*;

/// The hosts after the publisher that may subscribe. The others only relay.
const ENDS: usize = 4;

#[test]
fn nobody_who_comes_goes_or_restarts_costs_another_a_message() {
    for_seeds(100, run);
}

fn run(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let (hosts, extra) = (rng.usize(ENDS + 2..8), rng.usize(..5));
    let mut places = Vec::from_iter(0..hosts);
    rng.shuffle(&mut places);
    let edges = random_edges(hosts, extra, rng);
    let edges = Vec::from_iter(edges.iter().map(|&(a, b, cost)| (places[a], places[b], cost)));
    let mut world = World::mesh(seed, &linked(&edges));
    mix_releases(&mut world);
    let trouble = pick(rng, [ms(200), ms(3000), ms(12_000)]);
    let (stream, traffic) = random_stream(small(1), trouble, rng);
    let topic = world.open_topic(stream, traffic);

    // If host 1 is steady, it subscribes throughout. Otherwise the source comes and goes too.
    let steady = rng.bool();
    let mut wanted = Vec::from_iter(steady.then_some((1, LOSSLESS)));
    wanted.iter().for_each(|&(host, lossless)| world.listen(&topic, host, lossless));
    world.want(&topic, &wanted);
    world.run_for(ms(8));
    let clean = Vec::from_iter(world.cables().map(|_| clean_link(rng)));
    world.cables().zip(&clean).for_each(|(link, it)| *link = faulty(it.clone(), trouble, rng));

    for _ in 0..16 {
        let host = rng.usize(1 + usize::from(steady)..=ENDS);
        let lag = pick(rng, [ms(0), ms(1), trouble / 32]);
        match (wanted.iter().position(|it| it.0 == host), rng.u8(..5)) {
            (_, 0) => world.revive(rng.usize(ENDS + 1..hosts)),
            (None, _) => {
                let lossless = rng.u8(..3) > 0;
                wanted.push((host, lossless));
                if rng.bool() {
                    world.want(&topic, &wanted);
                    world.run_for(lag);
                }
                match lossless && rng.bool() {
                    true => world.listen_from_earliest(&topic, host),
                    false => world.listen(&topic, host, lossless),
                }
                world.subscriber(host).rest = (rng.u64(1..200), pick(rng, [ms(0), ms(1), ms(20)]));
            }
            (Some(at), 1 | 2) => {
                wanted.remove(at);
                world.hosts[host].unsubscribe();
            }
            (Some(at), choice) => {
                let (app, gone) = (world.crash(host), wanted.remove(at));
                if choice == 3 {
                    world.want(&topic, &wanted);
                }
                world.run_for(lag);
                world.reattach(&topic, host, app);
                wanted.push(gone);
            }
        }
        world.run_for(lag);
        world.want(&topic, &wanted);
        world.run_for(trouble / 32);
    }
    world.cables().zip(clean).for_each(|(link, clean)| *link = clean);
    world.time_to_publish(&topic);
    world.run_for(ms(20_000));
    world.close_topic();
    // The subscribers check that nothing is repeated, or lost without a report.
    world.finish(MINUTE);
    world.drain();
    if steady {
        let app = world.subscriber(1);
        assert_eq!((app.first, app.delivered), (0, traffic.count), "{app:?}");
    }
}
