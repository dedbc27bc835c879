//! Routing modes, the commands that show routes, and reloading the topology.

use serde_json::Value;

use crate::outages::converse;
use crate::support::*;

/// Checks that a probe and a stream from `a` both pass the nodes of `path`.
fn assert_takes(head: &str, path: &str) {
    let (mesh, end) = (Mesh::start_with("abcd", head), &path[path.len() - 1..]);
    mesh["a"].wait_for_path(end, path);
    wait_until("a probe to take the route", || {
        let json = mesh["a"].run(&["routes", end, "--json"]).success();
        let trace: Value = serde_json::from_slice(&json).unwrap();
        let hops = trace["hops"].as_array().unwrap();
        assert!(hops.iter().all(|hop| hop["round_trip_ns"].as_u64() > Some(0)), "{trace}");
        String::from_iter(hops.iter().map(|hop| hop["node"].as_str().unwrap())) == path
    });
    let talk = converse(&mesh, end);
    let next = |node: &String| mesh[node].next_hop();
    let taken = || String::from_iter(std::iter::successors(Some("a".into()), next).skip(1).take(4));
    wait_until("the circuit to show", || taken() == path);
    talk.finish();
}

#[test]
fn direct_routing_takes_one_hop() {
    assert_takes("routing = 'direct'", "d");
}

#[test]
fn a_ring_is_followed_forwards() {
    assert_takes("routing = 'ring'", "bcd");
}

#[test]
fn a_fat_tree_is_crossed_by_its_leaders() {
    assert_takes("routing = 'fat-tree'\ngroups = [['b', 'a'], ['d', 'c']]", "bdc");
}

#[test]
fn the_shortest_route_is_the_cheapest() {
    assert_takes("links = [['a', 'd', 9], ['a', 'c'], ['c', 'd', 2], ['b', 'd']]", "cd");
}

#[test]
fn routes_traces_and_circuits_are_printed() {
    let mesh = Mesh::start("ab bc");
    let talk = converse(&mesh, "c");
    let shows = |node: &str, args: &[&str], rows: &[&str]| {
        let text = mesh[node].run(args).text();
        let words = Vec::from_iter(text.split_whitespace()).join(" ");
        rows.iter().for_each(|row| assert!(words.contains(row), "no {row:?} in\n{text}"));
    };
    let link = format!("b {} up", mesh.address("b"));
    shows("a", &["routes"], &["Node a", "routing shortest", &link, "c 2 2 a > b > c"]);
    shows("a", &["routes", "--json"], &[r#""path": [ "b", "c" ]"#]);
    shows("a", &["trace", "c"], &["From a to c: 2 hops", "1 a b", "2 b c"]);
    shows("a", &["stat"], &["node a", "Links", &link, "Circuits", "1 a source b"]);
    shows("b", &["stat"], &["1 a relay a c", "MiB open"]);
    talk.finish();
}

#[test]
fn sighup_moves_a_live_circuit_to_another_link() {
    let mesh = Mesh::start("ab bd ac");
    let mut talk = converse(&mesh, "d");
    assert_eq!(mesh["a"].next_hop().unwrap(), "b");

    mesh.write_topology(&links("ab ac cd"));
    for host in mesh.hosts() {
        talk.say();
        host.driver().signal(Signal::HUP);
        host.driver().wait_for_note("reloaded the topology");
    }
    talk.say();
    talk.wait_until_heard();
    wait_until("the circuit to move", || mesh["a"].next_hop().is_some_and(|node| node == "c"));
    talk.finish();
}

#[test]
fn a_bad_reload_leaves_the_old_topology() {
    let mut mesh = Mesh::start("ab bc");
    let mut talk = converse(&mesh, "c");
    let relay = mesh["b"].driver();
    mesh.write_topology(&format!("\n{}", links("ab bx")));
    relay.signal(Signal::HUP);
    let note = relay.wait_for_note("the old topology stays");
    assert!(note.contains(r#""mesh.toml", line 2"#) && note.contains(r#"no node "x""#), "{note}");

    mesh["b"].write("mesh.toml", topology("", [("b", free_address())]));
    relay.signal(Signal::HUP);
    relay.wait_for_note("restart it to move");
    talk.say();
    talk.finish();
    mesh["b"].stop_driver(Signal::TERM).success();
}

#[test]
fn sighup_reloads_under_nohup_and_stops_a_driver_that_is_in_no_mesh() {
    let mut node = Host::through(|_| vec!["nohup".into()]);
    node.write("mesh.toml", topology("", [("a", free_address())]));
    node.start_driver(&["--node", "a", "--topology", "mesh.toml"]);
    node.driver().signal(Signal::HUP);
    node.driver().wait_for_note("reloaded the topology");

    let mut plain = Host::through(|_| vec!["env".into(), "--default-signal=HUP".into()]);
    plain.start_driver(&[]);
    plain.stop_driver(Signal::HUP).success();
}
