//! The ways to publish a message, and what arrives.

use std::thread;
use std::time::Duration;

use termline_client::{
    Awaited, Error, Event, OfferError, PublishOptions, Reason, Sequence, SubscribeOptions,
};
use termline_driver::{DriverOptions, Threading};

use crate::support::{DEADLINE, free_address, noise};
use crate::{Node, assert_flows, assert_refused, connect, on_both_media};

#[test]
fn every_kind_of_offer_arrives_with_its_session_position_and_sequence() {
    for shared in [false, true] {
        on_both_media("", |from, to, channel| {
            let mut subscription = to.subscribe(channel, 1).unwrap();
            let mut publication =
                from.publish_with(channel, 1, PublishOptions::new().shared(shared)).unwrap();
            assert_eq!(publication.send(b"", DEADLINE).unwrap(), Sequence(0));
            assert_eq!(publication.offer_vectored(&[b"vec", b"", b"tored"]), Ok(Sequence(1)));
            let batch = publication.offer_batch(&["one", "two"]).unwrap();
            assert_eq!((batch.count(), batch.sequences()), (2, Sequence(2)..Sequence(4)));
            let mut claim = publication.claim(33, DEADLINE).unwrap();
            claim.fill(b'c');
            assert_eq!(claim.commit(), Sequence(4));
            drop(publication.try_claim(10).unwrap());
            // Only a shared claim has drawn a number by the time that it is dropped.
            let last = 5 + u64::from(shared);
            assert_eq!(publication.offer(b"last"), Ok(Sequence(last)));

            let expected: [(&[u8], _, _); 6] = [
                (b"", 0, 0),
                (b"vectored", 64, 1),
                (b"one", 128, 2),
                (b"two", 192, 3),
                (&[b'c'; 33], 256, 4),
                (b"last", 448, last),
            ];
            for expected in expected {
                let message = subscription.recv(DEADLINE).unwrap();
                assert_eq!(
                    (message.payload(), message.position().0, message.sequence().0),
                    expected
                );
                assert_eq!(message.session(), publication.session());
            }
            assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
        });
    }
}

#[test]
fn an_exclusive_publication_sends_messages_longer_than_its_log() {
    on_both_media("term-length=64k&max-message=3m", |from, to, channel| {
        let (mut publication, mut subscription) = connect(from, to, channel);
        let long = noise(3 << 20, 1);
        let limit = publication.max_offer();
        assert!(
            matches!(publication.offer(&long[..=limit]), Err(OfferError::TooLong { limit: told, .. }) if told == limit)
        );
        let over = publication.send_vectored(&[&long, b"!"], DEADLINE);
        assert!(matches!(over, Err(Error::Offer(OfferError::TooLong { limit: 3_145_728, .. }))));

        // Nobody reads, so this one is given up half way, and must leave no trace.
        let stuck = publication.send(&long, Duration::from_millis(50));
        assert!(matches!(stuck, Err(Error::TimedOut(Awaited::Room))));
        thread::scope(|scope| {
            scope
                .spawn(|| assert_eq!(publication.send(&long[1..], DEADLINE).unwrap(), Sequence(0)));
            assert!(subscription.recv(DEADLINE).unwrap().payload() == &long[1..]);
        });
    });
}

#[test]
fn fragments_are_delivered_only_to_those_who_ask() {
    let (node, channel) = (Node::start(), format!("udp://{}?mtu=1024", free_address()));
    let mut pieces =
        node.subscribe_with(&channel, 1, SubscribeOptions::new().fragments(true)).unwrap();
    let (mut publication, mut whole) = connect(&node, &node, &channel);
    publication.send(&[7; 2500], DEADLINE).unwrap();
    assert_eq!(whole.recv(DEADLINE).unwrap().payload(), [7; 2500]);
    for expected in [(992, true, false), (992, false, false), (516, false, true)] {
        let piece = pieces.recv(DEADLINE).unwrap();
        assert_eq!((piece.len(), piece.is_first_fragment(), piece.is_last_fragment()), expected);
    }
}

#[test]
fn offers_are_refused_without_a_receiver_and_behind_a_slow_one() {
    on_both_media("term-length=64k", |from, to, channel| {
        let mut publication = from.publish(channel, 1).unwrap();
        assert_eq!(publication.offer(b"x"), Err(OfferError::NoReceiver));
        assert!(matches!(
            publication.send(b"x", Duration::ZERO),
            Err(Error::TimedOut(Awaited::Receiver))
        ));

        let mut subscription = to.subscribe(channel, 1).unwrap();
        publication.wait_for_receivers(1, DEADLINE).unwrap();
        let taken =
            (0u64..).take_while(|n| publication.offer(&n.to_le_bytes()).is_ok()).count() as u64;
        assert!((3 * 1024..=7 * 1024).contains(&taken), "{taken}");
        assert!(matches!(
            publication.flush(Duration::ZERO),
            Err(Error::TimedOut(Awaited::Delivery))
        ));
        let mut next = 0u64;
        while next < taken {
            let handler = |event: Event| {
                if let Event::Message(message) = event {
                    assert_eq!(message.payload(), next.to_le_bytes());
                    next += 1;
                }
            };
            assert!(
                (1..=100).contains(&subscription.poll_timeout(100, DEADLINE, handler).unwrap())
            );
        }
        assert_flows(&mut publication, [&mut subscription]);
    });
}

#[test]
fn shared_publishers_join_one_session_unless_they_contradict_it() {
    let (node, shared) = (Node::start(), PublishOptions::new().shared(true));
    let first = node.publish_with("ipc?term-length=64k", 1, shared).unwrap();
    assert_eq!(node.publish_with("ipc", 1, shared).unwrap().session(), first.session());
    assert_ne!(node.publish("ipc", 1).unwrap().session(), first.session());
    assert_refused(
        node.publish_with("ipc?term-length=1m", 1, shared),
        Reason::Conflict,
        "term-length=65536",
    );
}

#[test]
fn bulk_data_arrives_with_offload_on_and_off_and_on_dedicated_threads() {
    for (offload, threading) in
        [(true, Threading::Single), (false, Threading::Single), (true, Threading::Dedicated)]
    {
        let options = DriverOptions::new().offload(offload).threading(threading);
        let (from, to) = (Node::with(options.clone()), Node::with(options));
        let (mut publication, mut subscription) =
            connect(&from, &to, &format!("udp://{}", free_address()));
        let messages: Vec<_> = (0..100).map(|seed| noise(200_000, seed)).collect();
        thread::scope(|scope| {
            scope.spawn(|| {
                messages.iter().for_each(|message| _ = publication.send(message, DEADLINE).unwrap())
            });
            messages
                .iter()
                .for_each(|message| assert!(*subscription.recv(DEADLINE).unwrap() == **message));
        });
        assert_eq!((from.count("gso_sends") > 0, to.count("gro_receives") > 0), (offload, offload));
        assert_eq!(to.count("invalid_datagrams") + from.count("invalid_datagrams"), 0);
    }
}
