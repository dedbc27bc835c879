//! Runs each sample as a process.

#![allow(dead_code, reason = "these tests use a part of the driver's test support")]

#[path = "../../driver/tests/support/process.rs"]
mod process;
#[path = "../../driver/tests/support/wait.rs"]
mod wait;

use std::path::Path;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use process::Process;
use tempfile::TempDir;
use termline_client::{Circuit, Client, EndReason, Error};
use termline_driver::{Driver, DriverOptions, Topology};

fn start(program: &str, args: &[&str], dir: &Path) -> Process {
    Process::spawn(Process::command(program).args(args).env("TERMLINE_DIR", dir))
}

/// Calls `test` with the directory of a running driver.
fn with_driver(test: impl FnOnce(&Path)) {
    let root = TempDir::new().unwrap();
    let options = DriverOptions::new().dir(root.path().join("driver"));
    test(Driver::start(options.archive(root.path().join("archive"))).unwrap().dir());
}

/// Calls `test` with the directories of the nodes `a` and `c`, which meet only through `b`.
fn with_mesh(test: impl FnOnce(&Path, &Path)) {
    let root = TempDir::new().unwrap();
    // A loopback address that no other process uses.
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    let node =
        |(name, port)| format!("{name}.address = '127.{}.{middle}.{low}:{port}'\n", high + 1);
    // Each mesh of this process has its own ports. Relaxed: the count publishes no other data.
    static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
    let port = NEXT_PORT.fetch_add(3, Relaxed);
    let nodes = String::from_iter([("a", port), ("b", port + 1), ("c", port + 2)].map(node));
    let file = root.path().join("mesh.toml");
    std::fs::write(&file, format!("links = [['a', 'b'], ['b', 'c']]\n[nodes]\n{nodes}")).unwrap();
    let [a, _b, c] = ["a", "b", "c"].map(|name| {
        let options = DriverOptions::new().dir(root.path().join(name));
        Driver::start(options.mesh(name, Topology::load(&file).unwrap())).unwrap()
    });
    test(a.dir(), c.dir());
}

/// The output of a sample that brings its own driver, which must leave no files.
fn on_its_own(program: &str) -> String {
    let dir = TempDir::new().unwrap();
    let output = start(program, &[], dir.path()).finish().text();
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    output
}

#[test]
fn hello_hears_itself() {
    with_driver(|dir| {
        assert_eq!(start(env!("CARGO_BIN_EXE_hello"), &[], dir).finish().text(), "Hello, world!\n");
    });
}

#[test]
fn the_subscriber_prints_the_publishers_session() {
    with_driver(|dir| {
        let publisher = start(env!("CARGO_BIN_EXE_publisher"), &[], dir);
        let printed = start(env!("CARGO_BIN_EXE_subscriber"), &[], dir).finish().text();
        let messages: String = (0..10).map(|n| format!("news/today {n}: message {n}\n")).collect();
        let expected = format!("a session from ipc\n{messages}the end: the publisher closed it\n");
        assert_eq!(printed, expected);
        assert_eq!(publisher.finish().text(), "receivers that have everything: 1\n");
    });
}

#[test]
fn prices_are_read_in_full_as_the_newest_and_as_retained() {
    with_driver(|dir| {
        let expected = "every: prices/gold is 2650\nevery: prices/gold is 2651\n\
                        newest: prices/tin is 31\nnewest: prices/gold is 2651\nskipped: 1\n\
                        retained: prices/tin is 31\ncleared: 2\n";
        assert_eq!(start(env!("CARGO_BIN_EXE_topics"), &[], dir).finish().text(), expected);
    });
}

#[test]
fn every_ping_gets_its_pong() {
    with_driver(|dir| {
        let [ping, pong] =
            ["ping", "pong"].map(|role| start(env!("CARGO_BIN_EXE_ping-pong"), &[role], dir));
        assert!(ping.finish().text().starts_with("10000 round trips: median "));
        pong.finish().success();
    });
}

#[test]
fn an_embedded_driver_carries_a_message() {
    assert_eq!(on_its_own(env!("CARGO_BIN_EXE_embedded")), "sent by an embedded driver\n");
}

#[test]
fn a_stepped_driver_carries_messages() {
    assert_eq!(on_its_own(env!("CARGO_BIN_EXE_stepped")), "message 0\nmessage 1\nmessage 2\n");
}

#[test]
fn each_replay_shows_the_end_of_a_growing_recording() {
    with_driver(|dir| {
        let run = || start(env!("CARGO_BIN_EXE_replay"), &[], dir).finish().text();
        assert_eq!(run(), "2: three\n3: four\n4: five\n");
        assert_eq!(run(), "7: three\n8: four\n9: five\n");
    });
}

