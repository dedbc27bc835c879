//! Sessions coming and going, late joiners, and what a flush reports.

use termline_client::{
    EndReason, Error, Event, PublishOptions, Sequence, Start, SubscribeOptions, Unattended,
};

use crate::support::{DEADLINE, free_address, wait_until};
use crate::{Node, assert_flows, connect, on_both_media};

fn unattended() -> PublishOptions {
    PublishOptions::new().unattended(Unattended::Publish)
}

#[test]
fn a_session_starts_delivers_all_that_was_published_and_ends() {
    on_both_media("", |from, to, channel| {
        let (mut publication, mut subscription) = connect(from, to, channel);
        let session = publication.session();
        publication.offer(b"only").unwrap();
        drop(publication);

        let started = subscription.next_event(DEADLINE).unwrap();
        assert!(
            matches!(started, Event::SessionStarted(start) if start.session == session && start.sequence == Sequence(0))
        );
        assert!(
            matches!(subscription.next_event(DEADLINE).unwrap(), Event::Message(message) if *message == *b"only")
        );
        let ended = subscription.next_event(DEADLINE).unwrap();
        assert!(
            matches!(ended, Event::SessionEnded(end) if (end.session, end.reason) == (session, EndReason::Closed))
        );
        assert!(subscription.try_next_event().unwrap().is_none());
        for node in [from, to] {
            wait_until("the logs to go", || {
                node.dir.path().join("logs").read_dir().unwrap().count() == 0
            });
        }
    });
}

#[test]
fn a_subscription_keeps_to_its_stream_and_to_a_session_that_it_names() {
    on_both_media("session-id=7", |from, to, channel| {
        let mut all = to.subscribe(channel.replace("session-id=7", ""), 1).unwrap();
        let mut other_stream = to.subscribe(channel, 2).unwrap();
        let (mut seventh, mut named) = connect(from, to, channel);
        let mut eighth = from.publish(channel.replace("=7", "=8"), 1).unwrap();
        assert_flows(&mut eighth, [&mut all]);
        assert_flows(&mut seventh, [&mut all, &mut named]);
        assert!(other_stream.try_next_event().unwrap().is_none());
    });
}

#[test]
fn a_late_joiner_starts_live_at_the_earliest_or_at_a_sequence() {
    on_both_media("term-length=64k", |from, to, channel| {
        let mut publication = from.publish_with(channel, 1, unattended()).unwrap();
        (0..10_000u64).for_each(|n| _ = publication.send(&n.to_le_bytes(), DEADLINE).unwrap());
        let join = |start| to.subscribe_with(channel, 1, SubscribeOptions::new().start(start));

        let mut earliest = join(Start::Earliest).unwrap();
        let first = earliest.recv(DEADLINE).unwrap().sequence().0;
        assert!((5000..9000).contains(&first), "{first}");
        (first + 1..10_000)
            .for_each(|n| assert_eq!(earliest.recv(DEADLINE).unwrap().payload(), n.to_le_bytes()));

        let mut exact = join(Start::Sequence(Sequence(9876))).unwrap();
        assert_eq!(exact.recv(DEADLINE).unwrap().payload(), 9876u64.to_le_bytes());
        let gone = join(Start::Sequence(Sequence(5)));
        assert!(
            matches!(gone, Err(Error::SequenceGone { wanted: Sequence(5), earliest, .. }) if earliest.0 >= first)
        );

        let mut live = join(Start::Live).unwrap();
        assert_flows(&mut publication, [&mut live, &mut earliest]);
    });
}

#[test]
fn a_sequence_that_a_remote_sender_no_longer_has_is_a_loss() {
    let (node, channel) = (Node::start(), format!("udp://{}?term-length=64k", free_address()));
    let mut publication = node.publish_with(&channel, 1, unattended()).unwrap();
    (0..10_000).for_each(|_| _ = publication.send(b"x", DEADLINE).unwrap());
    let mut late = node
        .subscribe_with(&channel, 1, SubscribeOptions::new().start(Start::Sequence(Sequence(5))))
        .unwrap();
    let Err(Error::Loss(loss)) = late.recv(DEADLINE) else { panic!("no loss was reported") };
    assert_eq!(Some(late.recv(DEADLINE).unwrap().sequence().0 - 5), loss.messages);
}

