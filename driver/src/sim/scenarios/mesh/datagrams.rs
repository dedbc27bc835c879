//! Exactly-once datagrams, on a network that loses, repeats, reorders and remembers.

use fastrand::Rng;

use super::super::random::{clean_link, faulty, for_seeds, pick};
use super::*;
use crate::protocol::Outcome;
use crate::protocol::Token;
use crate::sim::network::Packet;

pub(super) fn open_port(world: &mut World, host: usize) {
    world.tell(host, MeshCommand::Port { name: "open".into(), open: true });
}

/// Sends a datagram that holds its own token.
pub(super) fn send(
    world: &mut World,
    from: usize,
    to: (usize, &str),
    token: u64,
    timeout: Duration,
) {
    let (to, payload) = ((id(to.0), to.1.into()), token.to_le_bytes().into());
    let token = Token(token);
    world.tell(from, MeshCommand::Datagram { token, to, from: "me".into(), payload, timeout });
}

/// Checks every outcome against what has been delivered, and returns them all.
fn outcomes(world: &World) -> Vec<Outcome> {
    let nodes = || world.hosts.iter().flat_map(|host| &host.node);
    let mut received = Vec::from_iter(nodes().flat_map(|node| &node.received));
    received.sort();
    assert!(received.is_sorted_by(|a, b| a < b), "a datagram was delivered twice");
    let check = |&(Token(token), outcome): &(Token, Outcome)| {
        let delivered = received.binary_search(&&token.to_le_bytes().to_vec()).is_ok();
        let truthful = outcome == Outcome::Unknown || delivered == (outcome == Outcome::Delivered);
        assert!(truthful, "{token} is said to be {outcome:?}");
        outcome
    };
    nodes().flat_map(|node| &node.outcomes).map(check).collect()
}

fn replay<'a>(world: &mut World, packets: impl IntoIterator<Item = &'a Packet>) {
    packets.into_iter().for_each(|it| world.hosts[it.host].inbox.push(it.clone()));
    world.run_for(ms(20));
}

#[test]
fn a_copy_is_not_delivered_however_late_it_comes_and_whoever_has_restarted() {
    for restarted in [None, Some(0), Some(3)] {
        let mut world = World::mesh(1, &linked(&LINE));
        open_port(&mut world, 3);
        world.network.overheard = Some(Vec::new());
        (0..10).for_each(|token| send(&mut world, 0, (3, "open"), token, ms(5000)));
        world.run_for(ms(100));
        let heard = world.network.overheard.take().unwrap();
        restarted.into_iter().for_each(|host| world.revive(host));
        open_port(&mut world, 3);
        for pause in [0, 1000, 6000, 1000, 70_000] {
            world.run_for(ms(pause));
            replay(&mut world, &heard);
        }
        assert_eq!(outcomes(&world), [Outcome::Delivered; 10]);
        assert!((0..4).all(|host| world.stats(host).datagram_records == 0));
    }
}

#[test]
fn each_refusal_has_its_outcome() {
    let mut world = World::mesh(1, &linked(&LINE));
    let room = termline_client::control::MAX_UNREAD_DATAGRAMS;
    open_port(&mut world, 2);
    world.stop(3);
    send(&mut world, 0, (3, "open"), 0, ms(100));
    send(&mut world, 0, (2, "closed"), 1, ms(5000));
    (2..room as u64 + 3).for_each(|token| send(&mut world, 0, (2, "open"), token, ms(5000)));
    world.run_for(ms(5000));
    let all = outcomes(&world);
    let counts = [Outcome::NoRoute, Outcome::NoListener, Outcome::Full, Outcome::Delivered]
        .map(|wanted| all.iter().filter(|&&outcome| outcome == wanted).count());
    assert_eq!(counts, [1, 1, 1, room]);
}

#[test]
fn every_outcome_is_truthful_and_nothing_is_kept() {
    for_seeds(100, run);
}

fn run(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let mut world = World::mesh(seed, &linked(&DIAMOND));
    let (trouble, restarts) = (pick(rng, [ms(200), ms(3000), ms(10_000)]), rng.bool());
    world.cables().for_each(|link| *link = faulty(clean_link(rng), trouble, rng));
    (0..4).for_each(|host| open_port(&mut world, host));
    world.network.overheard = Some(Vec::new());
    let mut patient = Vec::new();
    for token in 0..200 {
        let to = (rng.usize(..4), pick(rng, ["open", "open", "closed"]));
        let timeout = pick(rng, [ms(5), ms(500), ms(20_000)]);
        patient.extend((timeout > ms(500)).then_some(Token(token)));
        send(&mut world, rng.usize(..4), to, token, timeout);
        if rng.u8(..8) == 0 {
            world.run_for(trouble / 25);
            let heard = world.network.overheard.take().unwrap();
            replay(&mut world, heard.iter().filter(|_| rng.u8(..20) == 0));
            world.network.overheard = Some(heard);
        }
        if restarts && rng.u8(..40) == 0 {
            let host = rng.usize(..4);
            world.revive(host);
            open_port(&mut world, host);
        }
    }
    let heard = world.network.overheard.take().unwrap();
    world.cables().for_each(|link| *link = Link::with_delay(ms(1)));
    for _ in 0..3 {
        world.run_for(ms(8000));
        replay(&mut world, &heard);
    }
    world.await_each(|stats| stats.datagram_records == 0);
    assert!(outcomes(&world).len() == 200 || restarts);
    for (token, outcome) in world.hosts.iter().flat_map(|it| &it.node).flat_map(|it| &it.outcomes) {
        let answered = matches!(outcome, Outcome::Delivered | Outcome::NoListener);
        assert!(answered || restarts || !patient.contains(token), "{token:?} is {outcome:?}");
    }
}
