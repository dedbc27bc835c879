//! The PADs that Aeron gets, which its Archive records as they come.

use crate::delivery::flush_while_polling;
use crate::rig::Product::{Aeron, Termline};
use crate::rig::{LONGEST, Network, RECEIVER, UNICAST, await_connection, mixed, transfer};
use crate::support::{LossyProxy, noise};

#[test]
fn frames_aligned_to_32_arrive_under_loss_and_take_the_space_that_aerons_do() {
    for shared in [false, true] {
        let network = Network::isolated();
        let proxy = LossyProxy::start(RECEIVER.parse().unwrap(), 0.05, 3);
        let channel = format!("aeron:udp?endpoint={}|term-length=64k|align=32", proxy.address());
        let (sender, receiver) = (network.start(Termline), network.start(Aeron));
        let mut subscriber = receiver.subscribe(UNICAST);
        let mut publisher =
            if shared { sender.publish_shared(&channel) } else { sender.publish(&channel) };
        await_connection(&publisher, [&mut subscriber]);

        let short = Vec::from_iter((0..500).map(|seed| noise(48, seed)));
        transfer(&mut publisher, [&mut subscriber], &short);
        assert_eq!(publisher.position(), 500 * 96);
        for round in 0..20 {
            publisher.abandon_claim(round * 33);
            transfer(&mut publisher, [&mut subscriber], &mixed(100, LONGEST, round as u64));
            assert_eq!(flush_while_polling(&mut publisher, [&mut subscriber]), 1);
        }
        sender.assert_clean();
        receiver.assert_clean();
    }
}
