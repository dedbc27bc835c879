//! Meshes of old and new nodes. In the line a - b - c, each version takes each place.

use crate::overtaking::answer_early;
use crate::patterns::{ORDERS, assert_agreement, join, use_queue};
use crate::support::{Mesh, assert_same, links, numbered_lines, wait_until};
use crate::{LEN32, New, Old, Version, carry, json, messages};

const NODES: [&str; 3] = ["a", "b", "c"];
const MIXES: [[Version; 3]; 4] =
    [[Old, New, New], [New, Old, Old], [New, Old, New], [Old, New, Old]];

/// Starts the line, and waits until every node has a route to every other.
pub fn line(versions: [Version; 3], encrypted: bool) -> Mesh {
    println!("{versions:?}, encrypted: {encrypted}");
    let mut mesh = Mesh::without_drivers("abc", &links("ab bc"));
    mesh["a"].switch_to(Old).run(&["keygen", "key"]).success();
    let key = std::fs::read(mesh["a"].root().join("key")).unwrap();
    for (node, version) in NODES.into_iter().zip(versions) {
        mesh[node].switch_to(version).write("key", &key);
        mesh.start_node(node, if encrypted { &["--key-file", "key"] } else { &[] });
    }
    // Each node is asked by its own command, as today's client need not understand an old driver.
    for host in mesh.hosts() {
        wait_until("routes to all nodes", || {
            let routes = json(host, &["routes"])["routes"].take();
            routes.as_array().unwrap().iter().all(|route| route["path"][0].is_string())
        });
    }
    mesh
}

#[test]
#[ignore = "needs the release"]
fn streams_are_relayed_both_ways() {
    for (versions, encrypted) in MIXES.into_iter().flat_map(|mix| [(mix, false), (mix, true)]) {
        let mesh = line(versions, encrypted);
        carry((&mesh["a"], "relay://c"), (&mesh["c"], "relay://c"));
        carry((&mesh["c"], "relay://a"), (&mesh["a"], "relay://a"));
    }
}

#[test]
#[ignore = "needs the release"]
fn an_old_node_refuses_deadlines_by_name() {
    use termline_client::{Caller, CallerOptions, Error, Queue, QueueError};

    let mesh = line([New, New, Old], false);
    mesh["c"].run(&["queue", "create", "orders"]).success();
    let queue = Queue::find_on(&mesh["a"].client(), "c", "orders").unwrap();
    match Caller::new_with(&queue, CallerOptions::new().deadlines(true)) {
        Err(Error::Queue(QueueError::DeadlinesUnsupported { node, .. })) => {
            assert_eq!(node, "c");
        }
        other => panic!("{other:?}"),
    }
}

#[test]
#[ignore = "needs the release"]
fn a_stream_fans_out_and_a_route_is_traced() {
    let lines = numbered_lines("line ", 0..20_000);
    for mesh in MIXES.into_iter().map(|versions| line(versions, false)) {
        let subs =
            ["b", "c"].map(|it| mesh[it].spawn(&["sub", "relay://b,c", "--until-eos"]).ready());
        mesh["a"].feed(&["pub", "relay://b,c", "--subscribers", "2"], &lines).success();
        subs.into_iter().for_each(|sub| assert_same(sub.finish().success(), &lines));
        wait_until("a trace to be answered", || mesh["a"].run(&["trace", "c"]).status.success());
    }
}

#[test]
#[ignore = "needs the release"]
fn flow_control_works_with_old_relays_and_destinations() {
    let lines = numbered_lines("line ", 0..5000);
    for mesh in [[New, Old, New], [New, New, Old]].map(|versions| line(versions, false)) {
        for flow in ["max", "min,g:/2", "tagged,g:1"] {
            let subs =
                ["b", "c"].map(|it| mesh[it].spawn(&["sub", "relay://b,c", "--until-eos"]).ready());
            let channel = format!("relay://b,c?fc={flow}");
            mesh["a"].feed(&["pub", &channel, "--subscribers", "2"], &lines).success();
            subs.into_iter().for_each(|sub| assert_same(sub.finish().success(), &lines));
        }
        mesh["a"].driver().wait_for_note("node c, or a relay on the way to it, is too old");
    }
}

