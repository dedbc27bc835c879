//! Keeping a copy.

use std::fs::{self, OpenOptions};
use std::io::Write;

use termline_log::Sequence;
use termline_log::archive::Archive;

use super::*;
use crate::support::{Signal, assert_same, len32, noise, wait_until};

#[test]
fn a_mirror_resumes_after_kills_and_torn_ends_with_the_same_bytes() {
    let mut mesh = mirrored("ab", &[]);
    let archive = mesh["b"].archive().display().to_string();
    let follower =
        mesh["b"].spawn(&["replay", "r", "--follow", "--count", "400", "--archive", &archive]);
    for (round, node) in (0..).zip(["b", "a", "b", "a"]) {
        publish(&mesh["a"], round * 100..round * 100 + 100);
        wait_for_durable(&mesh["b"], round * 100 + 100);
        _ = mesh[node].stop_driver(if round < 3 { Signal::KILL } else { Signal::TERM });
        let newest = term_files(&mesh[node]).pop().unwrap();
        if round < 2 {
            OpenOptions::new().append(true).open(newest).unwrap().write_all(&[7; 30]).unwrap();
        }
        mesh.start_node(node, &[]);
    }
    assert_same(follower.finish().success(), lines(0..400));
    mesh["a"].feed(&["pub", "ipc", "--format", "len32"], len32([noise(1 << 20, 1)])).success();
    mesh["a"].run(&["record", "stop", "r"]).success();
    wait_for_equal_terms(&mesh["a"], &mesh["b"]);
    assert_same(
        mesh["a"].run(&["replay", "r", "--node", "b", "--count", "400"]).success(),
        lines(0..400),
    );

    for (node, role) in [("a", "source"), ("b", "mirror")] {
        wait_until("the listing", || {
            let listing = mesh[node].run(&["archive", "list", "--json"]).success();
            let listing: serde_json::Value = serde_json::from_slice(&listing).unwrap();
            listing[0]["mirroring"]["role"] == role
                && (node == "a" || listing[0]["mirroring"]["lag"] == 0)
        });
    }
    // Release 0.1.0 refuses settings of any other version than 1.
    mesh.hosts()
        .for_each(|it| assert_eq!(fs::read(it.archive().join("r/settings")).unwrap()[8], 2));
}

#[test]
fn a_mirror_follows_retention_and_consumers_until_it_is_stopped() {
    let mut mesh = mirrored("ab", &["--max-size", "256k"]);
    publish(&mesh["a"], 0..20_000);
    wait_for_durable(&mesh["b"], 20_000);
    let (name, consumer) = ("r".parse().unwrap(), "billing".parse().unwrap());
    let [source, copy] = ["a", "b"].map(|node| Archive::new(mesh[node].archive()));
    let places = || {
        Vec::from_iter(
            copy.consumers(&name).unwrap().into_iter().map(|it| it.place.unwrap().next.0),
        )
    };
    for (stored, mirrored) in [(19_990, 19_990), (30_000, 20_000)] {
        source.copy_consumer(&name, &consumer, Sequence(stored)).unwrap();
        wait_until("the consumer's place", || places() == [mirrored]);
    }
    wait_for_equal_terms(&mesh["a"], &mesh["b"]);
    assert!(copy.summary(&name).unwrap().messages.start.0 > 0);

    mesh["b"].run(&["record", "start", "r", "ipc"]).error(1, &["is a mirror of node a"]);
    mesh["b"].run(&["record", "stop", "r"]).success();
    mesh["b"].run(&["record", "start", "r", "ipc"]).error(1, &["is a mirror of node a"]);
    _ = mesh["b"].stop_driver(Signal::TERM);
    mesh.start_node("b", &[]);
    assert!(mesh["b"].stats().recordings.is_empty());
    publish(&mesh["a"], 20_000..40_000);
    mirror(&mesh["b"], "a");
    wait_for_equal_terms(&mesh["a"], &mesh["b"]);
}

#[test]
fn a_mirror_stops_before_damage_and_goes_on_once_it_is_mended() {
    let mesh = Mesh::start("ab");
    mesh["a"].run(&["record", "start", "r", "ipc"]).success();
    publish(&mesh["a"], 0..100);
    mesh["a"].run(&["record", "stop", "r"]).success();
    let file = term_files(&mesh["a"]).remove(0);
    let sound = fs::read(&file).unwrap();
    let at = sound.windows(10).position(|it| it == b"message 60").unwrap();
    let term = OpenOptions::new().write(true).open(&file).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&term, b"M", at as u64).unwrap();

    mirror(&mesh["b"], "a");
    let stalled = wait_until_it(&mesh["b"], "the damage", |it| it.state == "stalled");
    assert!(stalled.error.unwrap().contains("at message 60"));
    assert_same(replay(&mesh["b"]), lines(0..60));
    std::os::unix::fs::FileExt::write_all_at(&term, b"m", at as u64).unwrap();
    wait_for_equal_terms(&mesh["a"], &mesh["b"]);
}

#[test]
fn a_mirror_that_is_refused_changes_nothing() {
    let mesh = Mesh::start("ab");
    let mirror = |node| mesh["b"].run(&["record", "mirror", "r", "--node", node]);
    mirror("a").error(1, &["no recording named r"]);
    mirror("b").error(1, &["name another"]);
    mirror("z").error(1, &["z"]);
    assert!(!mesh["b"].archive().join("r").exists());
    for host in mesh.hosts() {
        host.run(&["record", "start", "r", "ipc"]).success();
        publish(host, 0..3);
        host.run(&["record", "stop", "r"]).success();
    }
    mirror("a").error(1, &["3 messages of its own"]);
    mesh["b"].run(&["record", "promote", "r", "ipc"]).error(1, &["is no mirror"]);
    assert!(mesh.hosts().all(|it| !it.archive().join("r/lineage").exists()));
}

#[test]
fn a_mirror_whose_settings_say_started_resumes_as_a_mirror() {
    let mut mesh = mirrored("ab", &[]);
    _ = mesh["b"].stop_driver(Signal::KILL);
    let [source, copy] = ["a", "b"].map(|node| mesh[node].archive().join("r/settings"));
    fs::copy(source, copy).unwrap();
    mesh.start_node("b", &[]);
    publish(&mesh["a"], 0..10);
    wait_for_durable(&mesh["b"], 10);
}

#[test]
fn a_mirror_that_cannot_open_its_files_at_the_start_tries_again() {
    let mut mesh = mirrored("ab", &[]);
    _ = mesh["b"].stop_driver(Signal::TERM);
    let lock = Archive::new(mesh["b"].archive()).lock().unwrap();
    mesh.start_node("b", &[]);
    wait_until_it(&mesh["b"], "the stall", |it| it.state == "stalled");
    drop(lock);
    // A move to another source that is refused leaves the mirror going, too.
    mesh["b"].run(&["record", "mirror", "r", "--node", "b"]).error(1, &["name another"]);
    publish(&mesh["a"], 0..10);
    wait_for_durable(&mesh["b"], 10);
}
