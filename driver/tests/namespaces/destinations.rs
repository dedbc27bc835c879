//! Multi-destination-cast between machines.

use crate::lan::Lan;
use crate::transfer::{SMALL, assert_delivered, publish, subscribe};

/// Sends from machine 1 to subscribers on machines 2 and 3, with loss on every link.
fn carry_to_both(publisher: &[&str], channels: [&str; 2]) {
    let lan = Lan::new();
    let machines = lan.machines();
    machines.iter().for_each(|machine| machine.lose(0.03));
    let [sender, first, second] = &machines;
    sender.namespace.run("ip address add 10.7.0.101/24 dev eth0");
    let subs = [subscribe(first, channels[0]), subscribe(second, channels[1])];
    let args = [publisher, &["--subscribers", "2"]].concat();
    assert_delivered(publish(sender, &args, &SMALL), subs, &SMALL);
    assert!(first.filtered().dropped > 0 && second.filtered().dropped > 0);
    assert!(sender.counter("bytes_resent") > 0);
}

#[test]
#[ignore = "needs root"]
pub fn dynamic_destinations_announce_themselves() {
    for (control, endpoint) in [("10.7.0.101", "10.7.0.3"), ("[fd07::1]", "[fd07::3]")] {
        let channel = format!("aeron:udp?control={control}:7000|control-mode=dynamic|fc=min");
        carry_to_both(&[&channel], [&channel, &format!("{channel}|endpoint={endpoint}:7001")]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_dynamic_publisher_may_listen_on_all_of_its_addresses() {
    let channel = |host| format!("aeron:udp?control={host}:7000|control-mode=dynamic|fc=min");
    carry_to_both(&[&channel("0.0.0.0")], [&channel("10.7.0.1"), &channel("10.7.0.101")]);
}

#[test]
#[ignore = "needs root"]
pub fn manual_destinations_are_sent_to() {
    for (options, first, second, wildcard) in [
        ("", "10.7.0.2:7000", "10.7.0.3:7001", "udp://0.0.0.0:7001"),
        ("|interface=[::]", "[fd07::2]:7000", "[fd07::3]:7001", "udp://[::]:7001"),
    ] {
        let channel = format!("aeron:udp?control-mode=manual|fc=min{options}");
        let publisher = [&channel, "--destination", first, "--destination", second];
        carry_to_both(&publisher, [&format!("udp://{first}"), wildcard]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_destination_of_the_other_family_is_refused_with_the_remedy() {
    let lan = Lan::new();
    let [sender] = lan.machines();
    let args = ["pub", "aeron:udp?control-mode=manual", "--destination", "[fd07::2]:7000"];
    sender.run(&args).error(1, &["[fd07::2]:7000", "same family"]);
}
