//! `--copies 2`.

use std::time::Duration;
use std::{fs, thread};

use termline_client::{Error, RecordOptions, Stall};
use termline_log::archive::{Archive, Entry, Seek};

use super::*;
use crate::support::{DEADLINE, Signal, wait_until};

const ROUNDS: u64 = 200;
/// How many meshes share the rounds.
const MESHES: u64 = 5;

#[test]
fn a_missing_mirror_holds_publishers_back_and_says_so() {
    let mut mesh = Mesh::start("ab bc");
    mesh["a"].run(&["record", "start", "r", "relay://a", "--copies", "2"]).success();
    let mut publication = mesh["c"].client().publish("relay://a", 1).unwrap();
    publication.send(b"one", DEADLINE).unwrap();
    let stalled = publication.flush(DEADLINE);
    assert!(matches!(stalled, Err(Error::RecordingStalled(Stall::MirrorMissing))), "{stalled:?}");
    assert!(mesh["a"].run(&["stat"]).text().contains("a mirror is missing"));
    mesh["a"].driver().wait_for_note("a mirror is missing");

    // The next recorder finds the message stored, and must still not confirm it.
    _ = mesh["a"].stop_driver(Signal::TERM);
    mesh.start_node("a", &[]);
    assert!(publication.flush(Duration::from_millis(500)).is_err());
    assert_eq!(publication.unconfirmed().start.0, 0);
    mirror(&mesh["b"], "a");
    wait_for_durable(&mesh["b"], 1);
}

#[test]
fn a_lagging_mirror_holds_publishers_back_and_a_stop_confirms_nothing() {
    let mesh = mirrored("ab", &["--copies", "2"]);
    mesh["b"].driver().pause();
    let mut publisher = mesh["a"].spawn(&["pub", "ipc", "--keep-waiting"]);
    publisher.write("one\n");
    publisher.close_input();
    publisher.wait_for_note("mirror is missing or lags");
    mesh["b"].driver().signal(Signal::CONT);
    publisher.finish().success();
    assert_eq!(replay(&mesh["b"]), "one\n");

    mesh["b"].run(&["record", "stop", "r"]).success();
    let mut publication = mesh["a"].client().publish("ipc", 1).unwrap();
    publication.send(b"two", DEADLINE).unwrap();
    mesh["a"].run(&["record", "stop", "r"]).error(1, &["2 messages, of which only 1"]);
    assert!(matches!(publication.flush(DEADLINE), Err(Error::Undelivered)));
}

#[test]
fn retention_keeps_messages_until_they_have_their_copies() {
    let mesh = mirrored("ab", &["--copies", "2", "--max-size", "256k"]);
    mesh["b"].run(&["record", "stop", "r"]).success();
    let mut publication = mesh["a"].client().publish("ipc", 1).unwrap();
    for _ in 0..50 {
        wait_until("room", || publication.send(&[7; 10_000], DEADLINE).is_ok());
    }
    wait_until_it(&mesh["a"], "all to be written", |it| it.written == 50);
    let (archive, name) = (Archive::new(mesh["a"].archive()), "r".parse().unwrap());
    let first = || archive.summary(&name).ok().map(|it| it.messages.start.0);
    assert_eq!(first(), Some(0));

    mirror(&mesh["b"], "a");
    wait_until("the flush", || publication.flush(DEADLINE).is_ok());
    wait_until("the limit to apply", || first() > Some(0));
    assert!(!mesh["b"].driver().notes().contains("expired"));

    mesh["b"].run(&["record", "stop", "r"]).success();
    mesh["b"].run(&["archive", "delete", "r"]).success();
    mirror(&mesh["b"], "a");
    mesh["b"].driver().wait_for_note("mirror r: messages 0 to");
}

#[test]
fn nothing_acknowledged_is_lost_with_the_first_node_and_its_disk() {
    thread::scope(|scope| {
        for first in 0..MESHES {
            scope.spawn(move || {
                let mut mesh = Mesh::start("ab");
                (first..ROUNDS).step_by(MESHES as usize).for_each(|seed| lose_a(&mut mesh, seed));
            });
        }
    });
}

/// Kills `a` in the midst of a run of messages, deletes its archive, and promotes `b`.
fn lose_a(mesh: &mut Mesh, seed: u64) {
    let (name, [a, b]) = (format!("r{seed}"), ["a", "b"].map(|node| mesh[node].client()));
    let payload = |number: u64| number.to_le_bytes().repeat(1 + number as usize % 40);
    let channel = "ipc?term-length=64k";
    a.start_recording_with(&name, channel, 1, RecordOptions::new().copies(2)).unwrap();
    mesh.wait_for_routes();
    b.mirror_recording(&name, "a").unwrap();
    let mut publication = a.publish(channel, 1).unwrap();
    let (mut sent, wanted) = (0, 1 + seed * 37 % 300);
    // Some are flushed, more are in flight, and the kill comes as the confirmations do.
    for (count, flushes) in [(seed % 50, true), (wanted + 100, false)] {
        for _ in 0..count {
            wait_until("room", || publication.send(&payload(sent), DEADLINE).is_ok());
            sent += 1;
        }
        wait_until("the flush", || !flushes || publication.flush(DEADLINE).is_ok());
    }
    let began = std::time::Instant::now();
    while publication.unconfirmed().start.0 < wanted && !seed.is_multiple_of(4) {
        assert!(began.elapsed() < DEADLINE, "round {seed} was not confirmed");
        thread::sleep(Duration::from_micros(100));
    }
    _ = mesh["a"].stop_driver(Signal::KILL);
    let acknowledged = publication.unconfirmed().start.0;
    fs::remove_dir_all(mesh["a"].archive()).unwrap();

    b.promote_recording(&name, [(channel, 1)], RecordOptions::new()).unwrap();
    let mut successor = b.publish(channel, 1).unwrap();
    successor.send(b"after", DEADLINE).unwrap();
    successor.flush(DEADLINE).unwrap();
    b.stop_recording(&name).unwrap();
    let (archive, name) = (Archive::new(mesh["b"].archive()), name.parse().unwrap());
    let (mut reader, mut found) = (archive.reader(&name, Seek::Earliest).unwrap(), Vec::new());
    while let Some(entry) = reader.read().unwrap() {
        if let Entry::Message { message, .. } = entry {
            found.push(message.to_vec());
        }
    }
    assert_eq!(found.pop().unwrap(), b"after");
    assert!(found.len() as u64 >= acknowledged, "round {seed}: {} of {acknowledged}", found.len());
    assert!(found.iter().zip(0..).all(|(it, number)| *it == payload(number)), "round {seed}");
    archive.delete(&name).unwrap();
    mesh.start_node("a", &[]);
}
