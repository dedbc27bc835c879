//! Repairing loss.

use termline_peers::aeron::End;

use crate::rig::Product::{self, Aeron, Termline};
use crate::rig::{
    LONGEST, Network, Pair, RECEIVER, UNICAST, await_connection, mixed, transfer, until,
};
use crate::support::LossyProxy;

both_ways!(
    one_datagram_in_twenty_is_lost_each_way,
    the_last_datagram_is_lost,
    the_last_datagram_before_the_end_is_lost,
);

const MARKER: &[u8] = b"this one is dropped";

fn through(network: Network, proxy: &LossyProxy, from: Product, to: Product, terms: &str) -> Pair {
    let channel = format!("aeron:udp?endpoint={}|term-length={terms}", proxy.address());
    Pair::on(network, (from, &channel), (to, &format!("aeron:udp?endpoint={RECEIVER}")))
}

fn one_datagram_in_twenty_is_lost_each_way(from: Product, to: Product) {
    for terms in ["64k", "2m"] {
        let network = Network::isolated();
        let proxy = LossyProxy::start(RECEIVER.parse().unwrap(), 0.05, 1);
        let mut pair = through(network, &proxy, from, to, terms);
        pair.transfer(&mixed(6000, LONGEST, 1));
        let [there, back] = proxy.dropped();
        assert!(there > 100 && back > 0, "{there} and {back}");
        assert!(pair.sender.count("bytes_resent", "Retransmitted bytes") > 0);
        pair.assert_clean();
    }
}

fn the_last_datagram_is_lost(from: Product, to: Product) {
    let network = Network::isolated();
    let proxy = LossyProxy::dropping_once(RECEIVER.parse().unwrap(), MARKER);
    let mut pair = through(network, &proxy, from, to, "64k");
    pair.transfer(&mixed(10, LONGEST, 2));
    pair.transfer(&[MARKER.into()]);
    assert_eq!(proxy.dropped(), [1, 0]);
    pair.assert_clean();
}

fn the_last_datagram_before_the_end_is_lost(from: Product, to: Product) {
    let network = Network::isolated();
    let proxy = LossyProxy::dropping_once(RECEIVER.parse().unwrap(), MARKER);
    let Pair { mut publisher, mut subscriber, sender, receiver, .. } =
        through(network, &proxy, from, to, "64k");
    let messages = [b"first".into(), MARKER.into()];
    publisher.send(&messages);
    drop(publisher);
    subscriber.expect(&messages);
    subscriber.expect_end(End::Closed);
    assert_eq!(proxy.dropped(), [1, 0]);
    sender.assert_clean();
    receiver.assert_clean();
}

#[test]
fn a_receiver_with_a_cubic_window_gets_and_confirms_everything() {
    let network = Network::isolated();
    let proxy = LossyProxy::start(RECEIVER.parse().unwrap(), 0.02, 3);
    let receiver = network.start_aeron(&[("AERON_CUBICCONGESTIONCONTROL_MEASURERTT", "true")]);
    let sender = network.start(Termline);
    let mut subscriber = receiver.subscribe(&format!("{UNICAST}|cc=cubic"));
    let mut publisher = sender.publish(&format!("aeron:udp?endpoint={}", proxy.address()));
    await_connection(&publisher, [&mut subscriber]);
    transfer(&mut publisher, [&mut subscriber], &mixed(3000, LONGEST, 3));
    crate::delivery::flush_while_polling(&mut publisher, [&mut subscriber]);
    sender.assert_clean();
    receiver.assert_clean();
}

#[test]
fn an_unreliable_subscriber_is_told_of_a_gap_in_an_aeron_stream() {
    let network = Network::isolated();
    let proxy = LossyProxy::dropping_once(RECEIVER.parse().unwrap(), MARKER);
    let channel = format!("aeron:udp?endpoint={}|term-length=64k", proxy.address());
    let unreliable = format!("{UNICAST}|reliable=false");
    let mut pair = Pair::on(network, (Aeron, &channel), (Termline, &unreliable));
    pair.publisher.send(&[MARKER.into()]);
    until("the drop", || proxy.dropped() == [1, 0]);
    pair.subscriber.poll_until("the loss", |subscriber| subscriber.losses == 1);
    pair.subscriber.losses = 0;
    pair.transfer(&mixed(10, 100, 4));
    pair.sender.assert_clean();
    pair.receiver.assert_clean_but(&["bytes_lost"]);
}