#[test]
#[ignore = "needs the release"]
fn a_recording_is_replayed_from_another_node() {
    let sent = messages(3);
    for mesh in MIXES.into_iter().map(|versions| line(versions, false)) {
        mesh["c"].run(&["record", "start", "tape", "relay://c"]).success();
        // Two sessions, so that the replay passes the end of one.
        for _ in 0..2 {
            mesh["a"].feed(&[&["pub", "relay://c"][..], &LEN32].concat(), &sent).success();
        }
        let replay = [&["replay", "tape", "--node", "c"][..], &LEN32].concat();
        assert_same(mesh["a"].run(&replay).success(), sent.repeat(2));
        assert_same(mesh["b"].run(&[&replay[..], &["--from", "4000"]].concat()).success(), &sent);
    }
}

#[test]
#[ignore = "needs the release"]
fn an_old_reader_gets_the_payloads_of_a_recording_of_topics() {
    let mesh = line([Old, Old, New], false);
    crate::files::copy_topics_to(&mesh["c"]);
    let replay = [&["replay", "tape", "--node", "c"][..], &LEN32].concat();
    let local = mesh["c"].run(&[&["replay", "tape"][..], &LEN32].concat()).success();
    assert!(!local.is_empty());
    assert_same(mesh["a"].run(&replay).success(), local);
}

#[test]
#[ignore = "needs the release"]
fn a_queue_is_used_from_other_nodes() {
    for mesh in MIXES.into_iter().map(|versions| line(versions, false)) {
        use_queue(&mesh["a"], &mesh["b"], &["--node", "c"]);
        use_queue(&mesh["b"], &mesh["c"], &["--node", "a"]);
    }
}

#[test]
#[ignore = "needs the release"]
fn a_group_spans_the_nodes_wherever_its_home_is() {
    for mesh in MIXES.into_iter().map(|versions| line(versions, false)) {
        for (order, home) in ORDERS.into_iter().zip(NODES) {
            let member = |(host, number)| join(host, order, (number, 3), &["--node", home]);
            assert_agreement(order, mesh.hosts().zip(0..).map(member).collect());
        }
    }
}

#[test]
#[ignore = "needs the release"]
fn new_members_share_logs_beside_an_old_member_and_an_old_home() {
    let mesh = line([Old, New, New], false);
    answer_early(&mesh["a"], &mesh["c"], Some("a"));
}

#[test]
#[ignore = "needs the release"]
fn a_follower_outlasts_an_old_serving_node_and_notices_another_history() {
    use termline_log::archive::{Archive, Timestamp};

    use crate::support::Signal;

    let mut mesh = line([New, New, Old], false);
    let write =
        |mesh: &Mesh, numbers| mesh["c"].write_tape(64 << 10, numbers, |_| Timestamp::now());
    write(&mesh, 0..10);
    let follower = mesh["a"].spawn(&["replay", "tape", "--node", "c", "--follow"]);
    follower.wait_for_output(|output| output.ends_with(b"9\n"));
    mesh["c"].stop_driver(Signal::TERM).success();
    write(&mesh, 10..20);
    mesh.start_node("c", &[]);
    follower.wait_for_output(|output| output.ends_with(b"19\n"));
    mesh["c"].stop_driver(Signal::TERM).success();
    Archive::new(mesh["c"].archive()).delete(&"tape".parse().unwrap()).unwrap();
    write(&mesh, 0..30);
    mesh.start_node("c", &[]);
    let outcome = follower.finish().exited(1);
    assert!(outcome.stderr.contains("made anew"), "{}", outcome.stderr);
    assert_same(outcome.stdout, numbered_lines("", 0..20));
}

#[test]
#[ignore = "needs the release"]
fn a_report_crosses_an_old_node_which_gives_none_itself() {
    let mesh = line([New, Old, New], false);
    assert!(mesh["a"].run(&["stat", "--node", "c"]).text().contains("node c"));
    mesh["a"].run(&["stat", "--node", "b"]).error(1, &["node b", "newer Termline"]);
}
