//! Two-way circuits, through the library.

use std::thread;
use std::time::Duration;

use termline_client::{
    Awaited, Circuit, CircuitError, CircuitOptions, Client, DatagramSocket, EndReason, Error,
    Listener, OfferError, Reach,
};
use termline_log::archive::Timestamp;

use crate::support::{DEADLINE, Mesh, Signal, links, noise, wait_for, wait_until};

/// The caller's end and the listener's.
fn call(from: &Client, node: &str, listener: &Listener, options: CircuitOptions) -> [Circuit; 2] {
    thread::scope(|scope| {
        let taken = scope.spawn(|| listener.accept(DEADLINE).unwrap().accept(DEADLINE).unwrap());
        let made = Circuit::connect_with(from, node, "desk", b"", options, DEADLINE).unwrap();
        [made, taken.join().unwrap()]
    })
}

pub fn wait_until_nothing_is_left(mesh: &Mesh) {
    crate::streams::wait_until_no_circuit_is_left(mesh);
    wait_until("the logs to be removed", || {
        mesh.hosts().all(|host| host.dir().join("logs").read_dir().unwrap().count() == 0)
    });
}

#[test]
fn circuits_carry_their_own_messages_both_ways_and_end_clearly() {
    let (mesh, long) = (Mesh::start("ab bc cd"), noise(3 << 20, 1));
    let listener = Listener::bind(&mesh["d"].client(), "desk").unwrap();
    let nodes = ["a", "a", "d"];
    let calls = nodes.map(|node| call(&mesh[node].client(), "d", &listener, CircuitOptions::new()));
    let mut calls = Vec::from_iter(calls.into_iter().enumerate());
    for (number, [caller, _]) in &mut calls {
        caller.send(&[*number as u8], DEADLINE).unwrap();
    }
    for (number, [mut caller, mut taker]) in calls {
        assert_eq!((caller.peer(), taker.peer()), ("d", nodes[number]));
        assert_eq!(taker.recv(DEADLINE).unwrap().payload(), [number as u8]);
        assert!(taker.try_recv().unwrap().is_none());
        thread::scope(|scope| {
            scope.spawn(|| taker.send(&long, DEADLINE).unwrap());
            assert!(caller.recv(DEADLINE).unwrap().payload() == long);
        });

        // One direction closes first.
        let (mut publication, mut subscription) = caller.split();
        publication.send(b"last", DEADLINE).unwrap();
        drop(publication);
        assert_eq!(taker.recv(DEADLINE).unwrap().payload(), b"last");
        for _ in 0..2 {
            assert!(matches!(taker.recv(DEADLINE), Err(Error::CircuitEnded(EndReason::Closed))));
        }
        taker.send(b"reply", DEADLINE).unwrap();
        assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"reply");
        drop(subscription);
        let error = wait_for("sending to fail", || taker.send(b"more", DEADLINE).err());
        assert!(matches!(error, Error::CircuitEnded(EndReason::Closed)), "{error:?}");
    }
    wait_until_nothing_is_left(&mesh);
}

#[test]
fn the_lower_message_limit_holds_both_ways() {
    let mesh = Mesh::start("ab");
    let listener = Listener::bind(&mesh["b"].client(), "desk").unwrap();
    let options = CircuitOptions::new().max_message(1000).term_length(64 << 10);
    for end in &mut call(&mesh["a"].client(), "b", &listener, options) {
        let sent = end.send(&[0; 1001], DEADLINE);
        assert!(matches!(sent, Err(Error::Offer(OfferError::TooLong { limit: 1000, .. }))));
    }
    let odd = Listener::bind_with(&mesh["b"].client(), "odd", options.term_length(100));
    assert!(matches!(odd, Err(Error::Channel(_))));
}

#[test]
fn each_refusal_names_its_cause() {
    let mut mesh = Mesh::without_drivers("abc", &links("ab bc"));
    ["a", "c"].into_iter().for_each(|node| mesh.start_node(node, &[]));
    let client = mesh["a"].client();
    let connect = |greeting: &[u8], timeout| match Circuit::connect_with(
        &client,
        "c",
        "desk",
        greeting,
        CircuitOptions::new(),
        timeout,
    ) {
        Err(Error::Circuit(error)) => error,
        other => panic!("{other:?}"),
    };
    let error = connect(b"", Duration::from_millis(100));
    assert!(matches!(error, CircuitError::Unreachable(it) if it.reach == Reach::NoRoute));

    // Room for the caller's stream, and not for the listener's.
    mesh.start_node("b", &["--max-relay-memory", "4m"]);
    mesh.wait_for_routes();
    assert!(matches!(connect(b"", DEADLINE), CircuitError::NoListener { .. }));

    let options = CircuitOptions::new().term_length(4 << 20);
    let listener = Listener::bind_with(&mesh["c"].client(), "desk", options).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            let request = listener.accept(DEADLINE).unwrap();
            assert_eq!(
                (request.peer(), request.greeting()),
                ("a", &[9; Circuit::MAX_GREETING][..])
            );
            request.reject(&format!("shut\n{}", "é".repeat(2000)));
            drop(listener.accept(DEADLINE).unwrap());
            listener.accept(DEADLINE).unwrap().accept(DEADLINE).unwrap_err();
        });
        let error = connect(&[9; Circuit::MAX_GREETING], DEADLINE);
        assert!(error.to_string().starts_with("node c rejected the request: shut\\néé"), "{error}");
        assert!(matches!(error, CircuitError::Rejected { reason, .. } if reason.len() == 1023));
        assert!(connect(b"", DEADLINE).to_string().contains("unanswered"));
        let CircuitError::Unreachable(full) = connect(b"", DEADLINE) else { panic!() };
        assert_eq!((full.reach, &*full.reported_by), (Reach::RelayFull, "b"));
    });
    wait_until_nothing_is_left(&mesh);
}

