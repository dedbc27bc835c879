//! The driver's directory and its control socket.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use termline_client::control::{self, Command, Request};
use termline_client::{Client, ClientOptions, Error};
use termline_driver::{Driver, DriverError, DriverOptions};

use crate::support::{DEADLINE, Host, Signal, wait_until};
use crate::{Node, assert_flows, connect};

#[test]
fn a_directory_of_any_length_is_private_locked_and_left_empty() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("long ".repeat(40)).join("driver");
    assert!(matches!(Client::connect_to(&dir), Err(Error::NoDriver { .. })));
    let driver = Driver::start(DriverOptions::new().dir(&dir)).unwrap();
    assert_eq!(fs::metadata(&dir).unwrap().permissions().mode() & 0o777, 0o700);
    assert!(matches!(
        Driver::start(DriverOptions::new().dir(&dir)),
        Err(DriverError::AlreadyRunning { .. })
    ));

    let client = Client::connect_to(&dir).unwrap();
    let (mut publication, mut subscription) = connect(&client, &client, "ipc");
    assert_flows(&mut publication, [&mut subscription]);
    drop(driver);
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}

#[test]
fn clients_that_break_the_protocol_or_never_read_disturb_nobody() {
    let node = Node::start();
    let raw = |bytes: &[&[u8]]| {
        let mut socket = UnixStream::connect(node.dir().join(control::SOCKET_NAME)).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        socket.write_all(&bytes.concat()).unwrap();
        socket
    };
    let (greeting, stats) =
        (control::greeting(), control::encode(&Request { id: 1, command: Command::Stats }));
    for garbage in
        [&[&[0xAB; 100][..]][..], &[&greeting, &[0xFF; 4]], &[&greeting, &[1, 0, 0, 0, 0]]]
    {
        let mut answer = Vec::new();
        raw(garbage).read_to_end(&mut answer).unwrap();
        assert_eq!(answer, greeting);
    }
    assert_eq!(node.count("clients_dropped"), 3);

    let _half = raw(&[&greeting, &stats[..5]]);
    let mut deaf = raw(&[&greeting]);
    deaf.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    let taken = (0..1_000_000).take_while(|_| deaf.write_all(&stats).is_ok()).count();
    assert!(taken < 100_000, "the driver queued {taken} unread replies");
    let (mut publication, mut subscription) = connect(&node, &node, "ipc");
    assert_flows(&mut publication, [&mut subscription]);
    drop(deaf);
    wait_until("the deaf client to go", || node.stats().clients == 2);
}

#[test]
fn a_request_to_a_paused_driver_times_out_and_leaves_nothing_behind() {
    let host = Host::start();
    let client =
        Client::connect_with(ClientOptions::new().dir(host.dir()).timeout(Duration::from_secs(2)))
            .unwrap();
    host.driver().pause();
    assert!(matches!(client.publish("ipc", 1), Err(Error::DriverUnresponsive)));
    host.driver().signal(Signal::CONT);
    wait_until("the driver to answer", || client.subscribe("ipc", 2).is_ok());
    assert!(host.stats().sessions.is_empty());
}

#[test]
fn a_log_that_went_with_its_driver_is_reported_as_the_end_of_the_driver() {
    for signal in [Signal::TERM, Signal::KILL] {
        let mut host = Host::start();
        let subscriber = host.spawn(&["sub", "ipc", "--stream", "1"]).ready();
        subscriber.pause();
        let mut publication = host.client().publish("ipc", 1).unwrap();
        publication.wait_for_receivers(1, DEADLINE).unwrap();
        // By the time of this answer, the subscriber has been sent the session.
        host.stats();
        drop(host.stop_driver(signal));
        host.start_driver(&[]);
        subscriber.signal(Signal::CONT);
        let note = subscriber.wait_for_note("driver");
        assert!(!note.contains("cannot open the log"), "{note}");
    }
}
