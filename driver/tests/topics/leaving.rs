//! Either side may leave, die or restart, and nothing stays behind.

use termline_client::{Error, Event, Subscription};

use crate::support::{DEADLINE, Mesh, Signal, wait_until};
use crate::{next, viewing, wait_for_subscribers, wait_until_empty};

#[test]
fn a_publisher_that_closes_at_once_reaches_everybody_and_leaves_nothing() {
    let mesh = Mesh::start("ab bc bd");
    let mut all = ["a", "c", "d"].map(|node| mesh[node].client().subscribe_topic("news").unwrap());
    wait_for_subscribers(&mesh["a"], 3);
    let client = mesh["a"].client();
    for round in 0..20 {
        let texts = [1, 2, 3].map(|n| format!("{round}.{n}"));
        let mut publication = client.publish_topic("news").unwrap();
        texts.iter().for_each(|it| _ = publication.send(it.as_bytes(), DEADLINE).unwrap());
        drop(publication);
        for subscription in &mut all {
            texts.iter().for_each(|it| assert_eq!(next(subscription), format!("news {it}")));
        }
    }
    drop(all);
    mesh.hosts().for_each(wait_until_empty);
    mesh["a"].driver().wait_until_thread_sleeps("termline-driver", 700);
}

#[test]
fn data_goes_only_to_nodes_that_want_it_and_once_over_a_shared_link() {
    let mesh = Mesh::start("ab bc bd be");
    let hops = |node: &str| {
        let circuits = mesh[node].stats().mesh.unwrap().circuits;
        Vec::from_iter(circuits.into_iter().map(|mut it| {
            it.downstream.sort();
            it.downstream.concat()
        }))
    };
    let _other = mesh["e"].client().subscribe_topic("sport").unwrap();
    let mut publication = mesh["a"].client().publish_topic("news").unwrap();
    assert!(hops("a").is_empty());
    let [mut c, mut d] =
        ["c", "d"].map(|node| mesh[node].client().subscribe_topic("news").unwrap());
    publication.wait_for_receivers(2, DEADLINE).unwrap();
    publication.send(b"1", DEADLINE).unwrap();
    assert_eq!([next(&mut c), next(&mut d)], ["news 1"; 2]);
    assert_eq!([hops("a"), hops("b")], [["b"], ["cd"]]);
    assert!(hops("e").is_empty() && mesh["e"].stats().sessions.is_empty());

    drop(d);
    wait_until("the branch to go", || hops("b") == ["c"]);
    publication.send(b"2", DEADLINE).unwrap();
    assert_eq!(next(&mut c), "news 2");
    drop(c);
    wait_until("the circuit to go", || hops("a").is_empty() && hops("b").is_empty());

    let mut again = mesh["d"].client().subscribe_topic("news").unwrap();
    publication.send(b"3", DEADLINE).unwrap();
    assert_eq!(next(&mut again), "news 3");
}

#[test]
fn a_killed_subscriber_frees_the_publisher_and_a_killed_publisher_is_reported() {
    let mesh = Mesh::start("ab");
    let stopped = mesh["b"].spawn(&["sub", "topic:news"]).ready();
    stopped.pause();
    let mut publication = mesh["a"].client().publish_topic("news").unwrap();
    publication.send(b"unread", DEADLINE).unwrap();
    stopped.signal(Signal::KILL);
    wait_until("the receiver to go", || publication.receivers() == 0);
    drop(publication);
    mesh.hosts().for_each(wait_until_empty);

    let mut all = ["a", "b"].map(|node| mesh[node].client().subscribe_topic("news").unwrap());
    wait_for_subscribers(&mesh["a"], 2);
    let mut publisher = mesh["a"].spawn(&["pub", "topic:news"]);
    publisher.write("last\n");
    all.iter_mut().for_each(|it| assert_eq!(next(it), "news last"));
    publisher.signal(Signal::KILL);
    for mut subscription in all {
        let outcome = subscription.recv(DEADLINE).map(drop);
        assert!(matches!(outcome, Err(Error::SessionBroken { .. })), "{outcome:?}");
    }
    mesh.hosts().for_each(wait_until_empty);
}

/// The next message's text. The ends of sessions are passed over, and a loss is not.
fn next_across_sessions(subscription: &mut Subscription) -> String {
    loop {
        match subscription.next_event(DEADLINE).unwrap() {
            Event::Message(message) => return String::from_utf8_lossy(&message).into(),
            Event::Loss(loss) => panic!("{loss:?}"),
            _ => {}
        }
    }
}

#[test]
fn each_side_reattaches_after_its_driver_restarts() {
    let mut mesh = Mesh::start("ab");
    let mut subscription = mesh["b"].client().subscribe_topic("news/*").unwrap();
    let mut publication = mesh["a"].client().publish_topic("news/**").unwrap();
    publication.to("news/x").unwrap().send(b"1", DEADLINE).unwrap();
    assert_eq!(next(&mut subscription), "news/x 1");

    drop(mesh["b"].stop_driver(Signal::KILL));
    mesh.start_node("b", &[]);
    while !matches!(subscription.recv(DEADLINE), Err(Error::DriverGone)) {}
    assert_eq!(subscription.reattach(DEADLINE).unwrap().sessions, [publication.session()]);
    wait_until("the session to come back", || !mesh["b"].stats().sessions.is_empty());
    publication.send(b"2", DEADLINE).unwrap();
    assert_eq!(next_across_sessions(&mut subscription), "2");

    drop(mesh["a"].stop_driver(Signal::KILL));
    mesh.start_node("a", &[]);
    let old = publication.session();
    wait_until("a new session", || publication.reattach(DEADLINE).unwrap().session != old);
    publication.send(b"3", DEADLINE).unwrap();
    assert_eq!(next_across_sessions(&mut subscription), "3");
}

#[test]
fn a_dead_node_holds_a_topic_only_for_a_lossless_subscriber_and_only_until_the_timeout() {
    let mut mesh = Mesh::start("ab");
    let (here, there) = (mesh["a"].client(), mesh["b"].client());
    let mut remote = [
        there.subscribe_topic("t/lossless").unwrap(),
        there.subscribe_topic("t/droppable?tether=false").unwrap(),
        viewing(&there, "t/latest"),
    ];
    let local = viewing(&here, "t/*");
    wait_for_subscribers(&mesh["a"], 4);
    let topics = ["lossless?timeout=3s", "droppable?timeout=1000s", "latest?timeout=1000s"];
    let mut publications =
        topics.map(|it| here.publish_topic(format!("t/{it}&term-length=64k")).unwrap());
    for (publication, subscription) in publications.iter_mut().zip(&mut remote) {
        publication.send(b"hello", DEADLINE).unwrap();
        next(subscription);
    }
    drop(mesh["b"].stop_driver(Signal::KILL));
    assert!((0..1000).any(|_| publications[0].offer(&[0; 1000]).is_err()));
    for publication in publications.iter_mut().rev() {
        (0..1000).for_each(|_| _ = publication.send(&[0; 1000], DEADLINE).unwrap());
    }
    drop((publications, local));
    // The droppable topic's end is kept for its timeout, in case the node returns.
    wait_until("the other logs to go", || {
        mesh["a"].stats().sessions.iter().all(|it| it.topic.as_deref() == Some("t/droppable"))
    });
}
