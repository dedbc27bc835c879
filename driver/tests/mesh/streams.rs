//! Streams over circuits.

use std::fs;
use std::path::Path;

use crate::support::*;

pub fn wait_until_no_circuit_is_left(mesh: &Mesh) {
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
        assert_same(subscriber.finish().success(), &lines);
    }
    wait_until_no_circuit_is_left(&mesh);
}

#[test]
fn a_stalled_subscriber_leaves_a_second_circuit_flowing() {
    let (mesh, lines) = (Mesh::start("ab bc"), numbered_lines("line", 0..300_000));
    let subscribe =
        |stream| mesh["c"].spawn(&["sub", "relay://c", "--until-eos", "--stream", stream]).ready();
    let (stalled, lively) = (subscribe("1"), subscribe("2"));
    mesh["a"].write("lines", &lines);
    stalled.pause();
    let mut held = mesh["a"].spawn(&["pub", "relay://c", "lines"]);
    wait_until("a backlog", || mesh["a"].stats().sessions.iter().any(|it| it.lag >= 1 << 20));

    mesh["a"].run(&["pub", "relay://c", "lines", "--stream", "2"]).success();
    assert_same(lively.finish().success(), &lines);
    assert!(held.is_running());

    stalled.signal(Signal::CONT);
    held.finish().success();
    assert_same(stalled.finish().success(), &lines);
}

fn files_under(path: &Path) -> usize {
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    entries.map(|entry| 1 + files_under(&entry.path())).sum()
}

/// The files in a driver's directory, and the descriptors that it has open.
fn holdings(host: &Host) -> [usize; 2] {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", host.driver().id())).unwrap();
    [files_under(&host.dir()), descriptors.count()]
}

#[test]
fn a_thousand_circuits_leave_nothing_behind() {
    const CHANNEL: &str = "relay://c?term-length=64k";
    let mut mesh = Mesh::without_drivers("abc", &links("ab bc"));
    ["a", "b", "c"].into_iter().for_each(|node| mesh.start_node(node, &[]));
    // Before any client has connected.
    let before = Vec::from_iter(mesh.hosts().map(holdings));

    let (from, to) = (mesh["a"].client(), mesh["c"].client());
    for round in 0..20 {
        let open = |stream| (to.subscribe(CHANNEL, stream), from.publish(CHANNEL, stream), stream);
        let ends = Vec::from_iter((1..=50).map(|number| open(round * 50 + number)));
        let used = ends.into_iter().map(|(subscription, publication, stream)| {
            let (mut subscription, mut publication) = (subscription.unwrap(), publication.unwrap());
            publication.send(&stream.to_le_bytes(), DEADLINE).unwrap();
            assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), stream.to_le_bytes());
            (subscription, publication)
        });
        let (mut subscriptions, publications): (Vec<_>, Vec<_>) = used.unzip();
        wait_until("the relay to show them", || {
            mesh["b"].stats().mesh.unwrap().forwarding_entries >= 100
        });
        // Half are closed from each end.
        subscriptions.truncate(25);
        drop(publications);
    }
    drop((from, to));

    wait_until_no_circuit_is_left(&mesh);
    wait_until("the datagrams to be forgotten", || {
        mesh.hosts().all(|host| host.stats().mesh.unwrap().datagram_records == 0)
    });
    wait_until("files and descriptors to go", || mesh.hosts().map(holdings).eq(before.clone()));
}

#[test]
fn a_late_subscriber_leaves_and_the_next_goes_on_from_there() {
    let mesh = Mesh::start("ab bc");
    let mut publisher = mesh["a"].spawn(&["pub", "relay://c", "--keep-waiting"]);
    publisher.write(numbered_lines("", 0..1000));
    publisher.wait_for_note("nobody on c subscribes");

    let first = mesh["c"].run(&["sub", "relay://c", "--count", "1000"]);
    assert_same(first.success(), numbered_lines("", 0..1000));
    wait_until("the source to miss it", || mesh["a"].stats().sessions[0].receivers == 0);
    publisher.write(numbered_lines("", 1000..2000));

    let second = mesh["c"].spawn(&["sub", "relay://c", "--until-eos"]).ready();
    publisher.finish().success();
    assert_same(second.finish().success(), numbered_lines("", 1000..2000));
    wait_until_no_circuit_is_left(&mesh);
}

