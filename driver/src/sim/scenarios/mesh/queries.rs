//! Each query is raised once and answered once, or fails.

use fastrand::Rng;

use super::super::forgery::alter;
use super::super::random::for_seeds;
use super::mtu::NARROW;
use super::*;
use crate::protocol::Token;
use crate::protocol::mesh::{MAX_ANSWER, MAX_QUESTION, Slot};
use crate::sim::node::note_in;

fn answer_of(length: usize) -> Vec<u8> {
    let mut answer = vec![0; length];
    Rng::with_seed(length as u64).fill(&mut answer);
    answer
}

fn line(seed: u64) -> World {
    let mut world = World::mesh(seed, &linked(&LINE));
    world.hosts.iter_mut().for_each(|host| host.max_heap = 40 << 20);
    world
}

impl World {
    /// Has host 0 ask for an answer of `length` bytes, which is also the query's token.
    fn ask(&mut self, to: usize, length: usize) {
        let mut question = length.to_le_bytes().to_vec();
        question.resize(MAX_QUESTION, 0);
        self.tell(0, MeshCommand::Query { token: Token(length as u64), to: id(to), question });
    }

    /// Replies to the questions that a host has, and returns how many there were.
    fn reply(&mut self, host: usize) -> usize {
        let questions = std::mem::take(&mut self.node(host).told.questions);
        for (query, from, question) in &questions {
            assert_eq!((*from, question.len()), (id(0), MAX_QUESTION));
            let answer = answer_of(usize::from_le_bytes(*question.first_chunk().unwrap()));
            self.tell(host, MeshCommand::Reply { id: *query, answer });
        }
        questions.len()
    }

    /// Has `host` reply for this long, and returns how many questions it had.
    fn serve(&mut self, host: usize, time: Duration) -> usize {
        let mut step = |_| {
            self.run_for(time / 200);
            self.reply(host)
        };
        (0..200).map(&mut step).sum()
    }

    /// The lengths that host 0 has been answered, and those that have failed.
    fn outcomes(&mut self) -> (Vec<usize>, Vec<usize>) {
        let (mut answered, mut failed) = (Vec::new(), Vec::new());
        for (Token(length), answer) in std::mem::take(&mut self.node(0).told.answers) {
            assert!(answer.as_ref().is_none_or(|it| *it == answer_of(length as usize)));
            if answer.is_some() { &mut answered } else { &mut failed }.push(length as usize);
        }
        answered.sort();
        (answered, failed)
    }
}

#[test]
fn answers_of_every_length_cross_a_faulty_network() {
    for_seeds(20, |seed| {
        let mut world = line(seed);
        world.network.released.extend((seed % 2 == 0).then_some(1));
        world.run_for(ms(600));
        world.cables().for_each(|link| {
            (link.mtu, link.loss, link.duplication) = (Some(NARROW), 0.03, 0.1);
            link.reordering = (0.2, ms(20));
        });
        let lengths = vec![0, 1, 900, 901, 32 * 900, 32 * 900 + 1, 200_000];
        lengths.iter().for_each(|&length| world.ask(3, length));
        assert_eq!(world.serve(3, ms(10_000)), lengths.len());
        assert_eq!(world.outcomes(), (lengths, vec![]));
    });
}

#[test]
fn the_longest_answer_comes_and_a_longer_one_fails_aloud() {
    for to in [0, 3] {
        let mut world = line(1);
        world.ask(to, MAX_ANSWER);
        world.ask(to, MAX_ANSWER + 1);
        assert_eq!(world.serve(to, ms(250)), 2);
        assert_eq!(world.outcomes(), (vec![MAX_ANSWER], vec![MAX_ANSWER + 1]));
        assert_eq!(world.hosts[to].warnings.len(), 1);
    }
}

#[test]
fn a_slow_conductor_is_asked_once_and_a_silent_one_is_given_up() {
    let mut world = line(1);
    world.ask(3, 1);
    world.ask(2, 2);
    world.run_for(ms(2900));
    assert_eq!((world.reply(3), world.outcomes()), (1, (vec![], vec![])));
    world.run_for(ms(101));
    assert_eq!((world.reply(2), world.outcomes()), (1, (vec![1], vec![2])));
    world.run_for(ms(5000));
    assert_eq!(world.outcomes(), (vec![], vec![]));
}

#[test]
fn a_query_fails_at_once_without_a_route_or_to_the_first_release() {
    let mut world = line(1);
    world.network.released.insert(2);
    world.run_for(ms(600));
    world.kill(3);
    world.ask(2, 1);
    world.run_for(ms(2));
    assert_eq!(world.outcomes(), (vec![], vec![1]));
    world.run_for(ms(2000));
    [2, 3, 9].into_iter().for_each(|to| world.ask(to, to));
    let question = vec![0; MAX_QUESTION + 1];
    world.tell(0, MeshCommand::Query { token: Token(10), to: id(1), question });
    world.run_for(Duration::ZERO);
    assert_eq!(world.outcomes(), (vec![], vec![2, 3, 9, 10]));
}

#[test]
fn a_restart_in_the_middle_of_an_answer_fails_the_query() {
    let mut world = line(1);
    world.ask(3, MAX_ANSWER);
    world.serve(3, ms(20));
    world.revive(3);
    assert_eq!(world.serve(3, ms(1000)), 0);
    assert_eq!(world.outcomes(), (vec![], vec![MAX_ANSWER]));
}

#[test]
fn queries_in_flight_and_held_answers_are_bounded() {
    let mut world = line(1);
    // Five rounds are more than a node holds.
    for _ in 0..5 {
        (0..1025).for_each(|length| world.ask(1, length));
        world.serve(1, ms(4));
        assert_eq!(world.outcomes(), (Vec::from_iter(0..1024), vec![1024]));
    }
    // The simulator checks that these 60 MiB, which nobody fetches, are not all held.
    (0..30).for_each(|less| world.ask(1, MAX_ANSWER - less));
    world.run_for(ms(1));
    world.kill(0);
    assert_eq!(world.reply(1), 30);
    // The replies were allocated outside the transport, so what it frees of them counts below zero.
    world.hosts[1].max_heap = -(24 << 20);
    world.run_for(ms(1));
}

#[test]
fn altered_notes_cause_no_panic_and_no_livelock() {
    for_seeds(20, |seed| {
        let (mut world, rng) = (line(seed), &mut Rng::with_seed(seed));
        // Notes reach and leave this host whole.
        world.network.released.insert(1);
        world.run_for(ms(600));
        world.network.overheard = Some(Vec::new());
        for round in 0..100 {
            world.ask(2, rng.usize(..40_000));
            let (slot, entry) = (Slot(round), Some(vec![1; rng.usize(..200)]));
            world.tell(2, MeshCommand::Advertise { slot, entry });
            world.run_for(ms(1));
            for (id, ..) in std::mem::take(&mut world.node(2).told.questions) {
                world.tell(2, MeshCommand::Reply { id, answer: vec![1; rng.usize(..40_000)] });
            }
            for mut packet in world.network.overheard.replace(Vec::new()).unwrap() {
                if note_in(&packet.bytes).is_some() && rng.u8(..4) == 0 {
                    // A note starts here, and keeps its length.
                    let (length, mut note) = (packet.bytes.len(), packet.bytes.split_off(93));
                    alter(&mut note, rng);
                    packet.bytes.extend(note);
                    packet.bytes.resize(length, 0);
                    world.hosts[packet.host].inbox.push(packet);
                }
            }
        }
        world.run_for(ms(7000));
        assert_eq!(world.node(0).told.answers.len(), 100);
    });
}
