//! Consumers of another node's recording, and their forms for event loops.

use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use termline_client::{
    ArchiveError, AsyncConsumer, Consumer, ConsumerError, Error, PollableConsumer, ReplayOptions,
    ResetTo,
};

use crate::support::*;
use crate::{next, number, tape};

fn open(mesh: &Mesh) -> Result<Consumer, Error> {
    mesh["a"].client().consumer_with("tape", "c", ReplayOptions::new().node("b"))
}

#[test]
fn the_same_holder_goes_on_after_a_restart_of_either_driver() {
    let mut mesh = Mesh::start("ab");
    tape(&mesh["b"], 0..10);
    let mut consumer = open(&mesh).unwrap();
    for (round, node) in (0..).zip(["b", "a"]) {
        assert_eq!(next(&mut consumer), (round, false));
        let _ = mesh[node].stop_driver(Signal::KILL);
        let unknown = consumer.commit(Duration::from_millis(50));
        assert!(matches!(unknown, Err(Error::TimedOut(_))), "{unknown:?}");
        mesh.start_node(node, &[]);
        consumer.commit_durably(DEADLINE).unwrap();
        assert_eq!(mesh["b"].stats().consumers[0].next_sequence, round + 1);
    }
    let holder = format!("held by process {} ", std::process::id());
    mesh["b"].run(&["replay", "tape", "--consumer", "c"]).error(1, &[&holder, "on node a"]);
    assert!(open(&mesh).unwrap_err().to_string().contains(&holder));
    assert_eq!(next(&mut consumer), (2, false));
    drop(consumer);
    let mut consumer = open(&mesh).unwrap();
    assert_eq!([(); 2].map(|()| next(&mut consumer)), [(2, true), (3, false)]);
}

#[test]
fn a_holder_that_comes_back_to_a_moved_place_has_lost_it() {
    let mut mesh = Mesh::start("ab");
    tape(&mesh["b"], 0..10);
    let mut consumer = open(&mesh).unwrap();
    next(&mut consumer);
    let _ = mesh["b"].stop_driver(Signal::KILL);
    termline_client::Consumers::open(mesh["b"].archive()).reset("tape", "c", ResetTo::End).unwrap();
    mesh.start_node("b", &[]);
    for lost in [consumer.commit(DEADLINE).unwrap_err(), consumer.try_recv().unwrap_err()] {
        assert!(matches!(lost, Error::Archive(ArchiveError::Consumer(ConsumerError::Lost { .. }))));
    }
    assert_eq!(mesh["b"].stats().consumers[0].next_sequence, 10);
}

/// There are more messages than are announced at a time, so some wait for the node's answer.
#[test]
fn event_loops_get_every_message_in_order() {
    const EACH: u64 = 10_000;
    let mesh = Mesh::start("ab");
    mesh["b"].write_tape(1 << 20, 0..2 * EACH, |_| termline_log::archive::Timestamp(0));

    let mut consumer = PollableConsumer::new(open(&mesh).unwrap()).unwrap();
    let (mut expected, limit) = (0, Timespec::try_from(DEADLINE).unwrap());
    while expected < EACH {
        match consumer.try_recv().unwrap() {
            Some(message) => {
                assert_eq!((number(&message), message.may_be_repeat()), (expected, false));
                expected += 1;
            }
            None => {
                assert_eq!(poll(&mut [PollFd::new(&consumer, PollFlags::IN)], Some(&limit)), Ok(1))
            }
        }
    }
    consumer.commit(DEADLINE).unwrap();
    drop(consumer);

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let read = async {
        let mut consumer = AsyncConsumer::new(open(&mesh).unwrap()).unwrap();
        for expected in EACH..2 * EACH {
            let message = consumer.recv().await.unwrap();
            assert_eq!((number(&message), message.may_be_repeat()), (expected, false));
        }
        consumer.commit().await.unwrap();
        assert_eq!(mesh["b"].stats().consumers[0].lag, 0);
    };
    runtime.block_on(async { tokio::time::timeout(DEADLINE, read).await }).unwrap();
}

#[test]
fn a_holder_that_comes_back_beyond_the_end_has_lost_its_place() {
    let mut mesh = Mesh::start("ab");
    tape(&mesh["b"], 0..5);
    let mut earlier = Vec::from_iter(mesh["b"].tape_files());
    tape(&mesh["b"], 5..10);
    let mut consumer = open(&mesh).unwrap();
    let file = mesh["b"].archive().join("tape/consumers/c");
    earlier.push((file.clone(), std::fs::read(file).unwrap()));
    while next(&mut consumer).0 < 9 {}
    consumer.commit(DEADLINE).unwrap();
    // Neither the commit nor the last messages survive.
    let _ = mesh["b"].stop_driver(Signal::KILL);
    std::fs::remove_file(mesh["b"].tape_term(1)).unwrap();
    earlier.iter().for_each(|(file, bytes)| std::fs::write(file, bytes).unwrap());
    mesh.start_node("b", &[]);
    let lost = consumer.commit_durably(DEADLINE).unwrap_err();
    assert!(matches!(lost, Error::Archive(ArchiveError::Consumer(ConsumerError::Lost { .. }))));
    assert_eq!(mesh["b"].stats().consumers[0].next_sequence, 0);
}

#[test]
fn what_a_cut_off_holder_may_yet_hand_out_is_marked_for_the_next() {
    let mut mesh = Mesh::start("ab");
    tape(&mesh["b"], 0..1);
    let mut first = open(&mesh).unwrap();
    next(&mut first);
    first.commit(DEADLINE).unwrap();
    let _ = mesh["b"].stop_driver(Signal::KILL);
    let mut second = Consumer::open(mesh["b"].archive(), "tape", "c").unwrap();
    tape(&mesh["b"], 1..2);
    assert_eq!(next(&mut second), (1, true));
    mesh.start_node("b", &[]);
    assert!(first.commit_durably(DEADLINE).is_err());
}