#[test]
fn shared_publishers_use_one_circuit_and_each_keeps_its_order() {
    let mesh = Mesh::start("ab bc");
    let subscriber = mesh["c"].spawn(&["sub", "relay://c", "--until-eos"]).ready();
    let mut publishers = ["x", "y"].map(|name| {
        let mut publisher = mesh["a"].spawn(&["pub", "relay://c", "--shared"]);
        publisher.write(numbered_lines(name, 0..1));
        subscriber.wait_for_output(|output| output.contains(&name.as_bytes()[0]));
        (name, publisher)
    });
    assert_eq!(mesh["a"].stats().mesh.unwrap().circuits.len(), 1);
    for start in (1..100_000).step_by(10_000) {
        for (name, publisher) in &mut publishers {
            publisher.write(numbered_lines(name, start..start + 10_000));
        }
    }
    publishers.into_iter().for_each(|(_, publisher)| drop(publisher.finish().success()));

    let output = subscriber.finish().text();
    for name in ["x", "y"] {
        let own = output.split_inclusive('\n').filter(|line| line.starts_with(name));
        assert_same(String::from_iter(own), numbered_lines(name, 0..100_001));
    }
}

#[test]
fn messages_longer_than_a_term_cross_two_relays() {
    let mesh = Mesh::start("ab bc cd");
    let input = len32([0, 65_536, 1, 3_000_000, 1376, 300_001].map(|length| noise(length, 7)));
    let args = ["relay://d?term-length=64k", "--format", "len32"];
    let subscriber = mesh["d"].spawn(&[&["sub", "--until-eos"], &args[..]].concat()).ready();
    mesh["a"].feed(&[&["pub"], &args[..]].concat(), &input).success();
    assert_same(subscriber.finish().success(), input);
}

#[test]
fn what_was_published_to_nobody_can_be_read_from_the_earliest() {
    let (mesh, lines) = (Mesh::start("ab bc"), numbered_lines("", 0..1000));
    let mut publisher = mesh["a"].spawn(&["pub", "relay://c", "--subscribers", "0"]);
    publisher.wait_for_note("nobody on c subscribes");
    publisher.write(&lines);
    wait_until("it to be published", || mesh["a"].stats().sessions[0].sequence == 1000);

    let late = mesh["c"].run(&["sub", "relay://c", "--from", "earliest", "--count", "1000"]);
    assert_same(late.success(), lines);
    publisher.finish().success();
}

#[test]
fn a_recording_takes_a_relayed_stream_also_across_a_restart() {
    let mut mesh = Mesh::start("ab bc");
    mesh["c"].run(&["record", "start", "tape", "relay://c"]).success();
    let mut publisher = mesh["a"].spawn(&["pub", "relay://c", "--keep-waiting"]);
    for (signal, end) in [(Signal::TERM, 1000), (Signal::KILL, 2000)] {
        publisher.write(numbered_lines("", end - 1000..end));
        wait_until("it to be stored", || mesh["c"].stats().recordings[0].written == end);
        drop(mesh["c"].stop_driver(signal));
        mesh.start_node("c", &[]);
    }
    publisher.write(numbered_lines("", 2000..3000));
    publisher.finish().success();
    mesh["a"].feed(&["pub", "relay://c"], numbered_lines("", 3000..4000)).success();
    mesh["c"].run(&["record", "stop", "tape"]).success();
    assert_same(mesh["c"].run(&["replay", "tape"]).success(), numbered_lines("", 0..4000));

    let subscriber = mesh["a"].spawn(&["sub", "relay://a", "--until-eos"]).ready();
    mesh["c"].run(&["replay", "tape", "--to", "relay://a"]).success();
    assert_same(subscriber.finish().success(), numbered_lines("", 0..4000));
}

#[test]
fn a_recording_that_is_ahead_of_its_circuit_repeats_nothing_after_a_restart() {
    let mut mesh = Mesh::start("ab bc");
    mesh["c"].run(&["record", "start", "tape", "relay://c"]).success();
    let to = ["relay://c", "--keep-waiting"];
    let mut talk = Conversation::start((&mesh["a"], &to), (&mesh["c"], &["relay://c"]));
    // It keeps the node from confirming what the recording has stored.
    talk.sub.pause();
    talk.say();
    wait_until("it to be stored", || mesh["c"].stats().recordings[0].written == 2000);
    drop(mesh["c"].stop_driver(Signal::KILL));
    mesh.start_node("c", &[]);

    talk.say();
    let said = talk.said();
    talk.publisher.finish().success();
    assert_same(mesh["c"].run(&["replay", "tape"]).success(), said);
}
