//! One publication to several destinations, spies, and many streams on one endpoint.

use termline_client::{OfferError, Reason};

use crate::support::{DEADLINE, free_address, wait_until};
use crate::{Node, assert_flows, assert_refused, connect};

#[test]
fn dynamic_destinations_come_before_or_after_the_publication() {
    let (from, early, late) = (Node::start(), Node::start(), Node::start());
    let channel = format!("aeron:udp?control={}|control-mode=dynamic|fc=min", free_address());
    let mut first = early.subscribe(format!("{channel}|interface=127.0.0.1"), 1).unwrap();
    let mut publication = from.publish(&channel, 1).unwrap();
    assert_flows(&mut publication, [&mut first]);

    let mut second = late.subscribe(format!("{channel}|endpoint={}", free_address()), 1).unwrap();
    publication.wait_for_receivers(2, DEADLINE).unwrap();
    assert_flows(&mut publication, [&mut first, &mut second]);
    assert_eq!(publication.flush(DEADLINE).unwrap(), 1, "the second lacks the first message");
    drop(first);
    wait_until("the first to leave", || publication.receivers() == 1);
    assert_flows(&mut publication, [&mut second]);
}

#[test]
fn manual_destinations_are_added_and_removed() {
    let (from, to) = (Node::start(), Node::start());
    let addresses = [free_address().to_string(), free_address().to_string()];
    let [mut first, mut second] =
        addresses.each_ref().map(|at| to.subscribe(format!("udp://{at}"), 1).unwrap());
    let mut publication =
        from.publish("aeron:udp?control-mode=manual|interface=127.0.0.1", 1).unwrap();
    for (count, address) in (1..).zip(&addresses) {
        publication.add_destination(address).unwrap();
        publication.wait_for_receivers(count, DEADLINE).unwrap();
    }
    assert_flows(&mut publication, [&mut first, &mut second]);

    publication.remove_destination(&addresses[0]).unwrap();
    wait_until("the first to go", || publication.receivers() == 1);
    assert_flows(&mut publication, [&mut second]);
    assert!(first.try_recv().unwrap().is_none());
    assert_refused(
        publication.remove_destination(&addresses[0]),
        Reason::NotFound,
        "not a destination",
    );
    assert_refused(
        from.publish("ipc", 1).unwrap().add_destination(&addresses[0]),
        Reason::Invalid,
        "control-mode=manual",
    );
}

#[test]
fn a_spy_reads_a_local_publication_and_counts_as_a_receiver_only_with_ssc() {
    let (from, to, channel) =
        (Node::start(), Node::start(), format!("udp://{}?term-length=64k", free_address()));
    let mut spy = from.subscribe(format!("aeron-spy:{channel}"), 1).unwrap();
    let mut publication = from.publish(&channel, 1).unwrap();
    assert_eq!(publication.offer(b"x"), Err(OfferError::NoReceiver));
    let mut remote = to.subscribe(&channel, 1).unwrap();
    assert_flows(&mut publication, [&mut spy, &mut remote]);

    drop((publication, remote));
    let mut publication = from.publish(format!("{channel}&ssc=true"), 1).unwrap();
    // More than the log holds, with nobody on the network to take it.
    (0..10_000).for_each(|_| assert_flows(&mut publication, [&mut spy]));
}

#[test]
fn other_streams_flow_past_a_stalled_one_on_the_same_endpoint() {
    let (from, to, channel) =
        (Node::start(), Node::start(), format!("udp://{}?term-length=64k", free_address()));
    let (mut stalled, _unread) = connect(&from, &to, &channel);
    while stalled.send(&[0; 1000], std::time::Duration::from_millis(20)).is_ok() {}
    let open =
        |stream| (to.subscribe(&channel, stream).unwrap(), from.publish(&channel, stream).unwrap());
    // In lots, because a client uses descriptors for each stream and this process has four roles.
    for lot in 0..10 {
        let mut streams: Vec<_> = (2 + lot * 20..22 + lot * 20).map(open).collect();
        streams
            .iter_mut()
            .for_each(|(subscription, publication)| assert_flows(publication, [subscription]));
    }
    assert!(stalled.flush(std::time::Duration::ZERO).is_err());
}

#[test]
fn two_sessions_with_the_same_ids_cannot_leave_from_one_socket() {
    let node = Node::start();
    let [first, second] = [(); 2].map(|()| format!("udp://{}", free_address()));
    let publish = |to| node.publish(format!("{to}?control-mode=manual&session-id=7"), 1);
    let mut subscription = node.subscribe(&first, 1).unwrap();
    let mut publication = publish(first).unwrap();
    assert_refused(publish(second), Reason::Conflict, "choose another id");
    assert_flows(&mut publication, [&mut subscription]);
}
