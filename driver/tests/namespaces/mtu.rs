//! Datagrams that are too long for the path.

use crate::lan::Lan;
use crate::support::{Signal, wait_for};
use crate::transfer::{SMALL, carry, publish, subscribe};

#[test]
#[ignore = "needs root"]
fn a_path_that_drops_long_datagrams_is_named_and_a_lower_mtu_gets_through() {
    const CHANNEL: &str = "udp://10.7.0.2:7000";
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    receiver.filter("meta length > 1200");
    let _sub = subscribe(&receiver, CHANNEL);
    let publisher = publish(&sender, &[CHANNEL], &SMALL);
    let warning = wait_for("a warning", || sender.stats().sessions.pop()?.warning);
    assert!(warning.contains("MTU") && warning.contains("lower mtu="), "{warning}");
    assert!(sender.run(&["stat"]).text().contains(&warning));
    sender.driver().wait_for_note("MTU");
    publisher.signal(Signal::KILL);

    let lower = "udp://10.7.0.2:7001?mtu=1152";
    carry(&SMALL, (&sender, lower), (&receiver, lower));
}

#[test]
#[ignore = "needs root"]
fn datagrams_longer_than_the_link_go_singly_and_in_fragments() {
    for (channel, fragmented) in
        [("udp://10.7.0.2:7000?mtu=8k", "IpFragOKs"), ("udp://[fd07::2]:7000?mtu=8k", "Ip6FragOKs")]
    {
        let lan = Lan::new();
        let [sender, receiver] = lan.machines();
        carry(&SMALL, (&sender, channel), (&receiver, channel));
        assert_eq!((sender.counter("gso_refusals"), sender.counter("send_errors")), (1, 0));
        assert!(sender.kernel_counter(fragmented) > 0);
    }
}
