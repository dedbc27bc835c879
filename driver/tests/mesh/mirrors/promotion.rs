//! Promoting a mirror, and what becomes of the old node.

use std::fs;

use super::*;
use crate::support::{DEADLINE, Signal, assert_same, free_address};

fn promote(host: &Host) {
    host.run(&["record", "promote", "r", "ipc"]).success();
}

/// The other node, the first sequence and the two ends of the split that `host` reports.
fn split_on(host: &Host, ends: [u64; 2]) -> (String, u64) {
    let split = |it: &RecordingStats| {
        let mut splits = it.mirroring.clone()?.splits.into_iter();
        splits.find(|it| [it.next_sequence_here, it.next_sequence_there] == ends)
    };
    let split = split(&wait_until_it(host, "the split", |it| split(it).is_some())).unwrap();
    host.driver().wait_for_note(&format!("split with node {}", split.node));
    (split.node, split.first_sequence)
}

#[test]
fn an_old_node_with_more_messages_is_fenced_and_both_report_the_split() {
    let mut mesh = mirrored("ab", &[]);
    publish(&mesh["a"], 0..10);
    wait_for_durable(&mesh["b"], 10);
    mesh["b"].run(&["record", "stop", "r"]).success();
    publish(&mesh["a"], 10..15);
    _ = mesh["a"].stop_driver(Signal::KILL);
    promote(&mesh["b"]);
    publish(&mesh["b"], 100..102);

    mesh.start_node("a", &[]);
    assert_eq!(split_on(&mesh["a"], [15, 12]), ("b".into(), 10));
    assert_eq!(split_on(&mesh["b"], [12, 15]), ("a".into(), 10));
    wait_until_it(&mesh["a"], "the fence", |it| it.state == "split");
    mesh["a"]
        .run(&["record", "mirror", "r", "--node", "b"])
        .error(1, &["split", "messages 10 to 14"]);
    mesh["a"].run(&["record", "start", "r", "ipc"]).error(1, &["superseded by node b"]);
    assert_same(replay(&mesh["a"]), lines(0..15));
    assert_same(replay(&mesh["b"]), lines(0..10) + &lines(100..102));

    mesh["a"].run(&["archive", "delete", "r"]).success();
    mirror(&mesh["a"], "b");
    wait_for_equal_terms(&mesh["b"], &mesh["a"]);
    wait_until_it(&mesh["b"], "the split's end", |it| it.error.is_none());
}

#[test]
fn an_old_node_that_was_never_dead_stops_and_can_become_the_mirror() {
    let mesh = mirrored("ab", &["--copies", "2"]);
    publish(&mesh["a"], 0..10);
    // A promotion that fails leaves a mirror that goes on.
    let taken = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let channel = format!("udp://{}", taken.local_addr().unwrap());
    _ = mesh["b"].run(&["record", "promote", "r", &channel]).exited(1);
    publish(&mesh["a"], 10..20);

    promote(&mesh["b"]);
    wait_until_it(&mesh["a"], "the fence", |it| it.state == "superseded");
    publish(&mesh["b"], 20..30);
    mirror(&mesh["a"], "b");
    wait_for_equal_terms(&mesh["b"], &mesh["a"]);
    assert_same(replay(&mesh["a"]), lines(0..30));
}

#[test]
fn an_old_node_that_returns_with_only_marks_can_become_the_mirror() {
    let mut mesh = mirrored("ab", &["--copies", "2"]);
    publish(&mesh["a"], 0..10);
    _ = mesh["a"].stop_driver(Signal::KILL);
    promote(&mesh["b"]);
    publish(&mesh["b"], 10..20);
    mesh.start_node("a", &[]);
    mesh.wait_for_routes();
    mirror(&mesh["a"], "b");
    wait_for_equal_terms(&mesh["b"], &mesh["a"]);
}

#[test]
fn a_superseded_mirror_cannot_go_back_to_the_old_node() {
    let mut mesh = Mesh::start("ab ac bc");
    mesh["a"].run(&["record", "start", "r", "ipc", "--copies", "3"]).success();
    ["c", "b"].into_iter().for_each(|node| mirror(&mesh[node], "a"));
    publish(&mesh["a"], 0..10);
    _ = mesh["a"].stop_driver(Signal::KILL);
    promote(&mesh["b"]);
    wait_until_it(&mesh["c"], "the fence", |it| it.state == "superseded");
    _ = mesh["b"].stop_driver(Signal::TERM);
    mesh.start_node("a", &[]);
    mesh["c"].run(&["record", "mirror", "r", "--node", "a"]).error(1, &["superseded by node b"]);
    wait_until_it(&mesh["c"], "the fence", |it| it.state == "superseded");
    mesh.start_node("b", &[]);
    mirror(&mesh["c"], "b");
}