#[test]
fn a_caller_that_gives_up_leaves_the_listener_working() {
    let mesh = Mesh::start("ab bc");
    let (client, listener) =
        (mesh["a"].client(), Listener::bind(&mesh["c"].client(), "desk").unwrap());
    let stray = DatagramSocket::ephemeral(&client).unwrap();
    let _ = stray.send_to("c", "desk", b"no request", DEADLINE).unwrap();
    let stale = wait_for("a request that was given up", || {
        let error = Circuit::connect(&client, "c", "desk", Duration::from_millis(200)).unwrap_err();
        matches!(error, Error::TimedOut(Awaited::Peer)).then(|| listener.accept(DEADLINE).unwrap())
    });
    let error = stale.accept(DEADLINE).unwrap_err();
    assert!(matches!(error, Error::Circuit(CircuitError::Abandoned { .. })), "{error:?}");
    while listener.accept(Duration::ZERO).is_ok() {}
    drop(call(&client, "c", &listener, CircuitOptions::new()));
    wait_until_nothing_is_left(&mesh);
}

#[test]
fn the_death_of_the_peers_node_ends_the_calls_that_wait() {
    let mut mesh = Mesh::start("ab bc");
    let listener = Listener::bind(&mesh["c"].client(), "desk").unwrap();
    let options = CircuitOptions::new().outage(Duration::from_secs(3));
    let [mut caller, mut taker] = call(&mesh["a"].client(), "c", &listener, options);
    drop(mesh["c"].stop_driver(Signal::KILL));
    let error = caller.send(&vec![0; 8 << 20], DEADLINE).unwrap_err();
    assert!(matches!(error, Error::CircuitEnded(EndReason::TimedOut)), "{error:?}");
    assert!(matches!(caller.recv(DEADLINE), Err(Error::CircuitEnded(EndReason::TimedOut))));
    assert!(matches!(taker.recv(DEADLINE), Err(Error::CircuitEnded(EndReason::DriverStopped))));
    assert!(matches!(listener.accept(DEADLINE), Err(Error::DriverGone)));
}

#[test]
fn a_driver_that_stops_ends_its_circuits_at_once() {
    let mut mesh = Mesh::start("ab bc");
    mesh["c"].write_tape(64 << 10, 0..1, |_| Timestamp(0));
    let follow = ["replay", "tape", "--node", "c", "--follow", "--max-outage", "1ms"];
    let follower = mesh["a"].spawn(&follow);
    follower.wait_for_output(|output| output == b"0\n");
    mesh["c"].stop_driver(Signal::TERM).success();
    let told = follower.finish().exited(1).stderr;
    assert!(told.contains("node c") && told.contains("limit of 1ms"), "{told}");
}

#[test]
fn two_hundred_calls_leave_nothing_behind() {
    let mesh = Mesh::start("ab bc");
    let (client, listener) =
        (mesh["a"].client(), Listener::bind(&mesh["c"].client(), "desk").unwrap());
    let descriptors = |node: &str| {
        std::fs::read_dir(format!("/proc/{}/fd", mesh[node].driver().id())).unwrap().count()
    };
    let before = ["a", "b", "c"].map(descriptors);
    thread::scope(|scope| {
        // Each caller is gone as soon as it has sent, often before the listener is through.
        scope.spawn(|| {
            for number in 0..200 {
                let mut circuit = Circuit::connect(&client, "c", "desk", DEADLINE).unwrap();
                circuit.send(&[number], DEADLINE).unwrap();
            }
        });
        for number in 0..200 {
            let mut circuit = listener.accept(DEADLINE).unwrap().accept(DEADLINE).unwrap();
            assert_eq!(circuit.recv(DEADLINE).unwrap().payload(), [number]);
        }
    });
    wait_until_nothing_is_left(&mesh);
    // The services', and the listener's.
    let ports = ["a", "c"].map(|node| mesh[node].stats().mesh.unwrap().ports);
    assert_eq!(ports, [7, 8]);
    wait_until("descriptors to close", || {
        ["a", "b", "c"].map(descriptors).iter().zip(before).all(|(&now, before)| now <= before)
    });
}

#[test]
fn a_circuit_that_has_timed_out_does_not_come_back() {
    let mesh = Mesh::start("ab bc");
    let listener = Listener::bind(&mesh["c"].client(), "desk").unwrap();
    let impatient = CircuitOptions::new().outage(Duration::from_secs(3));
    let [mut caller, mut taker] = call(&mesh["a"].client(), "c", &listener, impatient);
    mesh["b"].driver().pause();
    assert!(matches!(caller.recv(DEADLINE), Err(Error::CircuitEnded(EndReason::TimedOut))));
    taker.send(b"late", DEADLINE).unwrap();
    mesh["b"].driver().signal(Signal::CONT);
    let outcome = wait_for("the other end to hear of it", || {
        assert!(matches!(caller.try_recv(), Err(Error::CircuitEnded(EndReason::TimedOut))));
        Some(taker.flush(Duration::ZERO)).filter(|it| !matches!(it, Err(Error::TimedOut(_))))
    });
    assert!(matches!(outcome, Err(Error::CircuitEnded(_))), "{outcome:?}");
}
