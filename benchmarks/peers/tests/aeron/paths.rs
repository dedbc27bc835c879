//! A session that comes over two paths, or from a new address.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use termline_peers::aeron::End;

use crate::rig::Product::{self, Aeron, Termline};
use crate::rig::{LONGEST, Network, Pair, RECEIVER, await_connection, mixed, transfer, until};
use crate::support::LossyProxy;

both_ways!(a_session_over_two_paths_is_merged_and_survives_the_loss_of_either);

const MANUAL: &str = "aeron:udp?control-mode=manual";
const ADDRESSES: [&str; 2] = ["127.0.0.1:7001", "127.0.0.1:7002"];

fn a_session_over_two_paths_is_merged_and_survives_the_loss_of_either(from: Product, to: Product) {
    let network = Network::isolated();
    let (sender, receiver) = (network.start(from), network.start(to));
    // The path that is cut, and how many datagrams each has carried back to the sender.
    let cut = Arc::new(AtomicUsize::new(usize::MAX));
    let replies = Arc::new([0, 0].map(AtomicUsize::new));
    let proxies = [0, 1].map(|path| {
        let rules = [0, 1].map(|back| {
            let (cut, replies) = (cut.clone(), replies.clone());
            move |_: &[u8]| {
                let dropped = cut.load(Relaxed) == path;
                replies[path].fetch_add(back * usize::from(!dropped), Relaxed);
                dropped
            }
        });
        LossyProxy::with_rules(ADDRESSES[path].parse().unwrap(), rules)
    });
    let mut subscriber = receiver.subscribe(MANUAL);
    ADDRESSES.iter().for_each(|address| subscriber.add_destination(address));
    let mut publisher = sender.publish(&format!("{MANUAL}|fc=min|term-length=64k"));
    proxies.iter().for_each(|proxy| publisher.add_destination(&proxy.address().to_string()));
    await_connection(&publisher, [&mut subscriber]);

    for path in [0, 1] {
        let before = replies.each_ref().map(|count| count.load(Relaxed));
        until("replies on both paths", || (0..2).all(|n| replies[n].load(Relaxed) > before[n] + 2));
        transfer(&mut publisher, [&mut subscriber], &mixed(500, LONGEST, 1));
        cut.store(path, Relaxed);
        transfer(&mut publisher, [&mut subscriber], &mixed(2000, LONGEST, 2));
        assert!(proxies[path].dropped()[0] > 0);
        cut.store(usize::MAX, Relaxed);
    }
    assert_eq!(subscriber.sessions(), 1);
    drop(publisher);
    subscriber.expect_end(End::Closed);
    if from == Termline {
        assert_eq!(sender.host().counter("receivers_timed_out"), 0);
    }
}

#[test]
fn an_aeron_sender_is_followed_to_its_new_address() {
    let network = Network::isolated();
    let ends = [0, 1].map(|_| LossyProxy::start(RECEIVER.parse().unwrap(), 0.0, 0));
    let [old, new] = ends.each_ref().map(|proxy| proxy.address().to_string());
    let (sender, receiver) = (network.start(Aeron), network.start(Termline));
    let mut subscriber = receiver.subscribe(&format!("udp://{RECEIVER}"));
    let publisher = sender.publish(&format!("{MANUAL}|term-length=64k"));
    publisher.add_destination(&old);
    await_connection(&publisher, [&mut subscriber]);
    let mut pair = Pair { publisher, subscriber, sender, receiver, network };
    pair.transfer(&mixed(100, LONGEST, 1));
    pair.publisher.add_destination(&new);
    pair.publisher.remove_destination(&old);
    pair.transfer(&mixed(1000, LONGEST, 2));
    until("the move", || pair.receiver.host().counter("migrations") == 1);
    assert_eq!(pair.subscriber.ends, []);
}
