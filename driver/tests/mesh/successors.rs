//! A subscriber stops in the middle of a message, and another takes its place.

use termline_client::{Error, Publication, SubscribeOptions, Subscription};

use crate::support::*;

const CHANNEL: &str = "relay://c?term-length=64k";

/// Publishes a long message and a short one, of which a subscriber takes the first `fragments`.
fn stop_midway(mesh: &Mesh, long: &[u8], fragments: usize) -> (Publication, Subscription) {
    let options = SubscribeOptions::new().fragments(true);
    let mut subscription = mesh["c"].client().subscribe_with(CHANNEL, 1, options).unwrap();
    let mut publication = mesh["a"].client().publish(CHANNEL, 1).unwrap();
    for message in [long, b"short"] {
        publication.send(message, DEADLINE).unwrap();
    }
    (0..fragments).for_each(|_| _ = subscription.recv(DEADLINE).unwrap());
    let confirmed = |host: &Host| host.stats().sessions[0].readers[0].position;
    wait_until("the source to hear of that", || confirmed(&mesh["a"]) == confirmed(&mesh["c"]));
    (publication, subscription)
}

#[test]
fn the_successor_gets_all_of_a_message_that_fits_a_term() {
    let (mesh, long) = (Mesh::start("ab bc"), noise(30_000, 1));
    let (mut publication, first) = stop_midway(&mesh, &long, 3);
    drop(first);
    wait_until("the first to have left", || publication.receivers() == 0);
    let mut second = mesh["c"].client().subscribe(CHANNEL, 1).unwrap();
    assert_same(second.recv(DEADLINE).unwrap(), &long);
    assert_eq!(second.recv(DEADLINE).unwrap().payload(), b"short");
    assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
}

#[test]
fn a_flush_reports_a_longer_one_that_neither_got_whole() {
    for killed in [true, false] {
        let mut mesh = Mesh::start("ab bc");
        let (mut publication, first) = stop_midway(&mesh, &noise(150_000, 1), 60);
        if killed {
            // The source goes straight from one image to the next.
            mesh["a"].driver().pause();
            drop(mesh["c"].stop_driver(Signal::KILL));
            mesh.start_node("c", &[]);
        } else {
            drop(first);
            wait_until("the first to have left", || publication.receivers() == 0);
        }
        let mut second = mesh["c"].client().subscribe(CHANNEL, 1).unwrap();
        mesh["a"].driver().signal(Signal::CONT);
        assert_eq!(second.recv(DEADLINE).unwrap().payload(), b"short");
        let flushed = publication.flush(DEADLINE);
        assert!(matches!(flushed, Err(Error::Undelivered)), "killed: {killed}, {flushed:?}");
    }
}

#[test]
fn a_subscriber_that_leaves_a_latecomer_behind_is_counted_once() {
    let mesh = Mesh::start("ab ac");
    let first = mesh["b"].spawn(&["sub", "relay://b,c"]).ready();
    let mut publication = mesh["a"].client().publish("relay://b,c", 1).unwrap();
    publication.send(b"one", DEADLINE).unwrap();
    assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
    let _late = mesh["c"].spawn(&["sub", "relay://b,c"]).ready();
    publication.wait_for_receivers(2, DEADLINE).unwrap();
    publication.send(b"two", DEADLINE).unwrap();
    assert_eq!(publication.flush(DEADLINE).unwrap(), 1);

    first.signal(Signal::TERM);
    first.wait().success();
    wait_until("the first node to leave the circuit", || {
        mesh["a"].stats().mesh.unwrap().circuits[0].downstream == ["c"]
    });
    assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
}
