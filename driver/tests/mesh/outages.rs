//! Circuits whose nodes die, stop or have no room.

use crate::streams::wait_until_no_circuit_is_left;
use crate::support::*;

/// A stream from `a` that stays open.
pub fn converse(mesh: &Mesh, node: &str) -> Conversation {
    let channel = format!("relay://{node}");
    Conversation::start((&mesh["a"], &[&channel]), (&mesh[node], &[&channel, "--until-eos"]))
}

#[test]
fn killing_the_relay_in_use_loses_and_repeats_nothing() {
    let (mut mesh, lines) = (Mesh::start("ab ac bd cd"), numbered_lines("line", 0..400_000));
    let subscriber = mesh["d"].spawn(&["sub", "relay://d", "--until-eos"]).ready();
    mesh["a"].write("lines", &lines);
    // The paused subscriber keeps the stream in mid-flight.
    subscriber.pause();
    let publisher = mesh["a"].spawn(&["pub", "relay://d", "lines"]);
    let relay = wait_for("data to flow", || {
        let flowing = mesh["d"].stats().sessions.iter().any(|session| session.position > 0);
        mesh["a"].next_hop().filter(|_| flowing)
    });
    drop(mesh[&relay].stop_driver(Signal::KILL));
    subscriber.signal(Signal::CONT);

    publisher.finish().success();
    assert_same(subscriber.finish().success(), &lines);
    assert!(mesh["a"].counter("circuits_rebuilt") > 0);
}

#[test]
fn without_its_only_relay_a_publisher_is_held_back_and_told_why() {
    let mut mesh = Mesh::start("ab bc");
    let subscriber = mesh["c"].spawn(&["sub", "relay://c?timeout=120s", "--until-eos"]).ready();
    let mut publisher = mesh["a"].spawn(&["pub", "relay://c?term-length=64k"]);
    // The publisher will be held inside the second line, which is longer than its log.
    let lines = ["first\n".into(), "x".repeat(1 << 20) + "\n", numbered_lines("", 0..5000)];
    publisher.write(&lines[0]);
    subscriber.wait_for_output(|output| !output.is_empty());

    drop(mesh["b"].stop_driver(Signal::KILL));
    publisher.write(&lines[1]);
    publisher.write(&lines[2]);
    publisher.wait_for_note("no route from a to c");
    let stat = |node: &str| mesh[node].run(&["stat"]).text();
    let source = stat("a");
    let session = source.lines().find(|line| line.contains("exclusive")).unwrap();
    assert!(session.contains("no route from a to c") && source.contains("  down"), "{source}");
    assert!(mesh["a"].stats().sessions[0].position <= 256 << 10);
    wait_until("the far end to notice", || stat("c").contains("cut off from a"));
    mesh["a"].run(&["trace", "c"]).error(1, &["no working route to node c"]);

    mesh.start_node("b", &[]);
    publisher.wait_for_note("connected to c");
    let notes = publisher.finish().exited(0).stderr;
    assert_eq!(notes.matches("no route from a to c").count(), 1, "{notes}");
    assert_same(subscriber.finish().success(), lines.concat());
    wait_until_no_circuit_is_left(&mesh);
}

#[test]
fn a_relay_that_is_stopped_hands_its_circuit_over() {
    let mut mesh = Mesh::start("ab ac bd cd");
    let mut talk = converse(&mesh, "d");
    let relay = wait_for("a circuit", || mesh["a"].next_hop());
    talk.say();
    mesh[&relay].stop_driver(Signal::TERM).success();
    talk.say();
    talk.wait_until_heard();
    assert_ne!(wait_for("a circuit", || mesh["a"].next_hop()), relay);
    talk.finish();
}

#[test]
fn a_full_relay_refuses_until_there_is_room() {
    let mut mesh = Mesh::without_drivers("abc", &links("ab bc"));
    mesh.start_node("a", &[]);
    mesh.start_node("b", &["--max-relay-memory", "6m"]);
    mesh.start_node("c", &[]);
    let first = converse(&mesh, "c");

    let subscriber = mesh["c"].spawn(&["sub", "relay://c", "--stream", "2", "--until-eos"]).ready();
    let mut second = mesh["a"].spawn(&["pub", "relay://c", "--stream", "2"]);
    second.write("at last\n");
    second.wait_for_note("the relay b has no room for a circuit to c");
    assert!(mesh["b"].counter("binds_refused") > 0);
    assert!(mesh["b"].stats().mesh.unwrap().reserved_bytes <= 6 << 20);

    first.finish();
    let notes = second.finish().exited(0).stderr;
    assert!(notes.ends_with("connected to c\n"), "{notes}");
    assert_eq!(subscriber.finish().text(), "at last\n");
}

#[test]
fn a_subscriber_is_told_when_the_source_has_restarted() {
    let mut mesh = Mesh::start("ab bc");
    // It would sit out an outage for longer than the test waits.
    let at = ["relay://c?timeout=3600s", "--until-eos"];
    let talk = Conversation::start((&mesh["a"], &["relay://c"]), (&mesh["c"], &at));
    drop(mesh["a"].stop_driver(Signal::KILL));
    mesh.start_node("a", &[]);

    let said = talk.said();
    assert_same(talk.sub.wait().error(1, &["broke off"]), said);
    talk.publisher.wait().error(1, &["driver"]);
    converse(&mesh, "c").finish();
    wait_until_no_circuit_is_left(&mesh);
}