#[test]
fn a_mesh_carries_a_datagram_and_an_echo_until_the_service_dies() {
    with_mesh(|a, c| {
        let printed = start(env!("CARGO_BIN_EXE_datagram"), &[], a).finish().text();
        assert_eq!(printed, "to inbox: Delivered\nto elsewhere: NoListener\nfrom a: hello\n");

        let program = env!("CARGO_BIN_EXE_circuit");
        let service = start(program, &["serve"], c).ready();
        assert_eq!(start(program, &["call", "c", "one", "two"], a).finish().text(), "one\ntwo\n");
        service.wait_for_output(|output| output.starts_with(b"a: the circuit has ended"));

        let client = Client::connect_to(a).unwrap();
        let mut circuit = Circuit::connect(&client, "c", "echo", wait::DEADLINE).unwrap();
        circuit.send(b"three", wait::DEADLINE).unwrap();
        assert_eq!(circuit.recv(wait::DEADLINE).unwrap().payload(), b"three");
        drop(service);
        let end = circuit.recv(wait::DEADLINE).unwrap_err();
        assert!(matches!(end, Error::CircuitEnded(EndReason::PublisherDied)), "{end:?}");
    });
}

#[test]
fn a_typed_order_names_the_queue_for_its_report() {
    with_driver(|dir| {
        let printed = start(env!("CARGO_BIN_EXE_typed"), &[], dir).finish().text();
        assert!(printed.starts_with("Total(5)\nas an order: the message has the tag 2, not 1;"));
    });
}

#[test]
fn requests_are_answered_until_the_server_dies() {
    with_driver(|dir| {
        let program = env!("CARGO_BIN_EXE_request");
        let server = start(program, &["serve"], dir).ready();
        let call = || start(program, &["call", "-", "one", "two"], dir).finish();
        assert_eq!(call().text(), "ONE\nTWO\n");
        drop(server);
        assert!(call().exited(1).stderr.contains("no receiver"));
    });
}

#[test]
fn a_group_agrees_on_its_leader() {
    with_driver(|dir| {
        let voters = ["x", "y", "z"].map(|name| start(env!("CARGO_BIN_EXE_group"), &[name], dir));
        let [first, second, third] = voters.map(|voter| voter.finish().text());
        assert!(first.ends_with(" leads\n"), "{first}");
        assert_eq!([&second, &third], [&first; 2]);
    });
}

#[test]
fn the_workers_share_the_jobs() {
    with_driver(|dir| {
        let printed = start(env!("CARGO_BIN_EXE_queue"), &[], dir).finish().text();
        assert_eq!(printed, "the squares add up to 385\n");
    });
}

#[test]
fn two_tokio_tasks_share_a_thread() {
    with_driver(|dir| {
        let printed = start(env!("CARGO_BIN_EXE_tokio"), &[], dir).finish().text();
        assert_eq!(printed, "message 0\nmessage 1\nmessage 2\nreceivers that have everything: 1\n");
    });
}

#[test]
fn a_consumer_counts_each_number_once_though_it_is_killed() {
    with_driver(|dir| {
        let client = Client::connect_to(dir).unwrap();
        client.start_recording("numbers", "ipc", 1).unwrap();
        let mut publication = client.publish("ipc", 1).unwrap();
        let file = dir.with_file_name("total");
        let args = ["numbers", file.to_str().unwrap()];
        let run = || start(env!("CARGO_BIN_EXE_consumer"), &args, dir);
        for round in 0..20 {
            let _killed = run().ready();
            for number in round * 20..(round + 1) * 20 {
                publication.send(number.to_string().as_bytes(), wait::DEADLINE).unwrap();
            }
            publication.flush(wait::DEADLINE).unwrap();
        }
        publication.send(b"end", wait::DEADLINE).unwrap();
        assert_eq!(run().finish().text(), format!("{}\n", (0..400).sum::<u64>()));
    });
}

#[test]
fn a_slow_viewer_shows_the_newest_frame() {
    with_driver(|dir| {
        let program = env!("CARGO_BIN_EXE_frames");
        let mut viewer = start(program, &["viewer"], dir).ready();
        // Far more than the log holds, while the viewer reads nothing.
        let camera = start(program, &["camera", "250"], dir);
        camera.wait_for_note("filmed");
        viewer.write(b"\n");
        assert_eq!(viewer.finish().text(), "76800 pixels of shade 250\n");
        camera.finish().success();
    });
}

#[test]
fn a_collector_gets_each_producers_readings_in_order() {
    with_mesh(|a, c| {
        let program = env!("CARGO_BIN_EXE_collector");
        let collector = start(program, &["collect", "24"], c).ready();
        let readings = |producer| [1, 2, 3].map(|number| format!("{producer}:{number}"));
        let producers = Vec::from_iter((0..8).map(|producer| {
            let (node, dir) = if producer % 2 == 0 { ("c", a) } else { ("-", c) };
            let [first, second, third] = readings(producer);
            start(program, &["produce", node, &first, &second, &third], dir)
        }));
        producers.into_iter().for_each(|producer| _ = producer.finish().success());
        let printed = collector.finish().text();
        for producer in 0..8 {
            let theirs = printed.lines().filter(|line| line.starts_with(&format!("{producer}:")));
            assert_eq!(Vec::from_iter(theirs), readings(producer));
        }
    });
}