#[test]
fn a_fence_that_cannot_be_stored_holds_and_is_stored_later() {
    let mesh = mirrored("ab", &["--copies", "2"]);
    publish(&mesh["a"], 0..10);
    let [draft, file] = ["r/lineage.new", "r/lineage"].map(|it| mesh["a"].archive().join(it));
    let unfenced = fs::read(&file).unwrap();
    fs::create_dir(&draft).unwrap();
    promote(&mesh["b"]);
    mesh["a"].driver().wait_for_note("only this driver knows");
    wait_until_it(&mesh["a"], "the fence", |it| it.state == "superseded");
    mesh["a"].run(&["record", "start", "r", "ipc"]).error(1, &["superseded by node b"]);
    fs::remove_dir(&draft).unwrap();
    wait_for("the stored fence", || (fs::read(&file).unwrap() != unfenced).then_some(()));
}

#[test]
fn two_promoted_mirrors_find_each_other() {
    let mut mesh = mirrored("ab ac bc", &["--copies", "3"]);
    mirror(&mesh["c"], "a");
    publish(&mesh["a"], 0..10);
    _ = mesh["a"].stop_driver(Signal::KILL);
    _ = mesh["c"].stop_driver(Signal::KILL);
    promote(&mesh["b"]);
    _ = mesh["b"].stop_driver(Signal::TERM);
    mesh.start_node("c", &[]);
    promote(&mesh["c"]);
    publish(&mesh["c"], 10..13);
    mesh.start_node("b", &[]);
    assert_eq!(split_on(&mesh["b"], [10, 13]), ("c".into(), 10));
    assert_eq!(split_on(&mesh["c"], [13, 10]), ("b".into(), 10));
}

#[test]
fn a_source_that_has_lost_messages_does_not_take_them_from_its_mirror() {
    let mut mesh = mirrored("ab", &["--copies", "2"]);
    publish(&mesh["a"], 0..10);
    let file = term_files(&mesh["a"]).remove(0);
    let earlier = fs::read(&file).unwrap();
    publish(&mesh["a"], 10..20);
    _ = mesh["a"].stop_driver(Signal::KILL);
    fs::write(file, earlier).unwrap();
    mesh.start_node("a", &[]);
    assert_eq!(split_on(&mesh["b"], [20, 10]), ("a".into(), 10));
    assert_eq!(split_on(&mesh["a"], [10, 20]), ("b".into(), 10));
    // The source uses the lost numbers again, which must not move the start of the split.
    mesh["a"].run(&["record", "stop", "r"]).success();
    mesh["a"].run(&["record", "start", "r", "ipc", "--copies", "1"]).success();
    publish(&mesh["a"], 100..115);
    assert_eq!(split_on(&mesh["b"], [20, 25]), ("a".into(), 10));
    assert_same(replay(&mesh["b"]), lines(0..20));
}

#[test]
fn a_session_that_goes_on_into_the_promoted_node_is_recorded_once() {
    let mut mesh = Mesh::start("ab");
    let (outside, channel) = (Host::start(), format!("udp://{}", free_address()));
    mesh["a"].run(&["record", "start", "r", &channel, "--copies", "2"]).success();
    mirror(&mesh["b"], "a");
    let mut publisher = outside.spawn(&["pub", &channel, "--keep-waiting"]);
    publisher.write(lines(0..500));
    wait_for_durable(&mesh["b"], 500);
    _ = mesh["a"].stop_driver(Signal::KILL);
    publisher.write(lines(500..1000));
    mesh["b"].run(&["record", "promote", "r", &channel]).success();
    let mut follower = mesh["b"].client().replay("r").unwrap();
    for line in lines(0..1000).lines() {
        let message = loop {
            match follower.recv(DEADLINE) {
                Ok(message) => break message.to_vec(),
                Err(error) => assert!(matches!(error, termline_client::Error::Loss(_)), "{error}"),
            }
        };
        assert_eq!(message, line.as_bytes());
    }
}
