//! Topologies, channels and datagrams that a node must turn away.

use std::io::ErrorKind;
use std::net::UdpSocket;

use crate::support::*;

#[test]
fn a_bad_topology_is_named_with_its_line_and_remedy() {
    let (host, [a, b, c]) = (Host::without_driver(), [(); 3].map(|()| free_address()));
    let file = |head: &str| topology(head, [("a", a), ("b", b), ("c", c)]);
    let start = |node, file| host.run(&["driver", "--node", node, "--topology", file]);
    let repeated = topology(&links("ab"), [("a", a), ("b", a)]);
    for (text, line, cause, remedy) in [
        (file("\nlinks = [['a', 'b'], ['b', 'cc']]"), 2, r#"no node "cc""#, r#"mean "c""#),
        (repeated, 5, r#"also the address of "a""#, "give each its own"),
        (file(&links("ab")), 6, r#""c" is unreachable"#, "add a link"),
        (file("rooting = 'ring'"), 1, "rooting", "routing"),
        (file("routing = 'rign'"), 1, "rign", "ring"),
        (file("routing = ring"), 1, "string", "quoted"),
    ] {
        for text in [format!("\u{feff}{}", text.replace('\n', "\r\n")), text] {
            host.write("mesh.toml", text);
            let place = format!(r#""mesh.toml", line {line}:"#);
            start("a", "mesh.toml").error(1, &[&place, cause, remedy]);
        }
    }
    start("a", "missing.toml").error(1, &["missing.toml", "check the path"]);
    host.write("mesh.toml", file("routing = 'ring'"));
    start("bb", "mesh.toml").error(1, &[r#"no node "bb"; did you mean "b"?"#]);
    assert!(!host.dir().exists());

    let _taken = UdpSocket::bind(a).unwrap();
    start("a", "mesh.toml").error(1, &[&a.to_string(), "in use"]);
}

#[test]
fn a_driver_in_no_mesh_says_how_to_join_one() {
    let host = Host::start();
    let record = ["record", "start", "tape", "relay://a"];
    for args in
        [&["pub", "relay://a"][..], &["sub", "relay://a"], &record, &["routes"], &["trace", "a"]]
    {
        host.run(args).error(1, &["in no mesh", "--topology"]);
    }
}

#[test]
fn a_channel_must_name_the_right_node() {
    let mesh = Mesh::start("ab");
    for args in
        [["pub", "relay://bb"], ["pub", "relay://a,bb"], ["sub", "relay://bb"], ["trace", "bb"]]
    {
        mesh["a"].run(&args).error(1, &[r#"no node "bb"; did you mean "b"?"#]);
    }
    mesh["a"].run(&["sub", "relay://b"]).error(1, &["the receiver's node, which here is a"]);
}

const CONTROL: &[u8] = b"TLMESH\0\x01";

#[test]
fn strangers_and_unknown_circuits_are_counted_and_go_no_further() {
    let mut mesh = Mesh::without_drivers("abcd", &links("ab bc cd"));
    // The test stands in for a, which is a neighbour of b, and for d, which is not.
    let [neighbour, distant, outsider] = [mesh.address("a"), mesh.address("d"), free_address()]
        .map(|at| UdpSocket::bind(at).unwrap());
    mesh.start_node("b", &[]);
    mesh.start_node("c", &[]);
    mesh["b"].wait_for_path("c", "c");
    let received = |socket: &UdpSocket| {
        let mut bytes = vec![0; 2000];
        socket.set_nonblocking(true).unwrap();
        match socket.recv_from(&mut bytes) {
            Ok((length, from)) => Some((from, bytes[..length].to_vec())),
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            Err(error) => panic!("{error}"),
        }
    };
    // A real hello, which a neighbour would get an answer to.
    let (b, hello) = wait_for("a hello", || received(&neighbour));
    let frames = [noise(72, 1), noise(1400, 2)];

    for datagram in [&hello, &frames[0], &frames[1], &vec![]] {
        [&distant, &outsider].iter().for_each(|socket| _ = socket.send_to(datagram, b).unwrap());
    }
    frames.iter().for_each(|frame| _ = neighbour.send_to(frame, b).unwrap());
    let counts = |node: &str| {
        ["stranger_datagrams", "unknown_circuit_datagrams"].map(|name| mesh[node].counter(name))
    };
    wait_until("all to be counted", || counts("b") == [8, 2]);

    // The probe is behind anything that b might have passed on.
    mesh["b"].run(&["trace", "c"]).success();
    assert_eq!((counts("c"), mesh["c"].counter("invalid_datagrams")), ([0, 0], 0));
    assert_eq!(received(&outsider), None);
    assert!(std::iter::from_fn(|| received(&distant)).all(|(from, _)| from != b));
    let is_hello = |bytes: &[u8]| bytes.starts_with(&hello[..=CONTROL.len()]);
    assert!(std::iter::from_fn(|| received(&neighbour)).all(|(_, bytes)| is_hello(&bytes)));
    assert_eq!(mesh["b"].stats().mesh.unwrap().forwarding_entries, 0);
}
