//! Joining, leaving, ending and restarting.

use termline_peers::aeron::End;

use crate::rig::Product::{self, Aeron, Termline};
use crate::rig::{LONGEST, Network, Pair, UNICAST, await_connection, mixed, transfer, until};
use crate::support::{Signal, noise};

both_ways!(
    the_publisher_starts_first,
    closing_ends_the_stream_after_its_last_message,
    a_stream_without_messages_ends_too,
    a_subscriber_leaves_and_another_comes,
    a_subscriber_that_stops_reading_holds_the_publisher_and_loses_nothing,
    the_receiving_driver_is_killed_and_restarted,
    the_sending_driver_is_killed_and_restarted,
);

fn the_publisher_starts_first(from: Product, to: Product) {
    let network = Network::isolated();
    let sender = network.start(from);
    let mut publisher = sender.publish(UNICAST);
    let receiver = network.start(to);
    assert!(!publisher.offer(b"for nobody"));
    transfer(&mut publisher, [&mut receiver.subscribe(UNICAST)], &mixed(500, LONGEST, 1));
    sender.assert_clean();
    receiver.assert_clean();
}

fn closing_ends_the_stream_after_its_last_message(from: Product, to: Product) {
    let Pair { mut publisher, mut subscriber, sender, receiver, .. } =
        Pair::connect(from, to, UNICAST);
    transfer(&mut publisher, [&mut subscriber], &mixed(500, LONGEST, 2));
    let last = mixed(10, 1000, 2);
    publisher.send(&last);
    drop(publisher);
    subscriber.expect(&last);
    subscriber.expect_end(End::Closed);
    // The same address serves the next session.
    transfer(&mut sender.publish(UNICAST), [&mut subscriber], &last);
    sender.assert_clean();
    receiver.assert_clean();
}

fn a_stream_without_messages_ends_too(from: Product, to: Product) {
    let Pair { publisher, mut subscriber, sender, receiver, .. } = Pair::connect(from, to, UNICAST);
    drop(publisher);
    subscriber.expect_end(End::Closed);
    sender.assert_clean();
    receiver.assert_clean();
}

fn a_subscriber_leaves_and_another_comes(from: Product, to: Product) {
    let mut pair = Pair::connect(from, to, UNICAST);
    pair.transfer(&mixed(500, LONGEST, 3));
    drop(pair.subscriber);
    until("the publisher to notice", || !pair.publisher.is_connected());
    pair.subscriber = pair.receiver.subscribe(UNICAST);
    await_connection(&pair.publisher, [&mut pair.subscriber]);
    pair.transfer(&mixed(500, LONGEST, 4));
    pair.assert_clean();
}

fn a_subscriber_that_stops_reading_holds_the_publisher_and_loses_nothing(
    from: Product,
    to: Product,
) {
    let mut pair = Pair::connect(from, to, UNICAST);
    // Half a term from there lies inside the padding at the end of the first term, so a sender that
    // is let that far ends up more than half a term ahead.
    pair.transfer(&vec![noise(1376, 5); 23]);
    let messages = vec![noise(LONGEST, 5); 100];
    // Past the 5 s after which Aeron forgets a receiver that it has not heard from.
    let (mut sent, before) =
        (0, pair.receiver.count("control_datagrams_sent", "Status Messages sent"));
    until("thirty-five status messages", || {
        sent += pair.publisher.offer_some(&messages[sent..]);
        assert!(sent < messages.len() && pair.publisher.is_connected());
        pair.receiver.count("control_datagrams_sent", "Status Messages sent") > before + 35
    });
    pair.subscriber.expect(&messages[..sent]);
    pair.transfer(&messages[sent..]);
    pair.assert_clean();
}

fn the_receiving_driver_is_killed_and_restarted(from: Product, to: Product) {
    let mut pair = Pair::connect(from, to, UNICAST);
    pair.transfer(&mixed(500, LONGEST, 6));
    drop((pair.receiver, pair.subscriber));
    pair.receiver = pair.network.start(to);
    pair.subscriber = pair.receiver.subscribe(UNICAST);
    await_connection(&pair.publisher, [&mut pair.subscriber]);
    pair.transfer(&mixed(500, LONGEST, 7));
    pair.assert_clean();
}

fn the_sending_driver_is_killed_and_restarted(from: Product, to: Product) {
    let mut pair = Pair::connect(from, to, UNICAST);
    pair.transfer(&mixed(500, LONGEST, 8));
    drop((pair.sender, pair.publisher));
    pair.sender = pair.network.start(from);
    pair.publisher = pair.sender.publish(UNICAST);
    pair.transfer(&mixed(500, LONGEST, 9));
    pair.subscriber.expect_end(End::Broken);
    pair.transfer(&mixed(500, LONGEST, 10));
    pair.assert_clean();
}

#[test]
fn a_termline_driver_that_is_stopped_ends_its_streams() {
    let mut pair = Pair::connect(Termline, Aeron, UNICAST);
    let messages = mixed(10, 1000, 13);
    pair.publisher.send(&messages);
    pair.sender.host().driver().signal(Signal::TERM);
    pair.subscriber.expect(&messages);
    pair.subscriber.expect_end(End::Closed);
    pair.receiver.assert_clean();
}

#[test]
fn a_revoked_aeron_publication_ends_as_revoked() {
    let Pair { mut publisher, mut subscriber, sender, receiver, .. } =
        Pair::connect(Aeron, Termline, UNICAST);
    transfer(&mut publisher, [&mut subscriber], &mixed(100, LONGEST, 11));
    publisher.aeron().revoke_on_close();
    drop(publisher);
    subscriber.expect_end(End::Revoked);
    sender.assert_clean();
    receiver.assert_clean();
}

#[test]
fn an_aeron_subscribers_rejection_reaches_the_sender_with_its_reason() {
    let mut pair = Pair::connect(Termline, Aeron, UNICAST);
    pair.transfer(&mixed(100, LONGEST, 12));
    pair.subscriber.aeron().image_at_index(0).unwrap().reject(c"not today").unwrap();
    until("the publisher to notice", || !pair.publisher.is_connected());
    until("the warning", || {
        let warning = pair.sender.host().stats().sessions.remove(0).warning;
        warning.is_some_and(|warning| warning.contains("not today"))
    });
    pair.sender.assert_clean_but(&["errors"]);
    pair.receiver.assert_clean();
}