#[test]
fn a_droppable_subscriber_is_overtaken_and_told_by_how_much() {
    on_both_media("term-length=64k&tether=false", |from, to, channel| {
        let (mut publication, mut subscription) = connect(from, to, channel);
        (0..20_000u64).for_each(|n| _ = publication.send(&n.to_le_bytes(), DEADLINE).unwrap());
        assert_eq!(publication.flush(DEADLINE).unwrap(), 0);
        let Err(Error::Loss(loss)) = subscription.recv(DEADLINE) else {
            panic!("no loss was reported")
        };
        for n in loss.messages.unwrap()..20_000 {
            assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), n.to_le_bytes());
        }
    });
}

#[test]
fn a_flush_counts_those_who_took_everything_even_if_they_have_left() {
    on_both_media("", |from, to, channel| {
        let [mut stays, mut finishes, quits] = [(); 3].map(|()| to.subscribe(channel, 1).unwrap());
        let mut publication = from.publish(channel, 1).unwrap();
        publication.wait_for_receivers(3, DEADLINE).unwrap();
        assert_flows(&mut publication, [&mut stays, &mut finishes]);
        drop((finishes, quits));
        wait_until("two to leave", || publication.receivers() == 1);
        assert_eq!(publication.flush(DEADLINE).unwrap(), 2);
        drop(stays);
        wait_until("the last to leave", || publication.receivers() == 0);
        assert_eq!(publication.flush(DEADLINE).unwrap(), 2);
    });
}

#[test]
fn a_flush_fails_if_messages_reached_nobody_even_when_a_successor_has_come() {
    on_both_media("", |from, to, channel| {
        let (mut publication, first) = connect(from, to, channel);
        publication.offer(b"never read").unwrap();
        let sent = |node: &Node| {
            node.stats()
                .sessions
                .iter()
                .any(|session| session.position == 64 && session.sent.is_none())
        };
        wait_until("it to arrive", || sent(to));
        drop(first);
        assert!(matches!(publication.flush(DEADLINE), Err(Error::Undelivered)));

        let mut second = to.subscribe(channel, 1).unwrap();
        assert_flows(&mut publication, [&mut second]);
        assert!(matches!(publication.flush(DEADLINE), Err(Error::Undelivered)));
        assert_flows(&mut publication, [&mut second]);
        // Nothing more was lost, but the successor does not have the whole run.
        assert_eq!(publication.flush(DEADLINE).unwrap(), 0);
    });
}

#[test]
fn a_flush_fails_if_the_only_receiver_of_some_messages_leaves_after_another_has_joined() {
    let node = Node::start();
    let (mut publication, lagging) = connect(&node, &node, "ipc");
    publication.offer(b"never read").unwrap();
    let mut newcomer = node.subscribe("ipc", 1).unwrap();
    assert_flows(&mut publication, [&mut newcomer]);
    drop(lagging);
    assert!(matches!(publication.flush(DEADLINE), Err(Error::Undelivered)));
}

#[test]
fn a_setup_that_nobody_stands_behind_is_no_session() {
    let (node, address) = (Node::start(), free_address());
    let mut subscription = node.subscribe(format!("udp://{address}"), 1).unwrap();
    let setup = [40, 5 << 16, 0, 77, 1, 0, 0, 65536, 1408, 0].map(u32::to_le_bytes).concat();
    std::net::UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&setup, address).unwrap();
    wait_until("an image", || node.stats().sessions.len() == 1);
    wait_until("its end", || node.stats().sessions.is_empty());
    assert!(subscription.try_next_event().unwrap().is_none());
}

#[test]
fn a_stopping_driver_sends_what_was_published_and_tells_its_peer() {
    let (mut from, to) = (Node::start(), Node::start());
    let (mut publication, mut subscription) =
        connect(&from, &to, &format!("udp://{}", free_address()));
    publication.offer(&[1; 100_000]).unwrap();
    from.driver = None;
    assert_eq!(subscription.recv(DEADLINE).unwrap().len(), 100_000);
    let end = subscription.recv(DEADLINE);
    assert!(
        matches!(end, Err(Error::SessionBroken { reason: EndReason::DriverStopped, .. })),
        "{end:?}"
    );
}
