//! A consumer, its driver and the recorder's driver, killed at random moments.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use termline_client::{Client, Error, Place, Replay, ReplayOptions};

use crate::support::*;
use crate::{number, role};

/// Each lane has a mesh of its own. Most of a lane's time is spent waiting for routes.
const LANES: usize = 8;
const KILLS_PER_LANE: usize = 25;
const LAST: u64 = u64::MAX;

/// Logs every message that it is handed to `seen`, and follows the recipe for `once`: one write adds
/// a message together with its place.
fn consume(client: Client, words: &[&str]) {
    let [directory, node @ ..] = words else { panic!("no directory") };
    let options = node.iter().copied().fold(ReplayOptions::new(), ReplayOptions::node);
    let mut consumer = wait_for("the hold", || {
        client.reconnect(DEADLINE).unwrap();
        client
            .consumer_with("numbers", "c", options.clone())
            .inspect_err(|it| eprintln!("{it}"))
            .ok()
    });
    let path = |name| format!("{directory}/{name}");
    let open = |name| OpenOptions::new().append(true).create(true).open(path(name)).unwrap();
    let (mut seen, mut once) = (open("seen"), open("once"));
    let mut place = Place::from_u64(pairs(&path("once")).last().map_or(0, |&(_, place)| place));
    eprintln!("ready");
    loop {
        let message = match consumer.recv(Duration::MAX) {
            Err(Error::Loss(_)) => continue,
            other => other.unwrap(),
        };
        let value = number(&message);
        let pair = |second: u64| [value, second].map(u64::to_le_bytes).concat();
        seen.write_all(&pair(message.may_be_repeat().into())).unwrap();
        if let Some(after) = message.place().filter(|&after| after > place) {
            place = after;
            once.write_all(&pair(place.to_u64())).unwrap();
        }
        if value == LAST {
            return;
        }
        if fastrand::u8(..4) == 0 {
            consumer.commit(DEADLINE).unwrap();
        }
    }
}

fn pairs(file: &str) -> Vec<(u64, u64)> {
    let word = |bytes: &[u8]| u64::from_le_bytes(bytes.try_into().unwrap());
    fs::read(file).unwrap().chunks(16).map(|it| (word(&it[..8]), word(&it[8..]))).collect()
}

/// Publishes rising numbers across restarts of the driver.
fn publish(client: &Client, is_over: &AtomicBool) {
    let mut numbers = 0_u64..;
    while !is_over.load(Relaxed) {
        let publication = client.reconnect(DEADLINE).and_then(|()| client.publish("ipc", 1));
        let Ok(mut publication) = publication else { continue };
        for number in &mut numbers {
            let sent = publication.send(number.to_string().as_bytes(), DEADLINE);
            if sent.is_err() || is_over.load(Relaxed) || !client.is_connected() {
                break;
            }
            thread::sleep(Duration::from_millis(2));
        }
    }
}

/// Returns how many messages were handed out again.
fn lane(is_remote: bool) -> usize {
    let mut mesh = Mesh::start("ab");
    let (client, directory) = (mesh["b"].client(), mesh["a"].root().to_str().unwrap().to_owned());
    client.start_recording("numbers", "ipc", 1).unwrap();
    let start = |mesh: &Mesh| match is_remote {
        true => role::cast(&mesh["a"], &[&directory, "b"]).ready(),
        false => role::cast(&mesh["b"], &[&directory]).ready(),
    };
    let is_over = Arc::new(AtomicBool::new(false));
    let told = Arc::clone(&is_over);
    let publisher = thread::spawn(move || publish(&client, &told));
    let mut consumer = start(&mesh);
    for _ in 0..KILLS_PER_LANE {
        // This picks the moment, and waits for nothing.
        thread::sleep(Duration::from_micros(fastrand::u64(..60_000)));
        assert!(consumer.is_running(), "{}", consumer.notes());
        match fastrand::u8(..4) {
            victim @ 0..2 => {
                let node = if victim == 0 && is_remote { "a" } else { "b" };
                let _ = mesh[node].stop_driver(Signal::KILL);
                mesh.start_node(node, &[]);
            }
            _ => {
                drop(consumer);
                consumer = start(&mesh);
            }
        }
    }
    is_over.store(true, Relaxed);
    publisher.join().unwrap();
    mesh["b"].feed(&["pub", "ipc"], LAST.to_string()).success();
    consumer.finish().success();

    let (mut replay, mut recorded) =
        (Replay::open(mesh["b"].archive(), "numbers").unwrap(), vec![]);
    while recorded.last() != Some(&LAST) {
        match replay.try_recv() {
            Err(Error::Loss(_)) => {}
            message => recorded.push(number(&message.unwrap().unwrap())),
        }
    }
    let once = Vec::from_iter(pairs(&format!("{directory}/once")).into_iter().map(|it| it.0));
    assert_eq!(once, recorded);

    let (mut firsts, mut repeats) = (Vec::new(), 0);
    for (value, marked) in pairs(&format!("{directory}/seen")) {
        if firsts.last().is_some_and(|&last| value <= last) {
            assert_eq!(marked, 1, "{value} came again without a mark");
            repeats += 1;
        } else {
            firsts.push(value);
        }
    }
    assert_eq!(firsts, recorded);
    repeats
}

#[test]
fn the_recipe_handles_each_message_once_and_only_marked_ones_repeat() {
    role::play(consume);
    // A role is told its test by the name of the thread that casts it.
    let builder = || thread::Builder::new().name(thread::current().name().unwrap().into());
    let lanes = (0..LANES).map(|index| builder().spawn(move || lane(index % 4 != 0)).unwrap());
    let outcomes = Vec::from_iter(Vec::from_iter(lanes).into_iter().map(|lane| lane.join()));
    let repeats: usize = outcomes.into_iter().map(Result::unwrap).sum();
    assert!(repeats > 0, "no kill came between a message and its commit");
}
