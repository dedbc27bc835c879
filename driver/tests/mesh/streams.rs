//! Streams over circuits.

use crate::support::{Mesh, Signal, assert_same, numbered_lines, wait_for, wait_until};

fn wait_until_no_circuit_is_left(mesh: &Mesh) {
    wait_until("the circuits to be torn down", || {
        mesh.hosts().map(|host| host.stats()).all(|stats| {
            let mesh = stats.mesh.unwrap();
            stats.sessions.is_empty()
                && mesh.circuits.is_empty()
                && (mesh.forwarding_entries, mesh.reserved_bytes) == (0, 0)
        })
    });
}

#[test]
fn a_stream_branches_at_relays_and_leaves_nothing_behind() {
    let (mesh, lines) = (Mesh::start("ab bc cd ce"), numbered_lines("line", 0..300_000));
    let subscribers = ["a", "c", "d", "e"]
        .map(|node| mesh[node].spawn(&["sub", &format!("relay://{node}"), "--until-eos"]).ready());
    mesh["a"].feed(&["pub", "relay://a,c,d,e", "--subscribers", "4"], &lines).success();
    for subscriber in subscribers {
        assert_same(&subscriber.finish().success(), &lines);
    }
    wait_until_no_circuit_is_left(&mesh);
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
        mesh["a"].stats().mesh?.circuits.pop().filter(|_| flowing)?.downstream.pop()
    });
    drop(mesh[&relay].stop_driver(Signal::KILL));
    subscriber.signal(Signal::CONT);

    publisher.finish().success();
    assert_same(&subscriber.finish().success(), &lines);
    assert!(mesh["a"].counter("circuits_rebuilt") > 0);
}
