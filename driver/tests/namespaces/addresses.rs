//! IPv6, and machines with several addresses.

use crate::lan::Lan;
use crate::transfer::{SMALL, carry};

#[test]
#[ignore = "needs root"]
pub fn ipv6_is_repaired_between_global_and_between_link_local_addresses() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    sender.lose(0.02);
    receiver.lose(0.02);
    for channel in [
        "udp://[fd07::2]:7000",
        "udp://[fd07::2]:7001?interface={eth0}",
        "udp://[fe80::2%eth0]:7002",
        "udp://[fe80::2%eth0]:7003?interface=[fe80::1%eth0]",
        "udp://[fe80::2%eth0]:7004?interface={eth0}",
    ] {
        let resent = sender.counter("bytes_resent");
        carry(&SMALL, (&sender, channel), (&receiver, channel));
        assert!(sender.counter("bytes_resent") > resent, "{channel}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_link_local_address_without_a_device_is_refused_with_the_remedy() {
    let lan = Lan::new();
    let [machine] = lan.machines();
    machine.run(&["sub", "udp://[fe80::1]:7000"]).error(1, &["fe80::1", "%eth0"]);
    machine.run(&["pub", "udp://[fe80::2]:7000"]).error(1, &["fe80::2", "%eth0"]);
}

/// A sender hears only the address that it sends to, and the route back would choose the same one
/// for all of them.
fn carry_to_each(wildcard: &str, addresses: &[&str]) {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    receiver.namespace.run(
        "ip address add 10.7.0.102/24 dev eth0
         ip address add fd07::102/64 dev eth0
         ip address add fe80::102/64 dev eth0",
    );
    // These lead to the addresses of the receiver's other device.
    sender.namespace.run(
        "ip route add 10.99.0.2 via 10.7.0.2
         ip route add fd99::2 via fd07::2",
    );
    for address in addresses {
        let (to, at) = (format!("udp://{address}:7000"), format!("udp://{wildcard}:7000"));
        carry(&SMALL, (&sender, &to), (&receiver, &at));
    }
}

#[test]
#[ignore = "needs root"]
pub fn an_ipv4_wildcard_replies_from_the_address_that_was_sent_to() {
    carry_to_each("0.0.0.0", &["10.7.0.2", "10.7.0.102", "10.99.0.2"]);
}

#[test]
#[ignore = "needs root"]
pub fn an_ipv6_wildcard_replies_from_the_address_that_was_sent_to_in_either_family() {
    let ipv6 = ["[fd07::2]", "[fd07::102]", "[fd99::2]", "[fe80::2%eth0]", "[fe80::102%eth0]"];
    carry_to_each("[::]", &[&ipv6[..], &["10.7.0.2", "10.7.0.102"]].concat());
}
