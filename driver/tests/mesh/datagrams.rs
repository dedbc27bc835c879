//! Exactly-once datagrams, through the library.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use termline_client::control::{self, Command, MAX_UNREAD_DATAGRAMS, Request};
use termline_client::{DatagramSocket, Delivery, Error, Reason};

use crate::support::{DEADLINE, Host, Mesh, Signal, wait_until};

#[track_caller]
fn refusal<T: std::fmt::Debug>(result: Result<T, Error>) -> Reason {
    match result {
        Err(Error::Refused { reason, .. }) => reason,
        other => panic!("{other:?}"),
    }
}

#[test]
fn many_in_flight_arrive_once_each_and_can_be_answered() {
    let mesh = Mesh::start("ab bc cd");
    let from = DatagramSocket::ephemeral(&mesh["a"].client()).unwrap();
    for node in ["d", "a"] {
        let to = DatagramSocket::bind(&mesh[node].client(), "inbox").unwrap();
        // In all, several times what a port holds.
        for round in 0..8u32 {
            let sent = Vec::from_iter((0..400).map(|n| (round * 400 + n).to_be_bytes().to_vec()));
            let post = |payload: &Vec<u8>| from.post_to(node, "inbox", payload, Duration::MAX);
            for receipt in Vec::from_iter(sent.iter().map(post)) {
                assert_eq!(receipt.unwrap().wait().unwrap(), Delivery::Delivered);
            }
            let mut found = Vec::from_iter(sent.iter().map(|_| to.recv(DEADLINE).unwrap().payload));
            found.sort();
            assert_eq!(found, sent);
        }
        assert_eq!(to.try_recv().unwrap(), None);

        let longest = [7; DatagramSocket::MAX_PAYLOAD];
        assert_eq!(to.send_to("a", from.port(), &longest, DEADLINE).unwrap(), Delivery::Delivered);
        let answer = from.recv(DEADLINE).unwrap();
        assert_eq!((&*answer.node, &*answer.port, &*answer.payload), (node, "inbox", &longest[..]));
    }
}

#[test]
fn each_failure_has_its_own_result() {
    let mut mesh = Mesh::start("ab bc");
    let client = mesh["a"].client();
    let socket = DatagramSocket::bind(&client, "mine").unwrap();
    assert_eq!(refusal(DatagramSocket::bind(&client, "mine")), Reason::Conflict);
    assert_eq!(refusal(DatagramSocket::bind(&client, "termline.mine")), Reason::Invalid);
    assert_eq!(refusal(DatagramSocket::bind(&client, "two words")), Reason::Invalid);
    let lone = Host::start();
    let alone = DatagramSocket::ephemeral(&lone.client()).unwrap();
    assert_eq!(refusal(alone.send_to("c", "x", b"", DEADLINE)), Reason::Invalid);
    let own = || alone.send_to(alone.node(), alone.port(), b"", DEADLINE).unwrap();
    let taken = (0..5000).take_while(|_| own() == Delivery::Delivered).count();
    assert_eq!((taken, own()), (MAX_UNREAD_DATAGRAMS, Delivery::Full));
    assert_eq!(refusal(client.request(Command::Serve { key: 0 })), Reason::Invalid);
    assert_eq!(refusal(socket.send_to("z", "x", b"", DEADLINE)), Reason::Address);
    assert_eq!(refusal(socket.send_to("c", "x", &[0; 100_000], DEADLINE)), Reason::Limit);
    assert_eq!(socket.send_to("c", "x", b"", DEADLINE).unwrap(), Delivery::NoListener);

    drop(mesh["b"].stop_driver(Signal::TERM));
    let brief = Duration::from_millis(50);
    wait_until("no route", || socket.send_to("c", "x", b"", brief).unwrap() == Delivery::NoRoute);
    assert!(matches!(socket.recv(brief), Err(Error::TimedOut(_))));
    drop(mesh["a"].stop_driver(Signal::KILL));
    assert!(matches!(socket.recv(DEADLINE), Err(Error::DriverGone)));
}

/// Sends up to `most` of the longest datagrams, and returns how many the port took.
fn fill(from: &DatagramSocket, port: &str, most: usize) -> usize {
    let send = || from.send_to("b", port, &[0; DatagramSocket::MAX_PAYLOAD], DEADLINE).unwrap();
    (0..most).take_while(|_| send() == Delivery::Delivered).count()
}

#[test]
fn a_full_port_turns_datagrams_away_until_it_is_read() {
    let mesh = Mesh::start("ab");
    let from = DatagramSocket::ephemeral(&mesh["a"].client()).unwrap();
    let to = DatagramSocket::bind(&mesh["b"].client(), "slow").unwrap();
    assert_eq!(fill(&from, "slow", 5000), MAX_UNREAD_DATAGRAMS);
    assert_eq!(from.send_to("b", "slow", b"", DEADLINE).unwrap(), Delivery::Full);
    (0..32).for_each(|_| drop(to.recv(DEADLINE).unwrap()));
    wait_until("room", || fill(&from, "slow", 1) == 1);
}

#[test]
fn a_client_that_claims_to_read_and_does_not_is_sent_no_more() {
    let mesh = Mesh::start("ab");
    let from = DatagramSocket::ephemeral(&mesh["a"].client()).unwrap();
    let mut deaf = UnixStream::connect(mesh["b"].dir().join(control::SOCKET_NAME)).unwrap();
    deaf.write_all(&control::greeting()).unwrap();
    let mut say = |command| deaf.write_all(&control::encode(&Request { id: 1, command })).unwrap();
    say(Command::OpenPort { name: "deaf".into() });
    wait_until("the port", || fill(&from, "deaf", 1) == 1);
    let taken = (0..20).map(|_| {
        say(Command::DatagramsTaken { count: u32::MAX });
        fill(&from, "deaf", 500)
    });
    assert!(taken.sum::<usize>() < 3 * MAX_UNREAD_DATAGRAMS);
}
